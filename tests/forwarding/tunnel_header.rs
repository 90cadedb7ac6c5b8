//! The bytes that a node puts around a packet, and what it takes from them.

use std::collections::{HashMap, HashSet};
use std::net::UdpSocket;

use socket2::SockRef;

use crate::support::config::{routed_site, static_to, statics};
use crate::support::{Datagram, ENCAPS, Fabric, Family, Pair, Rig, Shell, packets, receive};

const ECT0: u8 = 0b10;
const CE: u8 = 0b11;
const EXPEDITED: u8 = 46 << 2;

fn mark(socket: &UdpSocket, ttl: u8, tos: u8) {
    let options = SockRef::from(socket);
    if socket.local_addr().unwrap().is_ipv4() {
        options.set_ttl_v4(ttl.into()).and(options.set_tos_v4(tos.into())).unwrap();
    } else {
        options.set_unicast_hops_v6(ttl.into()).and(options.set_tclass_v6(tos.into())).unwrap();
    }
}

#[test]
fn each_encapsulation_has_its_port_and_header() {
    for (encap, sgt, port, header) in [
        ("vxlan", 10, 4789, "08000000 00006400"),
        ("vxlan-gbp", 0x1234, 4789, "88001234 00006400"),
        ("vxlan-gpe", 0, 4790, "0c000001 00006400 45"),
        ("vxlan-gpe", 0x1234, 4790, "0c000080 00006400 00010001 00001234 45"),
        ("lisp", 10, 4341, "08000000 00006400 45"),
        ("lisp-gpe", 0x1234, 4341, "0c000080 00006400 00010001 00001234 45"),
    ] {
        let mut rig = Rig::routed(Family::V4, encap, &format!("sgt = {sgt}"));
        let outer = rig.encapsulate(Family::V4, "payload");
        let header = header.replace(' ', "");
        assert_eq!(hex::encode(&outer.payload[..header.len() / 2]), header, "{encap}");
        assert_eq!(outer.destination.to_string(), format!("198.18.0.2:{port}"), "{encap}");
        assert_eq!(outer.source.ip().to_string(), rig.site.machine.rloc);
    }
}

#[test]
fn the_d_bit_is_set_with_a_mapping_system_unless_overridden() {
    for (mapping, keys, expected) in [
        (true, "", packets::DONT_LEARN),
        (true, "dont-learn = false", 0),
        (false, "", 0),
        (false, "dont-learn = true", packets::DONT_LEARN),
    ] {
        let fabric = Fabric::with_map_server(Family::V4);
        let site = routed_site("vxlan-gbp", 1).replace("encap", &format!("{keys}\nencap"));
        let server = if mapping { fabric.server() } else { String::new() };
        let config = server + &site + &static_to(2, &fabric.rloc(2));
        let outer = Rig::start(fabric, &config).encapsulate(Family::V4, "payload");
        assert_eq!(outer.payload[1], expected, "mapping system: {mapping}, {keys}");
    }
}

#[test]
fn the_port_vni_and_router_mac_can_be_chosen() {
    let site = routed_site("vxlan", 1).replace("encap", "vni = 0xabcdef\nencap");
    let peer = statics(2, "['198.18.0.2']", "router-mac = '02:00:00:00:0b:0b'");
    let mut rig = Rig::start(Fabric::new(Family::V4), &format!("vxlan-port = 8472\n{site}{peer}"));
    let outer = rig.encapsulate(Family::V4, "payload");
    assert_eq!(outer.destination.port(), 8472);
    assert_eq!(hex::encode(&outer.payload[4..14]), "abcdef00020000000b0b");

    let (host, any_mac) = (&rig.site.host, "02:00:00:00:77:77".parse().unwrap());
    let frame =
        packets::ip_frame(any_mac, any_mac, &packets::udp("10.2.0.20", &host.v4, 9, "back"));
    rig.inject(8472, &packets::gbp(0xabcdef, 0, 0, &frame));
    rig.lan.next("back");
}

#[test]
fn the_source_port_follows_the_inner_flow() {
    let mut rig = Rig::routed(Family::V4, "vxlan-gbp", "");
    for inner in Family::BOTH {
        let mut ports = HashSet::new();
        for flow in 0..64 {
            let socket = rig.site.host.udp(rig.site.host.address(inner), 20_000 + flow);
            let [first, second] =
                ["first", "second"].map(|text| rig.encapsulate_from(&socket, text).source.port());
            assert_eq!(first, second);
            ports.insert(first);
        }
        assert!(ports.len() > 56, "64 flows share {} source ports", ports.len());
    }
}

#[test]
fn ttl_dscp_and_ecn_are_copied_outward() {
    for outer_family in Family::BOTH {
        let mut rig = Rig::routed(outer_family, "lisp", "");
        for (inner_family, tos) in [(Family::V4, EXPEDITED | ECT0), (Family::V6, EXPEDITED | CE)] {
            let socket = rig.site.host.udp(rig.site.host.address(inner_family), 0);
            mark(&socket, 20, tos);
            let outer = rig.encapsulate_from(&socket, "marked");
            let inner = Datagram::in_packet(&outer.payload[8..]).unwrap();
            assert_eq!([(outer.ttl, outer.tos), (inner.ttl, inner.tos)], [(19, tos); 2]);
        }
    }
}

#[test]
fn ttl_dscp_and_congestion_are_copied_inward() {
    for family in Family::BOTH {
        let mut rig = Rig::routed(family, "lisp", "");
        let host = rig.site.host.address(family).to_owned();
        let receiver = rig.site.host.udp(&host, 9);
        let send = |outer_ttl, outer_tos, inner_tos, text| {
            mark(&rig.peer, outer_ttl, outer_tos);
            let packet = with_tos(packets::udp(Rig::far_host(family), &host, 9, text), inner_tos);
            rig.inject(4341, &packets::lisp(&packet));
        };
        send(64, CE, 0, "cannot be marked");
        send(5, EXPEDITED | CE, ECT0, "congested");
        send(200, ECT0, 0, "plain");
        let [congested, plain] = ["congested", "plain"].map(|text| rig.lan.next_datagram(text));
        assert_eq!((congested.ttl, congested.tos), (4, EXPEDITED | CE));
        assert_eq!((plain.ttl, plain.tos), (63, 0));
        // RFC 6040 section 4.2: a drop is the only signal that this transport understands.
        assert_eq!(rig.lan.count("cannot be marked"), 0);
        assert_eq!(receive(&receiver).0, b"congested", "checksums hold");
    }
}

fn with_tos(mut packet: Vec<u8>, tos: u8) -> Vec<u8> {
    if let Ok((mut header, _)) = etherparse::Ipv4Header::from_slice(&packet) {
        header.ecn = tos.try_into().unwrap();
        header.header_checksum = header.calc_header_checksum();
        packet[..20].copy_from_slice(&header.to_bytes());
    } else {
        packet[1] |= tos << 4;
    }
    packet
}

#[test]
fn flows_spread_by_weight_over_the_locators_of_the_best_priority() {
    let fabric = Fabric::new(Family::V4);
    let _others = [3, 4].map(|n| fabric.attach(n));
    let rlocs = "[{ address = '198.18.0.2', weight = 75 }, { address = '198.18.0.3', weight = 25 },
                  { address = '198.18.0.4', priority = 2 }]";
    let mut rig = Rig::start(fabric, &(routed_site("lisp", 1) + &statics(2, rlocs, "")));
    let mut flows = HashMap::<String, u32>::new();
    for flow in 0..800 {
        let socket = rig.site.host.udp(&rig.site.host.v4, 20_000 + flow);
        let [first, second] =
            ["first", "second"].map(|text| rig.encapsulate_from(&socket, text).destination.ip());
        assert_eq!(first, second);
        *flows.entry(first.to_string()).or_default() += 1;
    }
    assert_eq!(flows.len(), 2, "{flows:?}");
    assert!((130..270).contains(&flows["198.18.0.3"]), "{flows:?}");
}

#[test]
fn one_byte_over_the_tunnel_mtu_gets_icmp_with_the_right_size() {
    for (encap, header) in ENCAPS.into_iter().zip([22, 22, 8, 8, 8]) {
        for family in Family::BOTH {
            let mut fabric = Fabric::new(family);
            fabric.mtu = 1500;
            let Pair { a, b, .. } = &Pair::start(fabric, |fabric, n| {
                routed_site(encap, n) + &static_to(3 - n, &fabric.rloc(3 - n))
            });
            let ip_header = family.pick(20, 40);
            let mtu = 1500 - ip_header - 8 - header;
            let (largest, target) = (mtu - ip_header - 8, b.host.address(family));
            a.host.assert_ping(&format!("-M do -s {largest} {target}"));
            let refusal = a.host.attempt(&format!("ping -c 1 -M do -s {} {target}", largest + 1));
            assert!(refusal.replace(' ', "").contains(&format!("mtu={mtu}")), "{encap}: {refusal}");
        }
    }
}

#[test]
fn zero_checksums_over_ipv6_follow_the_settings() {
    let strict = "ipv6-send-zero-checksum = true\nipv6-accept-zero-checksum = false";
    let lenient = "ipv6-send-zero-checksum = true";
    let Pair { a, b, .. } = &Pair::start(Fabric::new(Family::V6), |fabric, n| {
        Pair::fixed_config(fabric, n, if n == 1 { lenient } else { strict })
    });
    let (mut wire, mut lan) = (b.machine.wire(), a.host.tap());
    a.host.udp(&a.host.v4, 0).send_to(b"refused", (&*b.host.v4, 9)).unwrap();
    b.edge.wait_for_drops("zero-checksum", 1);
    b.host.udp(&b.host.v4, 0).send_to(b"accepted", (&*a.host.v4, 9)).unwrap();
    assert_eq!(wire.next_datagram("accepted").checksum, 0);
    lan.next("accepted");
}

#[test]
fn a_malformed_or_foreign_tunnel_packet_is_counted_and_harmless() {
    let mut rig = Rig::routed(Family::V4, "lisp", "");
    let good = packets::lisp(&packets::udp("10.2.0.20", &rig.site.host.v4, 9, "intact"));
    let mut foreign = good.clone();
    foreign[6] = 101;
    rig.inject(4341, &foreign);
    rig.site.edge.wait_for_drops("unknown-vni", 1);
    for length in 0..good.len() {
        rig.inject(4341, &good[..length]);
    }
    rig.inject(4341, &good);
    rig.lan.next("intact");
    assert_eq!(rig.site.edge.number("counters", "/decapsulated"), 1);
    rig.site.edge.assert_accounts_balance();
}
