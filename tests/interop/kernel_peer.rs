//! Linux's own VXLAN devices as the far end.

use xtr_lab::Namespace;

use crate::support::config::{bridged_site, routed_site, statics};
use crate::support::{Fabric, Family, Shell, Site, eventually, kernel_bridge};

const PEER_MAC: &str = "02:00:00:00:0b:0b";

fn assert_no_checksum_errors(peer: &Namespace) {
    let counters = peer.sh("nstat --ignore --noupdate *CsumErrors");
    assert!(!counters.contains("CsumErrors"), "{counters}");
}

/// Makes machine 2 a router for subnet 2, whose tunnel device `tunnel` adds with its routes.
fn routed_with_kernel(family: Family, encap: &str, tunnel: impl Fn(&str, &str) -> String) {
    let fabric = Fabric::new(family);
    let peer = fabric.attach(2);
    let far = fabric.host(&peer, "eth1", 2, 20);
    peer.add_address("eth1", "10.2.0.1/24").unwrap();
    peer.add_address("eth1", "2001:db8:2::1/64").unwrap();
    peer.enable_forwarding().unwrap();
    peer.sh(&tunnel(&peer.rloc, &fabric.rloc(1)));
    let mapping = statics(2, &format!("['{}']", peer.rloc), &format!("router-mac = '{PEER_MAC}'"));
    let site = Site::start(&fabric, 1, 1, &(routed_site(encap, 1) + &mapping));
    site.host.assert_talks_with(&far);
    site.host.assert_ping(&format!("-s 101 {}", far.v4));
    assert_no_checksum_errors(&peer);
}

#[test]
fn routed_traffic_crosses_to_a_vxlan_gpe_device() {
    for family in Family::BOTH {
        let kind = family.pick("ip", "ip6");
        routed_with_kernel(family, "vxlan-gpe", |local, remote| {
            format!(
                "ip link add tunnel mtu 1500 up type vxlan gpe external dstport 4790
                 ip route add 10.1.0.0/24 encap {kind} id 100 src {local} dst {remote} dev tunnel
                 ip route add 2001:db8:1::/64 encap {kind} id 100 src {local} dst {remote} dev tunnel"
            )
        });
    }
}

#[test]
fn routed_traffic_crosses_to_a_vxlan_device_with_and_without_gbp() {
    for (family, encap, options) in [
        (Family::V4, "vxlan", "noudpcsum"),
        (Family::V4, "vxlan-gbp", "gbp udpcsum"),
        (Family::V6, "vxlan", ""),
        (Family::V6, "vxlan-gbp", "gbp udp6zerocsumtx"),
    ] {
        routed_with_kernel(family, encap, |local, remote| {
            let device =
                format!("vxlan id 100 local {local} remote {remote} dstport 4789 {options}");
            format!(
                "ip link add tunnel address {PEER_MAC} mtu 1500 up type {device}
                 ip neighbour add fe80::1 lladdr 02:00:00:00:0a:0a dev tunnel
                 ip route add 10.1.0.0/24 via inet6 fe80::1 dev tunnel
                 ip route add 2001:db8:1::/64 via fe80::1 dev tunnel"
            )
        });
    }
}

#[test]
fn a_vxlan_device_finds_routed_hosts_by_arp_and_nd() {
    for family in Family::BOTH {
        routed_with_kernel(family, "vxlan", |local, remote| {
            format!(
                "ip link add tunnel address {PEER_MAC} mtu 1500 up type vxlan id 100 local {local} remote {remote} dstport 4789
                 ip address add 2001:db8:9::2/64 dev tunnel nodad
                 ip route add 10.1.0.0/24 dev tunnel
                 ip route add 2001:db8:1::/64 dev tunnel"
            )
        });
    }
}

#[test]
fn a_segment_is_bridged_to_a_kernel_bridge_by_flood_and_learn() {
    for (family, encap, option) in
        [(Family::V4, "vxlan", ""), (Family::V4, "vxlan-gbp", "gbp"), (Family::V6, "vxlan", "")]
    {
        let fabric = Fabric::new(family);
        let (peer, far) = kernel_bridge(&fabric, &format!("remote {} {option}", fabric.rloc(1)));
        let config = bridged_site(&[&peer.rloc], &format!("encap = '{encap}'"));
        let site = Site::start(&fabric, 1, 1, &config);
        site.host.assert_talks_with(&far);
        site.edge.wait_until_cached(8010, &far.mac.to_string(), &peer.rloc);
        let learned = peer.sh("bridge fdb show dev tunnel");
        assert!(learned.contains(&format!("{} dst {}", site.host.mac, site.machine.rloc)));
        assert_no_checksum_errors(&peer);
    }
}

#[test]
fn a_segment_floods_to_an_underlay_multicast_group() {
    for family in Family::BOTH {
        let fabric = Fabric::new(family);
        let group = family.pick("239.1.1.1", "ff05::8010");
        let (_peer, far) = kernel_bridge(&fabric, &format!("group {group} dev eth0"));
        let site = Site::start(&fabric, 1, 1, &bridged_site(&[group], "encap = 'vxlan'"));
        // Each direction needs its own flooded ARP request.
        site.host.assert_reaches(&far);
        site.host.sh("ip address add 10.1.0.11/24 dev eth0");
        far.assert_ping("10.1.0.11");
        site.host.assert_talks_with(&far);
    }
}

#[test]
fn group_tags_cross_both_ways_as_the_kernels_mark() {
    let fabric = Fabric::new(Family::V4);
    let (peer, far) = kernel_bridge(&fabric, "remote 198.18.0.1 gbp");
    // The mark is lost on the way into another namespace, so the peer's own stack is the host.
    peer.sh("ip address add 10.1.0.2/24 dev lan
             nft add table ip groups
             nft add chain ip groups in { type filter hook input priority 0 ; }
             nft add rule ip groups in udp dport 9 meta mark & 0xffff == 10 counter
             nft add chain ip groups out { type filter hook output priority 0 ; }
             nft add rule ip groups out udp dport 30 meta mark set 30
             nft add rule ip groups out udp dport 40 meta mark set 40");
    let policy = "sgt = 10\n[[policy.rule]]\nfrom = 30\nto = 10\naction = 'deny'";
    let site = Site::start(&fabric, 1, 1, &(bridged_site(&[&peer.rloc], "") + policy));
    site.host.assert_reaches(&far);

    site.host.udp(&site.host.v4, 0).send_to(b"tagged", "10.1.0.2:9").unwrap();
    eventually("nftables to see the tag", || peer.sh("nft list ruleset").contains("packets 1 "));

    peer.assert_ping(&site.host.v4);
    let (mut lan, socket) = (site.host.tap(), peer.udp("10.1.0.2", 0));
    socket.send_to(b"from group 30", (&*site.host.v4, 30)).unwrap();
    socket.send_to(b"from group 40", (&*site.host.v4, 40)).unwrap();
    lan.next("from group 40");
    assert_eq!(lan.count("from group 30"), 0);
    eventually("the rule's hit", || site.edge.number("policy", "/0/hits") == 1);
}
