//! A bridged frame leaves as it came, but for congestion marks and a clamped MSS.

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, bridged_class};
use xtr_wire::tunnel::Payload;

use super::icmp::{MAX_TAGS_LEN, refuse};
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Flood, Origin, Oversize, Packet, Verdict, sizes};
use crate::tables::{Cause, Lookup, NextHopGroup, Port, Tunnel};

pub fn to_port(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    port: &Port,
) -> Result<Verdict> {
    unwrap_frame(path, packet, context)?;
    path.counters.decapsulated(context.table).add(context.is_from_tunnel().into());
    encap::send_frame(path.view.topology, packet, port)
}

pub fn to_tunnel(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    tunnel: &Tunnel,
) -> Result<Verdict> {
    let mut outer = Outer::of_frame(context.bytes(packet), context.tag);
    let room = encap::room(tunnel, Payload::Ethernet, context.tag);
    let Ok(oversize) = fit(path, packet, context, room) else {
        return refuse_too_big(path, packet, context, room);
    };
    if let Some(arrival) = context.outer() {
        // The outer TTL is all that can end a loop of several relays.
        outer.ttl = arrival.ttl.checked_sub(1).filter(|&ttl| ttl > 0).ok_or(DropReason::Loop)?;
    }
    unwrap_frame(path, packet, context)?;
    path.counters.encapsulated(context.table).add(1);
    Ok(encap::encapsulate(packet, tunnel, outer).fragmenting(oversize))
}

/// Readies a frame for its copies.
pub fn to_all(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Verdict> {
    let (segment, from, tag) = (context.table, context.port_id(), context.tag);
    if context.port().is_some_and(|port| !path.may_flood(port)) {
        return Err(DropReason::StormLimit);
    }
    // Without learning, all TCP is unknown unicast, and must be told how much fits.
    if from.is_some()
        && !context.ethernet()?.destination.is_group()
        && let Some(NextHopGroup::Replicate(tunnels)) =
            path.view.next_hops(MacAddr::BROADCAST.entry(&path.view, segment).route)
        && let Some(room) = tunnels.iter().map(|it| encap::room(it, Payload::Ethernet, tag)).min()
        && fit(path, packet, context, room).is_err()
    {
        match refuse_too_big(path, packet, context, room) {
            // With no answer to send, the frame still goes wherever it fits.
            Err(DropReason::TooBig | DropReason::Malformed) => {}
            answer => return answer,
        }
    }
    path.counters.decapsulated(segment).add(context.is_from_tunnel().into());
    unwrap_frame(path, packet, context)?;
    // Split horizon: what came from the fabric never goes back to it.
    packet.state.origin = Origin::Flood(Flood { segment, from, to_fabric: from.is_some(), tag });
    Ok(Verdict::Flood)
}

/// Readies a frame for a tunnel with this much room. An error if it can neither fit nor be cut.
fn fit(
    path: &SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    room: usize,
) -> Result<Option<Oversize>> {
    let frame = context.bytes_mut(packet);
    let (carried, at) = innermost(frame).ok_or(DropReason::Malformed)?;
    if path.view.topology.underlay.mss_clamp {
        sizes::clamp_mss(carried, &mut frame[at..], room.saturating_sub(at));
    }
    Oversize::of_frame(frame, room)
}

/// Tells a local sender how much fits, so that TCP adapts.
fn refuse_too_big(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    room: usize,
) -> Result<Verdict> {
    let (carried, at) = innermost(context.bytes(packet)).ok_or(DropReason::Malformed)?;
    let (of_ip, error) =
        (context.after(at), IcmpError::TooBig { mtu: room.saturating_sub(at) as u16 });
    match carried {
        _ if context.port().is_none() || at > EthernetHeader::LEN + MAX_TAGS_LEN => {
            Err(DropReason::TooBig)
        }
        ether_type::IPV4 => refuse::<Ipv4Header>(path, packet, &of_ip, error),
        ether_type::IPV6 => refuse::<Ipv6Header>(path, packet, &of_ip, error),
        _ => Err(DropReason::TooBig),
    }
}

/// Leaves just the frame, with any congestion that the underlay has marked.
fn unwrap_frame(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result {
    fn mark<Ip: IpHeader>(bytes: &mut [u8], outer: u8) -> Result {
        if let Some((ip, _)) = Ip::split_mut(bytes) {
            let class = bridged_class(outer, ip.traffic_class()).ok_or(DropReason::Congestion)?;
            ip.rewrite(ip.ttl(), class);
        }
        Ok(())
    }
    context.strip(packet);
    let Some(outer) = context.outer().filter(|it| encap::may_signal_congestion(it.class)) else {
        return Ok(());
    };
    path.blame(Cause::Headers);
    let (ethernet, payload) =
        EthernetHeader::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?;
    match ethernet.ether_type.get() {
        ether_type::IPV4 => mark::<Ipv4Header>(payload, outer.class),
        ether_type::IPV6 => mark::<Ipv6Header>(payload, outer.class),
        _ => Ok(()),
    }
}
