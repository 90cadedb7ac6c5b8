//! The anycast gateway, as a host on a routed segment sees it.

use crate::support::config::{GATEWAY_MAC, port, routed, routed_site, vrf};
use crate::support::{Fabric, Family, Pair, Rig, Shell, Site, eventually, packets};

#[test]
fn the_gateway_answers_arp_nd_and_ping() {
    let rig = Rig::routed(Family::V4, "vxlan-gbp", "");
    let host = &rig.site.host;
    host.greet_gateways();
    for family in Family::BOTH {
        let entry = host.sh(&format!("ip neighbour show {}", host.gateway(family)));
        assert!(entry.contains(GATEWAY_MAC), "{entry}");
    }
    assert!(host.sh("ip neighbour show 2001:db8:1::1").contains("router"));
}

#[test]
fn the_gateway_mac_can_be_chosen() {
    let config = vrf("lisp") + &routed(1) + "gateway-mac = '0200.0c9f.f45c'\n" + &port("eth1", 1);
    let Rig { site, .. } = &Rig::start(Fabric::new(Family::V4), &config);
    site.host.greet_gateways();
    let entries = site.host.sh("ip neighbour show 10.1.0.1\nip neighbour show 2001:db8:1::1");
    assert_eq!(entries.matches("02:00:0c:9f:f4:5c").count(), 2, "{entries}");
}

#[test]
fn one_subnet_on_two_nodes_is_joined_by_proxy_arp_and_nd() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server() + &routed_site("vxlan-gbp", 1);
    let [a, b] = [1, 2].map(|n| Site::start(&fabric, n, 1, &config));
    a.edge.admit(100, &a.host);
    b.edge.admit(100, &b.host);
    a.host.assert_talks_with(&b.host);
    for address in b.host.addresses() {
        assert!(a.host.sh(&format!("ip neighbour show {address}")).contains(GATEWAY_MAC));
    }
}

#[test]
fn local_segments_and_ports_are_routed_without_the_underlay() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let first = fabric.host(&machine, "eth1", 1, 10);
    let same_segment = fabric.host(&machine, "eth2", 1, 11);
    let other_segment = fabric.host(&machine, "eth3", 2, 10);
    let config = routed_site("lisp", 1) + &port("eth2", 1) + &routed(2) + &port("eth3", 2);
    let edge = machine.start(&config);
    first.assert_talks_with(&other_segment);
    first.assert_talks_with(&same_segment);
    assert!(first.attempt(&format!("ping -c 1 {}", other_segment.v4)).contains("ttl=63"));
    assert_eq!(edge.number("counters", "/encapsulated"), 0);
}

#[test]
fn traceroute_shows_both_nodes_and_the_host() {
    let Pair { a, b, .. } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_reaches(&b.host);
    for family in Family::BOTH {
        let target = b.host.address(family);
        let report = a.host.sh(&format!("traceroute -n -q 1 -N 1 -m 5 -w 10,0,0 {target}"));
        let hops: Vec<_> =
            report.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(hops, [&a.host.gateway(family), &b.host.gateway(family), target], "{report}");
    }
}

#[test]
fn a_silent_host_is_found_when_a_packet_needs_it() {
    let Pair { a, b, .. } = &Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        fabric.server()
            + &vrf("vxlan-gbp")
            + &routed(n)
            + "register = 'subnet'\n"
            + &port("eth1", n)
    });
    for (site, n) in [(a, 1), (b, 2)] {
        site.edge.wait_until_registered(100, &format!("10.{n}.0.0/24"));
        site.edge.wait_until_registered(100, &format!("2001:db8:{n}::/64"));
    }
    let knows = |address| b.edge.rows("neighbors").iter().any(|row| row["address"] == address);
    assert_eq!(b.host.addresses().map(knows), [false; 2]);
    a.host.assert_reaches(&b.host);
    assert_eq!(b.host.addresses().map(knows), [true; 2]);
}

#[test]
fn a_duplicate_address_probe_or_announcement_gets_no_answer() {
    let Rig { site, lan, .. } = &mut Rig::routed(Family::V4, "vxlan-gbp", "");
    let (host, gateway) = (&site.host, GATEWAY_MAC.parse().unwrap());
    for _also_once_the_host_is_known in 0..2 {
        lan.send(&packets::arp_request(host.mac, "0.0.0.0", &host.v4));
        lan.send(&packets::arp_request(host.mac, &host.v4, &host.v4));
        lan.send(&packets::arp_request(host.mac, &host.v4, "10.1.0.1"));
        lan.next(packets::arp_answer(gateway, "10.1.0.1"));
    }
    assert_eq!(lan.count(packets::ANY_ARP_ANSWER), 2);

    host.sysctl("net.ipv6.conf.eth0.accept_dad", "1").unwrap();
    host.sh("ip address add 2001:db8:1::77/64 dev eth0");
    let state = || host.sh("ip address show to 2001:db8:1::77");
    eventually("duplicate address detection", || !state().contains("tentative"));
}
