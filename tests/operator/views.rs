//! `xtr show`, as tables and as JSON.

use std::process::Stdio;

use serde_json::json;

use crate::support::config::KEY;
use crate::support::{Family, Pair, squeezed};

#[test]
fn each_view_shows_the_node_as_a_table_and_as_json() {
    let Pair { a, b, .. } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_reaches(&b.host);
    let edge = &a.edge;
    for (view, words) in [
        ("status", "RLOCs 198.18.0.1 hosts 2 mappings 2 registered 2 of 2 local EIDs"),
        ("status", "eth1 tenant up 1500 1 native copy"),
        ("counters", "encapsulated 2 decapsulated 2"),
        ("map-cache", "100 10.2.0.20/32 resolved"),
        ("map-cache", "198.18.0.2 (1/100)"),
        ("database", "100 10.1.0.10/32 - 198.18.0.1 registered 198.18.0.100"),
        ("neighbors", "host 100 10.1.0.10 02:00:00:00:01:0a eth1 - lan1 0 reachable"),
        ("neighbors", "next-hop - 198.18.0.2"),
        ("instances", "100 100 red routed 2 2"),
        ("away", "IID EID NOW AT EXPIRES"),
        ("policy", "default any any any any permit"),
    ] {
        let table = edge.xtr(&format!("show {view}")).unwrap();
        assert!(squeezed(&table).contains(words), "no {words:?} in:\n{table}");
        assert!(!(table + &edge.view(view).to_string()).contains(KEY));
    }

    let counters = edge.view("counters");
    assert!(counters["rx"].as_u64() >= Some(4) && counters["tx"].as_u64() >= Some(4), "{counters}");
    assert!(counters["drops"].is_object() && counters["control"].is_object(), "{counters}");
    assert_eq!(edge.view("away"), json!([]));
    let mut row = edge.row("map-cache", 100, &b.host.v4).unwrap();
    assert!(row["expires_in"].take().as_u64() > Some(86_000));
    assert!(row["age"].take().as_u64().is_some_and(|age| age < 300));
    assert_eq!(row.as_object_mut().unwrap().remove("owner").unwrap(), "lisp");
    let locators = json!([{ "address": "198.18.0.2", "priority": 1, "weight": 100 }]);
    let expected = json!({
        "iid": 100, "eid": "10.2.0.20/32", "locators": locators,
        "source": "resolved", "expires_in": null, "age": null, "stale": false,
    });
    assert_eq!(row, expected);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output =
        edge.command("show counters").stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
