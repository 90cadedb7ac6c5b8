//! The networks that many tests start from. Fields drop in order, so the fabric comes last.

use std::net::UdpSocket;

use super::config::{bridged, port, routed_site, static_to};
use super::{Datagram, Edge, Fabric, Family, Host, Machine, Shell, Tap};

/// A node with one host on `eth1`.
pub struct Site {
    pub edge: Edge,
    pub host: Host,
    pub machine: Machine,
}

impl Site {
    /// Node `number`, with host `10 * number` of `subnet`. `config` follows `[underlay]`.
    pub fn start(fabric: &Fabric, number: u8, subnet: u8, config: &str) -> Self {
        let machine = fabric.attach(number);
        let host = fabric.host(&machine, "eth1", subnet, 10 * number);
        Self { edge: machine.start(config), host, machine }
    }
}

/// Two routed sites, with subnets 1 and 2.
pub struct Pair {
    pub a: Site,
    pub b: Site,
    pub fabric: Fabric,
}

impl Pair {
    /// `config` is given the site's number.
    pub fn start(fabric: Fabric, config: impl Fn(&Fabric, u8) -> String) -> Self {
        let [a, b] = [1, 2].map(|n| Site::start(&fabric, n, n, &config(&fabric, n)));
        Self { a, b, fabric }
    }

    /// With a Map-Server that knows both hosts. Neither node has looked anything up.
    pub fn resolved(family: Family, encap: &str) -> Self {
        let fabric = Fabric::with_map_server(family);
        Self::start(fabric, |fabric, n| fabric.server() + &routed_site(encap, n)).admitted()
    }

    /// With static mappings to each other. `keys` follows `[underlay]`.
    pub fn fixed(fabric: Fabric, keys: &str) -> Self {
        Self::start(fabric, |fabric, n| Self::fixed_config(fabric, n, keys))
    }

    pub fn fixed_config(fabric: &Fabric, n: u8, keys: &str) -> String {
        format!("{keys}\n{}{}", routed_site("vxlan-gbp", n), static_to(3 - n, &fabric.rloc(3 - n)))
    }

    pub fn admitted(self) -> Self {
        for site in [&self.a, &self.b] {
            site.edge.admit(100, &site.host);
        }
        self
    }
}

/// Three sites on one bridged segment, whose Map-Server knows each host's MAC and address.
pub struct Campus {
    pub sites: [Site; 3],
    _fabric: Fabric,
}

impl Campus {
    pub fn start(segment_keys: &str) -> Self {
        let fabric = Fabric::with_map_server(Family::V4);
        let config = format!("{}{}{segment_keys}\n{}", fabric.server(), bridged(), port("eth1", 1));
        let sites = [1, 2, 3].map(|n| Site::start(&fabric, n, 1, &config));
        for Site { edge, host, .. } in &sites {
            host.announce();
            edge.wait_until_registered(8010, &host.mac.to_string());
            edge.wait_until_registered(8010, &host.v4);
        }
        for site in &sites {
            site.edge.wait_for_flood_list(sites.iter().map(|site| site.machine.rloc.as_str()));
        }
        Self { sites, _fabric: fabric }
    }
}

/// One site, and machine 2 as a peer whose tunnel packets the test makes and reads itself.
pub struct Rig {
    pub site: Site,
    /// What the node sends into the underlay.
    pub wire: Tap,
    /// What reaches the host.
    pub lan: Tap,
    pub peer: UdpSocket,
    _fabric: Fabric,
}

impl Rig {
    pub fn start(fabric: Fabric, config: &str) -> Self {
        let peer = fabric.attach(2);
        let site = Site::start(&fabric, 1, 1, config);
        let (wire, lan) = (site.machine.wire(), site.host.tap());
        Self { site, wire, lan, peer: peer.udp(&peer.rloc, 0), _fabric: fabric }
    }

    /// Subnet 2 is behind the peer. `port_keys` ends the file.
    pub fn routed(family: Family, encap: &str, port_keys: &str) -> Self {
        let config = static_to(2, &family.underlay(0, 2)) + &routed_site(encap, 1) + port_keys;
        Self::start(Fabric::new(family), &config)
    }

    /// Sends `text` from the host to host 20 of subnet 2, and returns the tunnel packet.
    #[track_caller]
    pub fn encapsulate(&mut self, inner: Family, text: &str) -> Datagram {
        let socket = self.site.host.udp(self.site.host.address(inner), 0);
        self.encapsulate_from(&socket, text)
    }

    #[track_caller]
    pub fn encapsulate_from(&mut self, socket: &UdpSocket, text: &str) -> Datagram {
        let inner = if socket.local_addr().unwrap().is_ipv4() { Family::V4 } else { Family::V6 };
        socket.send_to(text.as_bytes(), (Self::far_host(inner), 9)).unwrap();
        self.wire.next_datagram(text)
    }

    pub fn far_host(family: Family) -> &'static str {
        family.pick("10.2.0.20", "2001:db8:2::20")
    }

    /// Sends a tunnel header and its payload from the peer.
    pub fn inject(&self, udp_port: u16, bytes: &[u8]) {
        self.peer.send_to(bytes, (self.site.machine.rloc.as_str(), udp_port)).unwrap();
    }
}

/// Machine 2, with a bridge that joins a VXLAN device to host 20. `ends` says where it floods.
pub fn kernel_bridge(fabric: &Fabric, ends: &str) -> (Machine, Host) {
    let peer = fabric.attach(2);
    let host = fabric.host(&peer, "eth1", 1, 20);
    peer.sh(&format!(
        "ip link add lan up type bridge mcast_snooping 0
         ip link add tunnel mtu 1500 master lan up type vxlan id 8010 dstport 4789 {ends}
         ip link set dev eth1 master lan"
    ));
    (peer, host)
}
