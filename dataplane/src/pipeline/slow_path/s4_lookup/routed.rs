//! Routed packets: to a local host, into a tunnel, or held.

use std::net::IpAddr;

use xtr_model::{NegativeAction, Rloc};
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::is_routable;
use xtr_wire::tunnel::GroupTag;

use super::{Destination, blame_needs, held, multicast, to_host, transit};
use crate::pipeline::observe::Decision;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, HoldTime, Packet, Punt, Routable, Verdict, encap};
use crate::tables::{
    Address, Cause, Entry, Local, NextHopGroup, Port, Route, Segment, SegmentFlag, TableId, Tunnel,
    Way,
};

/// What the choice of a route depends on.
#[derive(Clone, Copy)]
pub struct Flow {
    pub vrf: TableId,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub hash: u32,
}

pub fn look_up<'a, Ip: Routable>(
    path: &mut SlowPath<'a>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Destination<'a>> {
    let (ip, bytes) = context.ip::<Ip>(packet).ok_or(DropReason::Malformed)?;
    let (topology, vrf, destination): (_, _, IpAddr) =
        (path.view.topology, context.table, ip.destination().into());
    let flow = Flow {
        vrf,
        source: ip.source().into(),
        destination,
        hash: encap::ip_flow_hash(&ip, bytes),
    };
    let found @ Entry { local, route } = path.view.longest_match(vrf, destination);
    path.note(Decision::Lookup {
        table: vrf,
        address: destination.into(),
        tag: context.tag,
        found,
    });

    let is_own_link_local = |port| topology.segment_of(port).is_gateway(destination);
    let (way, next) = if let Some(host) = path.view.host(local) {
        (Way::TunnelToHost, to_host(path, host, Some(destination), None)?)
    } else if local == Local::GATEWAY || context.port().is_some_and(is_own_link_local) {
        return Ok(Destination::Gateway);
    } else if context.is_from_tunnel() && multicast::is_routed(path, vrf, destination) {
        return Ok(multicast::look_up(path, context, &ip));
    } else if !is_routable(destination) {
        return Err(DropReason::Unroutable);
    } else {
        let next = match context.outer() {
            Some(outer) => transit::from_tunnel(path, context, flow, outer, found)?,
            None => {
                let route = by_source(path, flow, route);
                by_mapping(path, context, flow, route)?
            }
        };
        let is_outside = matches!(next, Destination::Host { .. });
        (if is_outside { Way::TunnelToOutsideRouter } else { Way::TunnelToTunnel }, next)
    };
    if matches!(next, Destination::Host { .. } | Destination::Tunnel { .. }) {
        let from_port = |port: &Port| match port.is_handoff {
            true => Way::FromOutsideRouter,
            false => Way::FromHost,
        };
        blame_needs::<Ip>(path, packet, context, context.port().map_or(way, from_port));
    }
    Ok(next)
}

/// The route of a mapping that also names the packet's source, or else `plain`.
pub fn by_source(
    path: &mut SlowPath<'_>,
    Flow { vrf, source, destination, .. }: Flow,
    plain: Route,
) -> Route {
    let topology = path.view.topology;
    let flows = path.view.flows().filter(|_| topology.needs(vrf).has(Cause::SourceMapping));
    let Some((eid, route)) = flows.and_then(|flows| flows.longest_match(vrf, source, destination))
    else {
        return plain;
    };
    // As among plain mappings, a local subnet wins over a shorter one.
    if let Some(&NextHopGroup::Connected(segment)) = path.view.next_hops(plain)
        && let Some(subnet) = topology.segment(segment).and_then(|it| it.gateway_for(destination))
        && !subnet.contains(&eid.destination)
    {
        return plain;
    }
    path.note(Decision::BySource);
    if route.is_watched() {
        path.punt(Punt::FlowUsed { vrf, source, destination });
    }
    route.unwatched()
}

/// Follows a route of the map-cache, or the lack of one.
pub fn by_mapping<'a>(
    path: &mut SlowPath<'a>,
    context: &PacketContext<'_>,
    flow: Flow,
    route: Route,
) -> Result<Destination<'a>> {
    if route.is_watched() {
        path.punt(Punt::Used { table: flow.vrf, address: flow.destination.into() });
    }
    let next_hops = path.view.next_hops(route);
    let Some(tunnel) = next_hops.and_then(|next_hops| next_hops.uncarried().pick(flow.hash)) else {
        return match transit::outside_route(path, context, flow, next_hops) {
            Some(routers) => {
                path.blame(Cause::Outside);
                transit::to_outside_router(path, flow, routers)
            }
            None => without_tunnel(path, flow, next_hops),
        };
    };
    tunnel.needs.iter().for_each(|need| path.blame(need));
    match next_hops {
        Some(&NextHopGroup::Carried(carrier, _)) => by_carrier(path, carrier, tunnel, flow.hash),
        _ => Ok(Destination::Tunnel { tunnel, carrier: None, flow_hash: flow.hash }),
    }
}

/// Looks a tunnel's far end up in the VRF that carries it. Without a mapping, it goes directly.
fn by_carrier<'a>(
    path: &mut SlowPath<'a>,
    vrf: TableId,
    tunnel: &'a Tunnel,
    flow_hash: u32,
) -> Result<Destination<'a>> {
    let (source, peer) = (tunnel.source(), tunnel.peer());
    let (address, found) = (peer.into(), path.view.longest_match(vrf, peer));
    path.blame(Cause::Carrier);
    path.note(Decision::Lookup { table: vrf, address, tag: GroupTag::default(), found });
    let route =
        by_source(path, Flow { vrf, source, destination: peer, hash: flow_hash }, found.route);
    if route.is_watched() {
        path.punt(Punt::Used { table: vrf, address });
    }
    let next_hops = path.view.next_hops(route);
    let hold = match next_hops {
        None if path.view.can_resolve(vrf) => {
            path.punt(Punt::Miss { table: vrf, address, source: Some(source) });
            path.hold((vrf, peer), HoldTime::Short)
        }
        Some(NextHopGroup::Resolving) => {
            Some(path.hold((vrf, peer), HoldTime::Long).ok_or(DropReason::NextHopUnresolved)?)
        }
        _ => None,
    };
    let carrier = next_hops.and_then(|next_hops| next_hops.pick(flow_hash));
    Ok(hold.map_or(Destination::Tunnel { tunnel, carrier, flow_hash }, Destination::Hold))
}

fn without_tunnel<'a>(
    path: &mut SlowPath<'a>,
    Flow { vrf, source, destination, .. }: Flow,
    next_hops: Option<&NextHopGroup>,
) -> Result<Destination<'a>> {
    let topology = path.view.topology;
    let miss = Punt::Miss { table: vrf, address: destination.into(), source: Some(source) };
    let hold = path.hold((vrf, destination), HoldTime::Long).map(Destination::Hold);
    match next_hops {
        None if topology.asks_owners(vrf) => {
            path.punt(miss);
            hold.ok_or(DropReason::NoMapping)
        }
        None => Ok(Destination::Unreachable(IcmpError::Unreachable, DropReason::NoMapping)),
        Some(&NextHopGroup::Connected(segment)) => {
            let segment = topology.segment(segment).filter(|segment| segment.admits(destination));
            let segment = segment.ok_or(DropReason::Unroutable)?;
            Ok(held(seek_host(path, (segment, vrf), destination, Some(source))))
        }
        Some(NextHopGroup::Negative(NegativeAction::Drop)) => {
            Ok(Destination::Unreachable(IcmpError::Unreachable, DropReason::NegativeMapping))
        }
        Some(NextHopGroup::Negative(action)) => {
            if *action == NegativeAction::SendMapRequest {
                path.punt(miss);
            }
            Err(DropReason::NegativeMapping)
        }
        Some(NextHopGroup::Resolving) => hold.ok_or(DropReason::NextHopUnresolved),
        Some(_) => Err(DropReason::NoLocator),
    }
}

/// Holds a packet for an unknown host of a local subnet, which is looked for here and elsewhere.
pub fn seek_host(
    path: &mut SlowPath<'_>,
    (segment, vrf): (&Segment, TableId),
    address: IpAddr,
    source: Option<IpAddr>,
) -> Result<Verdict> {
    let may_be_remote =
        !segment.owns_subnets() || path.view.has_flag(segment.id, SegmentFlag::Shared);
    if path.view.topology.asks_owners(vrf) && may_be_remote {
        path.punt(Punt::Miss { table: vrf, address: address.into(), source });
    }
    await_host(path, segment, address)
}

/// The same for one that can only be here.
pub fn await_host(path: &mut SlowPath<'_>, segment: &Segment, address: IpAddr) -> Result<Verdict> {
    path.punt(Punt::Probe { segment: segment.id, address });
    path.hold((segment.id, address), HoldTime::Long).ok_or(DropReason::HostUnresolved)
}

/// Whether a packet that `from` has tunnelled here, for a host that is not here, should follow it.
pub fn follows_moved_host(
    path: &mut SlowPath<'_>,
    (table, address): (TableId, Address),
    entry: Entry,
    from: Rloc,
) -> Result<bool> {
    report_stray(path, (table, address), from);
    if entry.local != Local::AWAY {
        return Ok(false);
    }
    path.blame(Cause::Moved);
    let leads_back = path.view.next_hops(entry.route).is_some_and(|it| it.leads_to(from));
    if leads_back { Err(DropReason::Loop) } else { Ok(true) }
}

/// Has the owners tell `from` that its mapping is out of date.
pub fn report_stray(path: &mut SlowPath<'_>, (table, address): (TableId, Address), from: Rloc) {
    if path.view.can_resolve(table) {
        path.punt(Punt::Stray { table, address, from });
    }
}
