//! Resolving: what is believed, LISP-SEC and subscriptions.

use std::collections::BTreeSet;

use xtr_lisp::{encode_locator, rloc_locator};
use xtr_model::{Hop, Locator};
use xtr_wire::control::{MapReply, MapRequest, Record};

use super::*;
use crate::support::Rig;
use crate::support::config::{server, static_to, vrf};

/// Scenario 6, with the test as the resolver. Each reply's best locator is a path with a loop.
#[test]
fn only_the_reply_with_the_requests_nonce_is_installed_and_ttl_0_removes_it() {
    let fabric = Fabric::new(Family::V4);
    let (resolver, _peer) = (fabric.attach(100), fabric.attach(2));
    let socket = resolver.udp(&resolver.rloc, PORT);
    let file = format!("[mapping]\nresolvers = ['{}']\n{}", resolver.rloc, routed_site("lisp", 1));
    let Site { edge, host, machine } = &Site::start(&fabric, 1, 1, &file);
    let next_request = |solicited| loop {
        let Ok(Message::Encapsulated(ecm)) = Message::parse(&receive(&socket).0) else { continue };
        match Message::parse(&ecm.payload) {
            Ok(Message::Request(request)) if request.solicited == solicited => break request,
            _ => {}
        }
    };
    let source = host.udp(&host.v4, 0);
    source.send_to(b"hello", "10.2.0.20:9").unwrap();
    let request = next_request(false);
    let reply = |nonce, ttl_minutes, rloc: &str| {
        let hops = ["198.18.0.7", "198.18.0.8", "198.18.0.7", rloc];
        let looped = Locator::via(hops.map(|hop| Hop::new(hop.parse().unwrap())).into()).unwrap();
        let best = encode_locator(&Locator { priority: 0, ..looped });
        let (eid, locators) =
            (request.eids[0].clone(), vec![best, rloc_locator(rloc.parse().unwrap())]);
        let records = vec![Record { eid, ttl_minutes, locators, ..Record::default() }];
        send_to_node(
            &socket,
            machine,
            &Message::Reply(MapReply { nonce, records, ..MapReply::default() }),
        );
    };
    reply(request.nonce ^ 1, 10, "198.18.0.66");
    eventually("the forgery to be counted", || counter(edge, "ignored-unknown-nonce") == 1);
    assert_eq!(edge.rows("map-cache"), Vec::<Value>::new());
    source.send_to(b"hello", "10.2.0.20:9").unwrap();
    reply(request.nonce, 10, "198.18.0.2");
    edge.wait_until_cached(100, "10.2.0.20", "198.18.0.2");
    let mut wire = machine.wire();
    source.send_to(b"no loop", "10.2.0.20:9").unwrap();
    assert_eq!(wire.next_datagram("no loop").destination.to_string(), "198.18.0.2:4341");
    assert_eq!(counter(edge, "paths-refused"), 1);

    send_to_node(
        &socket,
        machine,
        &Message::Request(MapRequest { solicit: true, ..request.clone() }),
    );
    reply(next_request(true).nonce, 0, "198.18.0.2");
    eventually("the mapping to go", || edge.rows("map-cache").is_empty());
    let asked = counter(edge, "map-requests-sent");
    eventually("the next packet to ask again", || {
        source.send_to(b"hello", "10.2.0.20:9").unwrap();
        counter(edge, "map-requests-sent") > asked
    });
}

/// Scenario 8. One node's EIDs are answered for by the server, and the other's by the node.
#[test]
fn with_lisp_sec_hosts_talk_and_a_wrong_resolver_key_resolves_nothing() {
    let fabric = Fabric::new(Family::V4);
    let _server = start_server(&fabric, 100, RESOLVER_KEY);
    let pair = Pair::start(fabric, |fabric, n| {
        let server = format!("{}proxy-reply = {}\n", fabric.server(), n == 1);
        format!("[mapping]\nlisp-sec = true\n{RESOLVER_KEY}{server}{}", routed_site("lisp", n))
    });
    let Pair { a, b, .. } = &pair.admitted();
    let mut wires = [a, b].map(|site| site.machine.wire());
    a.host.assert_reaches(&b.host);
    let [from_a, from_b] = wires.each_mut().map(messages);
    let protected = from_a.iter().filter_map(|message| match message {
        Message::Encapsulated(ecm) => Some(ecm.security.is_some()),
        _ => None,
    });
    assert_eq!(protected.collect::<BTreeSet<_>>(), [true].into());
    assert!(
        from_b.iter().any(|it| matches!(it, Message::Reply(MapReply { security: Some(_), .. })))
    );

    edit(&a.edge, "resolver-key", "other-key");
    a.edge.xtr("reload").unwrap();
    a.edge.xtr("clear map-cache").unwrap();
    let socket = a.host.udp(&a.host.v4, 0);
    eventually("the advice to name the key", || {
        socket.send_to(b"hello", (&*b.host.v4, 9)).unwrap();
        a.edge.xtr("show servers").unwrap().contains("[mapping.resolver]")
    });
    assert_eq!(a.edge.rows("map-cache"), Vec::<Value>::new());
}

#[test]
fn a_subscriber_hears_of_a_move_without_sending_a_packet() {
    let pair = Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        format!("[mapping]\nsubscribe = true\n{}{}", fabric.server(), routed_site("lisp", n))
    });
    let Pair { a, b, fabric } = &pair.admitted();
    a.host.assert_ping(&b.host.v4);
    let asked = counter(&a.edge, "map-requests-sent");

    let new_home = fabric.attach(3);
    let moved = fabric.host(&new_home, "eth1", 2, 20);
    b.host.sh("ip address flush dev eth0");
    let _edge = new_home.start(&(server(&fabric.rloc(100)) + &routed_site("lisp", 2)));
    moved.announce();
    a.edge.wait_until_cached(100, &moved.v4, &new_home.rloc);
    assert_eq!(counter(&a.edge, "map-requests-sent"), asked);
    assert!(counter(&a.edge, "publications-received") > 0);
    a.host.assert_ping(&moved.v4);
}

#[test]
fn a_static_peer_that_never_answers_probes_keeps_its_traffic() {
    let both = "[{ address = '198.18.0.2' }, { address = '198.18.0.3', priority = 2 }]";
    let statics = static_to(2, "198.18.0.2").replace("['198.18.0.2']", both);
    let fabric = Fabric::new(Family::V4);
    let _backup = fabric.attach(3).start(&vrf("vxlan"));
    let file = format!("[probing]\ninterval-ms = 50\n{statics}{}", routed_site("vxlan", 1));
    let mut rig = Rig::start(fabric, &file);
    let edge = &rig.site.edge;
    eventually("many probes", || {
        locator_row(edge, "198.18.0.2")["probes_sent"].as_u64() > Some(10)
    });
    assert_eq!(locator_row(edge, "198.18.0.2")["state"], "unknown");
    eventually("a round-trip time", || {
        locator_row(edge, "198.18.0.3")["rtt_ms"].as_f64() > Some(0.0)
    });
    assert_eq!(rig.encapsulate(Family::V4, "payload").destination.to_string(), "198.18.0.2:4789");
}
