//! Turns a packet into an ICMP message for its sender.

use std::net::IpAddr;
use std::ops::Range;

use xtr_wire::ethernet::{EthernetHeader, VlanTag};
use xtr_wire::icmp::{self, IcmpError, IcmpHeader};
use xtr_wire::ip::{DEFAULT_TTL, IpHeader, is_link_scoped, is_routable};
use xtr_wire::{Header, ndp};
use zerocopy::IntoBytes;

use crate::pipeline::observe::Decision;
use crate::pipeline::slow_path::context::Via;
use crate::pipeline::slow_path::{self, PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Origin, Packet, Routable, Verdict, encap};
use crate::tables::{Cause, Topology};

/// The most VLAN tags that an answer repeats from a bridged frame's payload.
pub const MAX_TAGS_LEN: usize = 2 * VlanTag::LEN;

/// Drops an IP packet. Where that is allowed, its buffer goes on as an error for its sender.
pub fn refuse<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    error: IcmpError,
) -> Result<Verdict> {
    let reason = match error {
        IcmpError::TimeExceeded => DropReason::TtlExpired,
        IcmpError::TooBig { .. } => DropReason::TooBig,
        _ => DropReason::Unsupported,
    };
    refuse_as::<Ip>(path, packet, context, error, reason)
}

/// The same, where the error does not tell what the drop is counted as.
pub fn refuse_as<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    error: IcmpError,
    reason: DropReason,
) -> Result<Verdict> {
    let topology = path.view.topology;
    let (&ip, bytes) = Ip::parse(context.bytes(packet)).ok_or(reason)?;
    let source = match error {
        IcmpError::PortUnreachable | IcmpError::ProtocolUnreachable => Some(ip.destination()),
        IcmpError::BeyondScope => {
            context.port().and_then(|it| Ip::address(ndp::link_local(it.own_mac).into()))
        }
        _ => error_source(topology, context, ip.source().into(), ip.destination().into())
            .and_then(Ip::address),
    };
    // A bridge also carries what never leaves the link.
    let is_bridged = topology.segment(context.table).is_some();
    let is_on_link = is_bridged || error == IcmpError::BeyondScope;
    let is_host = |address: IpAddr| {
        is_routable(address) || is_on_link && is_link_scoped(address) && !address.is_unspecified()
    };
    let is_due = !matches!(context.via, Via::Own)
        && is_host(ip.source().into())
        && deserves(error, &ip, bytes);
    let source = source.filter(|&source| is_due && (!is_bridged || is_host(source.into())));
    let source = source.filter(|_| path.may_report_error(context)).ok_or(reason)?;
    // The buffer goes on as a new packet, so the old one is counted here.
    path.counters.drops(reason).add(1);
    path.note(Decision::Refused(reason));
    path.observer.inspect(|observer| observer.capture(packet, reason.into()));
    path.counters.generated.add(1);
    let quoted = bytes.len().min(icmp::max_error_len::<Ip>() - Ip::LEN - IcmpHeader::LEN);
    let verdict = send_back(
        path,
        packet,
        context,
        (IcmpHeader::error::<Ip>(error), 0..quoted),
        (source, &ip),
    );
    path.blame(Cause::Dropped);
    verdict
}

/// Makes an ICMP message of `body`, a part of the IP packet, and sends it to `original`'s source.
pub fn send_back<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    (header, body): (IcmpHeader, Range<usize>),
    (source, original): (Ip::Address, &Ip),
) -> Result<Verdict> {
    let (&ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    // The tags in a bridged frame's payload, which the answer needs to find its way back.
    let (mut tags, start) = ([0; MAX_TAGS_LEN], context.span.start);
    let tags_at = packet.start() + EthernetHeader::LEN;
    let tags_len = context.port().map_or(0, |_| start - tags_at).min(tags.len());
    tags[..tags_len].copy_from_slice(&packet.buffer[start - tags_len..start]);
    packet.set_span(start + body.start, body.len());
    let len = IcmpHeader::LEN + body.len();
    let ip = Ip::new(source, original.source(), icmp::protocol_of::<Ip>(), len, DEFAULT_TTL);
    packet.prepend(header.sealed(&ip, packet.bytes()).as_bytes());
    packet.prepend(ip.as_bytes());
    let Some(port) = context.port() else {
        packet.state.origin = Origin::Vrf(context.table);
        return slow_path::forward(path, packet);
    };
    let EthernetHeader { source: destination, destination: source, .. } = ethernet;
    let is_routed = path.view.topology.vrf(context.table).is_some();
    let source = if is_routed && source.is_group() { port.own_mac } else { source };
    packet.prepend(&tags[..tags_len]);
    packet.prepend(EthernetHeader { source, destination, ..ethernet }.as_bytes());
    encap::send_frame(path.view.topology, packet, port)
}

fn error_source(
    topology: &Topology,
    context: &PacketContext<'_>,
    sender: IpAddr,
    destination: IpAddr,
) -> Option<IpAddr> {
    if topology.segment(context.table).is_some() {
        // A bridge has no address, so it speaks for the host that the packet cannot reach.
        return Some(destination);
    }
    if let Some(port) = context.port() {
        return topology.segment_of(port).gateway_towards(sender);
    }
    let segments = || topology.segments_in(context.table);
    let serving = segments().find_map(|segment| segment.gateway_for(destination));
    let any = || segments().find_map(|segment| segment.gateway_towards(destination));
    // An RTR may have no segment.
    let relay = || {
        topology
            .vrf(context.table)?
            .config
            .relay_addresses()
            .find(|it| it.is_ipv4() == sender.is_ipv4())
    };
    serving.map(|gateway| gateway.addr()).or_else(any).or_else(relay)
}

/// RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4.
fn deserves<Ip: IpHeader>(error: IcmpError, ip: &Ip, packet: &[u8]) -> bool {
    let transport = ip.transport(packet);
    let is_error = transport.protocol == icmp::protocol_of::<Ip>()
        && packet
            .get(transport.offset..)
            .and_then(IcmpHeader::split)
            .is_none_or(|(header, _)| header.is_error::<Ip>());
    transport.has_header()
        && !is_error
        && ip.is_intact(packet)
        && (ip.dont_fragment() || !matches!(error, IcmpError::TooBig { .. }))
}
