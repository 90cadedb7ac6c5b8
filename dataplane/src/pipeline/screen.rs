//! Options that must look at every packet. They run ahead of the express lanes, which therefore need
//! not know of them, and when they are off they cost one test for each batch.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use xtr_model::Rloc;
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::parse_udp_datagram;
use xtr_wire::tunnel::{Payload, TunnelHeader};

use super::ingress::finish_checksum;
use super::{DropReason, Packet, Pass, decap, sizes};
use crate::tables::{InterfaceId, Topology};

#[inline(always)]
pub(super) fn is_needed(topology: &Topology) -> bool {
    topology.underlay.mss_clamp || !topology.underlay.allow.is_empty()
}

/// The peers that may send tunnel packets, as sorted ranges that do not overlap.
pub(super) struct AllowList(Box<[RangeInclusive<Rloc>]>);

impl AllowList {
    pub fn new(topology: &Topology) -> Self {
        let mut prefixes = IpNet::aggregate(&topology.underlay.allow);
        prefixes.sort_by_key(IpNet::network);
        Self(prefixes.iter().map(|prefix| prefix.network()..=prefix.broadcast()).collect())
    }

    fn admits(&self, peer: Rloc) -> bool {
        let at = self.0.partition_point(|range| *range.end() < peer);
        self.0.get(at).is_some_and(|range| range.contains(&peer))
    }
}

impl Pass<'_> {
    #[inline(never)]
    pub(super) fn screen(
        &mut self,
        packets: &mut [Packet<'_>],
        interface: InterfaceId,
        allowed: &AllowList,
    ) {
        let topology = self.view.topology;
        let mss_clamp = topology.underlay.mss_clamp;
        if !topology.interface(interface).is_underlay {
            // How much fits is known only once the way out is.
            for packet in packets.iter_mut().take_while(|_| mss_clamp) {
                let frame = packet.bytes();
                if innermost(frame).is_some_and(|(kind, at)| sizes::is_syn(kind, &frame[at..])) {
                    packet.state.verdict = self.decide(packet);
                }
            }
            return;
        }
        for packet in packets {
            if !allowed.0.is_empty() {
                match decap::endpoints(packet) {
                    Ok((peer, _)) if allowed.admits(peer) => {}
                    Ok(_) => packet.state.verdict = DropReason::NotAllowed.into(),
                    Err(verdict) => packet.state.verdict = verdict,
                }
            }
            if mss_clamp {
                clamp_arrival(topology, packet, interface);
            }
        }
    }
}

/// Clamps a SYN from the fabric to what the headers that it came in would leave on the way back.
fn clamp_arrival(
    topology: &Topology,
    packet: &mut Packet<'_>,
    interface: InterfaceId,
) -> Option<()> {
    let outer = packet.bytes().get(EthernetHeader::LEN..)?;
    let (_, to, payload) = parse_udp_datagram(outer)?;
    let family = decap::family(topology.underlay.udp_ports, to.port());
    let (header, inner) = TunnelHeader::parse(family, payload).ok()?;
    let (carried, at) = match header.payload {
        Payload::Ethernet => innermost(inner)?,
        Payload::Ipv4 => (ether_type::IPV4, 0),
        Payload::Ipv6 => (ether_type::IPV6, 0),
    };
    let inner = Some(&inner[at..]).filter(|inner| sizes::is_syn(carried, inner))?;
    let (overhead, len) = (inner.as_ptr().addr() - outer.as_ptr().addr(), inner.len());
    let syn = &mut packet.bytes_mut()[EthernetHeader::LEN + overhead..][..len];
    finish_checksum(topology.interface(interface), carried, syn);
    sizes::clamp_mss(carried, syn, topology.mtu(interface).saturating_sub(overhead));
    Some(())
}
