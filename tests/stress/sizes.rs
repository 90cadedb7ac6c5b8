//! Hosts whose packets do not fit the tunnel.

use xtr_lab::Namespace;

use super::frames::{to_gateway, with_options};
use super::{assert_nothing_is_lost, narrow_fabric};
use crate::support::config::{bridged_site, routed_site, static_to};
use crate::support::{
    Fabric, Family, Host, Pair, Rig, Shell, Site, kernel_bridge, packets, receive,
};

/// Sizes that need two fragments, that the host has already cut up, and that come with options.
#[track_caller]
fn assert_carries_fragments(from: &Host, to: &Host) {
    for options in ["-s 1472", "-s 5001", "-R -s 1432"] {
        from.assert_ping(&format!("-M dont {options} {}", to.v4));
    }
}

#[test]
fn routed_packets_without_df_are_fragmented_inside_the_tunnel() {
    for (family, encap) in [(Family::V4, "lisp"), (Family::V6, "vxlan-gbp")] {
        let Pair { a, b, .. } = &Pair::start(narrow_fabric(family), |fabric, n| {
            routed_site(encap, n) + &static_to(3 - n, &fabric.rloc(3 - n))
        });
        assert_carries_fragments(&a.host, &b.host);
        assert_eq!(a.edge.drops("too-big"), 0);
        assert_nothing_is_lost(&a.edge);
    }
}

#[test]
fn bridged_tcp_works_on_a_1500_byte_underlay_with_no_gateway() {
    for (family, keys) in [(Family::V4, "learn = false"), (Family::V6, "encap = 'vxlan-gpe'")] {
        let fabric = narrow_fabric(family);
        let [a, b] =
            [1, 2].map(|n| Site::start(&fabric, n, 1, &bridged_site(&[&fabric.rloc(3 - n)], keys)));
        assert_carries_fragments(&a.host, &b.host);
        assert_eq!(a.edge.drops("too-big"), 0);
        a.host.assert_talks_with(&b.host);
        assert!(a.edge.drops("too-big") > 0);
        assert_nothing_is_lost(&a.edge);
    }
}

#[test]
fn bridged_tcp_reaches_a_kernel_vtep_on_a_1500_byte_underlay() {
    for family in Family::BOTH {
        let fabric = narrow_fabric(family);
        let (peer, far) = kernel_bridge(&fabric, &format!("remote {}", fabric.rloc(1)));
        let site = Site::start(&fabric, 1, 1, &bridged_site(&[&peer.rloc], "encap = 'vxlan'"));
        // One way only: over IPv6, the Linux peer gets no long packet back that has DF clear.
        let (receiver, long) = (far.udp(&far.v4, 9), [7; 5001]);
        site.host.udp(&site.host.v4, 0).send_to(&long, (&*far.v4, 9)).unwrap();
        assert_eq!(receive(&receiver).0, long);
        site.host.assert_talks_with(&far);
    }
}

fn ignore_icmp_errors(host: &Namespace) {
    host.sh("nft add table inet deaf
             nft add chain inet deaf in { type filter hook input priority 0 ; }
             nft add rule inet deaf in icmp type destination-unreachable drop
             nft add rule inet deaf in icmpv6 type packet-too-big drop");
}

#[test]
fn one_node_that_clamps_the_mss_makes_tcp_work_without_icmp() {
    let Pair { a, b, .. } = &Pair::start(narrow_fabric(Family::V6), |fabric, n| {
        Pair::fixed_config(fabric, n, &format!("mss-clamp = {}", n == 1))
    });
    [&a.host, &b.host].into_iter().for_each(|host| ignore_icmp_errors(host));
    a.host.assert_talks_with(&b.host);
    assert_eq!([a, b].map(|site| site.edge.drops("too-big")), [0, 0]);

    // A Linux bridge drops what does not fit its VXLAN device, and tells no one.
    let fabric = narrow_fabric(Family::V4);
    let (peer, far) = kernel_bridge(&fabric, &format!("remote {}", fabric.rloc(1)));
    peer.sh("ip link set dev tunnel mtu 1450");
    let config = format!("mss-clamp = true\n{}", bridged_site(&[&peer.rloc], "encap = 'vxlan'"));
    let site = Site::start(&fabric, 1, 1, &config);
    site.host.assert_talks_with(&far);
    assert_eq!(site.edge.drops("too-big"), 0);
}

#[test]
fn a_jumbo_host_talks_with_an_ordinary_one() {
    let mut fabric = Fabric::new(Family::V6);
    fabric.mtu = 9000;
    let [(a, jumbo), (b, ordinary)] = [(1, 9000), (2, 1500)].map(|(n, mtu)| {
        let machine = fabric.attach(n);
        let host = fabric.host(&machine, "eth1", n, 10);
        host.sh(&format!("ip link set eth0 mtu {mtu}"));
        machine.sh(&format!("ip link set eth1 mtu {mtu}"));
        (machine.start(&Pair::fixed_config(&fabric, n, "")), host)
    });
    // It is cut for the tunnel, and each half again for the port.
    jumbo.assert_ping(&format!("-M dont -s 8972 {}", ordinary.v4));
    for (size, mtu) in [(8972, 8930), (8902, 1500)] {
        let refusal = jumbo.attempt(&format!("ping -c 1 -M do -s {size} {}", ordinary.v4));
        assert!(refusal.contains(&format!("mtu = {mtu}")), "{refusal}");
    }
    jumbo.assert_talks_with(&ordinary);
    [a, b].iter().for_each(assert_nothing_is_lost);
}

#[test]
fn options_padding_and_wrong_checksums_cross_as_they_are() {
    let Pair { a, b, .. } = &Pair::fixed(Fabric::new(Family::V6), "");
    a.host.assert_reaches(&b.host);
    let (sender, mut lan) = (a.host.tap(), b.host.tap());
    for family in Family::BOTH {
        let receiver = b.host.udp(b.host.address(family), 9);
        let datagram = |text| packets::udp(a.host.address(family), b.host.address(family), 9, text);
        let send =
            |packet: &[u8]| sender.send(&[&to_gateway(&a.host, packet)[..], b"padding"].concat());

        let mut damaged = datagram("damaged");
        *damaged.last_mut().unwrap() = b'D';
        send(&damaged);
        send(&with_options(&damaged));
        if family == Family::V4 {
            let mut damaged = datagram("damageD");
            damaged[10] ^= 0x40;
            send(&damaged);
        }
        send(&datagram("plain"));
        send(&with_options(&datagram("with options")));

        assert_eq!(receive(&receiver).0, b"plain");
        assert_eq!(receive(&receiver).0, b"with options");
    }
    assert_eq!((lan.count("damageD"), lan.count("padding")), (5, 0));
}

#[test]
fn tags_moved_out_of_the_frame_by_an_offload_are_warned_of() {
    let config = bridged_site(&["198.18.0.2"], "") + "vlan = 10\n";
    let mut rig = Rig::start(Fabric::new(Family::V4), &config);
    // A bridge takes the tag out of each frame that it receives, and leaves it to the next device.
    let host = &rig.site.host;
    xtr_lab::veth(host.end("inside"), host.end("outside")).unwrap();
    host.sh("ip link add lan up type bridge
             ip link set dev outside master lan
             ip link set dev eth0 master lan");
    let sender = crate::support::Tap::open(host, "inside");
    let frame = |text| {
        packets::tagged(
            10,
            &packets::note(
                xtr_model::MacAddr::BROADCAST,
                "02:00:00:00:07:07".parse().unwrap(),
                text,
            ),
        )
    };
    sender.send(&frame("offloaded"));
    assert!(rig.site.edge.log().contains("txvlan off"));
    host.sh("ethtool --offload eth0 txvlan off");
    sender.send(&frame("in the frame"));
    assert_eq!(rig.wire.next_datagram("in the frame").payload[4..7], 8010u32.to_be_bytes()[1..]);
    assert_eq!(rig.wire.count("offloaded"), 0);
}
