//! A feature slows only the packets that it concerns, and those are counted.

use super::*;

/// The causes that one more packet adds to, once its sender is known.
fn causes(rig: &mut Rig, send: impl Fn(&mut Rig) -> Fate) -> Vec<String> {
    (0..2).for_each(|_| _ = send(rig));
    let before = rig.rows("counters").remove(0);
    send(rig);
    let after = rig.rows("counters").remove(0);
    let counts = after["slow_path"].as_object().unwrap().iter();
    let grown = counts.filter(|&(cause, count)| before["slow_path"][cause] != *count);
    grown.map(|(cause, _)| cause.clone()).collect()
}

const FAST: [&str; 0] = [];

#[test]
fn a_source_mapping_is_a_need_of_its_own_instance_only_and_keeps_the_fast_path() {
    let mut rig = Rig::new(CONFIG);
    let (owner, flow) = (rig.owner("one", 10), "10.1.0.0/24->10.2.0.0/24");
    for iid in [1, 2] {
        rig.tell(owner, install(iid, "10.0.0.0/8", 2));
    }
    rig.tell(owner, install(1, flow, 3));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3));
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.2.0.7")), FAST);
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3));
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.3.0.7")), FAST);
    assert_eq!(causes(&mut rig, |rig| rig.route("b", "10.2.0.7")), FAST);
    let needs: Vec<_> = rig.rows("instances").iter().map(|row| row["needs"].clone()).collect();
    assert_eq!(needs[..2], [json!(["source-mapping"]), json!([])]);
    rig.tell(owner, remove(1, flow));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2));
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.2.0.7")), FAST);
}

#[test]
fn a_group_by_prefix_slows_only_a_mapping_that_it_divides() {
    let policy = "policy.group = [{ prefix = '10.1.0.128/25', sgt = 20 }, { iid = 1, prefix = '10.2.0.0/25', sgt = 20 }]
                  policy.rule = [{ to = 20, ports = [22], action = 'deny' }]";
    let mut rig = Rig::new(&format!("{CONFIG}{policy}"));
    let owner = rig.owner("one", 10);
    for iid in [3, 4] {
        rig.tell(owner, install(iid, "02:00:00:00:00:14", 2));
    }
    for (iid, prefix) in [(1, "10.2.0.0/24"), (1, "10.3.0.0/24"), (2, "10.2.0.0/24")] {
        rig.tell(owner, install(iid, prefix, 2));
    }
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.2.0.7")), ["group-by-prefix"]);
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.3.0.7")), FAST);
    assert_eq!(causes(&mut rig, |rig| rig.route("b", "10.2.0.7")), FAST);
    assert_eq!(causes(&mut rig, |rig| rig.bridge("c", "10.1.0.200")), FAST);
}

#[test]
fn a_miss_and_a_drop_are_causes_too() {
    let mut rig = Rig::new(CONFIG);
    rig.owner("one", 10);
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "10.2.0.7")), ["miss"]);
    assert_eq!(causes(&mut rig, |rig| rig.route("a", "127.0.0.1")), ["dropped"]);
}
