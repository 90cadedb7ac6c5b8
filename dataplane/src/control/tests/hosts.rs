//! A host's coming and going.

use super::*;

#[test]
fn a_host_is_announced_when_it_sends_and_withdrawn_with_its_link() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    rig.read(owner);
    rig.route("a", "10.2.0.7");
    assert_eq!(eids(&rig.read(owner), "eid-up"), ["10.1.0.10/32"]);
    rig.set_links(&["a"]);
    assert_eq!(eids(&rig.read(owner), "eid-down"), ["10.1.0.10/32"]);
    rig.route("a", "10.2.0.7");
    assert!(eids(&rig.read(owner), "eid-up").is_empty(), "that packet was queued before");
}

#[test]
fn a_silent_host_is_probed_and_then_withdrawn_but_one_that_talks_stays() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    rig.route("a", "10.2.0.7");
    for _ in 0..120 {
        rig.route("b", "10.2.0.7");
        rig.wait(Duration::from_secs(10));
    }
    let events = rig.read(owner);
    let gone: Vec<_> = events.iter().filter(|it| it["type"] == "eid-down").collect();
    assert_eq!(gone, [&json!({ "type": "eid-down", "iid": 1, "eid": "10.1.0.10/32" })]);
    let is_probe = |frame: &[u8]| frame[12..14] == [8, 6] && frame[38..42] == [10, 1, 0, 10];
    assert!(rig.control.node.actions.frames.iter().any(|(_, frame)| is_probe(frame)));
}
