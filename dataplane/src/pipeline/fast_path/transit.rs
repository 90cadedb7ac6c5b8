//! The variants for tunnel packets that a border hands to an outside router, or an RTR to its next hop.

use std::net::IpAddr;

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, is_routable};

use super::burst::{Bursts, send_each};
use super::frame::finish_checksums;
use super::from_tunnel::{FromTunnel, Opened, locate, open_as, tenant_packet};
use super::send::{self, Inner};
use super::{Context, Frame, Variant, prefetch, require};
use crate::pipeline::Packet;
use crate::pipeline::Routable;
use crate::tables::{Entry, Local, Lookup, TableId, Way};

/// After the numbers of the variants for local hosts.
const FIRST_NUMBER: u32 = 16;

/// `None` unless the packet is for no local host, in a VRF that passes such packets on.
pub(super) fn choose<Outer: IpHeader, const VXLAN: bool>(
    context: &Context<'_>,
    frame: &Frame<'_>,
    table: TableId,
    opened: &Opened,
) -> Option<Variant> {
    fn of<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(
        context: &Context<'_>,
        frame: &Frame<'_>,
        table: TableId,
        opened: &Opened,
    ) -> Option<Variant> {
        let entry = frame.get::<Ip>(opened.at).destination().entry(&context.view, table);
        let number = u32::from(Outer::IS_V6) << 2 | u32::from(VXLAN) << 1 | u32::from(Ip::IS_V6);
        (entry.local == Local::NONE).then_some((run::<Outer, VXLAN, Ip>, FIRST_NUMBER + number))
    }
    context.view.topology.vrf(table).filter(|vrf| vrf.is_border || vrf.config.rtr)?;
    match opened.carried {
        ether_type::IPV4 => of::<Outer, VXLAN, Ipv4Header>(context, frame, table, opened),
        ether_type::IPV6 => of::<Outer, VXLAN, Ipv6Header>(context, frame, table, opened),
        _ => None,
    }
}

#[inline(never)]
fn run<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
) -> usize {
    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| tenant_packet::<Outer, VXLAN, Ip>(context, frame));
    }
    let locate = locate::<Outer, VXLAN>;
    Bursts::<_, FromTunnel<Outer>>::run(&context.view, packets, |bursts| {
        let burst = prefetch::take_and_scan::<Ip, false, _>(
            context,
            bursts,
            locate,
            |context, frame, _, found| {
                let entry =
                    |table, at| frame.get::<Ip>(at).destination().entry(&context.view, table);
                *found = locate(context, frame).map(|(table, _, at)| (table, entry(table, at)));
            },
        );
        send_each(burst, &|frame, &found| pass_on::<Outer, VXLAN, Ip>(context, frame, found?))
    })
}

#[inline(always)]
fn pass_on<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
    (table, entry): (TableId, Entry),
) -> Option<()> {
    let view = &context.view;
    let Opened { header, at, end, .. } = open_as::<Outer, VXLAN, Ip>(context, frame)?;
    let (vrf, ip) = (view.topology.vrf(table)?, frame.get::<Ip>(at));
    let inner = Inner {
        ethernet_at: 0,
        at,
        len: frame.plain_len::<Ip>(at, end)?,
        tag: header.tag,
        to: None,
    };
    let (outer, destination): (_, IpAddr) =
        (frame.get::<Outer>(EthernetHeader::LEN), ip.destination().into());
    // A carrier's path may end here.
    require(!vrf.is_carrier || destination != outer.destination().into())?;
    let (from, outer) = (outer.source().into(), Some((outer.ttl(), outer.traffic_class())));
    require(is_routable(destination) && entry.local == Local::NONE)?;
    let needs = view.topology.needs(table);
    if let Some(routers) = view.exit(vrf, destination) {
        context.serve::<Ip>((table, Way::TunnelToOutsideRouter), needs, frame, at)?;
        let (_, host) = view.router(table, routers, frame.flow_hash::<Ip>(at))?;
        send::to_host::<Ip, false, false>(context, frame, inner, outer, host)?;
        context.counters.decapsulated(table).add(1);
        return Some(());
    }
    require(vrf.config.rtr && vrf.config.service.is_empty())?;
    context.serve::<Ip>((table, Way::TunnelToTunnel), needs, frame, at)?;
    let next_hops = view.unwatched_next_hops(view.or_prefix(entry.route, table, destination)?)?;
    require(next_hops.takes_from(from) && !next_hops.leads_to(from))?;
    send::to_next_hops::<Ip, false>(context, frame, inner, outer, next_hops)?;
    context.counters.encapsulated(table).add(1);
    Some(())
}
