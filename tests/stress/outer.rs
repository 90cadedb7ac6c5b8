//! Tunnel packets that the underlay cuts up, refuses or adds options to.

use xtr_model::MacAddr;

use super::frames::{with_header, with_options};
use super::{assert_nothing_is_lost, narrow_fabric};
use crate::support::config::{routed_site, static_to};
use crate::support::{Fabric, Family, Pair, Rig, Shell, eventually, packets, receive};

#[test]
fn fragments_and_options_in_the_outer_header_are_taken() {
    for family in Family::BOTH {
        let fabric = narrow_fabric(family);
        let (peer, config) =
            (fabric.rloc(2), static_to(2, &fabric.rloc(2)) + &routed_site("lisp", 1));
        let mut rig = Rig::start(fabric, &config);
        let (host, machine) = (&rig.site.host, &rig.site.machine);
        host.greet_gateways();
        let receiver = host.udp(&host.v4, 9);
        let inner = |text: &str| packets::udp("10.2.0.20", &host.v4, 9, text);

        // The peer's kernel cuts these up. The second must be cut again for the host.
        let options = socket2::SockRef::from(&rig.peer);
        family.pick(options.set_ttl_v4(9), options.set_unicast_hops_v6(9)).unwrap();
        family.pick(options.set_tos_v4(0xb8), options.set_tclass_v6(0xb8)).unwrap();
        for text in ["full".repeat(368), "long".repeat(2000)] {
            let packet = with_header(&inner(&text), |header| header.dont_fragment = false);
            rig.inject(4341, &packets::lisp(&packet));
            assert_eq!(receive(&receiver).0, text.as_bytes());
        }
        let full = rig.lan.next_datagram("full");
        assert_eq!((full.ttl, full.tos), (8, 0xb8));
        rig.inject(4341, &packets::lisp(&inner(&"huge".repeat(5000))));
        rig.site.edge.wait_for_drops("too-big", 1);

        let node: MacAddr = machine.mac("eth0").unwrap().parse().unwrap();
        for (text, has_checksum) in [("summed", true), ("not summed", false)] {
            let payload = packets::lisp(&inner(text));
            let mut outer = udp_bytes(&peer, &machine.rloc, &payload);
            if !has_checksum {
                outer[family.pick(26, 46)..][..2].fill(0);
            }
            let frame = packets::ip_frame(node, MacAddr([2; 6]), &with_options(&outer));
            rig.wire.send(&[&frame[..], b"padding"].concat());
            assert_eq!(receive(&receiver).0, text.as_bytes());
        }
        assert_nothing_is_lost(&rig.site.edge);
    }
}

/// A packet to the LISP port.
fn udp_bytes(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    use std::net::IpAddr::{V4, V6};
    let ip = match (from.parse().unwrap(), to.parse().unwrap()) {
        (V4(from), V4(to)) => etherparse::PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (V6(from), V6(to)) => etherparse::PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{from} and {to} differ in family"),
    };
    let mut packet = Vec::new();
    ip.udp(50_000, 4341).write(&mut packet, payload).unwrap();
    packet
}

#[test]
fn the_underlays_icmp_lowers_a_locators_mtu_for_a_while() {
    for family in Family::BOTH {
        let Pair { a, b, fabric } = &Pair::fixed(Fabric::new(family), "");
        let (router, far) = (fabric.attach(3), &b.machine.rloc);
        router.enable_forwarding().unwrap();
        router.sh(&format!("ip route add {far} dev eth0 mtu lock 1400"));
        for version in ["ipv4", "ipv6"] {
            a.machine.sysctl(&format!("net.{version}.conf.eth0.accept_redirects"), "0").unwrap();
            a.machine.sysctl(&format!("net.{version}.route.mtu_expires"), "2").unwrap();
        }
        a.machine.sysctl("net.ipv4.conf.all.accept_redirects", "0").unwrap();
        a.machine.add_route(far, &router.rloc).unwrap();
        a.host.assert_reaches(&b.host);

        let ping = |size: u16| {
            a.host.sh("ip route flush cache");
            a.host.attempt(&format!("ping -c 1 -W 0.2 -M do -s {size} {}", b.host.v4))
        };
        let mtu = family.pick(1350, 1330);
        eventually("the host to be told", || ping(1472).contains(&format!("mtu = {mtu}")));
        a.host.assert_ping(&format!("-M do -s {} {}", mtu - 28, b.host.v4));
        a.host.assert_tcp(&b.host, &b.host.v6, 1_000_000);

        router.sh(&format!("ip route delete {far}"));
        eventually("the full size to pass again", || ping(1472).contains("1480 bytes from"));
    }
}
