//! Routed multicast: waits, if need be, for the list of the peers that want a group.

use std::net::IpAddr;

use xtr_wire::ip::IpHeader;
use xtr_wire::membership::is_routed_group;

use super::Destination;
use crate::pipeline::slow_path::{PacketContext, SlowPath};
use crate::pipeline::{HoldTime, Punt};
use crate::tables::{NextHopGroup, TableId};

pub fn is_routed(path: &SlowPath<'_>, vrf: TableId, destination: IpAddr) -> bool {
    is_routed_group(destination) && path.view.topology.routes_multicast(vrf)
}

pub fn look_up<'a>(
    path: &mut SlowPath<'a>,
    context: &PacketContext<'_>,
    ip: &impl IpHeader,
) -> Destination<'a> {
    let (vrf, flows) = (context.table, path.view.flows());
    if context.is_from_tunnel() && path.view.topology.vrf(vrf).is_none_or(|vrf| !vrf.config.rtr) {
        return Destination::Multicast;
    }
    let (source, group): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
    let route = flows.and_then(|flows| flows.longest_match(vrf, source, group)).map(|(_, it)| it);
    if route.is_some_and(|route| route.is_watched()) {
        path.punt(Punt::FlowUsed { vrf, source, destination: group });
    }
    match route.and_then(|route| path.view.next_hops(route)) {
        None if ip.ttl() > 1 && path.view.can_resolve(vrf) => {
            path.punt(Punt::GroupMiss { vrf, source, group })
        }
        Some(NextHopGroup::Resolving) => {}
        _ => return Destination::Multicast,
    }
    // Local receivers must not wait long for what may never come.
    let is_wanted_here = flows.is_some_and(|it| it.receivers(vrf, source, group).next().is_some());
    let time = if is_wanted_here { HoldTime::Short } else { HoldTime::Long };
    path.hold((vrf, source, group), time).map_or(Destination::Multicast, Destination::Hold)
}
