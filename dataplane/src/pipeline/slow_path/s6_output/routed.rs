//! A router hop: the TTL, the traffic class, the size, and new headers.

use xtr_model::MacAddr;
use xtr_wire::icmp::IcmpError;
use xtr_wire::tcp;

use super::icmp::refuse;
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::packet::Multicast;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Origin, Oversize, Packet, Routable, Verdict};
use crate::tables::{Port, Tunnel};

pub fn to_host<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    port: &Port,
    mac: MacAddr,
) -> Result<Verdict> {
    let (mtu, counters) = (path.view.topology.mtu(port.interface), path.counters);
    hop::<Ip>(path, packet, context, mtu, |packet, _| {
        counters.decapsulated(context.table).add(context.is_from_tunnel().into());
        encap::send_payload(packet, port, mac, port.own_mac, Ip::ETHER_TYPE)
    })
}

pub fn to_tunnel<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    tunnel: &Tunnel,
    flow_hash: u32,
) -> Result<Verdict> {
    let (tag, counters) = (context.tag, path.counters);
    hop::<Ip>(
        path,
        packet,
        context,
        encap::room(tunnel, Ip::PAYLOAD, tag),
        |packet, (ttl, class)| {
            counters.encapsulated(context.table).add(1);
            encap::encapsulate(
                packet,
                tunnel,
                Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
            )
        },
    )
}

/// Gives `send` the bare IP packet as the next hop should get it, with its TTL and traffic class.
/// One whose TTL has run out, or that can neither fit nor be cut, is refused instead.
pub fn hop<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    mtu: usize,
    send: impl FnOnce(&mut Packet<'_>, (u8, u8)) -> Verdict,
) -> Result<Verdict> {
    let (ip, bytes) = context.ip::<Ip>(packet).ok_or(DropReason::Malformed)?;
    let (ttl, class) = context.next_ttl_and_class(&ip)?;
    if ttl == 0 {
        return refuse::<Ip>(path, packet, context, IcmpError::TimeExceeded);
    }
    let Ok(oversize) = Oversize::of_packet(&ip, bytes.len(), mtu) else {
        return refuse::<Ip>(path, packet, context, IcmpError::TooBig { mtu: mtu as u16 });
    };
    context.strip(packet);
    Ip::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?.0.rewrite(ttl, class);
    if path.view.topology.underlay.mss_clamp {
        tcp::clamp_mss::<Ip>(packet.bytes_mut(), mtu);
    }
    Ok(send(packet, (ttl, class)).fragmenting(oversize))
}

/// Readies a multicast packet for its copies. It keeps the headers that it came in, which say who
/// sent it.
pub fn to_receivers<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Verdict> {
    let (start, (ip, _)) = (packet.start(), context.ip::<Ip>(packet).ok_or(DropReason::Malformed)?);
    let at = u8::try_from(context.span.start - start).map_err(|_| DropReason::Unsupported)?;
    let (ttl, class) = context.next_ttl_and_class(&ip)?;
    if ttl == 0 {
        return Err(DropReason::TtlExpired);
    }
    Ip::split_mut(context.bytes_mut(packet)).ok_or(DropReason::Malformed)?.0.rewrite(ttl, class);
    packet.set_span(start, context.span.end - start);
    let (vrf, from, tag) = (context.table, context.port_id(), context.tag);
    path.counters.decapsulated(vrf).add(context.is_from_tunnel().into());
    packet.state.origin = Origin::Multicast(Multicast { vrf, from, tag, at });
    Ok(Verdict::Flood)
}
