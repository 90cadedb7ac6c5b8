//! Stage 4: chooses between routing and bridging, and looks the destination up.

mod bridged;
mod multicast;
mod routed;
mod transit;

use std::net::IpAddr;

use xtr_model::{MacAddr, Sgt};
use xtr_wire::ethernet::ether_type;
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{is_link_scoped, is_routable, protocol};

pub use self::routed::seek_host;
use super::context::Via;
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::observe::Decision;
use crate::pipeline::{DropReason, Packet, Routable, Verdict};
use crate::tables::{Cause, Host, Needs, Port, Tunnel, Way};

/// Where a packet is to go.
pub enum Destination<'a> {
    /// A local host or station, or an outside router.
    /// If it `is_regrouped`, another node's word that policy has been applied does not count.
    Host { port: &'a Port, mac: MacAddr, group: Sgt, is_regrouped: bool },
    /// With a `carrier`, the tunnel's packets go through that one.
    Tunnel { tunnel: &'a Tunnel, carrier: Option<&'a Tunnel>, flow_hash: u32 },
    /// Each other port of the segment, and each peer on its list.
    Flood,
    /// Each port and peer that wants the routed group.
    Multicast,
    /// One of this node's own addresses.
    Gateway,
    /// It is a tunnel packet whose carrier ends here.
    Decapsulate,
    /// It is dropped, and its sender is told why.
    Unreachable(IcmpError, DropReason),
    /// It is not known yet.
    Hold(Verdict),
}

pub fn find_destination<'a, Ip: Routable>(
    path: &mut SlowPath<'a>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'a>,
) -> Result<Destination<'a>> {
    match context.ip::<Ip>(packet) {
        None => path.blame(Cause::NotIp),
        Some((ip, _)) if ip.plain_len().is_none() => path.blame(Cause::Headers),
        Some((ip, _)) if Ip::IS_V6 && ip.next_protocol() == protocol::ICMPV6 => {
            path.blame(Cause::Headers)
        }
        Some(_) => {}
    }
    match (context.via, path.view.topology.segment(context.table)) {
        (Via::Port(port), _) => from_port::<Ip>(path, packet, context, port),
        (_, Some(segment)) => bridged::look_up::<Ip>(path, packet, context, segment),
        _ if !matches!(context.ether_type, ether_type::IPV4 | ether_type::IPV6) => {
            Err(DropReason::Unsupported)
        }
        _ => {
            *context = context.routed_in(context.table)?;
            routed::look_up::<Ip>(path, packet, context)
        }
    }
}

/// A frame for the gateway's MAC is routed, and any other is bridged.
fn from_port<'a, Ip: Routable>(
    path: &mut SlowPath<'a>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'a>,
    port: &Port,
) -> Result<Destination<'a>> {
    let (segment, ethernet) = (path.view.topology.segment_of(port), context.ethernet()?);
    let is_for_gateway = ethernet.destination == port.own_mac;
    if let (Some((ip, _)), Some(vrf)) = (context.ip::<Ip>(packet), port.vrf) {
        let (source, destination): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
        let is_admitted =
            if port.is_handoff { is_routable(source) } else { segment.admits(source) };
        if is_for_gateway && Ip::IS_V6 && is_link_scoped(source) && is_routable(destination) {
            *context = context.routed_in(vrf)?;
            return Ok(Destination::Unreachable(IcmpError::BeyondScope, DropReason::SpoofedSource));
        } else if is_for_gateway && !is_admitted {
            return Err(DropReason::SpoofedSource);
        }
        let is_unbridged = !is_for_gateway && !segment.switches;
        if is_unbridged
            && ethernet.destination.is_group()
            && is_admitted
            && multicast::is_routed(path, vrf, destination)
            && (segment.is_on_link(source)
                || transit::is_router_for(path, vrf, source, ethernet.source))
        {
            *context = context.routed_in(vrf)?;
            return Ok(multicast::look_up(path, context, &ip));
        }
        // A host that has moved here still has its old neighbours' own MACs in its cache.
        let is_astray = is_unbridged
            && !ethernet.destination.is_group()
            && segment.admits(source)
            && segment.admits(destination);
        if is_astray {
            path.blame(Cause::Moved);
        }
        if is_for_gateway || is_astray {
            *context = context.routed_in(vrf)?;
            return match routed::look_up::<Ip>(path, packet, context)? {
                Destination::Host { port: to, .. } if is_astray && to.id == port.id => {
                    Err(DropReason::SamePort)
                }
                destination => Ok(destination),
            };
        }
    }
    match (is_for_gateway, segment.switches) {
        (true, _) => Err(DropReason::Unsupported),
        (false, true) => bridged::look_up::<Ip>(path, packet, context, segment),
        (false, false) => Err(DropReason::NotForGateway),
    }
}

/// `address` is the one that the host is entered under; a station has none. Its group is worked out
/// here and not read from its entry, which may be from before a reload.
fn to_host<'a>(
    path: &mut SlowPath<'a>,
    host: &Host,
    address: Option<IpAddr>,
    by_rule: Option<Sgt>,
) -> Result<Destination<'a>> {
    let (port, mac) = (path.port(host.port())?, host.mac());
    let (group, is_regrouped) =
        by_rule.map_or_else(|| path.view.group_of(port, mac, address), |it| (it, false));
    path.note(Decision::Host { port: port.id, mac, sgt: group });
    Ok(Destination::Host { port, mac, group, is_regrouped })
}

/// A packet that has waited in vain for its host is refused (RFC 1812 section 5.2.7.1).
fn held<'a>(hold: Result<Verdict>) -> Destination<'a> {
    hold.map_or_else(
        |reason| Destination::Unreachable(IcmpError::HostUnreachable, reason),
        Destination::Hold,
    )
}

/// Names the need of its port or instance, if any, for which the fast path left this packet.
fn blame_needs<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
    way: Way,
) {
    let of_port = context.port().map_or(Needs::NONE, |port| port.needs);
    let needs = (of_port | path.view.topology.needs(context.table)).without(way.serves());
    if let (false, Some((ip, _))) = (needs.is_empty(), context.ip::<Ip>(packet)) {
        let mac = context.ethernet.map_or(MacAddr::ZERO, |ethernet| ethernet.source);
        let addresses = [ip.source().into(), ip.destination().into()];
        let unmet = path.view.unmet_need((context.table, way), needs, mac, addresses);
        unmet.into_iter().for_each(|need| path.blame(need));
    }
}
