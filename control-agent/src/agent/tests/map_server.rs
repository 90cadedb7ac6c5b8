//! The Map-Server, as other implementations' nodes see it.

use super::*;

const STRANGER: &str = "198.18.0.50";

fn registration(eid: Eid, rloc: IpAddr) -> MapRegister {
    let (authentication, records) = (Authentication::HMAC_SHA_1, vec![record(eid, 10, &[rloc])]);
    MapRegister {
        proxy_reply: true,
        want_notify: true,
        authentication,
        records,
        ..Default::default()
    }
}

fn send(fabric: &mut Fabric, register: MapRegister, key: &[u8]) {
    fabric.inject(ip(STRANGER), SERVER, &Message::Register(register).to_signed_bytes(key));
}

#[test]
fn whole_and_truncated_digests_are_accepted_and_answered_in_kind() {
    for (algorithm, length) in [(1, 12), (1, 20), (2, 16), (2, 32)] {
        let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
        let authentication = Authentication { key_id: 0, algorithm, length };
        send(&mut fabric, MapRegister { authentication, ..registration(host, rloc(A)) }, KEY);
        let Message::Notify(notify) = &fabric.wire[0].message else { panic!("no Map-Notify") };
        assert!(notify.authentication == authentication && verify(&fabric.wire[0].bytes, KEY));
        assert_eq!(fabric.registered_at(host), [rloc(A)]);
    }
}

#[test]
fn a_refused_registration_stores_nothing_and_gets_no_answer() {
    let unsigned = Authentication::default();
    let cases = [
        (routed("10.1.0.7"), &b"other-key"[..], Authentication::HMAC_SHA_1, "refused-key"),
        (routed("10.2.0.7"), KEY, Authentication::HMAC_SHA_1, "refused-key"),
        (routed("172.16.0.7"), KEY, Authentication::HMAC_SHA_1, "refused-no-site"),
        (routed("02:00:00:00:00:07"), KEY, Authentication::HMAC_SHA_1, "refused-no-site"),
        (bridged("10.1.0.0/24"), KEY, Authentication::HMAC_SHA_1, "refused-no-site"),
        (routed("10.1.0.7"), KEY, unsigned, "refused-algorithm"),
    ];
    for (eid, key, authentication, reason) in cases {
        let mut fabric = Fabric::new();
        send(&mut fabric, MapRegister { authentication, ..registration(eid, rloc(A)) }, key);
        assert_eq!(*fabric.server.counters(), [(reason, 1)].into(), "{eid}");
        assert!(fabric.wire.is_empty() && fabric.registered_at(eid).is_empty());
    }
}

#[test]
fn a_registration_expires_by_the_timeout_or_on_request_by_its_ttl() {
    for (ttl_is_timeout, lifetime) in [(false, 180), (true, 600)] {
        let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
        send(&mut fabric, MapRegister { ttl_is_timeout, ..registration(host, rloc(A)) }, KEY);
        fabric.run(seconds(lifetime - 1));
        assert_eq!(fabric.registered_at(host), [rloc(A)]);
        fabric.run(seconds(1));
        assert!(fabric.registered_at(host).is_empty());
    }
}

#[test]
fn a_negative_reply_is_as_wide_as_is_safe() {
    let mut fabric = Fabric::new();
    let unknown_instance = |text| Eid { iid: Iid(7), ..routed(text) };
    for (asked, scope, minutes) in [
        (routed("203.0.113.1"), routed("128.0.0.0/1"), 15),
        (routed("11.0.0.1"), routed("11.0.0.0/8"), 15),
        (routed("9.1.2.3"), routed("8.0.0.0/7"), 15),
        (routed("2001:db8:c::10"), routed("2001:db8:8::/45"), 15),
        (routed("10.1.0.7"), routed("10.1.0.7"), 1),
        (bridged("02:00:00:00:00:07"), bridged("02:00:00:00:00:07"), 1),
        (unknown_instance("10.1.0.7"), unknown_instance("0.0.0.0/0"), 15),
    ] {
        let expected = Mapping::negative(scope, NegativeAction::NativeForward);
        assert_eq!(fabric.server_says(asked), (expected, minutes));
    }
}

#[test]
fn a_covering_prefix_hides_nothing_that_is_or_may_be_registered() {
    let mut fabric = Fabric::new();
    // Without proxy reply too: the ETR would answer with the whole /8.
    let border = MapRegister { proxy_reply: false, ..registration(routed("10.0.0.0/8"), rloc(C)) };
    send(&mut fabric, border, b"border-key");
    fabric.up(A, routed("10.1.0.0/24"));
    fabric.up(B, routed("10.1.0.7"));
    for (asked, scope, node, minutes) in [
        ("10.1.0.7", "10.1.0.7", B, 1440),
        ("10.1.0.9", "10.1.0.8/29", A, 1440),
        ("10.1.0.200", "10.1.0.128/25", A, 1440),
        ("10.1.0.0/24", "10.1.0.0/30", A, 1440),
        ("10.1.9.9", "10.1.9.9", C, 1),
        ("10.2.0.1", "10.2.0.0/15", C, 10),
    ] {
        let expected = Mapping::positive(routed(scope), vec![Locator::new(rloc(node))]);
        assert_eq!(fabric.server_says(routed(asked)), (expected, minutes));
    }
}

#[test]
fn two_nodes_share_a_subnet_until_one_withdraws() {
    let (mut fabric, subnet) = (Fabric::new(), routed("10.1.0.0/24"));
    fabric.up(B, subnet);
    fabric.up(A, subnet);
    assert_eq!(fabric.registered_at(subnet), [rloc(A), rloc(B)]);
    fabric.down(A, subnet);
    assert_eq!(fabric.registered_at(subnet), [rloc(B)]);
}

#[test]
fn a_request_is_never_forwarded_to_the_server_itself() {
    let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
    send(&mut fabric, MapRegister { proxy_reply: false, ..registration(host, SERVER) }, KEY);
    assert_eq!(fabric.registered_at(host), [SERVER]);
}

#[test]
fn an_unacknowledged_notification_is_repeated_as_the_rfc_says() {
    let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
    send(&mut fabric, registration(host, ip(STRANGER)), KEY);
    fabric.wire.clear();
    fabric.up(B, host);
    fabric.run(seconds(600));
    let notifications = fabric.wire.iter().filter(|packet| packet.to.ip() == ip(STRANGER));
    let times: Vec<_> = notifications.map(|packet| packet.at.as_secs()).collect();
    assert_eq!(times, [0, 3, 6, 9, 15, 27, 51]);
}
