//! What must see every packet of a batch: `allow`, `mss-clamp`, a capture and a live trace. They run
//! ahead of the fast path, which therefore need not know of them, and cost one test a batch when off.

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::parse_udp_datagram;
use xtr_wire::tunnel::{Payload, TunnelHeader};

use super::observe::Purpose;
use super::slow_path::SlowPath;
use super::{DropReason, Packet, Verdict, decap, sizes};
use crate::tables::{Cause, Interface, Topology};

#[inline(always)]
pub(super) fn is_needed(topology: &Topology) -> bool {
    topology.underlay.mss_clamp || !topology.allowed.admits_all()
}

#[inline(never)]
pub(super) fn run(path: &mut SlowPath<'_>, packets: &mut [Packet<'_>], interface: &Interface) {
    let topology = path.view.topology;
    for packet in packets {
        if let Some(observer) = path.observer {
            observer.capture(packet, Verdict::Undecided);
        }
        if interface.is_underlay {
            filter_tunnel_packet(topology, packet, interface);
        } else if topology.underlay.mss_clamp && is_syn(packet.bytes()) {
            // How much fits is known only once the way out is.
            packet.state.verdict = path.decide(packet, Some(Cause::MssClamp));
        }
        let Some(tracer) = path.observer.filter(|it| it.purpose == Purpose::Trace) else {
            continue;
        };
        match packet.verdict() {
            // The fast path records nothing.
            Verdict::Undecided if tracer.wants(packet.bytes(), Some(interface.id)) => {
                packet.state.verdict = path.decide(packet, Some(Cause::Trace));
            }
            refused @ Verdict::Drop(DropReason::NotAllowed) => {
                tracer.begin_trace(packet).into_iter().for_each(|it| tracer.finish(it, refused));
            }
            _ => {}
        }
    }
}

fn is_syn(frame: &[u8]) -> bool {
    innermost(frame).is_some_and(|(carried, at)| sizes::is_syn(carried, &frame[at..]))
}

fn filter_tunnel_packet(topology: &Topology, packet: &mut Packet<'_>, interface: &Interface) {
    if !topology.allowed.admits_all() {
        match decap::endpoints(packet) {
            Ok((peer, _)) if topology.allowed.names(peer) => {}
            Ok(_) => packet.state.verdict = DropReason::NotAllowed.into(),
            Err(reason) => packet.state.verdict = reason.into(),
        }
    }
    if topology.underlay.mss_clamp {
        clamp_arrival(topology, packet, interface);
    }
}

/// Clamps a SYN from the fabric to what the headers that it came in would leave on the way back.
fn clamp_arrival(
    topology: &Topology,
    packet: &mut Packet<'_>,
    interface: &Interface,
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
    decap::finish_checksum(interface, carried, syn);
    sizes::clamp_mss(carried, syn, topology.mtu(interface.id).saturating_sub(overhead));
    Some(())
}
