//! Borders, paths and multicast.

mod bgp;
mod failover;
mod handoff;
mod kernel_interface;
mod multicast;
mod nexthops;
mod paths;
mod sites;

use std::net::UdpSocket;

use xtr_lab::Namespace;

use crate::support::{Edge, Fabric, Family, Host, Shell, config, receive};

/// A Linux router with host 10 of subnet 22 behind it, which also has an Internet address.
struct Outside {
    router: Namespace,
    host: Host,
}

/// Outside every site of the Map-Server.
const INTERNET: &str = "203.0.113.10";

impl Outside {
    fn new(fabric: &Fabric) -> Self {
        let router = fabric.lab.namespace("outside").unwrap();
        router.enable_forwarding().unwrap();
        let host = fabric.host(&router, "lan", 22, 10);
        for family in Family::BOTH {
            router.add_address("lan", &family.on_lan(&host.gateway(family))).unwrap();
        }
        host.add_address("lo", &format!("{INTERNET}/32")).unwrap();
        router.add_route(INTERNET, &host.v4).unwrap();
        Self { router, host }
    }

    /// Cables handoff link N to `port` of `node`.
    fn cable(&self, node: &Namespace, port: &str, link: u8) {
        cable(&self.router, node, port, link);
    }
}

/// On handoff link N the node is host 1 and the router host 2 of 172.31.N.0/30 and 2001:db8:31N::/64.
fn link_address(family: Family, link: u8, number: u8) -> String {
    family.pick(format!("172.31.{link}.{number}"), format!("2001:db8:31{link}::{number}"))
}

fn cable(router: &Namespace, node: &Namespace, port: &str, link: u8) {
    let name = format!("link{link}");
    xtr_lab::veth(router.end(&name), node.end(port)).unwrap();
    router.add_address(&name, &format!("{}/30", link_address(Family::V4, link, 2))).unwrap();
    router.add_address(&name, &format!("{}/64", link_address(Family::V6, link, 2))).unwrap();
}

/// Gives `router` routes to both halves of a subnet, by way of the node on this link.
fn route_back(router: &Namespace, subnet: u8, link: u8) {
    for (family, prefix) in Family::BOTH.into_iter().zip(prefixes(subnet)) {
        router.add_route(&prefix, &link_address(family, link, 1)).unwrap();
    }
}

fn prefixes(subnet: u8) -> [String; 2] {
    [format!("10.{subnet}.0.0/24"), format!("2001:db8:{subnet}::/64")]
}

/// The segment and port of a handoff link. It ends inside the `[[port]]`.
fn handoff(vrf: &str, port: &str, link: u8) -> String {
    let [v4, v6] = Family::BOTH.map(|family| link_address(family, link, 1));
    format!(
        "[[segment]]\nname = 'link{link}'\nvrf = '{vrf}'\ngateways = ['{v4}/30', '{v6}/64']\n\
         handoff = true\n[[port]]\ninterface = '{port}'\nsegment = 'link{link}'\n"
    )
}

/// Routes to these prefixes by way of the router on a link.
fn routes(vrf: &str, link: u8, prefixes: &[impl AsRef<str>]) -> String {
    let route = |prefix: &str| {
        let via = link_address(if prefix.contains(':') { Family::V6 } else { Family::V4 }, link, 2);
        format!("[[route]]\nvrf = '{vrf}'\nprefix = '{prefix}'\nvia = '{via}'\n")
    };
    prefixes.iter().map(|prefix| route(prefix.as_ref())).collect()
}

/// The VRF `red` with more keys, and subnet N on `eth1`.
fn site(subnet: u8, vrf_keys: &str) -> String {
    format!(
        "{}{vrf_keys}\n{}{}",
        config::vrf("vxlan-gbp"),
        config::routed(subnet),
        config::port("eth1", subnet)
    )
}

/// Changes a part of a running node's file.
#[track_caller]
fn reload(edge: &Edge, from: &str, to: &str) {
    let text = std::fs::read_to_string(edge.config_path()).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    std::fs::write(edge.config_path(), text.replace(from, to)).unwrap();
    edge.xtr("reload").unwrap();
}

#[track_caller]
fn assert_receives(socket: &UdpSocket, text: &str) {
    assert_eq!(String::from_utf8_lossy(&receive(socket).0), text);
}

/// Whether one ping is answered soon.
fn answers(from: &Namespace, address: &str) -> bool {
    from.attempt(&format!("ping -n -c 1 -W 0.3 {address}")).contains(" 1 received")
}
