//! Registering: over UDP and TCP, with a server that refuses, and with one that is replaced.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use xtr_lisp::{decode_eid, rloc_locator};
use xtr_wire::control::{Authentication, MapNotify, verify};

use super::*;
use crate::support::config::{KEY, port, routed, server, vrf};
use crate::support::{PATIENCE, packets};

/// Scenarios 1 and 3.
#[test]
fn a_host_is_registered_and_a_refused_prefix_or_key_is_explained() {
    let fabric = Fabric::with_map_server(Family::V6);
    let address = fabric.rloc(100);
    let file = format!(
        "[mapping]\nxtr-id = 'c0ffee'\nsite-id = 7\n{}auth = 'hmac-sha-256-128'\n{}",
        fabric.server(),
        routed_site("vxlan-gbp", 1)
    );
    let Site { edge, host, machine } = &Site::start(&fabric, 1, 1, &file);
    let mut wire = machine.wire();
    host.tap().send(&packets::arp_request(host.mac, "10.99.0.1", "10.99.0.1"));
    host.announce();
    edge.wait_until_registered(100, &host.v4);
    assert_eq!(fabric.lig(100, &host.v4)["locators"][0]["address"], machine.rloc);
    assert_eq!(edge.row("database", 100, "10.99.0.1"), None);
    let sent = wire.next_datagram([0, 1, 10, 1, 0, 10]).payload;
    let Ok(Message::Register(register)) = Message::parse(&sent) else { panic!("{sent:?}") };
    assert!(verify(&sent, KEY.as_bytes()) && register.proxy_reply && register.want_notify);
    assert_eq!(register.authentication, Authentication::HMAC_SHA_256_128);
    assert_eq!(register.identity.map(|it| (it.xtr_id, it.site_id)), Some((0xc0_ffee, 7)));
    let row = server_row(edge, "server", &address);
    assert!(row["state"] == "up" && row["rtt_ms"].as_f64() > Some(0.0), "{row}");

    // One node has a prefix that the site does not hold, and the other a wrong key.
    let foreign = "[[database]]\niid = 100\neid = '172.16.0.0/24'\n";
    let allowed = foreign.replace("172.16", "10.2");
    let files = [
        fabric.server() + foreign + &allowed,
        server(&address).replace(KEY, "other") + &allowed.replace("10.2", "10.3"),
    ];
    let nodes: Vec<_> =
        (2..).zip(files).map(|(n, file)| fabric.attach(n).start(&(file + &vrf("lisp")))).collect();
    for (node, state, advice, refused) in [
        (&nodes[0], "rejecting", "but not [100] 172.16.0.0/24", "172.16.0.1"),
        (&nodes[1], "silent", "the key is the same on both", "10.3.0.1"),
    ] {
        eventually(state, || server_row(node, "server", &address)["state"] == state);
        assert!(node.xtr("show servers").unwrap().contains(advice));
        eventually("the advice to be in the log", || node.log().contains(advice));
        assert_eq!(fabric.lig(100, refused)["locators"], serde_json::json!([]));
    }
}

/// Scenarios 2 and 16.
#[test]
fn registration_moves_to_tcp_and_starts_again_when_another_server_takes_the_anycast_address() {
    const ANYCAST: &str = "198.18.9.9";
    let fabric = Fabric::new(Family::V4);
    let [(_first, first_machine), (_second, second_machine)] = [100, 101].map(|number| {
        let machine = fabric.attach(number);
        machine.add_address("lo", &format!("{ANYCAST}/32")).unwrap();
        (MapServer::start(XTR, &machine, &map_server(ANYCAST)).unwrap(), machine)
    });
    let machine = fabric.attach(1);
    machine.add_route(ANYCAST, &first_machine.rloc).unwrap();
    let hosts = [fabric.host(&machine, "eth1", 1, 10), fabric.host(&machine, "eth2", 2, 20)];
    let blue = (vrf("lisp") + &routed(2)).replace("red", "blue").replace("100", "200");
    let edge = machine.start(&format!(
        "[mapping]\nregister-interval = 1\n{}transport = 'tcp'\n{}{blue}{}",
        server(ANYCAST),
        routed_site("lisp", 1),
        port("eth2", 2)
    ));
    edge.admit(100, &hosts[0]);
    edge.admit(200, &hosts[1]);
    let is_settled = |sessions: u64| {
        let row = server_row(&edge, "server", ANYCAST);
        let acknowledged = counter(&edge, "tcp-messages-received") > 2 * 4 * sessions;
        row["transport"] == "tcp" && row["confirmed"] == 4 && acknowledged
    };
    eventually("all to be registered over TCP", || is_settled(1));

    // Two keepalives are two intervals in which UDP would have registered again.
    let mut wire = machine.wire();
    let is_tcp = |frame: &&Vec<u8>| frame[12..14] == [8, 0] && frame[23] == 6;
    eventually("keepalives", || wire.frames().iter().filter(is_tcp).count() >= 3);
    assert_eq!((messages(&mut wire), counter(&edge, "tcp-registrations-sent")), (vec![], 4));

    machine.sh(&format!("ip route replace {ANYCAST} via {}", second_machine.rloc));
    eventually("a session with the second server", || is_settled(2));
    assert_eq!(counter(&edge, "tcp-sessions-lost"), 1);
    let by_udp = messages(&mut wire).into_iter().flat_map(|message| match message {
        Message::Register(register) => register.records,
        _ => Vec::new(),
    });
    let by_udp: BTreeSet<_> = by_udp.map(|it| decode_eid(&it.eid)).collect();
    assert_eq!(by_udp.len(), 4);
    let lig =
        second_machine.run_args([XTR, "lig", &hosts[1].v6, "--iid=200", "--resolver", ANYCAST]);
    assert!(lig.unwrap().contains(&machine.rloc));
}

#[test]
fn a_server_without_tcp_is_served_by_udp_and_a_dead_resolver_is_passed_over_until_it_is_back() {
    let fabric = Fabric::new(Family::V4);
    let late = fabric.attach(100);
    let (_second, second) = start_server(&fabric, 101, "reliable-transport = false\n");
    let pair = Pair::start(fabric, |fabric, n| {
        let servers = fabric.server() + &server(&second.rloc) + "transport = 'tcp'\n";
        format!("[mapping]\nregister-interval = 1\n{servers}{}", routed_site("lisp", n))
    });
    let Pair { a, b, .. } = &pair.admitted();
    b.host.udp(&b.host.v4, 0).send_to(b"first", (&*a.host.v4, 9)).unwrap();
    b.edge.wait_until_cached(100, &a.host.v4, &a.machine.rloc);
    let row = server_row(&b.edge, "server", &second.rloc);
    assert_eq!((&row["state"], &row["transport"]), (&"up".into(), &"udp".into()));
    assert_eq!(server_row(&b.edge, "resolver", &late.rloc)["last_answer"], Value::Null);

    let _first = MapServer::start(XTR, &late, &map_server(&late.rloc)).unwrap();
    eventually("the first server to have both nodes", || {
        [a, b].iter().all(|site| server_row(&site.edge, "server", &late.rloc)["confirmed"] == 2)
    });
    b.host.assert_reaches(&a.host);
    eventually("the first resolver to be up", || {
        server_row(&b.edge, "resolver", &late.rloc)["state"] == "up"
    });
}

#[test]
fn a_key_id_picks_the_key_and_replayed_registers_and_notifies_change_nothing() {
    let fabric = Fabric::new(Family::V4);
    let at_server = fabric.attach(100);
    let keys = format!("keys = [{{ id = 0, key = 'older' }}, {{ id = 7, key = '{KEY}' }}]");
    let file = map_server(&at_server.rloc).replace(&format!("key = '{KEY}'"), &keys);
    let _server = MapServer::start(XTR, &at_server, &file).unwrap();
    let file = fabric.server() + "key-id = 7\n" + &routed_site("lisp", 1);
    let Site { edge, host, machine } = &Site::start(&fabric, 1, 1, &file);
    let mut wire = machine.wire();
    host.announce();
    edge.wait_until_registered(100, &host.v4);
    let recorded = wire.next_datagram([0, 1, 10, 1, 0, 10]).payload;
    let Ok(Message::Register(mut register)) = Message::parse(&recorded) else { panic!() };
    assert_eq!(register.authentication.key_id, 7);

    // In the server's name: the host has moved.
    register.records[0].locators = vec![rloc_locator("198.18.0.2".parse().unwrap())];
    let (authentication, records) = (register.authentication, register.records);
    let moved = Message::Notify(MapNotify { nonce: 1, authentication, records, identity: None });
    let (moved, socket) =
        (moved.to_signed_bytes(KEY.as_bytes()), at_server.udp(&at_server.rloc, 0));
    socket.send_to(&moved, (&*machine.rloc, PORT)).unwrap();
    eventually("the host to leave and to come back", || {
        host.announce();
        counter(edge, "moves") == 2
    });
    edge.wait_until_registered(100, &host.v4);
    socket.send_to(&moved, (&*machine.rloc, PORT)).unwrap();
    eventually("the replay to be counted", || counter(edge, "ignored-replay") == 1);
    assert_eq!((counter(edge, "moves"), edge.rows("away").len()), (2, 0));

    host.sh("ip link set eth0 down");
    eventually("the withdrawal", || !is_registered(&at_server, &host.v4));
    machine.udp(&machine.rloc, 0).send_to(&recorded, (&*at_server.rloc, PORT)).unwrap();
    // A lookup from the same machine follows it on the same way.
    let lig = machine.run_args([XTR, "lig", &host.v4, "--iid=100", "--resolver", &at_server.rloc]);
    assert!(lig.unwrap().contains("negative"));
}

fn is_registered(server: &Machine, eid: &str) -> bool {
    let lig = server.run_args([XTR, "lig", eid, "--iid=100", "--resolver", &server.rloc]);
    lig.is_ok_and(|answer| !answer.contains("negative"))
}

#[test]
fn thirty_two_thousand_hosts_register_and_are_all_renewed() {
    const HOSTS: u64 = 32_000;
    let fabric = Fabric::new(Family::V4);
    let (mut first, at_server) = start_server(&fabric, 100, "");
    let site = routed_site("lisp", 1).replace("10.1.0.1/24", "10.1.0.1/16");
    let file = format!("[mapping]\nregister-interval = 3\n{}{site}", fabric.server());
    let Site { edge, host, .. } = &Site::start(&fabric, 1, 1, &file);
    let addresses: Vec<_> =
        (0..HOSTS as u32).map(|number| Ipv4Addr::from(0x0a01_0100 + number).to_string()).collect();
    let (lan, agent) = (host.tap(), |field| edge.number("status", &format!("/agent/{field}")));
    host.sh("ip address flush dev eth0");
    let before = agent("local_eids");
    for (batch, number) in addresses.chunks(2000).zip(1..) {
        // An announcement that finds the forwarder's queue full is lost.
        eventually("a batch of hosts to be learned", || {
            batch.iter().for_each(|it| lan.send(&packets::arp_request(host.mac, it, it)));
            agent("local_eids") >= before + 2000 * number
        });
    }
    let wait = |what, condition: &dyn Fn() -> bool| {
        xtr_lab::wait_until(what, 6 * PATIENCE, condition).unwrap();
    };
    wait("all to be confirmed", &|| agent("registered_eids") == before + HOSTS);

    // An empty server hears of them only by their renewals.
    assert!(first.process().stop().unwrap().success());
    let second = MapServer::start(XTR, &at_server, &map_server(&at_server.rloc)).unwrap();
    wait("all to be renewed", &|| second.log().matches("registered [100]").count() as u64 >= HOSTS);
    let (confirmed, one_round) = (counter(edge, "map-notifies-received"), HOSTS / 28);
    wait("two more rounds", &|| counter(edge, "map-notifies-received") > confirmed + 2 * one_round);
    wait("all to be confirmed", &|| agent("registered_eids") == before + HOSTS);
    assert!(addresses.iter().step_by(7999).all(|address| is_registered(&at_server, address)));
}
