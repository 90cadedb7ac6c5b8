//! ARP and neighbour discovery from a peer that takes a routed VXLAN instance for a LAN, as a Linux
//! VXLAN device does. Any MAC will do as the answer, since routing ignores it.

use std::net::IpAddr;

use xtr_model::config::{Encap, Instance};
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::tunnel::GroupTag;
use zerocopy::IntoBytes;

use super::NeighborMessage;
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::slow_path::context::OuterHeaders;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Packet, Verdict};
use crate::tables::{Cause, Local, NextHop, Route, TableId, Tunnel, View};

/// Answers back the way that the request came, so that the peer needs no mapping.
pub fn answer(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    outer: OuterHeaders,
    request: &NeighborMessage,
) -> Result<Verdict> {
    let topology = path.view.topology;
    let (&ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    let is_ours = (request.question())
        .is_some_and(|it| !request.is_about(it) && leads_here(&path.view, context.table, it));
    let instance = (topology.instance(context.table))
        .filter(|_| is_ours && !outer.destination.is_multicast())
        .ok_or(DropReason::NotLocal)?;
    path.charge_answer(context)?;
    let hop = NextHop {
        interface: outer.interface,
        own_mac: ethernet.destination,
        neighbor_mac: ethernet.source,
        source: outer.destination,
        mtu: u16::MAX,
        weight: 1,
    };
    let instance = Instance { encap: Encap::Vxlan, ..instance };
    let tunnel = Tunnel::new(&topology.underlay, instance, outer.source, &hop, None);
    let (to, carried) = request.write_reply(packet, hop.own_mac, true)?;
    packet.prepend(EthernetHeader::new(to, hop.own_mac, carried).as_bytes());
    path.counters.answered.add(1);
    path.blame(Cause::Local);
    let outer = Outer::of_frame(packet.bytes(), GroupTag::default());
    Ok(encap::encapsulate(packet, &tunnel.ok_or(DropReason::Malformed)?, outer))
}

/// Whether `address` is here, or in a subnet of ours and not known to be elsewhere.
fn leads_here(view: &View<'_>, vrf: TableId, address: IpAddr) -> bool {
    let entry = view.entry(vrf, address);
    !matches!(entry.local, Local::NONE | Local::AWAY)
        || entry.route == Route::NONE
            && view.topology.segments_in(vrf).any(|segment| segment.admits(address))
}
