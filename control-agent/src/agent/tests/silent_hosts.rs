use xtr_model::channel::Command;

use super::*;

const SUBNET: &str = "10.1.0.0/24";

fn host(text: &str) -> Eid {
    Eid { iid: Iid(100), address: text.parse().unwrap() }
}

/// All but node D have the subnet.
fn start() -> Fabric {
    let mut fabric = Fabric::new();
    fabric.reload_file(D, &NODE_FILE.replace("10.1.0.1/24", "10.1.9.1/24"));
    fabric.seeks_silent_hosts = true;
    fabric.run(Duration::from_secs(2));
    fabric
}

fn searches(fabric: &Fabric, node: usize) -> usize {
    fabric.nodes[node].commands.iter().filter(|it| matches!(it, Command::Search(_))).count()
}

fn peers(fabric: &Fabric, node: usize) -> Option<&[IpAddr]> {
    fabric.nodes[node].commands.iter().rev().find_map(|command| match command {
        Command::SubnetPeers { eid, rlocs } if *eid == host(SUBNET) => Some(&rlocs[..]),
        _ => None,
    })
}

#[test]
fn a_lookup_waits_while_the_subnets_nodes_search_and_gets_the_host_that_they_find() {
    let mut fabric = start();
    fabric.miss(D, host("10.1.0.50"));
    assert_eq!([A, B, C, D].map(|node| searches(&fabric, node)), [1, 1, 1, 0]);
    assert_eq!(fabric.lookup(D, host("10.1.0.50")), None);
    fabric.up(B, host("10.1.0.50"));
    assert_eq!(fabric.next_hops(D, host("10.1.0.50")), [rloc(B)]);

    fabric.miss(A, host("10.1.0.51"));
    fabric.run(Duration::from_millis(150));
    assert_eq!([A, B].map(|node| searches(&fabric, node)), [1, 2]);
    assert_eq!(
        fabric.lookup(A, host("10.1.0.51")).unwrap().action,
        Some(NegativeAction::NativeForward)
    );
}

#[test]
fn one_sources_sweep_leaves_searches_for_another() {
    let mut fabric = start();
    let mut miss = |number: u8, source: &str| {
        fabric.event(
            D,
            Event::Miss { eid: host(&format!("10.1.0.{number}")), source: Some(ip(source)) },
        );
        fabric.run(Duration::from_millis(2));
        searches(&fabric, A)
    };
    let swept = (0..600).map(|number| miss((2 + number % 200) as u8, "10.1.9.66")).last().unwrap();
    assert_eq!(miss(250, "10.1.9.7"), swept + 1);
}

#[test]
fn nodes_hear_who_shares_their_subnet_as_those_come_and_go_and_after_any_restart() {
    let mut fabric = start();
    assert_eq!(peers(&fabric, A), Some(&[rloc(B), rloc(C)][..]));
    fabric.reload_file(C, &NODE_FILE.replace("10.1.0.1/24", "10.1.8.1/24"));
    fabric.run(Duration::from_secs(101));
    assert_eq!(peers(&fabric, A), Some(&[rloc(B)][..]));
    fabric.nodes[A].commands.clear();
    fabric.connect(A);
    assert_eq!(peers(&fabric, A), Some(&[rloc(B)][..]));
    fabric.restart_server();
    fabric.run(Duration::from_secs(31));
    fabric.miss(D, host("10.1.0.50"));
    assert_eq!([A, B, C].map(|node| searches(&fabric, node)), [1, 1, 0]);
}

#[test]
fn a_registered_subnet_answers_for_its_hosts_only_while_no_other_node_has_it() {
    let mut fabric = Fabric::new();
    fabric.up(A, host(SUBNET));
    assert_eq!(fabric.server_says(host("10.1.0.50")).0.eid, host(SUBNET));
    fabric.seeks_silent_hosts = true;
    fabric.run(Duration::from_secs(2));
    assert_eq!(
        fabric.server_says(host("10.1.0.50")).0,
        Mapping::negative(host("10.1.0.50"), NegativeAction::NativeForward)
    );
}

#[test]
fn a_defence_is_no_move_and_clearing_lifts_the_hold_of_a_host_that_did_keep_moving() {
    let (mut fabric, eid) = (Fabric::new(), host("10.1.0.10"));
    fabric.up(A, eid);
    for _ in 0..10 {
        fabric.up(B, eid);
        fabric.event(A, Event::Defended(eid));
        fabric.down(B, eid);
        fabric.up(A, eid);
        assert_eq!(fabric.state(A, eid), Some(RegistrationState::Registered));
    }
    (0..3).for_each(|_| [C, A].into_iter().for_each(|node| fabric.up(node, eid)));
    assert_eq!(fabric.state(A, eid), Some(RegistrationState::Duplicate));
    assert_eq!(fabric.nodes[A].agent.lift_holds(Default::default()), 1);
    fabric.settle();
    assert_eq!(fabric.registered_at(eid), [rloc(A)]);
}
