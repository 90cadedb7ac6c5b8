//! `xtr reload` and `xtr clear`.

use std::fs;
use std::sync::mpsc;

use serde_json::json;

use super::stand_in::{StandIn, rows};
use super::{outcome, success};
use crate::support::config::{KEY, static_to};
use crate::support::{Family, Pair, Shell, eventually};

#[test]
fn reload_applies_a_good_file_and_clear_forgets_what_it_is_told_to() {
    let Pair { a, b, .. } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_reaches(&b.host);
    let (edge, file) = (&a.edge, a.edge.config_path());
    let good = fs::read_to_string(file).unwrap() + &static_to(9, "198.18.0.9");

    fs::write(file, format!("{good}[[port]]\ninterfase = 'eth2'")).unwrap();
    let (code, printed) = outcome(&mut edge.command("reload"));
    assert!(code == 1 && printed.starts_with("xtr: nothing was changed: "), "{printed}");
    assert!(printed.contains("did you mean `interface`?") && !printed.contains(KEY), "{printed}");
    fs::write(file, format!("{good}[[port]]\ninterface = 'eth7'\nsegment = 'lan1'")).unwrap();
    let (code, printed) = outcome(&mut edge.command("reload"));
    assert!(code == 1 && printed.contains("refused") && printed.contains("eth7"), "{printed}");
    assert_eq!(edge.row("map-cache", 100, "10.9.0.0/24"), None);
    fs::write(file, good).unwrap();
    assert_eq!(edge.xtr("reload").unwrap(), "Reloaded the forwarder and the agent.\n");
    edge.wait_until_cached(100, "10.9.0.0/24", "198.18.0.9");

    assert_eq!(edge.xtr("clear map-cache --iid 200").unwrap(), "Cleared 0 mappings.\n");
    assert_eq!(edge.xtr("clear map-cache 10.0.0.0/8").unwrap(), "Cleared 1 mapping.\n");
    let cached = [&b.host.v4, &b.host.v6, "10.9.0.0/24"].map(|eid| edge.row("map-cache", 100, eid));
    assert_eq!(cached.map(|row| row.is_some()), [false, true, true]);
    eventually("the forwarder to lose it", || edge.number("status", "/mappings") == 3);
    a.host.assert_ping(&b.host.v4);

    assert_eq!(edge.xtr("clear counters").unwrap(), "The counters are at zero.\n");
    for counter in ["/encapsulated", "/control/map-requests-sent"] {
        assert_eq!(edge.number("counters", counter), 0, "{counter}");
    }
    assert_eq!(edge.xtr("clear away").unwrap(), "Cleared 0 moved hosts.\n");
    assert_eq!(edge.xtr("clear neighbors 10.1.0.10").unwrap(), "Cleared 1 neighbor.\n");
    a.host.assert_reaches(&b.host);
}

#[test]
fn reload_asks_the_forwarder_first_and_says_how_far_it_got() {
    let node = StandIn::new();
    let (code, printed) = outcome(&mut node.xtr("reload"));
    assert!(code == 1 && printed.starts_with("xtr: the forwarder is not running"), "{printed}");

    let (note, asked) = mpsc::channel();
    let note_too = note.clone();
    node.serve("forwarder", move |request, out| {
        note.send(("forwarder", request.clone())).unwrap();
        rows(out, &[])
    });
    assert_eq!(success(&mut node.xtr("reload")), "Reloaded the forwarder; no agent runs.\n");
    node.serve("agent", move |request, out| {
        note_too.send(("agent", request.clone())).unwrap();
        writeln!(out, "{}", json!({ "error": "no key" }))
    });
    let half = "xtr: the forwarder has the new configuration, but the agent does not: no key\n";
    assert_eq!(outcome(&mut node.xtr("reload")), (1, half.to_owned()));
    let reload = |process| (process, json!({ "type": "reload", "version": 1 }));
    assert_eq!(Vec::from_iter(asked.try_iter()), ["forwarder", "forwarder", "agent"].map(reload));
}
