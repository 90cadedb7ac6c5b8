//! Reads what a filter and a trace need from any frame, however damaged.

use std::net::IpAddr;

use ipnet::IpNet;
use xtr_model::MacAddr;
use xtr_model::config::UdpPorts;
use xtr_model::observation::PacketFilter;
use xtr_wire::Header;
use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, parse_udp_datagram, protocol};
use xtr_wire::tunnel::{Family, Payload, TunnelHeader};

use crate::pipeline::{decap, member_hash};

/// The headers outside a tunnel, or those inside it.
#[derive(Clone, Copy, Default)]
pub struct Layer {
    /// Each pair is source, then destination. ARP has addresses too.
    pub macs: Option<[MacAddr; 2]>,
    pub ether_type: u16,
    pub addresses: Option<[IpAddr; 2]>,
    pub protocol: Option<u8>,
    pub ports: Option<[u16; 2]>,
    pub ttl: Option<u8>,
}

pub struct Headers {
    pub outer: Layer,
    pub tunnel: Option<(Family, TunnelHeader, Layer)>,
    pub member_hash: u32,
}

impl Headers {
    /// Only a frame on the underlay, whose `udp_ports` are given, is opened as a tunnel.
    pub fn of(frame: &[u8], udp_ports: Option<UdpPorts>) -> Self {
        let tunnel = udp_ports.and_then(|ports| {
            let (_, to, payload) = parse_udp_datagram(frame.get(EthernetHeader::LEN..)?)?;
            let family = decap::family(ports, to.port());
            let (header, inner) = TunnelHeader::parse(family, payload).ok()?;
            let layer = match header.payload {
                Payload::Ethernet => Layer::of_frame(inner),
                Payload::Ipv4 => Layer::of_packet(ether_type::IPV4, inner),
                Payload::Ipv6 => Layer::of_packet(ether_type::IPV6, inner),
            };
            Some((family, header, layer))
        });
        Self { outer: Layer::of_frame(frame), tunnel, member_hash: member_hash(frame) }
    }

    /// The tenant's.
    pub fn inner(&self) -> Layer {
        self.tunnel.map_or(self.outer, |(.., layer)| layer)
    }

    pub fn pass(&self, filter: &PacketFilter) -> bool {
        self.outer.passes(filter) || self.inner().passes(filter)
    }
}

impl Layer {
    fn of_frame(frame: &[u8]) -> Self {
        let layer = innermost(frame).map(|(carried, at)| Self::of_packet(carried, &frame[at..]));
        let macs =
            EthernetHeader::split(frame).map(|(header, _)| [header.source, header.destination]);
        Self { macs, ..layer.unwrap_or_default() }
    }

    fn of_packet(carried: u16, bytes: &[u8]) -> Self {
        let layer = match carried {
            ether_type::IPV4 => Self::of_ip::<Ipv4Header>(bytes),
            ether_type::IPV6 => Self::of_ip::<Ipv6Header>(bytes),
            ether_type::ARP => Arp::parse(bytes).map(|arp| Self {
                addresses: Some([arp.sender().into(), arp.target().into()]),
                ..Self::default()
            }),
            _ => None,
        };
        Self { ether_type: carried, ..layer.unwrap_or_default() }
    }

    fn of_ip<Ip: IpHeader>(bytes: &[u8]) -> Option<Self> {
        let (ip, packet) = Ip::parse(bytes)?;
        let transport = ip.transport(packet);
        Some(Self {
            addresses: Some([ip.source().into(), ip.destination().into()]),
            protocol: Some(transport.protocol),
            ports: transport.ports(packet).map(|ports| [(ports >> 16) as u16, ports as u16]),
            ttl: Some(ip.ttl()),
            ..Self::default()
        })
    }

    fn passes(&self, filter: &PacketFilter) -> bool {
        let holds = |prefix: IpNet, end: usize| {
            self.addresses.is_some_and(|ends| prefix.contains(&ends[end]))
        };
        // As in policy rules, ICMP is ICMPv6 too.
        let is_protocol = |wanted| {
            self.protocol == Some(wanted)
                || (wanted, self.protocol) == (protocol::ICMP, Some(protocol::ICMPV6))
        };
        filter.host.is_none_or(|prefix| holds(prefix, 0) || holds(prefix, 1))
            && filter.from.is_none_or(|prefix| holds(prefix, 0))
            && filter.to.is_none_or(|prefix| holds(prefix, 1))
            && filter.mac.is_none_or(|mac| self.macs.is_some_and(|macs| macs.contains(&mac)))
            && filter.protocol.is_none_or(is_protocol)
            && filter.port.is_none_or(|port| self.ports.is_some_and(|ports| ports.contains(&port)))
    }
}
