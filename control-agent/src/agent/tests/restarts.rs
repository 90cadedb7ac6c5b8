//! Either process may restart under the other.

use xtr_model::channel::{Command, HostPlace};

use super::*;

fn talking() -> (Fabric, [Eid; 2]) {
    let (mut fabric, hosts) = (Fabric::new(), [routed("10.1.0.7"), routed("10.1.0.8")]);
    for host in hosts {
        fabric.up(B, host);
        fabric.miss(A, host);
    }
    fabric.nodes[A].commands.clear();
    (fabric, hosts)
}

#[test]
fn a_fresh_forwarder_gets_its_mappings_and_hosts_back_and_only_what_it_refuses_is_withdrawn() {
    let (mut fabric, _) = talking();
    let eids @ [kept, refused, route] = ["10.1.0.2", "10.1.0.3", "10.1.9.0/24"].map(routed);
    eids.iter().for_each(|&eid| fabric.up(A, eid));
    let mac = MacAddr([2, 0, 0, 0, 0, 2]);
    let places =
        [refused, kept].map(|eid| HostPlace { eid, mac, interface: "eth1".into(), vlan: Some(7) });
    places.iter().for_each(|place| fabric.event(A, Event::HostAt(place.clone())));
    let before = std::mem::take(&mut fabric.nodes[A].installed);
    fabric.nodes[A].local.clear();
    fabric.nodes[A].agent.handle_disconnect();
    fabric.run(seconds(300));
    fabric.connect(A);
    assert_eq!(fabric.nodes[A].installed, before);
    assert_eq!(fabric.nodes[A].commands[..2], places.map(Command::RestoreHost));

    fabric.up(A, kept);
    let mut after = |wait| {
        fabric.run(seconds(wait));
        [kept, refused, route].map(|eid| fabric.registered_at(eid.first_host()) == [rloc(A)])
    };
    assert_eq!([2, 1, 12].map(&mut after), [[true; 3], [true, false, true], [true, false, false]]);
}

#[test]
fn a_host_that_left_while_the_forwarder_was_gone_is_not_taken_back() {
    let (mut fabric, [host, _]) = talking();
    fabric.nodes[B].agent.handle_disconnect();
    fabric.up(C, host);
    fabric.nodes[B].local.insert(host, None);
    fabric.connect(B);
    assert_eq!((fabric.registered_at(host), fabric.state(B, host)), (vec![rloc(C)], None));
}

#[test]
fn a_new_agent_withdraws_nothing_and_replaces_its_own_locators() {
    let (mut fabric, [host, _]) = talking();
    let subnet = routed("10.1.9.0/24");
    fabric.up(B, subnet);
    fabric.nodes[B].rlocs = vec![ip("198.18.0.12")];
    fabric.restart_agent(B);
    fabric.run(seconds(30));
    let mut records = fabric.registers().into_iter().flat_map(|(_, sent)| &sent.records);
    assert!(records.all(|record| record.ttl_minutes > 0));
    for eid in [host, subnet] {
        assert_eq!(fabric.registered_at(eid), [ip("198.18.0.12")]);
    }
}

#[test]
fn reconnecting_to_the_same_forwarder_changes_nothing() {
    let (mut fabric, _) = talking();
    fabric.wire.clear();
    fabric.connect(A);
    fabric.connect(B);
    assert!(fabric.wire.is_empty() && fabric.nodes[A].commands.is_empty());
}

#[test]
fn a_new_agent_keeps_the_mappings_in_use_and_lets_the_others_go() {
    let (mut fabric, [used, unused]) = talking();
    fabric.miss(A, routed("10.1.0.9"));
    fabric.restart_agent(A);
    assert!(fabric.nodes[A].installed.keys().eq([&used, &unused]));
    assert!(fabric.nodes[A].watched.remove(&unused));
    fabric.keep_using(A, 200);
    assert!(!fabric.nodes[A].commands.contains(&Command::Remove(used)));
    assert_eq!(fabric.lookup(A, unused), None);
    assert!(
        fabric.nodes[A].agent.map_cache_row(fabric.now, used).unwrap().expires_in > Some(80_000)
    );
}

#[test]
fn an_adopted_mapping_in_use_outlasts_a_resolver_outage() {
    let (fabric, [host, _]) = talking();
    let mut fabric = fabric.without_server();
    fabric.restart_agent(A);
    fabric.keep_using(A, 1000);
    assert_eq!(fabric.next_hops(A, host), [rloc(B)]);
}

#[test]
fn a_restarted_server_is_filled_again_within_the_interval() {
    let (mut fabric, [host, _]) = talking();
    fabric.restart_server();
    fabric.run(seconds(60));
    assert_eq!(fabric.registered_at(host), [rloc(B)]);
}
