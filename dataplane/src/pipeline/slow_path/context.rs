//! What the stages have found out about the packet in hand.

use std::ops::Range;

use xtr_model::Rloc;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, decapsulated_class};
use xtr_wire::tunnel::GroupTag;

use super::Result;
use crate::pipeline::{DropReason, Packet};
use crate::tables::{InterfaceId, Port, PortId, TableId};

/// How the packet came.
#[derive(Clone, Copy)]
pub enum Via<'a> {
    Port(&'a Port),
    Tunnel(OuterHeaders),
    /// This node made it.
    Own,
}

#[derive(Clone, Copy)]
pub struct OuterHeaders {
    pub interface: InterfaceId,
    pub source: Rloc,
    pub destination: Rloc,
    pub ttl: u8,
    pub class: u8,
    pub udp_port: u16,
    pub dont_learn: bool,
}

#[derive(Clone)]
pub struct PacketContext<'a> {
    pub via: Via<'a>,
    /// The sender's group, and whether policy has been applied.
    pub tag: GroupTag,
    /// Where it is looked up: a segment, or a VRF from when it is known to be routed.
    pub table: TableId,
    /// What is forwarded, as bytes of the buffer: the frame, or once it is routed the IP packet.
    pub span: Range<usize>,
    /// That of the tenant's frame, if it has one.
    pub ethernet: Option<EthernetHeader>,
    /// What the frame or the tunnel carries.
    pub ether_type: u16,
    /// The IP packet that it carries, if that is sound.
    pub ip_span: Option<Range<usize>>,
}

impl<'a> PacketContext<'a> {
    pub fn port(&self) -> Option<&'a Port> {
        if let Via::Port(port) = self.via { Some(port) } else { None }
    }

    pub fn port_id(&self) -> Option<PortId> {
        self.port().map(|port| port.id)
    }

    pub fn outer(&self) -> Option<OuterHeaders> {
        if let Via::Tunnel(outer) = self.via { Some(outer) } else { None }
    }

    pub fn is_from_tunnel(&self) -> bool {
        matches!(self.via, Via::Tunnel(_))
    }

    pub fn ethernet(&self) -> Result<EthernetHeader> {
        self.ethernet.ok_or(DropReason::Unsupported)
    }

    /// The IP header, and the whole packet that it starts.
    pub fn ip<'p, Ip: IpHeader>(&self, packet: &'p Packet<'_>) -> Option<(Ip, &'p [u8])> {
        let bytes = &packet.buffer[self.ip_span.clone()?];
        Some((*Ip::split(bytes)?.0, bytes))
    }

    /// The same packet as a VRF routes it.
    pub fn routed_in(&self, vrf: TableId) -> Result<Self> {
        let span = self.ip_span.clone().ok_or(DropReason::Malformed)?;
        Ok(Self { table: vrf, span, ..self.clone() })
    }

    /// The same for what follows `len` bytes of headers, which must be there.
    pub fn after(&self, len: usize) -> Self {
        Self { span: self.span.start + len..self.span.end, ..self.clone() }
    }

    /// The TTL and traffic class that the next router hop should see.
    pub fn next_ttl_and_class(&self, ip: &impl IpHeader) -> Result<(u8, u8)> {
        Ok(match self.via {
            Via::Tunnel(OuterHeaders { ttl, class, .. }) => (
                ip.ttl().min(ttl).saturating_sub(1),
                decapsulated_class(class, ip.traffic_class()).ok_or(DropReason::Congestion)?,
            ),
            Via::Own => (ip.ttl(), ip.traffic_class()),
            Via::Port(_) => (ip.ttl().saturating_sub(1), ip.traffic_class()),
        })
    }

    pub fn bytes<'p>(&self, packet: &'p Packet<'_>) -> &'p [u8] {
        &packet.buffer[self.span.clone()]
    }

    pub fn bytes_mut<'p>(&self, packet: &'p mut Packet<'_>) -> &'p mut [u8] {
        &mut packet.buffer[self.span.clone()]
    }

    /// Cuts the packet down to what is forwarded.
    pub fn strip(&self, packet: &mut Packet<'_>) {
        packet.set_span(self.span.start, self.span.len());
    }
}
