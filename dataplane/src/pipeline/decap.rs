//! Reads the headers that a packet arrived in.

use std::net::IpAddr;

use xtr_model::config::UdpPorts;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, finish_offloaded_checksum};
use xtr_wire::tunnel::Family;

use super::{DropReason, Packet};
use crate::tables::{Interface, Local, Lookup, TableId, View};

/// The XDP program passes no other port than these three.
#[inline(always)]
pub fn family(ports: UdpPorts, port: u16) -> Family {
    if port == ports.vxlan {
        Family::Vxlan
    } else if port == ports.vxlan_gpe {
        Family::VxlanGpe
    } else {
        Family::Lisp
    }
}

/// Whether a frame from this station behind this peer would teach nothing.
#[inline(always)]
pub fn is_learned(view: &View<'_>, segment: TableId, mac: MacAddr, from: Rloc) -> bool {
    let entry = mac.entry(view, segment);
    let tunnel = view.unwatched_next_hops(entry.route).and_then(|next_hops| next_hops.pick(0));
    tunnel.is_some_and(|tunnel| tunnel.peer() == from)
        && matches!(entry.local, Local::NONE | Local::AWAY)
}

/// The outer source and destination of a tunnel packet that still has its outer headers.
pub fn endpoints(packet: &Packet<'_>) -> Result<(Rloc, Rloc), DropReason> {
    addresses(packet.bytes().get(EthernetHeader::LEN..).unwrap_or_default())
        .ok_or(DropReason::Malformed)
}

/// An IP packet's source and destination.
pub fn addresses(bytes: &[u8]) -> Option<(IpAddr, IpAddr)> {
    fn of<Ip: IpHeader>(bytes: &[u8]) -> Option<(IpAddr, IpAddr)> {
        Ip::parse(bytes).map(|(ip, _)| (ip.source().into(), ip.destination().into()))
    }
    of::<Ipv4Header>(bytes).or_else(|| of::<Ipv6Header>(bytes))
}

/// Finishes a checksum that a sender behind `interface` may have left for an offload.
pub fn finish_checksum(interface: &Interface, carried: u16, payload: &mut [u8]) {
    match (carried, interface.has_unfinished_checksums()) {
        (ether_type::IPV4, true) => finish_offloaded_checksum::<Ipv4Header>(payload),
        (ether_type::IPV6, true) => finish_offloaded_checksum::<Ipv6Header>(payload),
        _ => {}
    }
}
