//! Probes, and mappings that outlive the mapping system.

use super::*;

const FAST: &str = "[probing]\ninterval-ms = 100";

fn outside() -> Eid {
    routed("10.1.9.0/24")
}

/// B and C both have a prefix, and A sends to it by way of B.
fn two_borders(probing: &str) -> Fabric {
    let mut fabric = Fabric::with(AT_END, probing);
    fabric.reload(C, &[(IN_VRF, "priority = 2")]);
    fabric.up(B, outside());
    fabric.up(C, outside());
    fabric.miss(A, routed("10.1.9.9"));
    assert_eq!(fabric.in_use(A, outside()), [rloc(B)]);
    fabric
}

fn probe(fabric: &mut Fabric, from: usize, eid: Eid) {
    let (itr_rlocs, eids) = (vec![Address::Ip(rloc(from))], vec![encode_eid(eid, MacAfi::Ieee802)]);
    let probe = MapRequest { probe: true, nonce: 9, itr_rlocs, eids, ..MapRequest::default() };
    fabric.inject(rloc(from), rloc(A), &Message::Request(probe).to_bytes());
}

#[test]
fn a_dead_border_is_left_within_the_probe_time_and_used_again_when_it_is_back() {
    for (probing, limit) in [(FAST, 400), ("", 13_000)] {
        let mut fabric = two_borders(probing);
        fabric.run(seconds(20));
        fabric.nodes[B].has_route = false;
        fabric.run(milliseconds(limit));
        assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
        assert_eq!(fabric.locator(A, rloc(B)).state, "down");
        fabric.nodes[B].has_route = true;
        fabric.run(milliseconds(limit));
        assert_eq!(fabric.in_use(A, outside()), [rloc(B)]);
        assert_eq!(fabric.counter(A, "locators-lost"), 1);
    }
}

#[test]
fn a_round_trip_longer_than_the_interval_is_measured_and_is_no_failure() {
    let mut fabric = two_borders(FAST);
    fabric.network.delay = milliseconds(110);
    fabric.run(seconds(10));
    let row = fabric.locator(A, rloc(B));
    assert_eq!((&*row.state, row.rtt_ms, row.mappings), ("up", Some(220.0), 1));
    assert_eq!(fabric.counter(A, "locators-lost"), 0);
}

#[test]
fn a_border_whose_forwarder_is_gone_does_not_answer() {
    let mut fabric = two_borders(FAST);
    fabric.nodes[B].agent.handle_disconnect();
    fabric.run(milliseconds(400));
    assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
}

#[test]
fn a_static_peer_is_down_only_if_it_once_answered_and_a_petr_in_any_case() {
    let statics =
        "[[static]]\niid = 100\neid = '10.7.0.0/16'\nrlocs = ['198.18.0.2', '198.18.0.50']";
    let mut fabric = Fabric::new();
    fabric.reload(A, &[(IN_VRF, "petr = ['198.18.0.3', '198.18.0.51']"), (AT_END, statics)]);
    fabric.run(seconds(100));
    let peers = [rloc(B), ip("198.18.0.50"), rloc(C), ip("198.18.0.51")];
    assert_eq!(peers.map(|peer| fabric.locator(A, peer).state), ["up", "unknown", "up", "down"]);
    assert!((13..=15).contains(&fabric.locator(A, peers[1]).probes_sent));
    fabric.nodes[B].has_route = false;
    fabric.run(seconds(13));
    assert_eq!(fabric.nodes[A].avoided, [peers[0], peers[3]].into());
    fabric.reload(A, &[]);
    assert!(fabric.nodes[A].avoided.is_empty());
    assert!(fabric.nodes[A].agent.locators(Default::default()).is_empty());
}

#[test]
fn probes_pause_without_a_route_and_stop_when_switched_off() {
    let mut fabric = two_borders(FAST);
    fabric.event(A, Event::RouteDown { rloc: rloc(B) });
    fabric.run(seconds(5));
    let row = fabric.locator(A, rloc(B));
    assert_eq!((&*row.state, row.since, row.probes_sent), ("no-route", 5, 1));
    fabric.event(A, Event::RouteUp { rloc: rloc(B) });
    let row = fabric.locator(A, rloc(B));
    assert_eq!((&*row.state, row.probes_answered), ("up", 2));

    fabric.nodes[B].has_route = false;
    fabric.run(seconds(1));
    fabric.reload(A, &[(AT_END, "[probing]\ninterval-ms = 0")]);
    fabric.probes.clear();
    fabric.run(seconds(60));
    assert!(fabric.probes.is_empty() && fabric.nodes[A].avoided.is_empty());
}

#[test]
fn a_verdict_survives_a_restart_of_either_process() {
    let mut fabric = two_borders(FAST);
    fabric.nodes[B].has_route = false;
    fabric.run(seconds(1));
    fabric.nodes[A].avoided.clear();
    fabric.connect(A);
    assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
    fabric.nodes[A].avoided.insert(ip("198.18.0.99"));
    fabric.restart_agent(A);
    assert_eq!(fabric.nodes[A].avoided, [rloc(B)].into());
    fabric.nodes[B].has_route = true;
    fabric.run(seconds(1));
    assert_eq!(fabric.in_use(A, outside()), [rloc(B)]);
}

#[test]
fn a_forged_probe_reply_revives_nothing() {
    let mut fabric = two_borders(FAST);
    fabric.nodes[B].has_route = false;
    fabric.run(seconds(1));
    for nonce in 0..10 {
        let reply = MapReply { probe: true, nonce, ..MapReply::default() };
        fabric.inject(rloc(B), rloc(A), &Message::Reply(reply).to_bytes());
    }
    assert_eq!(fabric.in_use(A, outside()), [rloc(C)]);
    assert_eq!(fabric.counter(A, "ignored-unknown-nonce"), 10);
}

#[test]
fn probes_are_answered_for_any_eid_of_our_instances_at_a_rate_for_each_sender() {
    let mut fabric = Fabric::new();
    fabric.up(A, outside());
    probe(&mut fabric, B, Eid { iid: Iid(7), ..outside() });
    assert_eq!((fabric.probes.len(), fabric.counter(A, "ignored-not-our-eid")), (0, 1));
    (0..300).for_each(|_| probe(&mut fabric, B, outside()));
    assert_eq!((fabric.probes.len(), fabric.counter(A, "ignored-rate-limit")), (200, 100));
    probe(&mut fabric, C, routed("10.2.0.0/24"));

    for (at, eid, minutes) in [(0, outside(), 1440), (200, routed("10.2.0.0/24"), 0)] {
        let mut own = Record { authoritative: true, ..record(eid, minutes, &[rloc(A)]) };
        own.locators[0].probed = true;
        let reply = MapReply { probe: true, nonce: 9, records: vec![own], ..MapReply::default() };
        assert_eq!(fabric.probes[at].message, Message::Reply(reply));
    }
}

#[test]
fn a_mapping_in_use_goes_stale_while_nobody_answers_and_an_unused_one_goes() {
    let mut fabric = Fabric::with(IN_MAPPING, "ttl = 1");
    let hosts @ [used, unused] = [routed("10.1.0.7"), routed("10.1.0.8")];
    for host in hosts {
        fabric.up(B, host);
        fabric.miss(A, host);
    }
    let mut fabric = fabric.without_server();
    fabric.run(seconds(50));
    assert!(fabric.nodes[A].watched.remove(&unused));
    let is_stale =
        |fabric: &Fabric| fabric.nodes[A].agent.map_cache_row(fabric.now, used).unwrap().stale;
    assert!(!is_stale(&fabric));
    fabric.keep_using(A, 3600);
    assert_eq!((fabric.cached(A), is_stale(&fabric)), (vec![used], true));
    assert_eq!(fabric.next_hops(A, used), [rloc(B)]);
    assert_eq!(fabric.server_row(A, "resolver", SERVER).state, "silent");

    fabric.loses = |_| false;
    fabric.keep_using(B, 60);
    fabric.keep_using(A, 45);
    assert_eq!((is_stale(&fabric), fabric.next_hops(A, used)), (false, vec![rloc(B)]));

    let mut fabric = fabric.without_server();
    fabric.keep_using(A, 100);
    assert!(is_stale(&fabric));
    fabric.run(seconds(180));
    assert!(fabric.cached(A).is_empty() && fabric.nodes[A].installed.is_empty());
}

#[test]
fn the_time_from_a_miss_to_its_answer_is_recorded() {
    let mut fabric = Fabric::new();
    fabric.network.delay = milliseconds(2);
    fabric.miss(A, routed("10.1.0.7"));
    fabric.run(seconds(1));
    let latencies = fabric.nodes[A].agent.status(fabric.now).resolution;
    assert_eq!((latencies.count, latencies.sum_microseconds), (1, 4000));
    assert_eq!(latencies.buckets[4..7], [(2500, 0), (5000, 1), (10_000, 1)]);
}
