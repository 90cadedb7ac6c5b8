//! Stage 1: takes off the VLAN tag or the tunnel headers, and finds the port or instance that they name.

use std::ops::Range;

use xtr_model::channel::{Hint, Nonce};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::hints::Hints;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{GroupTag, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;
use zerocopy::IntoBytes;

use super::context::{OuterHeaders, Via};
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::observe::Decision;
use crate::pipeline::{DropReason, Origin, Packet, Punt, Sender, decap};
use crate::tables::{Interface, InterfaceId, PortId, TableId};

pub fn from_interface<'a>(
    path: &mut SlowPath<'a>,
    packet: &mut Packet<'_>,
    id: InterfaceId,
) -> Result<PacketContext<'a>> {
    let interface = path.view.topology.interface(id).ok_or(DropReason::InterfaceGone)?;
    if interface.is_underlay {
        return from_tunnel(path, packet, interface);
    }
    let port = match split_frame(packet.bytes())?.0.ether_type.get() {
        ether_type::VLAN => remove_tag(interface, packet)?,
        _ => interface.untagged.ok_or(DropReason::UnknownVlan)?,
    };
    from_port(path, packet, port)
}

/// For a frame that no longer has the tag that named its port.
pub fn from_port<'a>(
    path: &mut SlowPath<'a>,
    packet: &mut Packet<'_>,
    id: PortId,
) -> Result<PacketContext<'a>> {
    let (port, span) = (path.port(id)?, packet.start()..packet.end());
    path.note(Decision::Port(id));
    let (ethernet, _) = split_frame(packet.bytes())?;
    if let Some((carried, at)) = innermost(packet.bytes()) {
        let interface = &path.view.topology[port.interface];
        decap::finish_checksum(interface, carried, &mut packet.bytes_mut()[at..]);
    }
    let carried = ethernet.ether_type.get();
    Ok(PacketContext {
        via: Via::Port(port),
        tag: GroupTag::default(),
        table: port.segment,
        ether_type: carried,
        ip_span: ip_span(packet, carried, span.start + EthernetHeader::LEN..span.end),
        ethernet: Some(ethernet),
        span,
    })
}

/// For an IP packet that this node made.
pub fn from_this_node<'a>(
    path: &SlowPath<'a>,
    packet: &Packet<'_>,
    vrf: TableId,
) -> PacketContext<'a> {
    let (span, is_v4) = (packet.start()..packet.end(), Ipv4Header::parse(packet.bytes()).is_some());
    let carried = if is_v4 { ether_type::IPV4 } else { ether_type::IPV6 };
    PacketContext {
        via: Via::Own,
        // Policy is for tenants: an error message must get through even where all else is denied.
        tag: GroupTag { group: 0, applied: path.view.topology.rules.active },
        table: vrf,
        ethernet: None,
        ether_type: carried,
        ip_span: ip_span(packet, carried, span.clone()),
        span,
    }
}

fn from_tunnel<'a>(
    path: &mut SlowPath<'a>,
    packet: &mut Packet<'_>,
    interface: &Interface,
) -> Result<PacketContext<'a>> {
    let topology = path.view.topology;
    let (ports, (ethernet, rest)) = (topology.underlay.udp_ports, split_frame(packet.bytes())?);
    let (outer, payload) = match ethernet.ether_type.get() {
        ether_type::IPV4 => open_udp::<Ipv4Header>(rest, interface.id, true)?,
        _ => {
            open_udp::<Ipv6Header>(rest, interface.id, topology.underlay.ipv6_accept_zero_checksum)?
        }
    };
    path.sender = Sender::peer(outer.source);
    let (header, inner) = TunnelHeader::parse(decap::family(ports, outer.udp_port), payload)?;
    let table = topology.table_of_vni(header.vni).ok_or(DropReason::UnknownVni)?;
    path.note(Decision::Instance(table));
    if path.view.wants_hints() && outer.udp_port == ports.lisp {
        report_hints(path, (table, &outer), payload, inner);
    }

    let start = inner.as_ptr().addr() - packet.buffer.as_ptr().addr();
    let span = start..start + inner.len();
    let (ethernet, (carried, at)) = match header.payload {
        Payload::Ethernet => {
            (Some(split_frame(inner)?.0), innermost(inner).ok_or(DropReason::Malformed)?)
        }
        Payload::Ipv4 => (None, (ether_type::IPV4, 0)),
        Payload::Ipv6 => (None, (ether_type::IPV6, 0)),
    };
    decap::finish_checksum(interface, carried, &mut packet.buffer[start + at..span.end]);
    Ok(PacketContext {
        via: Via::Tunnel(OuterHeaders { dont_learn: header.dont_learn, ..outer }),
        tag: header.tag,
        table,
        ethernet,
        ether_type: carried,
        ip_span: ip_span(packet, carried, start + at..span.end),
        span,
    })
}

/// A non-zero outer checksum is not verified, as RFC 7348 and RFC 9300 allow: the inner ones stay.
fn open_udp<Ip: IpHeader>(
    bytes: &[u8],
    interface: InterfaceId,
    accept_zero_checksum: bool,
) -> Result<(OuterHeaders, &[u8])> {
    let (ip, packet) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
    let segment = ip.transport(packet).whole(packet, protocol::UDP).ok_or(DropReason::Malformed)?;
    let (udp, _) = UdpHeader::split(segment).ok_or(DropReason::Malformed)?;
    if !accept_zero_checksum && udp.checksum == [0, 0] {
        return Err(DropReason::ZeroChecksum);
    }
    let outer = OuterHeaders {
        interface,
        source: ip.source().into(),
        destination: ip.destination().into(),
        ttl: ip.ttl(),
        class: ip.traffic_class(),
        udp_port: udp.destination_port.get(),
        dont_learn: false,
    };
    Ok((outer, segment.get(UdpHeader::LEN..udp.length.get().into()).ok_or(DropReason::Malformed)?))
}

/// Passes the optional fields of a LISP header on to the owners.
#[cold]
fn report_hints(
    path: &mut SlowPath<'_>,
    (table, outer): (TableId, &OuterHeaders),
    header: &[u8],
    inner: &[u8],
) -> Option<()> {
    let hints = header.first_chunk().map(Hints::parse).filter(|it| *it != Hints::default())?;
    let (source, destination) = decap::addresses(inner)?;
    path.punt(Punt::Hint(Hint {
        iid: path.view.topology.iid(table)?,
        from: outer.source,
        source,
        destination,
        status_bits: hints.status_bits,
        nonce: hints.nonce.map(|(value, wants_echo)| Nonce { value, wants_echo }),
        versions: hints.versions,
    }));
    Some(())
}

/// Takes off a frame's VLAN tag, and returns the port that it names.
fn remove_tag(interface: &Interface, packet: &mut Packet<'_>) -> Result<PortId> {
    let (ethernet, rest) = split_frame(packet.bytes())?;
    let (&tag, payload) = VlanTag::split(rest).ok_or(DropReason::Malformed)?;
    let port = match tag.vlan() {
        0 => interface.untagged,
        vlan => interface.tagged.get(usize::from(vlan)).copied().flatten(),
    };
    let (port, len) = (port.ok_or(DropReason::UnknownVlan)?, payload.len());
    packet.set_span(packet.end() - len, len);
    packet.prepend(EthernetHeader { ether_type: tag.ether_type, ..ethernet }.as_bytes());
    packet.state.origin = Origin::Port(port);
    Ok(port)
}

fn split_frame(frame: &[u8]) -> Result<(EthernetHeader, &[u8])> {
    EthernetHeader::split(frame).map(|(&header, rest)| (header, rest)).ok_or(DropReason::Malformed)
}

/// The IP packet that `span` starts with, without any padding after it.
fn ip_span(packet: &Packet<'_>, carried: u16, span: Range<usize>) -> Option<Range<usize>> {
    let bytes = &packet.buffer[span.clone()];
    let len = match carried {
        ether_type::IPV4 => Ipv4Header::parse(bytes)?.1.len(),
        ether_type::IPV6 => Ipv6Header::parse(bytes)?.1.len(),
        _ => return None,
    };
    Some(span.start..span.start + len)
}
