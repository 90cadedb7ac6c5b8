//! From a miss to a mapping, and on to its expiry.

use xtr_model::channel::Command;

use super::*;
use crate::agent::resolving::requests::MAX_PENDING;

#[test]
fn a_miss_is_resolved_by_proxy_or_by_the_etr() {
    for (proxy, answerer) in [(true, SERVER), (false, rloc(B))] {
        let mut fabric = Fabric::with(r#"key = "lab-key""#, &format!("proxy-reply = {proxy}"));
        let no_instance = Eid { iid: Iid(0), ..routed("10.1.0.8") };
        for host in
            [routed("10.1.0.7"), routed("2001:db8:1::7"), no_instance, bridged("02:00:00:00:00:07")]
        {
            fabric.up(B, host);
            fabric.miss(A, host);
            let expected = Mapping::positive(host, vec![Locator::new(rloc(B))]);
            assert_eq!(fabric.lookup(A, host), Some(&expected));
            assert_eq!(fabric.wire.last().unwrap().from, answerer);
        }
    }
}

#[test]
fn an_ipv6_underlay_works() {
    let mut fabric = Fabric::with_file(&NODE_FILE.replace("198.18.0.100", "2001:db8:ff::100"));
    for (node, rlocs) in [(A, vec![ip("2001:db8:ff::1")]), (B, vec![rloc(B), ip("2001:db8:ff::2")])]
    {
        fabric.nodes[node].rlocs = rlocs;
        fabric.connect(node);
    }
    fabric.up(B, routed("10.1.0.7"));
    fabric.miss(A, routed("10.1.0.7"));
    assert_eq!(fabric.next_hops(A, routed("10.1.0.7")), fabric.nodes[B].rlocs);
}

#[test]
fn requests_go_once_a_second_and_pause_after_ten() {
    let mut fabric = Fabric::new().without_server();
    fabric.keep_missing(A, routed("10.1.0.7"), 41);
    assert_eq!(fabric.request_seconds(), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 39, 40, 41]);
}

#[test]
fn a_request_is_given_up_when_misses_stop() {
    let mut fabric = Fabric::new().without_server();
    fabric.miss(A, routed("10.1.0.7"));
    fabric.run(seconds(600));
    assert_eq!(fabric.request_seconds(), [0, 1, 2, 3]);
    assert_eq!(fabric.nodes[A].agent.status(fabric.now).pending_requests, 0);
    assert_eq!(fabric.counter(A, "map-requests-unanswered"), 1);
}

#[test]
fn retries_rotate_and_the_resolver_that_answered_is_kept_while_the_other_is_checked() {
    let file = NODE_FILE.replace("resolvers = [", r#"resolvers = ["198.18.0.99", "#);
    let mut fabric = Fabric::with_file(&file);
    fabric.keep_missing(A, routed("192.168.0.1"), 2);
    fabric.miss(A, routed("10.1.0.7"));
    let asked: Vec<_> = fabric.requests().iter().map(|(packet, _)| packet.to.ip()).collect();
    assert_eq!(asked, [ip("198.18.0.99"), SERVER, SERVER, ip("198.18.0.99")]);
}

#[test]
fn a_scan_is_held_to_the_rate_and_to_the_pending_limit() {
    let mut fabric = Fabric::with("[mapping]", "request-rate = 50").without_server();
    for number in 0..MAX_PENDING as u32 + 5 {
        let eid = Eid::host(Iid(100), IpAddr::V4((0x0a00_0000 + number).into()));
        fabric.nodes[A].agent.handle_event(fabric.now, Event::Miss { eid, source: None });
    }
    fabric.settle();
    assert_eq!(fabric.counter(A, "misses-dropped"), MAX_PENDING as u64 / 2 + 5);
    fabric.run(seconds(2));
    assert_eq!(fabric.requests().len(), 50 + 2 * 50);
    fabric.run(seconds(5));
    assert_eq!(fabric.nodes[A].agent.status(fabric.now).pending_requests, 0);
}

#[test]
fn only_a_reply_with_the_nonce_and_the_eid_is_believed() {
    let (mut fabric, host) = (Fabric::new().without_server(), routed("10.1.0.7"));
    fabric.miss(A, host);
    let nonce = fabric.requests()[0].1.nonce ^ 1;
    let forged =
        MapReply { nonce, records: vec![record(host, 10, &[rloc(C)])], ..MapReply::default() };
    fabric.inject(SERVER, rloc(A), &Message::Reply(forged).to_bytes());
    fabric.answer(vec![record(routed("10.2.0.0/16"), 10, &[rloc(C)])]);
    fabric.answer(vec![record(Eid { iid: Iid(101), ..host }, 10, &[rloc(C)])]);
    assert_eq!(fabric.nodes[A].commands, []);
    assert_eq!(fabric.counter(A, "ignored-unknown-nonce"), 1);
    assert_eq!(fabric.counter(A, "ignored-unrelated-reply"), 2);

    let offered = ["10.0.0.0/8", "10.1.0.0/24", "10.1.0.128/25", "10.9.0.0/24"];
    fabric.answer(offered.map(|prefix| record(routed(prefix), 10, &[rloc(B)])).into());
    let installed: Vec<_> = fabric.nodes[A].installed.keys().copied().collect();
    assert_eq!(installed, [routed("10.1.0.0/24"), routed("10.1.0.128/25")]);
}

#[test]
fn a_negative_reply_leads_to_the_petr_unless_it_says_drop() {
    for (action, hops) in [(Action::NATIVE_FORWARD, 1), (Action::NONE, 1), (Action::DROP, 0)] {
        let mut fabric = Fabric::with("iid = 100", r#"petr = ["198.18.0.200"]"#).without_server();
        fabric.miss(A, routed("203.0.113.1"));
        fabric.answer(vec![Record { action, ..record(routed("128.0.0.0/1"), 15, &[]) }]);
        assert!(fabric.lookup(A, routed("203.0.113.1")).unwrap().action.is_some());
        assert_eq!(fabric.next_hops(A, routed("203.0.113.1")), vec![ip("198.18.0.200"); hops]);
    }
}

#[test]
fn a_repeated_negative_reply_expires_once() {
    let (mut fabric, host) = (Fabric::new().without_server(), routed("10.1.0.7"));
    fabric.miss(A, host);
    fabric.answer(vec![record(host, 1, &[])]);
    fabric.answer(vec![record(host, 1, &[])]);
    fabric.run(seconds(600));
    let negative = Command::Install(Mapping::negative(host, NegativeAction::NativeForward));
    assert_eq!(fabric.nodes[A].commands, [negative, Command::Watch(host), Command::Remove(host)]);
}

#[test]
fn misses_under_a_cached_mapping_ask_every_three_seconds() {
    for cached in ["10.1.0.7", "10.1.0.0/24"] {
        let mut fabric = Fabric::new();
        if cached.contains('/') {
            fabric.up(B, routed(cached));
        }
        fabric.keep_missing(A, routed("10.1.0.7"), 10);
        assert_eq!(fabric.lookup(A, routed("10.1.0.7")).unwrap().eid, routed(cached));
        assert_eq!(fabric.request_seconds(), [0, 3, 6, 9]);
    }
}

#[test]
fn a_used_mapping_is_refreshed_without_a_gap_and_an_unused_one_expires() {
    let (mut fabric, host) = (Fabric::with("[mapping]", "ttl = 10"), routed("10.1.0.7"));
    fabric.up(B, host);
    fabric.miss(A, host);
    fabric.keep_using(A, 1000);
    assert_eq!(fabric.request_seconds(), [0, 450, 900]);
    assert!(!fabric.nodes[A].commands.contains(&Command::Remove(host)));
    fabric.run(seconds(499));
    assert!(fabric.lookup(A, host).is_some());
    fabric.run(seconds(1));
    assert_eq!((fabric.lookup(A, host), fabric.requests().len()), (None, 3));
}

#[test]
fn a_wider_answer_replaces_the_host_entry_that_would_hide_it() {
    let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
    fabric.miss(A, host);
    fabric.up(B, routed("10.1.0.0/24"));
    assert_eq!(fabric.next_hops(A, host), [rloc(B)]);
    assert_eq!(fabric.nodes[A].installed.len(), 1);
}

#[test]
fn a_stale_answer_that_points_at_ourselves_is_not_followed() {
    let (mut fabric, host) = (Fabric::new().without_server(), routed("10.1.0.7"));
    fabric.miss(A, host);
    fabric.answer(vec![record(host, 1440, &[rloc(A)])]);
    assert_eq!(
        fabric.lookup(A, host),
        Some(&Mapping::negative(host, NegativeAction::NativeForward))
    );
}

#[test]
fn an_eid_that_comes_up_here_leaves_the_cache() {
    for eid in [routed("10.1.0.7"), routed("10.1.0.0/24")] {
        let mut fabric = Fabric::new();
        fabric.up(B, eid);
        fabric.miss(A, routed("10.1.0.7"));
        assert!(fabric.lookup(A, eid).is_some());
        fabric.up(A, eid);
        assert_eq!(fabric.lookup(A, eid), None);
    }
}
