//! Lanes for tunnel packets that a border hands to an outside router, or an RTR to its next hop.

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header};

use super::frame::finish_checksums;
use super::from_tunnel::{Opened, open_as};
use super::send::{self, Inner};
use super::{Choice, Context, Deferred, Frame, each, require};
use crate::pipeline::route::{Routable, is_routable};
use crate::pipeline::{Packet, encap, transit};
use crate::tables::{Flows, Local, Lookup};

/// After the numbers of the lanes to local hosts.
const FIRST_NUMBER: u32 = 16;

/// `None` unless the packet is for no local host, in a VRF that passes such packets on.
pub(super) fn choose<Outer: IpHeader, const VXLAN: bool>(
    context: &Context<'_>,
    frame: &Frame<'_>,
    opened: &Opened,
) -> Option<Choice> {
    fn of<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(
        context: &Context<'_>,
        frame: &Frame<'_>,
        opened: &Opened,
    ) -> Option<Choice> {
        let entry = frame.get::<Ip>(opened.at).destination().entry(&context.view, opened.table);
        let number = u32::from(Outer::IS_V6) << 2 | u32::from(VXLAN) << 1 | u32::from(Ip::IS_V6);
        (entry.local == Local::NONE).then_some((lane::<Outer, VXLAN, Ip>, FIRST_NUMBER + number))
    }
    context.view.topology.vrf(opened.table).filter(|vrf| vrf.is_border || vrf.config.rtr)?;
    match opened.carried {
        ether_type::IPV4 => of::<Outer, VXLAN, Ipv4Header>(context, frame, opened),
        ether_type::IPV6 => of::<Outer, VXLAN, Ipv6Header>(context, frame, opened),
        _ => None,
    }
}

#[inline(never)]
fn lane<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
    _: &mut Deferred,
) -> usize {
    let (view, open) =
        (&{ context.view }, |frame: &Frame<'_>| open_as::<Outer, VXLAN, Ip>(context, frame));
    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| open(frame).map(|opened| (opened.at, opened.end)));
    }
    let hint = send::hint::<Ip, false>(view, |frame| {
        open(frame).map(|opened| (opened.table, 0, opened.at))
    });
    let has_flows = view.flows().is_some_and(Flows::has_unicast);
    each(packets, &[0, 64, 128], hint, |frame, _| {
        let Opened { header, table, at, end, .. } = open(&frame)?;
        let (vrf, ip) = (view.topology.vrf(table)?, frame.get::<Ip>(at));
        let inner =
            Inner { ethernet_at: 0, at, len: frame.plain_len::<Ip>(at, end)?, tag: header.tag };
        let (outer, destination) =
            (frame.get::<Outer>(EthernetHeader::LEN), ip.destination().into());
        let (from, outer) = (outer.source().into(), Some((outer.ttl(), outer.traffic_class())));
        require(
            is_routable(destination) && ip.destination().entry(view, table).local == Local::NONE,
        )?;
        if let Some(routers) = transit::exit(view, vrf, destination) {
            require(!view.topology.groups.has_prefixes())?;
            let (protocol, ports) = frame.transport::<Ip>(at);
            let (_, host) =
                transit::router(view, table, routers, encap::ip_flow_hash_of(ip, protocol, ports))?;
            send::to_host::<Ip, false>(context, frame, inner, outer, host)?;
            context.counters.decapsulated(table).add(1);
            return Some(());
        }
        require(
            vrf.config.rtr && vrf.config.service.is_empty() && !has_flows && !header.tag.applied,
        )?;
        let target = view.unwatched_target(view.longest_match(table, destination).route)?;
        require(target.takes_from(from) && !target.leads_to(from))?;
        send::to_tunnel::<Ip, false>(context, frame, inner, outer, target)
    })
}
