//! The TAP device by which an outside router reaches the border's own kernel.

use std::net::SocketAddr;

use etherparse::icmpv4::DestUnreachableHeader::FragmentationNeeded;
use etherparse::{Icmpv4Header, Icmpv4Type, PacketBuilder};
use socket2::{Domain, Protocol, Socket, Type};

use super::*;
use crate::support::{Machine, PATIENCE, Tap, eventually, packets};

const GATEWAY: &str = "172.31.0.1";
const ROUTER: &str = "172.31.0.2";

/// A border with the device `tap0` for link 0, and subnet 2 behind machine 2.
struct Scene {
    border: Edge,
    machine: Machine,
    router: Namespace,
    fabric: Fabric,
}

impl Scene {
    fn start() -> Self {
        let fabric = Fabric::new(Family::V4);
        let (router, machine) = (fabric.lab.namespace("outside").unwrap(), fabric.attach(9));
        cable(&router, &machine, "eth1", 0);
        let link =
            handoff("red", "eth1", 0).replace("handoff =", "kernel-interface = 'tap0'\nhandoff =");
        let border = machine
            .start(&(config::vrf("vxlan-gbp") + &link + &config::static_to(2, &fabric.rloc(2))));
        router.assert_ping(GATEWAY);
        Self { border, machine, router, fabric }
    }
}

#[test]
fn a_deleted_kernel_interface_is_made_again_once_its_name_is_free() {
    let Scene { border, machine, router, .. } = &mut Scene::start();
    machine.sh("ip link set dev tap0 down
                ip link set dev tap0 name doomed
                ip link add tap0 type bridge
                ip link delete dev doomed");
    border.process().wait_for_log("its name must be free", PATIENCE).unwrap();
    assert!(!answers(router, GATEWAY));
    border.wait_for_drops("interface-gone", 1);
    assert_eq!(border.drops("malformed"), 0);

    machine.sh("ip link delete dev tap0");
    border.process().wait_for_log("tap0 is back", PATIENCE).unwrap();
    eventually("the kernel to answer again", || answers(router, GATEWAY));
    router.assert_tcp(machine, GATEWAY, 100_000);
    border.assert_accounts_balance();
}

#[test]
fn a_kernel_interface_follows_the_mtu_of_its_port() {
    let Scene { machine, router, .. } = &Scene::start();
    machine.sh("ip link set dev eth1 mtu 1400");
    eventually("the device to follow", || machine.link("tap0").unwrap()["mtu"] == 1400);
    machine.assert_tcp(router, ROUTER, 100_000);
}

#[test]
fn only_the_underlays_icmp_lowers_a_locators_mtu() {
    let Scene { border, machine, router, fabric } = &mut Scene::start();
    let peer = fabric.attach(2);
    let report_too_big = |from: &Namespace, to: &str, next_hop_mtu| {
        let mut quoted = packets::udp(&machine.rloc, &peer.rloc, 4789, &"long".repeat(350));
        quoted.truncate(64);
        let kind = Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu });
        let message =
            [&Icmpv4Header::with_checksum(kind, &quoted).to_bytes()[..], &quoted].concat();
        let socket =
            from.enter(|| Ok(Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?));
        socket.unwrap().send_to(&message, &SocketAddr::new(to.parse().unwrap(), 0).into()).unwrap();
    };
    report_too_big(router, GATEWAY, 600);
    eventually("the kernel to have the tenant's report", || {
        machine.sh("nstat --ignore --noupdate IcmpInDestUnreachs").contains("IcmpInDestUnreachs")
    });
    report_too_big(&peer, &machine.rloc, 1200);
    border.process().wait_for_log("the underlay carries at most", PATIENCE).unwrap();
    assert!(border.log().contains("at most 1200 bytes") && !border.log().contains("at most 600"));
}

#[test]
fn senders_beyond_the_link_neither_reach_the_kernel_nor_crowd_the_router_out() {
    let Scene { machine, router, .. } = &Scene::start();
    let (link, mut kernel) = (Tap::open(router, "link0"), Tap::open(machine, "tap0"));
    let (to, from) =
        (config::GATEWAY_MAC.parse().unwrap(), router.mac("link0").unwrap().parse().unwrap());
    let ping = |number: u16| {
        let ([high, low], mut packet) = (number.to_be_bytes(), Vec::new());
        let request =
            PacketBuilder::ipv4([10, 22, high, low], [172, 31, 0, 1], 64).icmpv4_echo_request(1, 1);
        request.write(&mut packet, b"from afar").unwrap();
        packets::ip_frame(to, from, &packet)
    };
    // Each round fits the ring, and a few outrun what the port may be answered.
    let pings: Vec<_> = (1..=1000).map(ping).collect();
    for round in 0..10 {
        let text = format!("from the router, round {round}");
        pings.iter().for_each(|ping| link.send(ping));
        link.send(&packets::ip_frame(to, from, &packets::udp(ROUTER, GATEWAY, 9, &text)));
        kernel.next(text);
    }
    assert_eq!(kernel.count("from afar"), 0);
}
