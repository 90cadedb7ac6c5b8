//! Routed traffic that only passes through: to and from outside routers, and from tunnel to tunnel.

use std::net::IpAddr;

use xtr_model::NegativeAction::{NativeForward, NoAction};
use xtr_model::{MacAddr, Rloc};

use super::routed::{self, Flow};
use super::{Destination, held, to_host};
use crate::pipeline::observe::Decision;
use crate::pipeline::slow_path::context::OuterHeaders;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Punt};
use crate::tables::{Cause, Entry, Local, NextHopGroup, Route, SegmentFlag, TableId, Vrf};

/// For a packet from the fabric that is for no local host.
pub fn from_tunnel<'a>(
    path: &mut SlowPath<'a>,
    context: &PacketContext<'_>,
    flow: Flow,
    outer: OuterHeaders,
    found: Entry,
) -> Result<Destination<'a>> {
    let (topology, destination) = (path.view.topology, flow.destination);
    if let Some(vrf) = topology.vrf(flow.vrf).filter(|_| found.local != Local::AWAY) {
        if vrf.is_carrier && destination == outer.destination {
            return Ok(Destination::Decapsulate);
        } else if let Some(routers) = path.view.exit(vrf, destination) {
            return to_outside_router(path, flow, routers);
        } else if vrf.config.rtr {
            return reencapsulate(path, context, (vrf, flow), outer.source, found.route);
        }
    }
    if routed::follows_moved_host(path, (flow.vrf, destination.into()), found, outer.source)? {
        let route = routed::by_source(path, flow, found.route);
        return routed::by_mapping(path, context, flow, route);
    }
    let segment = topology.segments_in(flow.vrf).find(|segment| segment.admits(destination));
    let segment = segment.ok_or(DropReason::NotLocal)?;
    // The sender may hold the mapping of a whole subnet that another node has too.
    if segment.owns_subnets()
        && path.view.has_flag(segment.id, SegmentFlag::Shared)
        && !path.view.next_hops(found.route).is_some_and(|it| it.leads_to(outer.source))
    {
        path.blame(Cause::Moved);
        return routed::by_mapping(path, context, flow, found.route);
    }
    Ok(held(routed::await_host(path, segment, destination)))
}

/// An RTR's work: on to the next hop of a path, by way of its service if it has one.
fn reencapsulate<'a>(
    path: &mut SlowPath<'a>,
    context: &PacketContext<'_>,
    (vrf, flow): (&Vrf, Flow),
    from: Rloc,
    route: Route,
) -> Result<Destination<'a>> {
    let (route, eid) = (routed::by_source(path, flow, route), (vrf.id, flow.destination.into()));
    match path.view.next_hops(route).map(|it| (it, it.uncarried().pick(flow.hash))) {
        Some((next_hops, _)) if !next_hops.takes_from(from) => return Err(DropReason::PreviousHop),
        Some((_, Some(tunnel))) if tunnel.peer() == from => {
            // One of us has an old mapping.
            routed::report_stray(path, eid, from);
            path.punt(Punt::Miss { table: vrf.id, address: eid.1, source: None });
            return Err(DropReason::Loop);
        }
        Some((_, Some(_))) => {
            let is_of_family = |service: &&IpAddr| service.is_ipv6() == flow.destination.is_ipv6();
            if let Some(service) = vrf.config.service.iter().find(is_of_family) {
                path.blame(Cause::Service);
                return to_outside_router(path, flow, std::slice::from_ref(service));
            }
        }
        Some((NextHopGroup::Unreachable | NextHopGroup::Connected(_), _)) => {
            routed::report_stray(path, eid, from)
        }
        _ => {}
    }
    routed::by_mapping(path, context, flow, route)
}

/// The outside routers that take a packet for which the map-cache has no tunnel.
pub fn outside_route<'a>(
    path: &SlowPath<'a>,
    context: &PacketContext<'_>,
    flow: Flow,
    next_hops: Option<&NextHopGroup>,
) -> Option<&'a [IpAddr]> {
    let topology = path.view.topology;
    let (routers, is_default) = path.view.outside(flow.vrf, flow.destination)?;
    let applies = match next_hops {
        None => !(is_default && topology.asks_owners(flow.vrf)),
        Some(NextHopGroup::Negative(NativeForward | NoAction) | NextHopGroup::Unreachable) => true,
        Some(NextHopGroup::Negative(_)) => !is_default,
        Some(_) => false,
    };
    // What an outside router hands us never goes back to it, or the two would loop it.
    let arrival = context.port().map(|port| topology.segment_of(port));
    let goes_back = arrival.is_some_and(|segment| routers.iter().any(|&it| segment.admits(it)));
    (applies && !goes_back).then_some(routers)
}

pub fn to_outside_router<'a>(
    path: &mut SlowPath<'a>,
    Flow { vrf, destination, hash, .. }: Flow,
    routers: &[IpAddr],
) -> Result<Destination<'a>> {
    let (topology, chosen) = (path.view.topology, path.view.router(vrf, routers, hash));
    path.note(Decision::Outside(chosen.map_or(routers[0], |(router, _)| router)));
    let Some((router, host)) = chosen else {
        let segment = topology.handoff_to(vrf, routers[0]).ok_or(DropReason::Unroutable)?;
        return Ok(held(routed::await_host(path, segment, routers[0])));
    };
    let by_rule = topology.groups.find(topology.iids_of(vrf), None, Some(destination));
    to_host(path, host, Some(router), by_rule)
}

/// Whether the way to `address` leads to the router with this MAC. Multicast from any other is a
/// second border's copy, and would loop.
pub fn is_router_for(path: &SlowPath<'_>, vrf: TableId, address: IpAddr, mac: MacAddr) -> bool {
    let view = &path.view;
    let routers = view.outside(vrf, address).map_or(&[][..], |(routers, _)| routers);
    let mut hosts = routers.iter().filter_map(|&router| view.host(view.entry(vrf, router).local));
    hosts.any(|host| host.mac() == mac)
}
