//! Hosts behind two nodes talk through a routed overlay.

use crate::support::config::{port, routed, routed_site};
use crate::support::{Fabric, Family, Pair, Shell};

fn first_ping_and_tcp(encap: &str, outer: Family) {
    let Pair { a, b, .. } = &Pair::resolved(outer, encap);
    assert_eq!(a.edge.row("map-cache", 100, &b.host.v4), None);
    a.host.assert_reaches(&b.host);
    for address in b.host.addresses() {
        a.edge.wait_until_cached(100, address, &b.machine.rloc);
        a.host.assert_tcp(&b.host, address, 50_000_000);
    }
    // No path but the tunnel carried it.
    let segments = 100_000_000 / 1500;
    assert!(a.edge.number("counters", "/encapsulated") > segments);
    assert!(b.edge.number("counters", "/decapsulated") > segments);
    a.edge.assert_accounts_balance();
    b.edge.assert_accounts_balance();
}

macro_rules! for_each_underlay {
    ($($name:ident: $encap:literal),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn answers_the_first_ping_and_carries_tcp_over_ipv4() {
                first_ping_and_tcp($encap, Family::V4);
            }

            #[test]
            fn answers_the_first_ping_and_carries_tcp_over_ipv6() {
                first_ping_and_tcp($encap, Family::V6);
            }
        }
    )*};
}
for_each_underlay!(
    vxlan: "vxlan",
    vxlan_gbp: "vxlan-gbp",
    vxlan_gpe: "vxlan-gpe",
    lisp: "lisp",
    lisp_gpe: "lisp-gpe"
);

#[test]
fn a_node_accepts_an_encapsulation_that_it_does_not_send() {
    let fabric = Fabric::with_map_server(Family::V4);
    let encap = |n| if n == 1 { "lisp" } else { "vxlan-gbp" };
    let pair = Pair::start(fabric, |fabric, n| fabric.server() + &routed_site(encap(n), n));
    let Pair { a, b, .. } = &pair.admitted();
    a.host.assert_talks_with(&b.host);
}

#[test]
fn static_mappings_need_no_resolver() {
    let Pair { a, b, .. } = &Pair::fixed(Fabric::new(Family::V4), "");
    a.host.assert_talks_with(&b.host);
    assert_eq!(a.edge.row("map-cache", 100, "10.2.0.0/24").unwrap()["source"], "static");
}

#[test]
fn two_instances_with_the_same_addresses_never_mix() {
    let fabric = Fabric::with_map_server(Family::V4);
    let [a, b] = [1, 2].map(|n| {
        let machine = fabric.attach(n);
        let hosts = ["eth1", "eth2"].map(|port| fabric.host(&machine, port, n, 10));
        let blue = (routed(n) + &port("eth2", n)).replace("red", "blue").replace("lan", "blue");
        let vrf = "[[vrf]]\nname = 'blue'\niid = 200\n";
        let edge = machine.start(&(fabric.server() + &routed_site("vxlan-gbp", n) + vrf + &blue));
        edge.admit(100, &hosts[0]);
        edge.admit(200, &hosts[1]);
        (edge, hosts)
    });
    let (senders, receivers) = (&a.1, &b.1);
    for family in Family::BOTH {
        let target = receivers[0].address(family);
        let mut taps = receivers.each_ref().map(|host| host.tap());
        for text in ["first", "second"] {
            for (vrf, host) in senders.iter().enumerate() {
                let message = format!("{text} in VRF {vrf}");
                host.udp(host.address(family), 0).send_to(message.as_bytes(), (target, 9)).unwrap();
                taps[vrf].next(message);
            }
        }
        assert_eq!((taps[0].count("in VRF 1"), taps[1].count("in VRF 0")), (0, 0));
    }
}

#[test]
fn jumbo_frames_cross_intact() {
    let mut fabric = Fabric::new(Family::V4);
    fabric.mtu = 9100;
    let [(_a, a), (_b, b)] = [1, 2].map(|n| {
        let machine = fabric.attach(n);
        let host = fabric.host(&machine, "eth1", n, 10);
        host.sh("ip link set eth0 mtu 9000");
        machine.sh("ip link set eth1 mtu 9000");
        (machine.start(&Pair::fixed_config(&fabric, n, "")), host)
    });
    a.assert_ping(&format!("-M do -s 8972 {}", b.v4));
    a.assert_ping(&format!("-M do -s 8952 {}", b.v6));
    a.assert_tcp(&b, &b.v4, 20_000_000);
    b.assert_tcp(&a, &a.v6, 20_000_000);
}

#[test]
fn tcp_finds_the_path_mtu_of_a_1500_byte_underlay() {
    let mut fabric = Fabric::new(Family::V4);
    fabric.mtu = 1500;
    let Pair { a, b, .. } = &Pair::fixed(fabric, "");
    a.host.assert_talks_with(&b.host);
}
