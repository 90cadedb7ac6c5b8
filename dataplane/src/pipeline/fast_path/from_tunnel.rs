//! The variants for tunnel packets to local hosts.

use std::marker::PhantomData;

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::hints::Hints;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{Family, HEADER_LEN, Payload, TunnelHeader, VxlanHeader};
use xtr_wire::udp::UdpHeader;

use super::burst::{Bursts, Reach, attempt, send_each};
use super::frame::finish_checksums;
use super::send::{self, Inner};
use super::{Context, Frame, Variant, prefetch, require, transit};
use crate::memory;
use crate::pipeline::Routable;
use crate::pipeline::slow_path::concerns_guards;
use crate::pipeline::{Packet, decap};
use crate::tables::{Cause, Host, Lookup, Needs, TableId, Way};

/// The most that the fast path follows: the tunnel header, two shims and an Ethernet header.
const MAX_HEADERS: usize = 38;

pub(super) struct FromTunnel<Outer>(PhantomData<Outer>);

impl<Outer: IpHeader> Reach for FromTunnel<Outer> {
    const LINES: &[isize] = if Outer::IS_V6 { &[0, 64, 128] } else { &[0, 64] };
}

/// What a packet's outer headers say, if they are plain.
#[derive(Clone, Copy)]
pub(super) struct Opened {
    pub header: TunnelHeader,
    pub carried: u16,
    /// Where the tenant's IP header starts, and where the tunnel's payload ends.
    pub at: usize,
    pub end: usize,
}

#[inline(always)]
fn open<Outer: IpHeader, const VXLAN: bool>(
    context: &Context<'_>,
    frame: &Frame<'_>,
) -> Option<Opened> {
    let underlay = &context.view.topology.underlay;
    let udp_at = EthernetHeader::LEN + Outer::LEN;
    let (udp, payload_at) = (frame.get::<UdpHeader>(udp_at), udp_at + UdpHeader::LEN);
    let (port, end) = (udp.destination_port.get(), udp_at + usize::from(udp.length.get()));
    require(frame.get::<EthernetHeader>(0).ether_type == Outer::ETHER_TYPE)?;
    require(frame.get::<Outer>(EthernetHeader::LEN).next_protocol() == protocol::UDP)?;
    require(
        EthernetHeader::LEN + frame.plain_len::<Outer>(EthernetHeader::LEN, frame.len())? == end,
    )?;
    require((port == underlay.udp_ports.vxlan) == VXLAN)?;
    require(!Outer::IS_V6 || udp.checksum != [0, 0] || underlay.ipv6_accept_zero_checksum)?;
    let family = if VXLAN { Family::Vxlan } else { decap::family(underlay.udp_ports, port) };
    require(
        family != Family::Lisp
            || !context.view.wants_hints()
            || Hints::parse(frame.get(payload_at)) == Hints::default(),
    )?;
    let (header, rest) =
        TunnelHeader::parse(family, frame.get::<[u8; MAX_HEADERS]>(payload_at)).ok()?;
    let (carried, rest) = match header.payload {
        Payload::Ethernet => {
            EthernetHeader::split(rest).map(|(ethernet, rest)| (ethernet.ether_type.get(), rest))?
        }
        Payload::Ipv4 => (ether_type::IPV4, rest),
        Payload::Ipv6 => (ether_type::IPV6, rest),
    };
    let at = payload_at + MAX_HEADERS - rest.len().min(MAX_HEADERS);
    Some(Opened { header, carried, at, end })
}

/// The table of a packet, and where its MACs and its IP header are, should its headers be plain.
#[inline(always)]
pub(super) fn locate<Outer: IpHeader, const VXLAN: bool>(
    context: &Context<'_>,
    frame: &Frame<'_>,
) -> Option<(TableId, usize, usize)> {
    let (vni, at) = if VXLAN {
        let header_at = EthernetHeader::LEN + Outer::LEN + UdpHeader::LEN;
        (VxlanHeader::vni(frame.get(header_at)), header_at + HEADER_LEN + EthernetHeader::LEN)
    } else {
        open::<Outer, VXLAN>(context, frame).map(|opened| (opened.header.vni, opened.at))?
    };
    Some((context.view.topology.table_of_vni(vni)?, at - EthernetHeader::LEN, at))
}

#[inline(always)]
pub(super) fn open_as<Outer: IpHeader, const VXLAN: bool, Ip: IpHeader>(
    context: &Context<'_>,
    frame: &Frame<'_>,
) -> Option<Opened> {
    open::<Outer, VXLAN>(context, frame).filter(|opened| opened.carried == Ip::ETHER_TYPE)
}

/// Where the tenant's IP packet starts and ends, if it is for an instance of this node.
pub(super) fn tenant_packet<Outer: IpHeader, const VXLAN: bool, Ip: IpHeader>(
    context: &Context<'_>,
    frame: &Frame<'_>,
) -> Option<(usize, usize)> {
    let Opened { header, at, end, .. } = open_as::<Outer, VXLAN, Ip>(context, frame)?;
    context.view.topology.table_of_vni(header.vni).map(|_| (at, end))
}

pub(super) fn choose(context: &Context<'_>, frame: &Frame<'_>) -> Option<Variant> {
    fn of<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(is_bridged: bool) -> Variant {
        let number = [Outer::IS_V6, VXLAN, Ip::IS_V6, is_bridged]
            .into_iter()
            .fold(0, |number, bit| number << 1 | u32::from(bit));
        (
            if is_bridged { run::<Outer, VXLAN, Ip, true> } else { run::<Outer, VXLAN, Ip, false> },
            number,
        )
    }
    fn by_payload<Outer: IpHeader, const VXLAN: bool>(
        context: &Context<'_>,
        frame: &Frame<'_>,
    ) -> Option<Variant> {
        let (topology, opened) = (context.view.topology, open::<Outer, VXLAN>(context, frame)?);
        let table = topology.table_of_vni(opened.header.vni)?;
        let is_bridged = topology.segment(table).is_some();
        match opened.carried {
            _ if let Some(choice) =
                transit::choose::<Outer, VXLAN>(context, frame, table, &opened) =>
            {
                Some(choice)
            }
            ether_type::IPV4 => Some(of::<Outer, VXLAN, Ipv4Header>(is_bridged)),
            ether_type::IPV6 => Some(of::<Outer, VXLAN, Ipv6Header>(is_bridged)),
            _ => None,
        }
    }
    let choices = [
        by_payload::<Ipv4Header, true>,
        by_payload::<Ipv4Header, false>,
        by_payload::<Ipv6Header, true>,
        by_payload::<Ipv6Header, false>,
    ];
    choices.into_iter().find_map(|choice| choice(context, frame))
}

#[inline(never)]
fn run<Outer: IpHeader, const VXLAN: bool, Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
) -> usize {
    let context = *context;
    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| tenant_packet::<Outer, VXLAN, Ip>(&context, frame));
    }
    let plain = attempt(
        #[inline(always)]
        move |frame, &found: &Option<_>| {
            deliver::<Outer, VXLAN, Ip, BRIDGED, true>(&context, frame, found?)
        },
    );
    let any = attempt(
        #[inline(always)]
        move |frame, &found: &Option<_>| {
            if frame.is_sent() {
                return Some(());
            }
            deliver::<Outer, VXLAN, Ip, BRIDGED, false>(&context, frame, found?)
        },
    );
    Bursts::<_, FromTunnel<Outer>>::run(&context.view, packets, |bursts| {
        let burst = prefetch::take_and_scan::<Ip, BRIDGED, _>(
            &context,
            bursts,
            locate::<Outer, VXLAN>,
            #[inline(always)]
            |context, frame, _, found| {
                if let Some(looked_up) = look_up::<Outer, VXLAN, Ip, BRIDGED>(context, frame) {
                    *found = Some(looked_up);
                }
            },
        );
        let sent = send_each(burst, &plain);
        if sent == burst.len() { sent } else { send_each(burst, &any) }
    })
}

#[inline(always)]
fn look_up<'a, Outer: IpHeader, const VXLAN: bool, Ip: Routable, const BRIDGED: bool>(
    context: &Context<'a>,
    frame: &Frame<'_>,
) -> Option<(TableId, &'a Host)> {
    let (view, (table, ethernet_at, at)) = (&context.view, locate::<Outer, VXLAN>(context, frame)?);
    let entry = match BRIDGED {
        true => frame.get::<EthernetHeader>(ethernet_at).destination.entry(view, table),
        false => frame.get::<Ip>(at).destination().entry(view, table),
    };
    let host = view.host(entry.local)?;
    memory::prefetch(host);
    Some((table, host))
}

/// `PLAIN` is the first try, which makes no call: no needs but the guards, and only the first rules.
#[inline(always)]
fn deliver<
    Outer: IpHeader,
    const VXLAN: bool,
    Ip: Routable,
    const BRIDGED: bool,
    const PLAIN: bool,
>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
    (table, host): (TableId, &Host),
) -> Option<()> {
    let view = &context.view;
    let Opened { header, at, end, .. } = open_as::<Outer, VXLAN, Ip>(context, frame)?;
    let (outer, ip_len) =
        (frame.get::<Outer>(EthernetHeader::LEN), frame.plain_len::<Ip>(at, end)?);
    let ethernet_at = at - EthernetHeader::LEN;
    let summary = view.topology.summary(table);
    require(summary.is_segment() == BRIDGED)?;
    let way = if BRIDGED { Way::Bridged } else { Way::TunnelToHost };
    let needs = summary.needs().without(way.serves());
    if !PLAIN {
        context.serve::<Ip>((table, way), needs, frame, at)?;
    } else if !needs.is_empty() {
        std::hint::cold_path();
        require(
            needs == Needs::of(Cause::Guard) && !concerns_guards::<Ip>(frame.transport::<Ip>(at)),
        )?;
    }
    if BRIDGED {
        let source = frame.get::<EthernetHeader>(ethernet_at).source;
        let may_teach = summary.learns() && !header.dont_learn;
        require(header.payload == Payload::Ethernet)?;
        require(source.is_station())?;
        require(!may_teach || decap::is_learned(view, table, source, outer.source().into()))?;
    }
    let len = if BRIDGED { end - at } else { ip_len };
    let mut inner = Inner { ethernet_at, at, len, tag: header.tag, to: None };
    if BRIDGED && !PLAIN && needs.has(Cause::GroupByPrefix) {
        inner.to = context.destination_group::<Ip>((table, true), frame, inner);
    }
    let outer = (outer.ttl(), outer.traffic_class());
    send::to_host::<Ip, BRIDGED, PLAIN>(context, frame, inner, Some(outer), host)?;
    context.counters.decapsulated(table).add(1);
    Some(())
}
