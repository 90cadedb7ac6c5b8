//! Group tags, and the rules between groups.

use crate::support::config::{GATEWAY_MAC, bridged, port, routed, routed_site, vrf};
use crate::support::packets::{self, POLICY_APPLIED};
use crate::support::{
    Edge, Fabric, Family, Host, Pair, Rig, Shell, Site, eventually, receive, squeezed,
};

const RULES: &str = "
[[policy.rule]]
from = 10
to = 20
protocol = 'udp'
ports = [8005]
action = 'permit'
[[policy.rule]]
from = 10
to = 20
protocol = 'udp'
ports = [22, '8000-8080']
action = 'deny'
";

#[track_caller]
fn wait_for_hits(edge: &Edge, expected: &[u64]) {
    eventually(&format!("the hits {expected:?}"), || {
        edge.rows("policy").iter().zip(expected).all(|(row, &hits)| row["hits"] == hits)
    });
}

/// `from` is in group 10 and `to` in group 20, and `enforcer` has [`RULES`].
#[track_caller]
fn assert_rules_hold(from: &Host, to: &Host, enforcer: &Edge) {
    from.assert_talks_with(to);
    let mut lan = to.tap();
    for family in Family::BOTH {
        let socket = from.udp(from.address(family), 0);
        let send = |port, text: &str| socket.send_to(text.as_bytes(), (to.address(family), port));
        for port in [22, 8000, 8080] {
            send(port, "denied").unwrap();
        }
        for port in [7999, 8005, 8081] {
            send(port, "permitted").unwrap();
            assert_eq!(lan.next_datagram("permitted").destination.port(), port);
        }
    }
    assert_eq!(lan.count("denied"), 0);
    wait_for_hits(enforcer, &[2, 6]);

    let mut lan = from.tap();
    to.udp(&to.v4, 0).send_to(b"the other way", (&*from.v4, 22)).unwrap();
    lan.next("the other way");
}

#[test]
fn rules_are_enforced_at_egress_in_each_encapsulation_with_a_tag() {
    for encap in ["vxlan-gbp", "vxlan-gpe", "lisp-gpe"] {
        let pair = Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
            format!("{}{}sgt = {}{RULES}", fabric.server(), routed_site(encap, n), 10 * n)
        });
        let Pair { a, b, .. } = &pair.admitted();
        assert_rules_hold(&a.host, &b.host, &b.edge);
        let table = squeezed(&b.edge.xtr("show policy").unwrap());
        assert!(table.contains("2 10 20 udp 22, 8000-8080 deny 6"), "{table}");
    }
}

#[test]
fn rules_are_enforced_on_a_bridged_segment() {
    let fabric = Fabric::with_map_server(Family::V4);
    let [a, b] = [1, 2].map(|n| {
        let site = bridged() + &port("eth1", 1);
        Site::start(&fabric, n, 1, &format!("{}{site}sgt = {}{RULES}", fabric.server(), 10 * n))
    });
    a.edge.wait_for_flood_list([b.machine.rloc.as_str()].into_iter());
    b.edge.wait_for_flood_list([a.machine.rloc.as_str()].into_iter());
    assert_rules_hold(&a.host, &b.host, &b.edge);
}

#[test]
fn rules_are_enforced_between_two_local_hosts() {
    for (segments, subnet) in [(vrf("lisp") + &routed(1) + &routed(2), 2), (bridged(), 1)] {
        let fabric = Fabric::new(Family::V4);
        let machine = fabric.attach(1);
        let from = fabric.host(&machine, "eth1", 1, 10);
        let to = fabric.host(&machine, "eth2", subnet, 20);
        let ports = port("eth1", 1) + "sgt = 10\n" + &port("eth2", subnet) + "sgt = 20\n";
        assert_rules_hold(&from, &to, &machine.start(&(segments + &ports + RULES)));
    }
}

/// The peer sends `packet` to the rig's host, with this tag and these flags.
fn inject(rig: &Rig, group: u16, flags: u8, packet: &[u8]) {
    let mac = GATEWAY_MAC.parse().unwrap();
    rig.inject(4789, &packets::gbp(100, group, flags, &packets::ip_frame(mac, mac, packet)));
}

fn rig_in_group_20(policy: &str) -> Rig {
    let rig = Rig::routed(Family::V4, "vxlan-gbp", &format!("sgt = 20\n{policy}"));
    rig.site.host.greet_gateways();
    rig
}

#[test]
fn a_packet_with_the_a_bit_is_not_judged_again() {
    let mut rig = rig_in_group_20(RULES);
    let packet = |text| packets::udp("10.2.0.20", &rig.site.host.v4, 22, text);
    inject(&rig, 10, 0, &packet("not judged yet"));
    inject(&rig, 10, POLICY_APPLIED, &packet("already judged"));
    rig.lan.next("already judged");
    assert_eq!(rig.lan.count("not judged yet"), 0);
    // The sender does not know the destination's group, so it must leave the bit clear.
    assert_eq!(rig.encapsulate(Family::V4, "outward").payload[1] & POLICY_APPLIED, 0);
}

#[test]
fn a_sender_that_knows_the_destinations_group_enforces_and_sets_the_a_bit() {
    let group = "[[policy.group]]\nprefix = '10.2.0.0/24'\nsgt = 20";
    let mut rig = Rig::routed(Family::V4, "vxlan-gbp", &format!("sgt = 10{RULES}{group}"));
    rig.site.host.udp(&rig.site.host.v4, 0).send_to(b"denied", "10.2.0.20:22").unwrap();
    assert_eq!(rig.encapsulate(Family::V4, "permitted").payload[1], POLICY_APPLIED);
    assert_eq!(rig.wire.count("denied"), 0);
    wait_for_hits(&rig.site.edge, &[0, 1, 1]);
}

#[test]
fn a_default_of_deny_stops_all_that_no_rule_permits() {
    let policy = "[policy]\ndefault = 'deny'\n[[policy.rule]]\nfrom = 10\naction = 'permit'";
    let mut rig = rig_in_group_20(policy);
    for (group, text) in [(0, "stopped"), (11, "stopped"), (10, "let through")] {
        inject(&rig, group, 0, &packets::udp("10.2.0.20", &rig.site.host.v4, 9, text));
    }
    rig.lan.next("let through");
    assert_eq!(rig.lan.count("stopped"), 0);
    wait_for_hits(&rig.site.edge, &[1, 2]);
}

#[test]
fn a_fragmented_datagram_does_not_slip_past_a_port_rule() {
    let Pair { a, b, .. } = &Pair::start(Fabric::new(Family::V4), |fabric, n| {
        Pair::fixed_config(fabric, n, RULES).replace("'eth1'", &format!("'eth1'\nsgt = {}", 10 * n))
    });
    a.host.assert_reaches(&b.host);
    for family in Family::BOTH {
        let (socket, target) = (a.host.udp(a.host.address(family), 0), b.host.address(family));
        let [denied, permitted] = [22, 23].map(|port| b.host.udp(target, port));
        for port in [22, 23] {
            socket.send_to(&[7; 4000], (target, port)).unwrap();
        }
        assert_eq!(receive(&permitted).0, [7; 4000]);
        denied.set_nonblocking(true).unwrap();
        denied.recv(&mut [0; 5000]).unwrap_err();
    }
}

/// Puts `headers`, of which the first has the type `kind`, before an IPv6 packet's UDP header.
fn with_extensions(mut packet: Vec<u8>, kind: u8, headers: &[u8]) -> Vec<u8> {
    packet.splice(40..40, headers.iter().copied());
    let length = (packet.len() - 40) as u16;
    packet[4..6].copy_from_slice(&length.to_be_bytes());
    packet[6] = kind;
    packet
}

#[test]
fn extension_headers_do_not_hide_a_port() {
    let mut rig = rig_in_group_20(RULES);
    let options = |next| [next, 0, 1, 4, 0, 0, 0, 0];
    let atomic_fragment = [17, 0, 0, 0, 0, 0, 0, 1];
    let chains = [
        (60, options(17).to_vec()),
        (0, [options(60), options(17)].concat()),
        (60, [options(44), atomic_fragment].concat()),
    ];
    for (kind, headers) in chains {
        for (port, text) in [(22, "hidden"), (23, "allowed")] {
            let packet = packets::udp("2001:db8:2::20", &rig.site.host.v6, port, text);
            inject(&rig, 10, 0, &with_extensions(packet, kind, &headers));
        }
        rig.lan.next("allowed");
    }
    let long_chain = [&[options(60); 40].concat()[..], &options(17)].concat();
    let packet = |port, text| packets::udp("2001:db8:2::20", &rig.site.host.v6, port, text);
    inject(&rig, 10, 0, &with_extensions(packet(22, "hidden"), 60, &long_chain));
    inject(&rig, 10, 0, &packet(23, "last"));
    rig.lan.next("last");
    assert_eq!(rig.lan.count("hidden"), 0);
}

#[test]
fn a_mac_rule_beats_a_prefix_rule_which_beats_the_port() {
    let group = |members: &str, sgt| format!("[[policy.group]]\n{members}\nsgt = {sgt}\n");
    let prefixes = group("prefix = '10.1.0.0/24'", 30) + &group("prefix = '10.1.0.8/29'", 31);
    let mac = group("mac = '02:00:00:00:01:0a'", 40);
    for (groups, expected) in [(prefixes.clone(), [31, 10]), (prefixes + &mac, [40, 40])] {
        let mut rig = Rig::routed(Family::V4, "vxlan-gbp", &format!("sgt = 10\n{groups}"));
        assert_eq!(Family::BOTH.map(|inner| rig.encapsulate(inner, "tagged").payload[3]), expected);
    }
}

#[test]
fn a_tenant_chooses_neither_its_source_subnet_nor_its_tag() {
    let Rig { site, wire, lan, .. } = &mut Rig::routed(Family::V4, "vxlan-gbp", "sgt = 10");
    let (host, gateway) = (&site.host, GATEWAY_MAC.parse().unwrap());
    for (source, family) in [("10.9.0.10", Family::V4), ("2001:db8:9::10", Family::V6)] {
        let packet = packets::udp(source, Rig::far_host(family), 9, "spoofed");
        lan.send(&packets::ip_frame(gateway, host.mac, &packet));
    }
    // A tunnel header of its own making is only payload.
    let forged = packets::gbp(200, 99, POLICY_APPLIED, b"forged");
    host.udp(&host.v4, 0).send_to(&forged, "10.2.0.20:4789").unwrap();
    assert_eq!(wire.next_datagram("forged").payload[..8], packets::gbp(100, 10, 0, &[]));
    assert_eq!(wire.count("spoofed"), 0);
    site.edge.wait_for_drops("spoofed-source", 2);
    assert!(!site.edge.view("neighbors").to_string().contains("10.9.0.10"));
}
