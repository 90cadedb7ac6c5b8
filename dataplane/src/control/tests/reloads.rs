//! A reload costs what it changes.

use super::*;
use crate::control::Input;
use crate::pipeline::Punt;
use crate::tables::Local;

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

#[test]
fn a_new_vni_reaches_many_next_hop_groups_in_slices() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    for number in 1..=10_000_u32 {
        let mut command =
            install(1, &std::net::Ipv4Addr::from(0x1400_0000 + number).to_string(), 2);
        command["locators"][0]["mac"] =
            format!("02:00:00:00:{:02x}:{:02x}", number >> 8, number as u8).into();
        rig.tell(owner, command);
    }
    rig.begin_reload(&CONFIG.replace("iid = 1,", "iid = 1, vni = 77,"));
    assert!(rig.settle() >= 3);
    rig.route("a", "20.0.39.16");
    assert_eq!(rig.sent[46..49], [0, 0, 77]);
}

#[test]
fn a_port_that_changes_its_vrf_has_no_host_in_the_old_one_by_the_time_workers_see_it() {
    let mut rig = Rig::new(CONFIG);
    rig.route("a", "10.2.0.7");
    let moved = CONFIG.replace(r#""a", segment = "red""#, r#""a", segment = "blue""#);
    let moved = xtr_model::config::Config::parse(&moved).unwrap();
    let crate::control::Node { tables, tenants, .. } = &mut rig.control.node;
    let new = crate::tables::Topology::new(&moved, Some(tables.topology())).unwrap();
    let (red, host) = (new.table_of_iid(xtr_model::Iid(1)).unwrap(), IpAddr::from([10, 1, 0, 10]));
    assert_ne!(tables.local(red, host.into()), Local::NONE);
    tenants.hosts.hide_those_that_change_tables(&new, tables);
    assert_eq!(tables.local(red, host.into()), Local::NONE);
}

#[test]
fn a_subnet_that_becomes_an_outside_route_stays_registered() {
    let file = |segment: &str, route: &str| {
        format!(
            "underlay.interfaces = ['up']
             vrf = [{{ name = 'red', iid = 1 }}]
             port = [{{ interface = 'a', segment = 'out' }}]
             segment = [{{ name = 'out', vrf = 'red', gateways = ['10.1.0.1/24'], handoff = true }}, {segment}]
             route = [{route}]"
        )
    };
    let as_subnet =
        file("{ name = 'p', vrf = 'red', gateways = ['10.5.0.1/24'], register = 'subnet' }", "");
    let as_route =
        file("", "{ vrf = 'red', prefix = '10.5.0.0/24', via = ['10.1.0.10'], register = true }");
    let mut rig = Rig::new(&as_subnet);
    let owner = rig.owner("one", 10);
    let (port, mac) = (crate::tables::PortId(0), xtr_model::MacAddr([2; 6]));
    rig.give(Input::Punt(Punt::Seen(Sighting::new(
        port,
        mac,
        Some([10, 1, 0, 10].into()),
        Sign::Data,
    ))));
    assert_eq!(eids(&rig.read(owner), "eid-up"), ["10.5.0.0/24"]);
    for file in [as_route, as_subnet] {
        rig.reload(&file);
        assert!(eids(&rig.read(owner), "eid-down").is_empty());
    }
}
