//! Tunnels follow the kernel's routes and neighbours, and the machine stays an ordinary one.

use std::net::UdpSocket;

use xtr_lab::{Namespace, veth};

use crate::support::config::{routed_site, static_to};
use crate::support::{
    Edge, Fabric, Family, Host, Machine, Pair, Shell, Site, Tap, eventually, receive,
};

#[test]
fn the_machine_stays_reachable_on_its_underlay_interface() {
    for family in Family::BOTH {
        let Pair { a, b, .. } = &Pair::fixed(Fabric::new(family), "");
        let target = &b.machine.rloc;
        a.machine.assert_ping(target);
        a.machine.assert_ping(&format!("-s 4000 {target}"));
        a.machine.assert_tcp(&b.machine, target, 5_000_000);
    }
}

#[test]
fn tunnel_packets_for_another_address_reach_the_kernel() {
    let Pair { a, b, .. } = &Pair::start(Fabric::new(Family::V4), |fabric, n| {
        Pair::fixed_config(fabric, n, &format!("rlocs = ['{}']", fabric.rloc(n)))
    });
    b.machine.add_address("eth0", "198.18.0.22/24").unwrap();
    let receiver = b.machine.udp("198.18.0.22", 4789);
    a.machine.udp(&a.machine.rloc, 0).send_to(b"not for xtr", "198.18.0.22:4789").unwrap();
    assert_eq!(receive(&receiver).0, b"not for xtr");
}

/// A node with its RLOC on loopback, and two routers between it and the far site.
pub struct TwoUplinks {
    edge: Edge,
    host: Host,
    pub node: Namespace,
    pub far: Site,
    pub routers: [Machine; 2],
    fabric: Fabric,
}

impl TwoUplinks {
    pub fn start(family: Family) -> Self {
        let fabric = Fabric::new(family);
        let node = fabric.lab.namespace("node1").unwrap();
        let rloc = family.underlay(9, 1);
        node.add_address("lo", &rloc).unwrap();
        let routers = [1, 2].map(|link| {
            let (router, uplink) = (fabric.attach(200 + link), format!("up{link}"));
            veth(node.end(&uplink).mtu(1600), router.end("down").mtu(1600)).unwrap();
            node.add_address(&uplink, &family.on_lan(&family.underlay(link, 1))).unwrap();
            router.add_address("down", &family.on_lan(&family.underlay(link, 2))).unwrap();
            router.add_route(&rloc, &family.underlay(link, 1)).unwrap();
            router.enable_forwarding().unwrap();
            router
        });
        let far = Site::start(&fabric, 2, 2, &(routed_site("lisp", 2) + &static_to(1, &rloc)));
        far.machine.add_route(&rloc, &routers[0].rloc).unwrap();
        let host = fabric.host(&node, "eth1", 1, 10);
        let underlay = format!("[underlay]\ninterfaces = ['up1', 'up2']\nrlocs = ['{rloc}']\n");
        let config = underlay + &routed_site("lisp", 1) + &static_to(2, &far.machine.rloc);
        let scene = Self { edge: Edge::start(&node, &config), host, node, far, routers, fabric };
        scene.route_by(&[1]);
        scene.wait_until_flows_use([true, false]);
        scene
    }

    fn route_by(&self, links: &[u8]) {
        let hop = |&link| format!(" nexthop via {}", self.fabric.family.underlay(link, 2));
        let hops: String = links.iter().map(hop).collect();
        self.node.sh(&format!("ip route replace {}{hops}", self.far.machine.rloc));
    }

    /// Waits for a round of flows that all arrive, through just these routers.
    #[track_caller]
    pub fn wait_until_flows_use(&self, expected: [bool; 2]) {
        let what = format!("flows to use the routers {expected:?}");
        self.wait_for_shares(&what, 32, |shares| shares.map(|share| share > 0) == expected);
    }

    /// Waits for a round of flows that all arrive. `is_right` is told how many each router carried.
    #[track_caller]
    pub fn wait_for_shares(&self, what: &str, flows: usize, is_right: impl Fn([usize; 2]) -> bool) {
        let flows: Vec<UdpSocket> = (0..flows).map(|_| self.host.udp(&self.host.v4, 0)).collect();
        let mut taps = self.routers.each_ref().map(|router| Tap::open(router, "down"));
        let (mut lan, mut round) = (self.far.host.tap(), 0);
        let text = |round: u32| format!("round {round}.");
        eventually(what, || {
            let last = text(round);
            let have_arrived = lan.count(&last) == flows.len();
            let shares = taps.each_mut().map(|tap| tap.count(&last));
            round += 1;
            for flow in &flows {
                flow.send_to(text(round).as_bytes(), (&*self.far.host.v4, 9)).unwrap();
            }
            have_arrived && is_right(shares)
        });
    }

    #[track_caller]
    pub fn wait_until_there_is_no_route(&self) {
        let (socket, before) = (self.host.udp(&self.host.v4, 0), self.edge.drops("no-locator"));
        eventually("packets to be dropped for want of a route", || {
            socket.send_to(b"lost", (&*self.far.host.v4, 9)).unwrap();
            self.edge.drops("no-locator") > before
        });
    }
}

#[test]
fn tunnels_cross_a_router_and_follow_route_changes_and_ecmp() {
    for family in Family::BOTH {
        let scene = TwoUplinks::start(family);
        scene.host.assert_talks_with(&scene.far.host);
        scene.route_by(&[2]);
        scene.wait_until_flows_use([false, true]);
        scene.route_by(&[1, 2]);
        scene.wait_until_flows_use([true, true]);

        scene.node.sh(&format!("ip route delete {}", scene.far.machine.rloc));
        scene.wait_until_there_is_no_route();
        scene.route_by(&[1]);
        scene.wait_until_flows_use([true, false]);
    }
}

#[test]
fn tunnels_follow_a_next_hop_that_changes_its_mac() {
    for family in Family::BOTH {
        let scene = TwoUplinks::start(family);
        let router = &scene.routers[0];
        router.sysctl("net.ipv4.conf.down.arp_notify", "1").unwrap();
        router.sysctl("net.ipv6.conf.down.ndisc_notify", "1").unwrap();
        router.sh("ip link set dev down address 02:00:00:00:aa:01");
        scene.wait_until_flows_use([true, false]);

        // This time it tells no one, and the node's kernel forgets it.
        router.sysctl("net.ipv4.conf.down.arp_notify", "0").unwrap();
        router.sysctl("net.ipv6.conf.down.ndisc_notify", "0").unwrap();
        router.sh("ip link set dev down address 02:00:00:00:aa:02");
        scene.node.sh(&format!("ip neighbour delete {} dev up1", family.underlay(1, 2)));
        scene.wait_until_flows_use([true, false]);
    }
}

#[test]
fn a_backup_route_takes_over_when_an_uplink_goes_down() {
    let scene = TwoUplinks::start(Family::V4);
    scene.node.sh("ip route add default via 198.18.2.2\nip link set dev up1 down");
    scene.wait_until_flows_use([false, true]);
}
