//! The frames that the node sends to its hosts unasked.

use std::net::{IpAddr, Ipv4Addr};

use xtr_model::MacAddr;
use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::IpHeader;
use xtr_wire::ndp::{self, NeighborPacket};
use xtr_wire::tunnel::GroupTag;
use zerocopy::IntoBytes;

use crate::pipeline::{Flood, Origin};
use crate::tables::{InterfaceId, Port, PortId, Segment, Topology};

/// Its bytes, and where it enters the pipeline.
pub type Frame = (Origin, Vec<u8>);

pub fn ethernet(destination: MacAddr, source: MacAddr, carried: u16, payload: &[u8]) -> Vec<u8> {
    [EthernetHeader::new(destination, source, carried).as_bytes(), payload].concat()
}

pub fn to_segment(segment: &Segment, to_fabric: bool) -> Origin {
    Origin::Flood(Flood { segment: segment.id, from: None, to_fabric, tag: GroupTag::default() })
}

/// An ARP request or neighbour solicitation, broadcast unless the host's MAC is known.
pub fn request(segment: &Segment, target: IpAddr, known: Option<MacAddr>) -> Vec<u8> {
    let own_mac = segment.own_mac;
    match (target, segment.gateway_for(target).map(|gateway| gateway.addr())) {
        (IpAddr::V4(target), gateway) => {
            // With no address of our own, ask as a host does before it has one.
            let sender = if let Some(IpAddr::V4(gateway)) = gateway {
                gateway
            } else {
                Ipv4Addr::UNSPECIFIED
            };
            let arp = Arp::request(own_mac, sender, target);
            ethernet(known.unwrap_or(MacAddr::BROADCAST), own_mac, ether_type::ARP, arp.as_bytes())
        }
        (IpAddr::V6(target), _) => {
            let packet = NeighborPacket::solicitation(ndp::link_local(own_mac), own_mac, target);
            let destination = known.unwrap_or(MacAddr::of_group(packet.ip.destination().into()));
            ethernet(destination, own_mac, ether_type::IPV6, packet.as_bytes())
        }
    }
}

/// Looks for a silent host. On a bridged segment the request crosses the fabric too: the host
/// answers to the anycast gateway, and so makes itself known to its own node.
pub fn search(segment: &Segment, address: IpAddr) -> Frame {
    (to_segment(segment, segment.is_mapped), request(segment, address, None))
}

/// Asks a quiet host whether it is still there.
pub fn probe(segment: &Segment, port: PortId, mac: MacAddr, address: IpAddr) -> Frame {
    (Origin::ToPort(port), request(segment, address, Some(mac)))
}

/// Tells a segment's hosts that a neighbour who has left is now reached through the gateway.
pub fn redirect(segment: &Segment, address: IpAddr) -> Frame {
    (to_segment(segment, false), claim(segment, segment.own_mac, address, false))
}

/// Tells a host that has asked whether an address is free that it is not.
pub fn defence(segment: &Segment, port: PortId, asker: MacAddr, address: IpAddr) -> Frame {
    let IpAddr::V4(address) = address else {
        return (Origin::ToPort(port), claim(segment, segment.own_mac, address, false));
    };
    let reply = Arp::request(asker, Ipv4Addr::UNSPECIFIED, address).reply(segment.own_mac);
    (Origin::ToPort(port), ethernet(asker, segment.own_mac, ether_type::ARP, reply.as_bytes()))
}

/// Teaches the switch behind a bond by which member the gateways are reached now.
pub fn after_failover(topology: &Topology, interface: InterfaceId) -> Vec<Frame> {
    let of_port = |port: &Port| {
        let gateway = topology.segment_of(port).gateways().first()?.addr();
        Some((
            Origin::ToPort(port.id),
            match gateway {
                IpAddr::V4(_) => claim(topology.segment_of(port), port.own_mac, gateway, true),
                // An advertisement would have to say whether we are a router.
                IpAddr::V6(_) => request(topology.segment_of(port), gateway, None),
            },
        ))
    };
    topology.ports.iter().filter(|port| port.interface == interface).filter_map(of_port).collect()
}

/// A gratuitous ARP, or its like for IPv6. Its frame is from us, so that no switch learns `mac` here.
pub fn claim(segment: &Segment, mac: MacAddr, address: IpAddr, is_router: bool) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => ethernet(
            MacAddr::BROADCAST,
            segment.own_mac,
            ether_type::ARP,
            Arp::request(mac, address, address).as_bytes(),
        ),
        IpAddr::V6(address) => {
            let packet = NeighborPacket::advertisement(address, mac, is_router, None);
            to_group(segment.own_mac, (ndp::ALL_NODES.into(), packet.as_bytes()))
        }
    }
}

pub fn to_group(source: MacAddr, (group, packet): (IpAddr, impl AsRef<[u8]>)) -> Vec<u8> {
    let carried = if group.is_ipv6() { ether_type::IPV6 } else { ether_type::IPV4 };
    ethernet(MacAddr::of_group(group), source, carried, packet.as_ref())
}
