//! Bridged frames: to a local station, into a tunnel, or flooded.

use xtr_model::{MacAddr, NegativeAction};

use super::{Destination, blame_needs, routed, to_host};
use crate::pipeline::encap::Outer;
use crate::pipeline::observe::Decision;
use crate::pipeline::slow_path::s3_local::NeighborMessage;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, HoldTime, Packet, Punt, Routable};
use crate::tables::{Address, Lookup, NextHopGroup, Segment, TableId, Way};

pub fn look_up<'a, Ip: Routable>(
    path: &mut SlowPath<'a>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
    segment: &Segment,
) -> Result<Destination<'a>> {
    let (table, mac) = (segment.id, context.ethernet()?.destination);
    if mac.is_group() {
        return Ok(flood(path, packet, context));
    }
    let (address, found) = (Address::Mac(mac), mac.entry(&path.view, table));
    path.note(Decision::Lookup { table, address, tag: context.tag, found });
    if let Some(station) = path.view.host(found.local) {
        let destination = to_host(path, station, None, None)?;
        if context.port_id() == Some(station.port()) {
            return Err(DropReason::SamePort);
        }
        blame_needs::<Ip>(path, packet, context, Way::Bridged);
        return Ok(destination);
    }
    if let Some(outer) = context.outer()
        && !routed::follows_moved_host(path, (table, address), found, outer.source)?
    {
        return Ok(flood(path, packet, context));
    }
    if found.route.is_watched() {
        path.punt(Punt::Used { table, address });
    }
    let flow_hash = Outer::of_frame(context.bytes(packet), context.tag).flow_hash;
    let next_hops = path.view.next_hops(found.route);
    if let Some(tunnel) = next_hops.and_then(|next_hops| next_hops.pick(flow_hash)) {
        blame_needs::<Ip>(path, packet, context, Way::Bridged);
        return Ok(Destination::Tunnel { tunnel, carrier: None, flow_hash });
    }
    Ok(unknown_unicast(path, table, mac, next_hops)?
        .unwrap_or_else(|| flood(path, packet, context)))
}

/// `None` where the frame is to be flooded.
fn unknown_unicast<'a>(
    path: &mut SlowPath<'a>,
    table: TableId,
    mac: MacAddr,
    next_hops: Option<&NextHopGroup>,
) -> Result<Option<Destination<'a>>> {
    let miss = Punt::Miss { table, address: Address::Mac(mac), source: None };
    let hold = match next_hops {
        None if path.view.can_resolve(table) => {
            path.punt(miss);
            path.hold((table, mac), HoldTime::Short)
        }
        None => None,
        Some(NextHopGroup::Negative(
            NegativeAction::NativeForward | NegativeAction::SendMapRequest,
        )) => {
            path.punt(miss);
            None
        }
        Some(NextHopGroup::Negative(_)) => return Err(DropReason::NegativeMapping),
        Some(NextHopGroup::Resolving) => {
            Some(path.hold((table, mac), HoldTime::Long).ok_or(DropReason::NextHopUnresolved)?)
        }
        Some(_) => return Err(DropReason::NoLocator),
    };
    Ok(hold.map(Destination::Hold))
}

/// Also checks a binding that a frame from the fabric contradicts.
fn flood<'a>(
    path: &mut SlowPath<'a>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
) -> Destination<'a> {
    if context.is_from_tunnel()
        && let Some(NeighborMessage { claim, mac, .. }) =
            NeighborMessage::parse(context.bytes(packet))
    {
        let (table, entry) = (context.table, path.view.entry(context.table, claim));
        if path.view.host(entry.local).is_some_and(|host| host.mac() != mac) {
            path.punt(Punt::Recheck { segment: table, address: claim });
        } else if let Some(&NextHopGroup::Binding { mac: cached, .. }) =
            path.view.next_hops(entry.route)
            && cached != mac
        {
            path.punt(Punt::Miss { table, address: claim.into(), source: None });
        }
    }
    Destination::Flood
}
