//! Tunnels follow routes that name nexthop objects, whether or not the kernel spells those out.

use super::underlay::TwoUplinks;
use crate::support::{Family, Frr, Shell};

/// Nexthop N is router N, and the route to the far site is yet to be made.
fn with_nexthops(family: Family, compat_mode: &str) -> TwoUplinks {
    let scene = TwoUplinks::start(family);
    scene.node.sysctl("net.ipv4.nexthop_compat_mode", compat_mode).unwrap();
    scene.node.sh(&format!("ip route delete {}", scene.far.machine.rloc));
    for link in [1, 2] {
        let router = family.underlay(link, 2);
        scene.node.sh(&format!("ip nexthop add id {link} via {router} dev up{link}"));
    }
    scene
}

fn route_by(scene: &TwoUplinks, id: u32) {
    scene.node.sh(&format!("ip route replace {} nhid {id}", scene.far.machine.rloc));
}

fn each_case(test: impl Fn(Family, TwoUplinks)) {
    for (family, compat_mode) in Family::BOTH.into_iter().flat_map(|it| [(it, "0"), (it, "1")]) {
        eprintln!("{family:?}, nexthop_compat_mode {compat_mode}");
        test(family, with_nexthops(family, compat_mode));
    }
}

#[test]
fn tunnels_follow_a_nexthop_that_is_replaced_made_a_blackhole_or_deleted() {
    each_case(|family, scene| {
        let (ip, router) = (family.pick("ip -4", "ip -6"), |link| family.underlay(link, 2));
        route_by(&scene, 2);
        scene.wait_until_flows_use([false, true]);
        scene.node.sh(&format!("ip nexthop replace id 2 via {} dev up1", router(1)));
        scene.wait_until_flows_use([true, false]);
        scene.node.sh(&format!("{ip} nexthop replace id 2 blackhole"));
        scene.wait_until_there_is_no_route();
        scene.node.sh(&format!("ip nexthop replace id 2 via {} dev up2", router(2)));
        scene.wait_until_flows_use([false, true]);

        scene.node.sh(&format!("{ip} route add default nhid 1"));
        scene.wait_until_flows_use([false, true]);
        scene.node.sh("ip nexthop delete id 2");
        scene.wait_until_flows_use([true, false]);
        scene.node.sh("ip nexthop delete id 1");
        scene.wait_until_there_is_no_route();
    });
}

#[test]
fn flows_are_shared_by_a_groups_weights_and_leave_a_member_that_goes() {
    each_case(|_, scene| {
        // An eighth of 256 is 32, with a standard deviation of 5.3.
        let is_an_eighth = |share| (4..=72).contains(&share);
        scene.node.sh("ip nexthop add id 10 group 1,7/2,1");
        route_by(&scene, 10);
        scene.wait_for_shares("7 to 1", 256, |[_, second]| is_an_eighth(second));
        scene.node.sh("ip nexthop replace id 10 group 1,1/2,7");
        scene.wait_for_shares("1 to 7", 256, |[first, _]| is_an_eighth(first));

        scene.node.sh("ip nexthop add id 11 group 1/2 type resilient buckets 32");
        route_by(&scene, 11);
        scene.wait_for_shares("1 to 1", 256, |[first, _]| (80..=176).contains(&first));
        scene.node.sh("ip nexthop delete id 2");
        scene.wait_until_flows_use([true, false]);
    });
}

#[test]
fn an_ipv4_route_may_have_a_link_local_ipv6_nexthop() {
    for compat_mode in ["0", "1"] {
        let scene = with_nexthops(Family::V4, compat_mode);
        scene.routers[1].add_address("down", "fe80::2/64").unwrap();
        scene.node.sh("ip nexthop add id 6 via fe80::2 dev up2");
        route_by(&scene, 6);
        scene.wait_until_flows_use([false, true]);
    }
}

#[test]
fn tunnels_follow_the_nexthop_groups_that_frr_installs() {
    let scene = TwoUplinks::start(Family::V4);
    let far = &scene.far.machine.rloc;
    scene.node.sysctl("net.ipv4.nexthop_compat_mode", "0").unwrap();
    scene.node.sh(&format!("ip route delete {far}"));
    scene.wait_until_there_is_no_route();
    let bgp = |number: u8, lines: &str| {
        format!(
            "router bgp 6500{}\n bgp router-id 192.0.2.{}\n no bgp ebgp-requires-policy\n{lines}",
            number.min(1),
            number + 1
        )
    };
    let neighbor = |address: String| {
        format!(" neighbor {address} remote-as external\n neighbor {address} timers connect 1\n")
    };
    let _routers = [1, 2].map(|link| {
        let lines = neighbor(Family::V4.underlay(link, 1))
            + " address-family ipv4 unicast\n  network 198.18.0.0/24\n";
        Frr::start(&scene.routers[usize::from(link) - 1], &bgp(link, &lines))
    });
    let both = [1, 2].map(|link| neighbor(Family::V4.underlay(link, 2))).concat();
    let _node = Frr::start(&scene.node, &bgp(0, &both));
    scene.wait_until_flows_use([true, true]);
    let route = scene.node.sh("ip route show 198.18.0.0/24");
    assert!(route.contains("nhid") && !route.contains("via"), "{route}");

    // The link stays up, so that only BGP tells of it.
    scene.routers[1].sh("ip address flush dev eth0");
    scene.wait_until_flows_use([true, false]);
}
