//! Where a tenant's packet came from, and where it lies in its buffer.

use std::ops::Range;

use xtr_wire::ip::{IpHeader, decapsulated_class};
use xtr_wire::tunnel::GroupTag;

use super::{DropReason, Packet, Step};
use crate::tables::{PortId, TableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Port(PortId),
    /// From a port, but sent to some other MAC than the gateway's.
    PortAstray(PortId),
    /// With the outer header's TTL and traffic class.
    Tunnel {
        ttl: u8,
        class: u8,
    },
    /// This node made it.
    Own,
}

#[derive(Clone, Debug)]
pub struct Job {
    pub via: Via,
    pub tag: GroupTag,
    pub table: TableId,
    /// The IP packet (routed) or frame (bridged).
    pub span: Range<usize>,
}

impl Job {
    pub fn port(&self) -> Option<PortId> {
        match self.via {
            Via::Port(port) | Via::PortAstray(port) => Some(port),
            Via::Tunnel { .. } | Via::Own => None,
        }
    }

    pub fn is_from_tunnel(&self) -> bool {
        matches!(self.via, Via::Tunnel { .. })
    }

    /// The TTL and traffic class that the next router hop should see.
    pub fn next_ttl_and_class(&self, ip: &impl IpHeader) -> Step<(u8, u8)> {
        Ok(match self.via {
            Via::Tunnel { ttl, class } => (
                ip.ttl().min(ttl).saturating_sub(1),
                decapsulated_class(class, ip.traffic_class()).ok_or(DropReason::Congestion)?,
            ),
            Via::Own => (ip.ttl(), ip.traffic_class()),
            Via::Port(_) | Via::PortAstray(_) => (ip.ttl().saturating_sub(1), ip.traffic_class()),
        })
    }

    /// The same job for what follows a header of `len` bytes, which must be there.
    pub fn after(&self, len: usize) -> Self {
        Self { span: self.span.start + len..self.span.end, ..*self }
    }

    pub fn inner<'p>(&self, packet: &'p Packet<'_>) -> &'p [u8] {
        &packet.buffer[self.span.clone()]
    }

    pub fn inner_mut<'p>(&self, packet: &'p mut Packet<'_>) -> &'p mut [u8] {
        &mut packet.buffer[self.span.clone()]
    }

    /// Cuts the packet down to the tenant's part.
    pub fn strip(&self, packet: &mut Packet<'_>) {
        packet.set_span(self.span.start, self.span.len());
    }
}
