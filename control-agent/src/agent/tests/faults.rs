//! Lost, doubled, late and reordered messages, and hosts that ask too much.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use xtr_model::channel::Filter;

use super::*;
use crate::agent::resolving::requests::MAX_PENDING;

const SEEDS: u64 = 8;

/// One second of packets from each host and from A to each host, and the events that they cause.
fn send_packets(fabric: &mut Fabric, hosts: &[Eid], places: [usize; 3]) {
    for (&host, place) in hosts.iter().zip(places) {
        // A late Map-Register from its old node looks like a move back, until the host speaks.
        if !fabric.nodes[place].local.contains_key(&host) {
            fabric.up(place, host);
        }
        let next = fabric.next_hops(A, host);
        match [B, C, D].into_iter().find(|&node| next == [rloc(node)]) {
            Some(node) if fabric.nodes[node].local.contains_key(&host) => {}
            Some(node) => fabric.event(node, Event::AwayHit { eid: host, from: rloc(A) }),
            None => fabric.miss(A, host),
        }
    }
    fabric.keep_using(A, 1);
}

/// Hosts move and a border changes its priority on a bad network. Then the network heals.
fn converges(seed: u64, settings: &[(&str, &str)]) {
    let mut fabric = Fabric::with_file(&file_with(settings));
    (fabric.network.fault_rate, fabric.network.random) = (0.15, StdRng::seed_from_u64(seed));
    fabric.network.delay = milliseconds(1);
    let mut random = StdRng::seed_from_u64(!seed);
    let hosts = ["10.1.0.7", "10.1.0.8", "2001:db8:1::7"].map(routed);
    let (prefix, mut places, mut priority) = (routed("10.1.9.0/24"), [B; 3], 1);
    hosts.iter().for_each(|&host| fabric.up(B, host));
    fabric.up(D, prefix);
    for round in 0..9 {
        let (moved, to) = (round % hosts.len(), [B, C, D][random.random_range(0..3)]);
        let from = std::mem::replace(&mut places[moved], to);
        if from != to && random.random() {
            fabric.down(from, hosts[moved]);
        }
        fabric.up(to, hosts[moved]);
        priority = random.random_range(1..200);
        fabric.reload(D, &[settings, &[(IN_VRF, &format!("priority = {priority}"))]].concat());
        if fabric.lookup(A, prefix).is_none_or(|mapping| mapping.action.is_some()) {
            fabric.miss(A, prefix.first_host());
        }
        (0..20).for_each(|_| send_packets(&mut fabric, &hosts, places));
    }
    (fabric.network.fault_rate, fabric.network.delay) = (0.0, Duration::ZERO);
    (0..130).for_each(|_| send_packets(&mut fabric, &hosts, places));

    for (host, place) in hosts.into_iter().zip(places) {
        let found =
            (fabric.registered_at(host), fabric.next_hops(A, host), fabric.state(place, host));
        let expected = (vec![rloc(place)], vec![rloc(place)], Some(RegistrationState::Registered));
        assert_eq!(found, expected, "seed {seed}, {host}");
    }
    assert_eq!(fabric.lookup(A, prefix).unwrap().locators[0].priority, priority, "seed {seed}");
    assert!(fabric.nodes.iter().all(|node| node.avoided.is_empty()), "seed {seed}");
}

#[test]
fn plain_udp_converges() {
    (0..SEEDS).for_each(|seed| converges(seed, &[]));
}

#[test]
fn lisp_sec_with_replies_from_the_etr_converges() {
    let keys = "lisp-sec = true\nresolver.key = 'resolver-key'";
    (0..SEEDS).for_each(|seed| {
        converges(seed, &[(IN_MAPPING, keys), (IN_SERVER, "proxy-reply = false")])
    });
}

#[test]
fn subscriptions_with_tcp_converge() {
    let keys = "subscribe = true\nresolver.key = 'resolver-key'";
    // With 26, a late datagram follows the same registration over TCP.
    (0..SEEDS)
        .chain([26])
        .for_each(|seed| converges(seed, &[(IN_MAPPING, keys), (IN_SERVER, "transport = 'tcp'")]));
}

#[test]
fn one_hosts_sweep_delays_no_other_hosts_lookup_and_fills_no_table() {
    let mut fabric = Fabric::with(IN_MAPPING, "request-rate = 100");
    let hosts = ["10.200.0.1", "10.0.150.1", "10.1.0.7"].map(routed);
    for (round, host) in (0..).zip(hosts) {
        for number in round * 20_000..(round + 1) * 20_000 {
            let eid = Eid::host(Iid(100), IpAddr::V4((0x0a00_0000_u32 + number).into()));
            let sweep = Event::Miss { eid, source: Some(ip("10.1.0.66")) };
            fabric.nodes[A].agent.handle_event(fabric.now, sweep);
        }
        fabric.settle();
        fabric.event(A, Event::Miss { eid: host, source: Some(ip("10.1.0.2")) });
        fabric.run(milliseconds(20));
        assert!(fabric.lookup(A, host).is_some(), "{host}");
        let pending = fabric.nodes[A].agent.status(fabric.now).pending_requests;
        assert!(pending <= MAX_PENDING as u64 / 2, "{pending}");
    }
    fabric.run(seconds(70));
    let status = fabric.nodes[A].agent.status(fabric.now);
    assert_eq!((status.pending_requests, status.mappings), (0, 0));
}

#[test]
fn clearing_takes_only_what_the_filter_names_and_the_next_miss_asks_at_once() {
    let mut fabric = Fabric::new();
    let [prefix, other] = ["10.1.9.0/24", "10.1.0.7"].map(routed);
    for eid in [prefix, other] {
        fabric.up(B, eid);
        fabric.miss(A, eid.first_host());
    }
    let filter = Filter { eid: Some(prefix.first_host().address), ..Filter::default() };
    assert_eq!(fabric.nodes[A].agent.clear_cache(fabric.now, filter), 1);
    fabric.settle();
    assert_eq!((fabric.cached(A), fabric.lookup(A, prefix)), (vec![other], None));
    fabric.miss(A, prefix.first_host());
    assert_eq!(fabric.next_hops(A, prefix), [rloc(B)]);
}
