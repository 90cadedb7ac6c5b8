//! Publish/subscribe.

use super::*;

const SUBSCRIBE: &str = "subscribe = true\nresolver.key = 'resolver-key'";

fn host() -> Eid {
    routed("10.1.0.7")
}

fn subscribed() -> Fabric {
    let mut fabric = Fabric::with(IN_MAPPING, SUBSCRIBE);
    fabric.up(B, host());
    fabric.miss(A, host());
    assert_eq!(fabric.next_hops(A, host()), [rloc(B)]);
    fabric
}

fn unsigned(nonce: u64, record: Record) -> Vec<u8> {
    Message::Notify(MapNotify { nonce, records: vec![record], ..Default::default() }).to_bytes()
}

#[test]
fn moves_and_withdrawals_arrive_with_no_lookup_and_each_is_acknowledged() {
    let mut fabric = subscribed();
    for node in [C, D] {
        fabric.up(node, host());
        fabric.run(seconds(2));
        assert_eq!(fabric.next_hops(A, host()), [rloc(node)]);
    }
    fabric.down(D, host());
    fabric.run(seconds(2));
    assert_eq!(fabric.next_hops(A, host()), Vec::<IpAddr>::new());
    fabric.up(B, host());
    fabric.run(seconds(30));
    assert_eq!(fabric.next_hops(A, host()), [rloc(B)]);
    let counts = ["map-requests-sent", "publications-received", "map-notify-acks-sent"];
    assert_eq!(counts.map(|name| fabric.counter(A, name)), [1, 4, 5]);
}

#[test]
fn an_old_publication_or_one_for_other_eids_installs_nothing() {
    let mut fabric = subscribed();
    let nonce = fabric.requests()[0].1.nonce;
    [C, D].into_iter().for_each(|node| {
        fabric.up(node, host());
        fabric.run(seconds(2));
    });
    let mut fabric = fabric.without_server();
    let stranger = routed("10.1.0.8");
    for (step, eid, key) in
        [(1, host(), "resolver-key"), (3, host(), "other"), (3, stranger, "resolver-key")]
    {
        let notify = signed_notify(nonce + step, vec![record(eid, 10, &[rloc(C)])], key.as_bytes());
        fabric.inject(SERVER, rloc(A), &notify);
    }
    assert_eq!((fabric.cached(A), fabric.next_hops(A, host())), (vec![host()], vec![rloc(D)]));
    assert_eq!(
        ["ignored-replay", "ignored-authentication"].map(|it| fabric.counter(A, it)),
        [1, 1]
    );
}

#[test]
fn the_resolvers_key_cannot_take_a_host_away() {
    let mut fabric = subscribed();
    let notify = signed_notify(77, vec![record(host(), 10, &[rloc(C)])], b"resolver-key");
    fabric.inject(SERVER, rloc(B), &notify);
    assert_eq!(fabric.state(B, host()), Some(RegistrationState::Registered));
}

#[test]
fn a_mapping_that_expires_is_unsubscribed_from() {
    let mut fabric = subscribed();
    fabric.run(seconds(24 * 3600 + 60));
    assert_eq!(fabric.requests().pop().unwrap().1.itr_rlocs, [Address::None]);
    fabric.wire.clear();
    fabric.up(C, host());
    fabric.run(seconds(10));
    assert!(fabric.cached(A).is_empty() && fabric.wire.iter().all(|it| it.to.ip() != rloc(A)));
}

#[test]
fn unsigned_publications_need_the_opt_in_and_without_it_a_plain_lookup_follows() {
    let mut fabric = Fabric::with(IN_MAPPING, "subscribe = true").without_server();
    fabric.miss(A, host());
    let nonce = fabric.requests()[0].1.nonce;
    fabric.inject(SERVER, rloc(A), &unsigned(nonce, record(host(), 10, &[rloc(B)])));
    assert_eq!(fabric.lookup(A, host()), None);
    assert!(
        fabric.server_row(A, "resolver", SERVER).advice.unwrap().contains("unsigned-publications")
    );
    fabric.run(seconds(2));
    let subscribes: Vec<_> = fabric.requests().iter().map(|(_, sent)| sent.subscribe).collect();
    assert_eq!(subscribes, [true, true, false]);

    fabric.reload(A, &[(IN_MAPPING, "subscribe = true\nunsigned-publications = true")]);
    for (nonce, sent, kept) in [(nonce, B, B), (nonce, C, C), (!nonce, D, C)] {
        fabric.inject(SERVER, rloc(A), &unsigned(nonce, record(host(), 10, &[rloc(sent)])));
        assert_eq!(fabric.next_hops(A, host()), [rloc(kept)]);
    }
}

#[test]
fn the_answer_to_an_unsubscription_is_no_move() {
    let mut fabric = subscribed().without_server();
    fabric.up(A, host());
    fabric.run(seconds(61));
    let last = fabric.requests().pop().unwrap().1.clone();
    assert_eq!(last.itr_rlocs, [Address::None]);
    fabric.inject(
        SERVER,
        rloc(A),
        &signed_notify(last.nonce, vec![record(host(), 10, &[rloc(B)])], KEY),
    );
    assert!(fabric.nodes[A].away.is_empty());
}

#[test]
fn a_signed_no_for_another_prefix_is_not_taken_for_ours() {
    let mut fabric = Fabric::with(IN_MAPPING, SUBSCRIBE).without_server();
    fabric.miss(A, host());
    let (nonce, other) = (fabric.requests()[0].1.nonce, record(routed("11.0.0.0/8"), 15, &[]));
    fabric.inject(SERVER, rloc(A), &signed_notify(nonce, vec![other], KEY));
    assert_eq!((fabric.cached(A), fabric.counter(A, "ignored-unrelated-reply")), (vec![], 1));
}
