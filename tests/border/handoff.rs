//! A border with static routes: proxy ITR, proxy ETR, hairpins and VLANs.

use super::*;
use crate::support::config::{GATEWAY_MAC, static_to};
use crate::support::{PATIENCE, Rig, Site, eventually, packets};

#[test]
fn a_border_carries_known_prefixes_and_the_default_exit_both_ways() {
    let fabric = Fabric::with_map_server(Family::V4);
    let (outside, machine) = (Outside::new(&fabric), fabric.attach(9));
    outside.cable(&machine, "eth1", 0);
    route_back(&outside.router, 1, 0);
    let vrf = config::vrf("vxlan-gbp");
    let exits =
        routes("red", 0, &prefixes(22)) + &routes("red", 0, &["0.0.0.0/0", "198.51.100.0/24"]);
    let border =
        machine.start(&format!("{}{vrf}{}{exits}", fabric.server(), handoff("red", "eth1", 0)));
    let a = Site::start(
        &fabric,
        1,
        1,
        &(fabric.server() + &site(1, &format!("petr = ['{}']", machine.rloc))),
    );
    a.edge.admit(100, &a.host);
    prefixes(22).iter().for_each(|prefix| border.wait_until_registered(100, prefix));

    // From outside first: the border's default route must not keep it from asking for the host.
    outside.host.assert_reaches(&a.host);
    border.wait_until_cached(100, &a.host.v4, &a.machine.rloc);
    a.edge.wait_until_cached(100, "10.22.0.0/24", &machine.rloc);
    a.host.assert_talks_with(&outside.host);

    a.host.assert_ping(INTERNET);
    a.host.assert_tcp(&outside.host, INTERNET, 500_000);
    assert!(a.edge.rows("map-cache").iter().any(|row| row["action"] == "native-forward"));
    // No site holds it, so the server refuses it; a default route is not offered at all.
    assert_eq!(border.row("database", 100, "198.51.100.0/24").unwrap()["state"], "registering");
    assert_eq!(border.rows("database").len(), 3);

    let hops = a.host.sh(&format!("traceroute -n -q 1 -w 1 -N 1 -m 5 {INTERNET}"));
    let hops: Vec<_> =
        hops.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
    assert_eq!(hops, ["10.1.0.1", "172.31.0.1", "172.31.0.2", INTERNET]);

    // What the fabric does not have is dropped, not sent back to the router that it came from.
    let mut link = crate::support::Tap::open(&outside.router, "link0");
    outside.host.udp(&outside.host.v4, 0).send_to(b"for nobody", "10.1.0.99:9").unwrap();
    border.wait_for_drops("negative-mapping", 1);
    assert_eq!(link.count("for nobody"), 0);

    outside.router.sh("ip link set link0 down");
    eventually("the prefix to be withdrawn", || {
        fabric.lig(100, "10.22.0.10")["action"].is_string()
    });
    outside.router.sh("ip link set link0 up");
    border.wait_until_registered(100, "10.22.0.0/24");
    border.assert_accounts_balance();
}

#[test]
fn traffic_between_vrfs_hairpins_through_the_outside_router() {
    let fabric = Fabric::with_map_server(Family::V4);
    let (outside, machine) = (Outside::new(&fabric), fabric.attach(9));
    for (port, link) in [("eth1", 1), ("eth2", 2)] {
        outside.cable(&machine, port, link);
        route_back(&outside.router, link, link);
    }
    let blue = |text: String| text.replace("'red'", "'blue'").replace("iid = 100", "iid = 200");
    let half = |port, link| {
        config::vrf("vxlan-gbp")
            + &handoff("red", port, link)
            + &routes("red", link, &prefixes(3 - link))
    };
    let border = machine.start(&(fabric.server() + &half("eth1", 1) + &blue(half("eth2", 2))));
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &site(1, "")));
    let d = Site::start(&fabric, 2, 2, &(fabric.server() + &blue(site(2, ""))));
    a.edge.admit(100, &a.host);
    d.edge.admit(200, &d.host);
    for (iid, subnet) in [(100, 2), (200, 1)] {
        prefixes(subnet).iter().for_each(|prefix| border.wait_until_registered(iid, prefix));
    }

    a.host.assert_talks_with(&d.host);
    // Two edges, the border twice, and the router.
    assert!(a.host.sh(&format!("ping -n -c 1 {}", d.host.v4)).contains("ttl=59"));
    outside.router.sysctl("net.ipv4.ip_forward", "0").unwrap();
    assert!(!answers(&a.host, &d.host.v4));
}

#[test]
fn a_vrf_is_handed_over_on_a_vlan_with_the_ports_group() {
    let link =
        handoff("red", "eth1", 0) + "vlan = 30\nsgt = 77\n" + &routes("red", 0, &["0.0.0.0/0"]);
    let policy = format!(
        "[[policy.group]]\nprefix = '{INTERNET}'\nsgt = 50\n[[policy.rule]]\nfrom = 6\nto = 50\naction = 'deny'\n"
    );
    let config = policy + &config::vrf("vxlan-gbp") + &link + &static_to(2, "198.18.0.2");
    let mut rig = Rig::start(Fabric::new(Family::V4), &config);
    let (router, gateway) = (rig.site.host.mac, GATEWAY_MAC.parse().unwrap());
    // A packet socket is shown frames without their tag; tcpdump puts it back.
    let mut tcpdump = rig.site.host.spawn("tcpdump -n -e -l --immediate-mode -i eth0").unwrap();
    tcpdump
        .wait_for_log("vlan 30, p 0, ethertype ARP (0x0806), Request who-has 172.31.0.2", PATIENCE)
        .unwrap();
    rig.lan.send(&packets::tagged(30, &packets::arp_request(router, "172.31.0.2", "172.31.0.1")));

    let outbound =
        packets::ip_frame(gateway, router, &packets::udp("10.2.0.20", INTERNET, 9, "going out"));
    rig.inject(4789, &packets::gbp(100, 5, 0, &outbound));
    assert_eq!(rig.lan.next("going out")[..12], [router.0, gateway.0].concat());
    tcpdump.wait_for_log("vlan 30, p 0, ethertype IPv4 (0x0800), 10.2.0.20.", PATIENCE).unwrap();

    rig.inject(4789, &packets::gbp(100, 6, 0, &outbound));
    rig.site.edge.wait_for_drops("policy", 1);

    let inbound = packets::ip_frame(
        gateway,
        router,
        &packets::udp("203.0.113.11", "10.2.0.20", 9, "coming in"),
    );
    rig.lan.send(&packets::tagged(30, &inbound));
    assert_eq!(rig.wire.next_datagram("coming in").payload[..8], [0x88, 0, 0, 77, 0, 0, 100, 0]);
}
