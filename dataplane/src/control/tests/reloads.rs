//! A reload costs what it changes.

use super::*;

const MAPPINGS: u32 = 20_000;

fn filled() -> Rig {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    for number in 0..MAPPINGS {
        let eid = std::net::Ipv4Addr::from(0x1400_0000 + number).to_string();
        rig.tell(owner, install(1 + number % 2, &eid, 2));
    }
    rig
}

#[test]
fn a_new_port_leaves_every_mapping_and_host_untouched() {
    let mut rig = filled();
    let owner = rig.owner("two", 10);
    rig.route("a", "20.0.0.0");
    rig.read(owner);
    rig.begin_reload(&CONFIG.replace("port = [", "port = [{ interface = '0', segment = 'red' },"));
    assert_eq!(rig.route_at_once("a", "20.0.0.0"), Fate::Tunnelled(2));
    assert!(rig.settle() <= 3, "no table is walked");
    rig.set_links(&[]);
    assert_eq!(rig.read(owner), [] as [Value; 0]);
    assert_eq!(rig.route("0", "20.0.0.0"), Fate::Tunnelled(2));
}

#[test]
fn a_removed_vrf_is_emptied_in_slices_and_comes_back_empty() {
    let mut rig = filled();
    let without = Vec::from_iter(CONFIG.lines().filter(|line| !line.contains("blue"))).join("\n");
    rig.begin_reload(&without);
    assert!(rig.settle() > 3);
    assert_eq!(rig.rows("status")[0]["mappings"], MAPPINGS / 2);
    rig.reload(CONFIG);
    assert_eq!(rig.route("a", "20.0.0.0"), Fate::Tunnelled(2));
    assert_eq!(rig.route("b", "20.0.0.1"), Fate::Held);
}

#[test]
fn a_new_vni_reaches_mappings_that_were_there_before() {
    let mut rig = filled();
    rig.reload(&CONFIG.replace("iid = 1,", "iid = 1, vni = 77,"));
    rig.route("a", "20.0.0.0");
    assert_eq!(rig.sent[46..49], [0, 0, 77]);
}

#[test]
fn a_new_group_is_enforced_before_the_tables_have_caught_up() {
    let mut rig = filled();
    (0..2).for_each(|_| _ = rig.route("a", "20.0.78.0"));
    let policy = "policy.group = [{ prefix = '20.0.78.0/24', sgt = 20 }]
                  policy.rule = [{ to = 20, action = 'deny' }]";
    rig.begin_reload(&format!("{CONFIG}{policy}"));
    for _ in 0..2 {
        assert_eq!(rig.route_at_once("a", "20.0.78.0"), Fate::Dropped(DropReason::Policy));
        assert_eq!(rig.route_at_once("a", "20.0.0.0"), Fate::Tunnelled(2));
        rig.settle();
    }
}

#[test]
fn a_host_goes_with_its_port() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    for interface in ["a", "b"] {
        rig.route(interface, "10.2.0.7");
    }
    rig.read(owner);
    rig.reload(&CONFIG.replace("interface = \"a\"", "interface = \"z\""));
    assert_eq!(rig.read(owner), [json!({ "type": "eid-down", "iid": 1, "eid": "10.1.0.10/32" })]);
}
