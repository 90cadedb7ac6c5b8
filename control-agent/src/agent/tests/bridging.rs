//! Bindings and replication lists.

use super::*;

const MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 7]);
const OTHER_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 8]);

fn list() -> Eid {
    Eid::broadcast(Iid(8010))
}

fn joined(mut fabric: Fabric) -> Fabric {
    [A, B, C].into_iter().for_each(|node| fabric.up(node, list()));
    fabric
}

#[test]
fn a_binding_resolves_to_its_mac_even_without_proxy_reply() {
    let mut fabric = Fabric::with(r#"key = "lab-key""#, "proxy-reply = false");
    let (known, unknown) = (bridged("10.1.0.7"), bridged("10.1.0.8"));
    fabric.bind(B, known, Some(MAC));
    fabric.miss(A, known);
    fabric.miss(A, unknown);
    let binding = Mapping { mac: Some(MAC), ..Mapping::positive(known, vec![]) };
    assert_eq!(fabric.lookup(A, known), Some(&binding));
    assert_eq!(
        fabric.lookup(A, unknown),
        Some(&Mapping::negative(unknown, NegativeAction::NoAction))
    );
}

#[test]
fn a_binding_survives_its_macs_move_in_either_order() {
    let (station, address) = (Eid::mac(Iid(8010), MAC), bridged("10.1.0.7"));
    let reports = [(station, None), (address, Some(MAC))];
    for at_b in [reports, [reports[1], reports[0]]] {
        let mut fabric = Fabric::new();
        reports.into_iter().for_each(|(eid, mac)| fabric.bind(A, eid, mac));
        for (eid, mac) in at_b {
            fabric.bind(B, eid, mac);
            assert_eq!(fabric.server_says(address).0.mac, Some(MAC));
        }
        fabric.run(seconds(600));
        assert_eq!(
            (fabric.server_says(address).0.mac, fabric.state(A, address)),
            (Some(MAC), None)
        );
    }
}

#[test]
fn an_address_that_another_mac_takes_over_is_let_go_and_asked_for_again() {
    let (mut fabric, address) = (Fabric::new(), bridged("10.1.0.7"));
    fabric.bind(A, address, Some(MAC));
    fabric.miss(C, address);
    fabric.bind(B, address, Some(OTHER_MAC));
    assert_eq!(fabric.state(A, address), None);
    fabric.keep_missing(C, address, 4);
    assert_eq!([A, C].map(|node| fabric.lookup(node, address).unwrap().mac), [Some(OTHER_MAC); 2]);
}

#[test]
fn members_learn_of_each_other_at_once_and_a_dual_stack_node_is_listed_once() {
    let mut fabric = Fabric::new();
    fabric.nodes[B].rlocs.insert(0, ip("2001:db8:ff::2"));
    fabric.connect(B);
    let mut fabric = joined(fabric);
    assert_eq!(fabric.next_hops(A, list()), [rloc(B), rloc(C)]);
    assert_eq!(fabric.next_hops(B, list()), [rloc(A), rloc(C)]);
    assert_eq!(fabric.state(C, list()), Some(RegistrationState::Registered));
    let flags = |(_, sent): &(_, &MapRegister)| sent.merge && sent.proxy_reply && !sent.want_notify;
    assert!(fabric.registers().iter().all(flags));
    fabric.down(C, list());
    fabric.run(seconds(60));
    assert_eq!((fabric.next_hops(A, list()), fabric.lookup(C, list())), (vec![rloc(B)], None));
}

#[test]
fn a_dead_member_expires_alone() {
    let mut fabric = joined(Fabric::new());
    fabric.nodes[B].has_route = false;
    fabric.run(seconds(179));
    assert_eq!(fabric.registered_at(list()), [rloc(A), rloc(B), rloc(C)]);
    fabric.run(seconds(1));
    assert_eq!(fabric.registered_at(list()), [rloc(A), rloc(C)]);
    fabric.run(seconds(60));
    assert_eq!(fabric.next_hops(A, list()), [rloc(C)]);
}

#[test]
fn a_server_that_announces_nothing_is_polled() {
    let mut fabric = Fabric::new();
    fabric.loses = |packet| matches!(packet.message, Message::Notify(_));
    let mut fabric = joined(fabric);
    fabric.run(seconds(2));
    assert_eq!(fabric.next_hops(A, list()), [rloc(B), rloc(C)]);
    assert_eq!(fabric.state(A, list()), Some(RegistrationState::Registered));
}

#[test]
fn a_list_outlasts_a_server_outage() {
    let mut fabric = joined(Fabric::new()).without_server();
    fabric.run(seconds(3600));
    assert_eq!(fabric.next_hops(A, list()), [rloc(B), rloc(C)]);
}

#[test]
fn a_restarted_servers_partial_list_takes_no_member_away() {
    let mut fabric = joined(Fabric::new());
    fabric.run(seconds(100));
    fabric.restart_server();
    fabric.nodes[B].has_route = false;
    fabric.run(seconds(25));
    assert_eq!(fabric.registered_at(list()), [rloc(A), rloc(C)]);
    assert_eq!(fabric.next_hops(A, list()), [rloc(B), rloc(C)]);
    fabric.run(seconds(150));
    assert_eq!(fabric.next_hops(A, list()), [rloc(C)]);
}

#[test]
fn a_segment_with_a_static_list_joins_but_does_not_ask() {
    let mut fabric = joined(Fabric::with("iid = 8010", r#"flood = ["198.18.0.9"]"#));
    fabric.run(seconds(600));
    assert!(fabric.requests().is_empty() && fabric.nodes[A].installed.is_empty());
    assert_eq!(fabric.registered_at(list()), [rloc(A), rloc(B), rloc(C)]);
}

#[test]
fn a_reload_that_removes_the_segment_and_the_mapping_system_ends_the_polls() {
    let mut fabric = joined(Fabric::new());
    fabric.reload_file(A, "[underlay]\ninterfaces = ['eth0']\n[[vrf]]\nname = 'red'\niid = 100");
    fabric.wire.clear();
    fabric.run(seconds(100));
    assert!(fabric.cached(A).is_empty() && fabric.wire.iter().all(|it| it.from != rloc(A)));
}
