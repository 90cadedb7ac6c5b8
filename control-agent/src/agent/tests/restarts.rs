//! Either process may restart under the other.

use xtr_model::channel::Command;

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
fn a_fresh_forwarder_is_reloaded_and_its_lost_hosts_are_withdrawn() {
    let (mut fabric, _) = talking();
    let (kept, lost) = (routed("10.1.0.2"), routed("10.1.0.3"));
    fabric.up(A, kept);
    fabric.up(A, lost);
    let before = std::mem::take(&mut fabric.nodes[A].installed);
    fabric.nodes[A].local.remove(&lost);
    fabric.connect(A);
    assert_eq!(fabric.nodes[A].installed, before);
    assert_eq!((fabric.registered_at(kept), fabric.registered_at(lost)), (vec![rloc(A)], vec![]));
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
    fabric.restart_agent(A);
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
