//! What a node registers its EIDs with, and how a change reaches those who use them.

use super::*;

const SITE: &str =
    "locators = [{ address = '198.18.0.3', weight = 25 }, { address = '198.18.0.2', weight = 75 }]";

fn outside() -> Eid {
    routed("10.1.9.0/24")
}

fn sent_by(fabric: &Fabric, node: usize) -> Record {
    let mut own = fabric.registers().into_iter().filter(|(packet, _)| packet.from == rloc(node));
    own.next_back().unwrap().1.records[0].clone()
}

/// B and C are borders with priorities 3 and 2.
fn borders(loses: fn(&Packet) -> bool) -> Fabric {
    let mut fabric = Fabric::new();
    for (border, priority) in [(B, "priority = 3"), (C, "priority = 2")] {
        fabric.reload(border, &[(IN_VRF, priority)]);
        fabric.up(border, outside());
    }
    fabric.miss(A, routed("10.1.9.9"));
    assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
    fabric.loses = loses;
    fabric
}

fn is_smr(packet: &Packet) -> bool {
    matches!(packet.message, Message::Request(MapRequest { solicit: true, .. }))
}

#[test]
fn a_multihomed_site_registers_all_its_locators_and_marks_its_own() {
    let (mut fabric, host) = (Fabric::with(IN_VRF, SITE), routed("10.1.0.7"));
    for (node, own) in [(B, [true, false]), (C, [false, true])] {
        fabric.up(node, host);
        let sent = sent_by(&fabric, node).locators;
        let sent: Vec<_> =
            sent.iter().map(|it| (it.address.ip().unwrap(), it.weight, it.local)).collect();
        assert_eq!(sent, [(rloc(B), 75, own[0]), (rloc(C), 25, own[1])]);
    }
    fabric.run(seconds(400));
    assert_eq!(
        [B, C].map(|node| fabric.state(node, host)),
        [Some(RegistrationState::Registered); 2]
    );
    assert_eq!(fabric.registered_at(host), [rloc(B), rloc(C)]);
}

#[test]
fn a_new_priority_or_a_drain_moves_traffic_by_our_own_smr() {
    let mut fabric = borders(|packet| is_smr(packet) && packet.from == SERVER);
    for (border, priority, used) in [(C, 5, B), (B, 255, C), (B, 3, B)] {
        fabric.reload(border, &[(IN_VRF, &format!("priority = {priority}"))]);
        assert_eq!(fabric.in_use(A, outside()), [rloc(used)], "{border} at {priority}");
    }
    fabric.down(B, outside());
    assert_eq!(fabric.next_hops(A, outside()), [rloc(C)]);
}

#[test]
fn with_every_smr_lost_a_probe_reply_shows_the_change() {
    let mut fabric = borders(is_smr);
    fabric.reload(C, &[(IN_VRF, "priority = 5")]);
    assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
    fabric.run(seconds(10));
    assert_eq!(fabric.in_use(A, outside()), [rloc(B)]);
    let asked = fabric.counter(A, "map-requests-sent");
    fabric.run(seconds(600));
    assert_eq!(fabric.counter(A, "map-requests-sent"), asked);
}

#[test]
fn a_border_can_be_drained_while_the_mapping_system_is_down() {
    let mut fabric = borders(|packet| packet.to.ip() == SERVER);
    fabric.reload(C, &[(IN_VRF, "priority = 255")]);
    fabric.run(seconds(20));
    assert_eq!(fabric.in_use(A, outside()), [rloc(B)]);
}

#[test]
fn a_new_address_is_announced_to_those_who_probed_the_old_one() {
    let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
    fabric.loses = |packet| is_smr(packet) && packet.from == SERVER;
    fabric.up(B, host);
    fabric.miss(A, host);
    fabric.nodes[B].rlocs = vec![ip("198.18.0.12")];
    fabric.event(B, Event::Rlocs { rlocs: vec![ip("198.18.0.12")] });
    assert_eq!(fabric.next_hops(A, host), [ip("198.18.0.12")]);
    fabric.run(seconds(60));
    assert_eq!(fabric.counter(B, "smrs-sent"), 2);
}

#[test]
fn database_entries_come_and_go_with_the_file_and_may_name_other_nodes() {
    let entries = "[[database]]\niid = 100\neid = '10.1.9.0/24'\n\
                   [[database]]\niid = 100\neid = '10.1.8.8'\nrlocs = ['198.18.0.50']";
    let (mut fabric, foreign) = (Fabric::new(), routed("10.1.8.8"));
    fabric.reload(B, &[(AT_END, entries)]);
    fabric.up(B, outside());
    fabric.down(B, outside());
    fabric.restart_agent(B);
    fabric.run(seconds(400));
    assert_eq!(fabric.registered_at(outside()), [rloc(B)]);
    assert_eq!(fabric.state(B, foreign), Some(RegistrationState::Registered));
    fabric.miss(B, foreign);
    assert_eq!(fabric.next_hops(B, foreign), [ip("198.18.0.50")]);
    fabric.reload(B, &[]);
    assert!(fabric.registered_at(outside()).is_empty() && fabric.registered_at(foreign).is_empty());
}

#[test]
fn an_etr_sends_its_more_specifics_with_a_prefix() {
    let mut fabric = Fabric::new();
    let [outer, inner] = ["10.1.0.0/20", "10.1.9.0/24"].map(routed);
    [outer, inner].into_iter().for_each(|eid| fabric.up(B, eid));
    let ecm = crate::query::Query::new(routed("10.1.1.1"), 7);
    fabric.inject(SERVER, rloc(B), &ecm.encapsulate((rloc(A), PORT).into(), None, rloc(B)));
    let Message::Reply(reply) = &fabric.wire.last().unwrap().message else { panic!("no reply") };
    let named: Vec<_> = reply.records.iter().map(|record| record.eid.clone()).collect();
    assert_eq!(named, [outer, inner].map(|eid| encode_eid(eid, MacAfi::Ieee802)));
}

#[test]
fn a_border_between_two_sites_registers_and_resolves_each_prefix_at_its_own_server() {
    let (west, east) =
        ("{ iid = 100, prefix = '10.1.0.0/17' }", "{ iid = 100, prefix = '10.1.128.0/17' }");
    let second = format!(
        "register = [{east}]\nresolve = [{west}]\n[[mapping.server]]\naddress = '198.18.0.101'\n\
         key = 'lab-key'\nregister = [{west}]\nresolve = [{east}]"
    );
    let aggregates = "[[database]]\niid = 100\neid = '10.1.0.0/17'\n\
                      [[database]]\niid = 100\neid = '10.1.128.0/17'";
    let mut fabric = Fabric::new();
    fabric.reload_file(C, &NODE_FILE.replace("0.100", "0.101"));
    fabric.reload(B, &[(IN_SERVER, &second), (AT_END, aggregates)]);
    let [at_a, at_c] = ["10.1.0.7", "10.1.200.7"].map(routed);
    fabric.up(A, at_a);
    fabric.up(C, at_c);
    for (node, host, next) in [(A, at_c, B), (B, at_c, C), (C, at_a, B), (B, at_a, A)] {
        fabric.miss(node, host);
        assert_eq!(fabric.next_hops(node, host), [rloc(next)], "{node} to {host}");
    }
    let confirmed = |server| fabric.server_row(B, "server", server).confirmed;
    assert_eq!([SERVER, SECOND_SERVER].map(confirmed), [1, 1]);

    // One site's "no" must not cover the other's prefixes.
    let mut fabric = fabric.without_server();
    fabric.miss(B, routed("10.1.0.9"));
    fabric.answer(vec![record(routed("0.0.0.0/0"), 15, &[])]);
    assert_eq!(fabric.lookup(B, routed("10.1.0.9")).unwrap().eid, routed("10.1.0.0/17"));
}

#[test]
fn a_reload_touches_only_what_has_changed() {
    let (mut fabric, host, world) = (Fabric::new(), routed("10.1.0.7"), routed("203.0.113.1"));
    fabric.up(B, host);
    fabric.up(A, routed("10.1.0.2"));
    fabric.miss(A, host);
    fabric.miss(A, world);
    fabric.wire.clear();
    fabric.nodes[A].commands.clear();
    fabric.reload(A, &[]);
    assert!(fabric.wire.is_empty() && fabric.nodes[A].commands.is_empty());

    fabric.reload(A, &[(IN_VRF, "petr = ['198.18.0.3']")]);
    assert_eq!((fabric.next_hops(A, world), fabric.nodes[A].commands.len()), (vec![rloc(C)], 1));

    fabric.reload_file(A, &NODE_FILE.replace("0.100", "0.101"));
    assert_eq!(fabric.server_row(A, "server", SECOND_SERVER).confirmed, 1);
    assert_eq!(
        (fabric.nodes[A].agent.server_rows(fabric.now).len(), fabric.cached(A).len()),
        (2, 2)
    );

    fabric.reload_file(A, &NODE_FILE.replace("iid = 100", "iid = 101"));
    assert!(fabric.cached(A).is_empty());
}

#[test]
fn what_is_in_use_can_be_taken_out_of_the_file_in_any_order() {
    let parts = [
        (IN_VRF, "petr = ['198.18.0.3']\nlocators = ['198.18.0.1', '198.18.0.4']"),
        (AT_END, "[[database]]\niid = 100\neid = '10.1.9.0/24'"),
        (AT_END, "[[static]]\niid = 100\neid = '10.7.0.0/16'\nrlocs = ['198.18.0.4']"),
    ];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
        fabric.reload(A, &parts);
        fabric.up(B, host);
        [host, routed("203.0.113.1")].into_iter().for_each(|eid| fabric.miss(A, eid));
        for removed in 1..=3 {
            fabric.reload(A, &order[removed..].iter().map(|&at| parts[at]).collect::<Vec<_>>());
            fabric.run(seconds(15));
            assert_eq!(fabric.in_use(A, host), [rloc(B)]);
        }
        assert_eq!(fabric.nodes[A].agent.locators(Default::default()), [rloc(B)]);
        assert!(fabric.registered_at(outside()).is_empty());
    }
}

#[test]
fn a_border_does_not_pass_its_own_prefix_to_another_but_a_shared_subnet_is_reached() {
    for (prefix, expected) in [(outside(), vec![]), (routed("10.1.0.0/24"), vec![rloc(C)])] {
        let mut fabric = Fabric::new();
        [B, C].into_iter().for_each(|node| fabric.up(node, prefix));
        fabric.miss(B, prefix.first_host());
        assert!(fabric.lookup(B, prefix.first_host()).is_some());
        assert_eq!(fabric.next_hops(B, prefix.first_host()), expected);
    }
}

#[test]
fn every_mapping_of_a_dead_peer_gets_its_turn_to_be_asked_for() {
    let mut fabric = Fabric::with(IN_MAPPING, "request-rate = 2000");
    let last = crate::agent::reachability::probing::MAX_DOUBTED as u32 + 100;
    let host = |number: u32| Eid::host(Iid(100), IpAddr::V4((0x0a01_0000 + number).into()));
    let mappings =
        (0..=last).map(|number| Mapping::positive(host(number), vec![Locator::new(rloc(B))]));
    fabric.nodes[A].installed.extend(mappings.map(|mapping| (mapping.eid, mapping)));
    fabric.nodes[B].has_route = false;
    fabric.loses = |packet| packet.to.ip() == rloc(A);
    fabric.connect(A);
    fabric.run(seconds(22));
    let wanted = [encode_eid(host(last), MacAfi::Ieee802)];
    assert!(fabric.requests().iter().any(|(_, request)| request.eids == wanted));
}
