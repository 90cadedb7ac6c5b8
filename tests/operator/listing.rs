//! `xtr show`: filters, long answers and hostile text.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use super::stand_in::{StandIn, rows};
use super::{outcome, success};
use crate::support::config::{KEY, routed_site, statics};
use crate::support::{Fabric, Family, Pair, eventually, squeezed};

#[test]
fn filters_narrow_the_views_and_the_peers_and_ports_are_shown() {
    let Pair { a, b, .. } = &Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        let path = "[{ path = ['198.18.0.8', '198.18.0.9'] }]";
        fabric.server() + &statics(9, path, "") + &routed_site("vxlan-gbp", n) + "sgt = 7"
    })
    .admitted();
    a.host.assert_reaches(&b.host);
    let edge = &a.edge;
    for (view, field, expected) in [
        ("map-cache 10.0.0.0/8", "eid", &["10.2.0.20/32", "10.9.0.0/24"][..]),
        ("map-cache 10.9.0.77 --iid 100", "eid", &["10.9.0.0/24"]),
        ("map-cache --iid 200", "eid", &[]),
        ("map-cache --rloc 198.18.0.8", "eid", &["10.9.0.0/24", "2001:db8:9::/64"]),
        ("map-cache ::/0 --rloc 198.18.0.2", "eid", &["2001:db8:2::20/128"]),
        ("database 10.1.0.0/24", "eid", &["10.1.0.10/32"]),
        ("database --rloc 198.18.0.2", "eid", &[]),
        ("neighbors 10.1.0.10", "address", &["10.1.0.10"]),
        ("neighbors --port eth1", "address", &["10.1.0.10", "2001:db8:1::10"]),
        ("locators --rloc 198.18.0.2", "rloc", &["198.18.0.2"]),
        ("ports --port eth1", "name", &["eth1"]),
    ] {
        let shown: Vec<_> = edge.rows(view).iter_mut().map(|row| row[field].take()).collect();
        assert_eq!(shown, expected, "show {view}");
    }
    for (view, words) in [
        ("map-cache", "100 10.9.0.0/24 static - 198.18.0.8 > 198.18.0.9 (1/100)"),
        ("locators", "RLOC STATE FOR RTT PROBES ANSWERED MAPPINGS 198.18.0.2"),
        ("servers", "198.18.0.100 server up"),
        ("servers", "198.18.0.100 resolver up"),
        ("servers", "2 of 2"),
        ("ports", "eth0 underlay up"),
        ("ports", "0 lan1 sgt 7"),
    ] {
        let table = edge.xtr(&format!("show {view}")).unwrap();
        assert!(squeezed(&table).contains(words), "no {words:?} in:\n{table}");
        assert!(!(table + &edge.view(view).to_string()).contains(KEY));
    }
    eventually("the ports' packets to add up to the node's", || {
        let by_port = edge.rows("ports").into_iter().map(|row| row["rx_packets"].as_u64().unwrap());
        by_port.sum::<u64>() == edge.number("counters", "/rx")
    });
}

#[test]
fn a_filter_that_a_view_cannot_use_is_a_wrong_command_line() {
    let node = StandIn::new();
    for arguments in [
        "show status --iid 1",
        "show ports --rloc 10.0.0.1",
        "show away --port eth1",
        "clear counters 10.0.0.1",
        "show map-cache 10.0.0.1/8",
    ] {
        let (code, printed) = outcome(&mut node.xtr(arguments));
        assert_eq!(code, 2, "{arguments}: {printed}");
    }
}

fn peak_kilobytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn a_long_view_needs_no_more_memory_than_a_short_one() {
    const ROWS: u32 = 60_000;
    let node = StandIn::new();
    node.serve("forwarder", |_, out| {
        for number in 0..ROWS {
            let eid = std::net::Ipv4Addr::from(0x0a00_0000 + number);
            let locators = r#"[{"address":"198.18.0.2","priority":1,"weight":100}]"#;
            let row =
                format!(r#"{{"iid":1,"eid":"{eid}","source":"static","locators":{locators}}}"#);
            writeln!(out, r#"{{"row":{row}}}"#)?;
        }
        writeln!(out, r#"{{"end":{ROWS}}}"#)
    });
    for (arguments, other_lines) in [("show map-cache", 1), ("show map-cache --json", 2)] {
        let mut child = node.xtr(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        // The last 5,000 lines are more than a pipe holds, so the process is still there.
        let (start, middle) = (1, ROWS as usize - 5000);
        lines.by_ref().take(start).count();
        let early = peak_kilobytes(child.id());
        lines.by_ref().take(middle).count();
        let late = peak_kilobytes(child.id());
        assert_eq!(start + middle + lines.count(), ROWS as usize + other_lines);
        assert!(child.wait().unwrap().success());
        println!("{arguments}: {early} KiB at the first line, {late} KiB near the last");
        assert!(late < 32_000 && late < early + 3000, "{early} KiB, then {late} KiB");
    }
}

#[test]
fn an_answer_that_breaks_off_is_no_valid_json() {
    let node = StandIn::new();
    node.serve("agent", |_, out| {
        let row = json!({ "row": { "iid": 1, "eid": "10.0.0.1", "rlocs": [], "expires_in": 1 } });
        out.write_all(format!("{row}\n").repeat(20_001).as_bytes())
    });
    let output = node.xtr("show away --json").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("broke off after 20001 rows"));
    assert!(!output.status.success() && output.stdout.starts_with(b"[\n"));
    assert!(serde_json::from_slice::<Value>(&output.stdout).is_err());
}

#[test]
fn a_stale_mapping_is_marked_and_hostile_text_stays_text() {
    const HOSTILE: &str = "a\u{1b}[2J\u{9b}\u{202e}\rb";
    let node = StandIn::new();
    node.serve("forwarder", |request, out| match request["view"].as_str().unwrap() {
        "map-cache" => {
            let row = json!({ "iid": 1, "eid": "10.0.0.1", "source": "resolved", "stale": true });
            rows(out, &[row])
        }
        "neighbors" => {
            rows(out, &[json!({ "kind": "host", "interface": HOSTILE, "state": "reachable" })])
        }
        _ => writeln!(out, "{}", json!({ "error": HOSTILE })),
    });
    let table = success(&mut node.xtr("show map-cache"));
    assert!(squeezed(&table).contains("10.0.0.1/32 resolved stale"), "{table}");

    let json = success(&mut node.xtr("show neighbors --json"));
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()[0]["interface"], HOSTILE);
    assert!(json.contains(r"a\u001b[2J\u009b\u202e\rb"), "{json}");
    for view in ["neighbors", "policy"] {
        let (_, printed) = outcome(&mut node.xtr(&format!("show {view}")));
        assert!(printed.contains(r"a\u{1b}[2J\u{9b}\u{202e}\rb"), "{printed}");
    }
}
