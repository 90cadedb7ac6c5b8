//! Explicit locator paths, and the RTRs on them. Machine N of the underlay is `.N`.

use super::*;
use crate::support::{Datagram, Machine, Site, eventually, packets};

const FAST_PROBES: &str = "[probing]\ninterval-ms = 200\n";

fn rtr(fabric: &Fabric, number: u8, rest: &str) -> (Edge, Machine) {
    let machine = fabric.attach(number);
    (machine.start(&format!("{}rtr = true\n{rest}", config::vrf("vxlan-gbp"))), machine)
}

/// Fills in the underlay's prefix for each `@`.
fn at(text: &str) -> String {
    text.replace('@', "198.18.0.")
}

fn passed(node: &Edge) -> u64 {
    node.number("counters", "/encapsulated")
}

/// Sends one datagram on each of `count` flows, and waits for all.
fn send_flows(from: &Host, source: &str, to: &Host, count: usize) {
    const PORTS: u16 = 50;
    let sinks: Vec<_> = (0..PORTS).map(|port| to.udp(&to.v4, 7000 + port)).collect();
    let mut sources = Vec::new();
    for _ in 0..count / usize::from(PORTS) {
        let socket = from.udp(source, 0);
        for sink in &sinks {
            socket.send_to(b"flow", sink.local_addr().unwrap()).unwrap();
        }
        sinks.iter().for_each(|sink| assert_receives(sink, "flow"));
        // While it is open, no other gets its port.
        sources.push(socket);
    }
}

#[test]
fn two_registered_paths_split_flows_by_weight_and_one_takes_all_when_a_first_hop_dies() {
    let fabric = Fabric::with_map_server(Family::V4);
    let [x, y, q, r] = [11, 12, 21, 22].map(|number| rtr(&fabric, number, &fabric.server()));
    let paths = "locators = [{ path = ['@11', '@12', '@2'], weight = 75 }, { path = ['@21', '@22', '@2'], weight = 25 }]";
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + FAST_PROBES + &site(1, "")));
    let b = Site::start(&fabric, 2, 2, &(fabric.server() + &site(2, &at(paths))));
    a.edge.admit(100, &a.host);
    b.edge.admit(100, &b.host);
    let state = || {
        a.edge.rows("locators").into_iter().find(|row| row["rloc"] == *x.1.rloc).unwrap_or_default()
            ["state"]
            .take()
    };

    send_flows(&a.host, &a.host.v4, &b.host, 10_000);
    let counts = [&x, &y, &q, &r].map(|(node, _)| passed(node));
    println!("10,000 flows went {counts:?}");
    assert!(counts[0].abs_diff(7500) <= 300, "{counts:?}");
    assert_eq!(counts, [counts[0], counts[0], 10_000 - counts[0], 10_000 - counts[0]]);
    a.host.assert_talks_with(&b.host);
    // Four nodes on the way there, and two on the way back.
    assert!(b.host.sh(&format!("ping -n -c 1 {}", a.host.v4)).contains("ttl=60"));
    assert!(a.host.sh(&format!("ping -n -c 1 {}", b.host.v4)).contains("ttl=62"));

    eventually("the first hop to answer probes", || state() == "up");
    x.1.sh("ip link set eth0 down");
    eventually("the first hop to be down", || state() == "down");
    let before = passed(&r.0);
    send_flows(&a.host, &a.host.v4, &b.host, 500);
    assert!(passed(&r.0) >= before + 500);
}

#[test]
fn a_static_path_changes_family_checks_the_previous_hop_and_skips_a_loose_hop() {
    let fabric = Fabric::new(Family::V4);
    // .11 has no route to 2001:db8:dead::1.
    let path = "[{ path = ['@11', { address = '2001:db8:dead::1', strict = false }, '2001:db8:f000::12', '@13', '@14', '@2'] }]";
    let statics = config::statics(2, &at(path), "");
    let hops = [11, 12, 13, 14].map(|number| {
        let machine = fabric.attach(number);
        machine.add_address("eth0", &Family::V6.on_lan(&Family::V6.underlay(0, number))).unwrap();
        let keys =
            format!("rtr = true\ncheck-previous-hop = true\nrelay-address = '10.0.0.{number}'\n");
        let back = config::static_to(1, &fabric.rloc(1));
        (machine.start(&(config::vrf("vxlan-gbp") + &keys + &statics + &back)), machine)
    });
    let a = Site::start(&fabric, 1, 1, &(site(1, "") + &statics));
    let b = Site::start(&fabric, 2, 2, &(site(2, "") + &config::static_to(1, &a.machine.rloc)));

    let mut wires = hops.each_ref().map(|(_, machine)| machine.wire());
    let sink = b.host.udp(&b.host.v4, 9);
    a.host.udp(&a.host.v4, 0).send_to(b"hop by hop", (&*b.host.v4, 9)).unwrap();
    assert_receives(&sink, "hop by hop");
    let seen = wires.each_mut().map(|wire| wire.next_datagram("hop by hop"));
    let expected =
        [("2001:db8:f000::12", 62), ("198.18.0.13", 61), ("198.18.0.14", 60), ("198.18.0.2", 59)];
    for (outer, (to, ttl)) in seen.iter().zip(expected) {
        let inner = Datagram::in_frame(&outer.payload[8..]).unwrap();
        assert_eq!((&*outer.destination.ip().to_string(), outer.ttl, inner.ttl), (to, ttl, ttl));
    }
    a.host.assert_talks_with(&b.host);
    assert!(
        a.host.attempt(&format!("ping -n -c 1 -t 3 {}", b.host.v4)).contains("From 10.0.0.12 ")
    );

    let stranger = fabric.attach(50);
    let frame = packets::ip_frame(
        a.host.mac,
        a.host.mac,
        &packets::udp(&a.host.v4, &b.host.v4, 9, "short cut"),
    );
    stranger
        .udp(&stranger.rloc, 0)
        .send_to(&packets::gbp(100, 0, 0, &frame), "198.18.0.14:4789")
        .unwrap();
    hops[3].0.wait_for_drops("previous-hop", 1);
    assert_eq!(wires[3].count("short cut"), 0);
}

#[test]
fn a_hop_passes_traffic_through_a_service_and_back() {
    let fabric = Fabric::new(Family::V4);
    let (machine, scrubber) = (fabric.attach(11), fabric.lab.namespace("scrubber").unwrap());
    cable(&scrubber, &machine, "eth1", 0);
    scrubber.enable_forwarding().unwrap();
    route_back(&scrubber, 2, 0);
    route_back(&scrubber, 1, 0);
    scrubber.sh("ip rule add ipproto udp dport 666 blackhole");
    let statics = config::statics(2, &at("[{ path = ['@11', '@2'] }]"), "");
    let keys = "rtr = true\nservice = ['172.31.0.2', '2001:db8:310::2']\n";
    let hop =
        machine.start(&(config::vrf("vxlan-gbp") + keys + &handoff("red", "eth1", 0) + &statics));
    let a = Site::start(&fabric, 1, 1, &(site(1, "") + &statics));
    let b = Site::start(&fabric, 2, 2, &(site(2, "") + &config::static_to(1, &a.machine.rloc)));

    a.host.assert_talks_with(&b.host);
    let (mut lan, socket) = (b.host.tap(), a.host.udp(&a.host.v4, 0));
    socket.send_to(b"attack", (&*b.host.v4, 666)).unwrap();
    socket.send_to(b"harmless", (&*b.host.v4, 9)).unwrap();
    assert_eq!(lan.next_datagram("harmless").ttl, 59);
    assert_eq!(lan.count("attack"), 0);
    hop.assert_accounts_balance();
}

#[test]
fn paths_are_chosen_by_source_and_a_lookup_hop_is_resolved() {
    let fabric = Fabric::with_map_server(Family::V4);
    let keys = format!("source-lookup = true\n{}", fabric.server());
    let [premium, first, second] = [11, 21, 22].map(|number| rtr(&fabric, number, &keys).0);
    // 10.9.9.9 stands for a path of its own.
    let ordinary = "locators = [{ path = [{ address = '10.9.9.9', lookup = true }, '@2'] }]";
    let database = "[[database]]\niid = 100\neid = '10.9.9.9'\nrlocs = [{ path = ['@21', '@22'] }]\n\
        [[database]]\niid = 100\neid = '10.1.0.128/25->10.2.0.20'\nrlocs = [{ path = ['@11', '@2'] }]\n";
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &site(1, "source-lookup = true")));
    let b =
        Site::start(&fabric, 2, 2, &(fabric.server() + &site(2, &at(ordinary)) + &at(database)));
    a.host.add_address("eth0", "10.1.0.130/24").unwrap();
    b.edge.admit(100, &b.host);
    b.edge.wait_until_registered(100, "10.9.9.9");
    b.edge.wait_until_registered(100, "10.1.0.128/25->10.2.0.20");

    let counts = || [&premium, &first, &second].map(passed);
    send_flows(&a.host, &a.host.v4, &b.host, 50);
    assert_eq!(counts(), [0, 50, 50]);
    send_flows(&a.host, "10.1.0.130", &b.host, 50);
    assert_eq!(counts(), [50, 50, 50]);
    send_flows(&a.host, &a.host.v4, &b.host, 50);
    assert_eq!(counts(), [50, 100, 100]);
}

#[test]
fn a_carrier_steers_tunnel_packets_under_a_second_header() {
    let fabric = Fabric::with_map_server(Family::V4);
    let core = "[[vrf]]\nname = 'core'\niid = 7\nencap = 'lisp'\n";
    let path = at("[[static]]\niid = 7\neid = '@2'\nrlocs = [{ path = ['@11', '@12', '@2'] }]\n");
    // The hops know nothing of the tenant's instance.
    let hops =
        [11, 12].map(|number| fabric.attach(number).start(&format!("{core}rtr = true\n{path}")));
    let node = |n, path: &str| fabric.server() + core + &site(n, "carrier = 'core'") + path;
    let (a, b) =
        (Site::start(&fabric, 1, 1, &node(1, &path)), Site::start(&fabric, 2, 2, &node(2, "")));
    a.edge.admit(100, &a.host);
    b.edge.admit(100, &b.host);

    // The carrier has no mapping for the way back, which is therefore direct.
    a.host.assert_talks_with(&b.host);
    let (mut wire, mut lan, before) = (a.machine.wire(), b.host.tap(), passed(&hops[1]));
    a.host.udp(&a.host.v4, 0).send_to(b"twice", (&*b.host.v4, 9)).unwrap();
    let outer = wire.next_datagram("twice");
    let middle = Datagram::in_packet(&outer.payload[8..]).unwrap();
    assert_eq!(
        [outer.destination.to_string(), middle.destination.to_string()],
        [at("@11:4341"), at("@2:4789")]
    );
    assert_eq!(Datagram::in_frame(&middle.payload[8..]).unwrap().payload, b"twice");
    assert_eq!(lan.next_datagram("twice").ttl, 60);
    assert!(passed(&hops[1]) > before);
    let refused = a.edge.xtr("trace 10.1.0.10 10.2.0.20 --size 1515").unwrap();
    assert!(
        refused.contains("too-big")
            && !a.edge.xtr("trace 10.1.0.10 10.2.0.20 --size 1514").unwrap().contains("drop")
    );
}
