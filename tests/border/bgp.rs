//! The border of `examples/`, with FRR on it and on the outside router.

use super::*;
use crate::support::{Frr, Site, eventually};

const ROUTER: &str = "
router bgp 65001
 bgp router-id 172.31.0.2
 no bgp ebgp-requires-policy
 neighbor 172.31.0.1 remote-as 65000
 neighbor 172.31.0.1 timers connect 1
 address-family ipv4 unicast
  network 10.22.0.0/24
";

#[test]
fn frr_on_the_border_exchanges_routes_and_hosts_exchange_tcp() {
    let fabric = Fabric::with_map_server(Family::V4);
    let (outside, machine) = (Outside::new(&fabric), fabric.attach(9));
    outside.cable(&machine, "eth1", 0);
    // Zebra's routes then name a nexthop object, and do not repeat what it holds.
    machine.sysctl("net.ipv4.nexthop_compat_mode", "0").unwrap();
    let mut border = Edge::start(&machine, include_str!("../../examples/border.toml"));
    let _ours = Frr::start(&machine, include_str!("../../examples/border-frr.conf"));
    let _theirs = Frr::start(&outside.router, ROUTER);
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &site(1, "")));
    a.edge.admit(100, &a.host);

    border.wait_until_registered(100, "10.22.0.0/24");
    let imported = machine.sh("ip route show 10.22.0.0/24 table 100");
    assert!(imported.contains("nhid") && !imported.contains("via"), "{imported}");
    let learned = || outside.router.sh("ip route show proto bgp");
    eventually("the router to learn the fabric's prefix", || !learned().is_empty());
    // The aggregate alone: no host, and nothing that the border imported.
    assert!(
        learned().starts_with("10.1.0.0/16 ") && learned().lines().count() == 1,
        "{}",
        learned()
    );
    assert_eq!(machine.sh("ip route show 10.22.0.0/24"), "");
    outside.host.assert_tcp(&a.host, &a.host.v4, 2_000_000);
    a.host.assert_tcp(&outside.host, &outside.host.v4, 2_000_000);

    // The kernel interface is no way between the underlay and the tenant's link.
    machine.enable_forwarding().unwrap();
    a.machine.add_route("172.31.0.0/30", &machine.rloc).unwrap();
    a.machine.udp(&a.machine.rloc, 0).send_to(b"from the underlay", "172.31.0.2:9").unwrap();
    border.wait_for_drops("spoofed-source", 1);

    // A route into the fabric's own range is not taken back in.
    machine.sh("ip route add 10.1.5.0/24 via 172.31.0.2 table 100\nip route add 10.23.0.0/24 via 172.31.0.2 table 100");
    border.wait_until_registered(100, "10.23.0.0/24");
    assert_eq!(border.row("database", 100, "10.1.5.0/24"), None);

    outside.router.sh("ip address flush dev lan");
    eventually("the withdrawal", || border.row("database", 100, "10.22.0.0/24").is_none());
    assert!(border.process().stop().unwrap().success());
    assert!(!machine.attempt("ip route show table 100").contains("blackhole"));
    assert!(machine.link("xtr-red").is_err());
}
