//! Hosts that move. No virtual time passes in a move, so no timer is on its path.

use super::*;

fn hosts() -> [Eid; 3] {
    [routed("10.1.0.7"), routed("2001:db8:1::7"), bridged("02:00:00:00:00:07")]
}

/// The host is at A, and C sends to it.
fn settled(host: Eid) -> Fabric {
    let mut fabric = Fabric::new();
    fabric.up(A, host);
    fabric.miss(C, host);
    fabric
}

fn assert_move(fabric: &mut Fabric, host: Eid, old: usize, new: usize) {
    fabric.up(new, host);
    assert!(fabric.nodes[old].away.contains(&host) && !fabric.nodes[new].away.contains(&host));
    assert_eq!((fabric.next_hops(old, host), fabric.lookup(new, host)), (vec![rloc(new)], None));
    assert_eq!(fabric.state(old, host), None);
    fabric.event(old, Event::AwayHit { eid: host, from: rloc(C) });
    assert_eq!(fabric.next_hops(C, host), [rloc(new)]);
}

#[test]
fn traffic_follows_a_host_there_and_straight_back() {
    for host in hosts() {
        let mut fabric = settled(host);
        assert_move(&mut fabric, host, A, B);
        assert_move(&mut fabric, host, B, A);
        assert_move(&mut fabric, host, A, B);
        fabric.run(seconds(300));
        assert_eq!(fabric.registered_at(host), [rloc(B)]);
        assert_eq!(fabric.server.counters()["notices"], 3);
    }
}

#[test]
fn traffic_follows_a_host_whose_old_port_went_down_first() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    fabric.down(A, host);
    fabric.run(seconds(600));
    fabric.miss(C, host);
    assert_move(&mut fabric, host, A, B);
}

#[test]
fn traffic_follows_a_move_across_an_agent_restart() {
    let host = hosts()[2];
    let mut fabric = settled(host);
    assert_move(&mut fabric, host, A, B);
    fabric.restart_agent(B);
    assert_move(&mut fabric, host, B, A);
}

#[test]
fn an_itr_that_was_told_no_hears_when_the_host_registers() {
    for host in hosts() {
        let mut fabric = Fabric::new();
        fabric.miss(C, host);
        assert!(fabric.lookup(C, host).unwrap().action.is_some());
        fabric.up(B, host);
        assert_eq!(fabric.next_hops(C, host), [rloc(B)]);
    }
}

#[test]
fn the_old_nodes_refresh_does_not_steal_the_host_back() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    fabric.loses = |packet| packet.to.ip() == rloc(A);
    fabric.up(B, host);
    fabric.run(seconds(59));
    fabric.loses = |_| false;
    fabric.run(seconds(1));
    assert_eq!(fabric.server.counters()["refused-stale"], 1);
    assert_eq!((fabric.registered_at(host), fabric.state(A, host)), (vec![rloc(B)], None));
}

#[test]
fn a_lost_acknowledgement_does_not_keep_a_host_from_returning() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    fabric.loses = |packet| matches!(packet.message, Message::NotifyAck(_));
    fabric.up(B, host);
    fabric.up(A, host);
    fabric.run(seconds(1));
    assert_eq!(fabric.registered_at(host), [rloc(A)]);
    fabric.run(seconds(300));
    assert_eq!(fabric.state(A, host), Some(RegistrationState::Registered));
}

#[test]
fn a_withdrawal_by_the_old_node_removes_nothing() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    fabric.loses = |packet| packet.to.ip() == rloc(A);
    fabric.up(B, host);
    fabric.down(A, host);
    assert_eq!(fabric.registered_at(host), [rloc(B)]);
}

#[test]
fn a_move_is_believed_only_with_the_servers_key() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    for key in [&b"other-key"[..], KEY] {
        assert!(fabric.nodes[A].away.is_empty());
        fabric.inject(SERVER, rloc(A), &signed_notify(0, vec![record(host, 10, &[rloc(B)])], key));
    }
    assert_eq!(fabric.nodes[A].agent.away_row(fabric.now, host).unwrap().rlocs, [rloc(B)]);
}

#[test]
fn smrs_repeat_once_a_second_and_the_away_entry_expires() {
    let (host, behind_c) = (hosts()[1], routed("2001:db8:1:5::/64"));
    let mut fabric = settled(host);
    for eid in [routed("10.1.5.0/24"), behind_c] {
        fabric.up(C, eid);
        fabric.miss(A, eid.first_host());
    }
    fabric.up(B, host);
    fabric.wire.clear();
    fabric.loses = |packet| packet.to.ip() == rloc(C);
    for _ in 0..15 {
        fabric.event(A, Event::AwayHit { eid: host, from: rloc(C) });
        fabric.run(Duration::from_millis(100));
    }
    let named = |eid| vec![encode_eid(eid, MacAfi::Ieee802)];
    let records: Vec<_> = fabric.requests().iter().map(|(_, smr)| smr.eids.clone()).collect();
    assert_eq!(records, [named(host), named(host), named(behind_c)]);
    assert_eq!(fabric.request_seconds(), [0, 1, 1]);
    fabric.run(seconds(24 * 3600));
    assert!(fabric.nodes[A].away.is_empty());
}

#[test]
fn five_quick_moves_mark_a_duplicate_that_is_held_and_then_released() {
    let host = hosts()[2];
    let mut fabric = settled(host);
    [B, A, B, A, B, A].into_iter().for_each(|node| fabric.up(node, host));
    assert_eq!(fabric.state(A, host), Some(RegistrationState::Duplicate));
    assert_eq!(fabric.counter(A, "duplicates"), 1);
    fabric.run(seconds(59));
    assert_eq!(fabric.registered_at(host), [rloc(B)]);
    fabric.run(seconds(1));
    assert_eq!(fabric.registered_at(host), [rloc(A)]);
}

#[test]
fn slow_moves_are_no_duplicate() {
    let host = hosts()[2];
    let mut fabric = settled(host);
    for (old, new) in [(A, B), (B, A)].repeat(5) {
        assert_move(&mut fabric, host, old, new);
        fabric.run(seconds(46));
    }
    assert_eq!(fabric.counter(A, "duplicates") + fabric.counter(B, "duplicates"), 0);
}

#[test]
fn traffic_follows_quick_moves_in_which_the_old_port_goes_down_under_traffic() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    for (old, new) in [(A, B), (B, A)].repeat(2) {
        fabric.down(old, host);
        fabric.event(old, Event::AwayHit { eid: host, from: rloc(C) });
        assert_move(&mut fabric, host, old, new);
    }
}

#[test]
fn the_smrs_that_a_flooded_unknown_mac_draws_do_not_delay_its_discovery() {
    let (mut fabric, host) = (Fabric::new(), hosts()[2]);
    fabric.miss(C, host);
    for _ in 0..30 {
        fabric.run(seconds(1));
        fabric.event(A, Event::AwayHit { eid: host, from: rloc(C) });
        fabric.event(B, Event::AwayHit { eid: host, from: rloc(C) });
    }
    assert_eq!(fabric.counter(C, "map-requests-sent"), 1 + 10);
    fabric.up(B, host);
    assert_eq!(fabric.next_hops(C, host), [rloc(B)]);
}

#[test]
fn an_smr_beyond_the_allowance_is_obeyed_later() {
    let host = hosts()[0];
    let mut fabric = settled(host);
    let smr = xtr_lisp::solicitation(host, rloc(A), 0, MacAfi::Ieee802);
    (0..15)
        .for_each(|_| fabric.inject(rloc(A), rloc(C), &Message::Request(smr.clone()).to_bytes()));
    fabric.up(B, host);
    fabric.event(A, Event::AwayHit { eid: host, from: rloc(C) });
    assert_eq!(fabric.next_hops(C, host), [rloc(A)]);
    fabric.run(seconds(3));
    assert_eq!(fabric.next_hops(C, host), [rloc(B)]);
}
