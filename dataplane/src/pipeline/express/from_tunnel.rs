//! Lanes for tunnel packets from the underlay.

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::hints::Hints;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{Family, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;

use super::frame::finish_checksums;
use super::send::{self, Inner};
use super::{Choice, Context, Deferred, Frame, each, require, transit};
use crate::pipeline::route::Routable;
use crate::pipeline::{Packet, decap};
use crate::tables::{Lookup, TableId};

/// The most that a lane follows: the tunnel header, two shims and an Ethernet header.
const MAX_HEADERS: usize = 38;

/// What a packet's outer headers say, if they are plain.
#[derive(Clone, Copy)]
pub(super) struct Opened {
    pub header: TunnelHeader,
    pub table: TableId,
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
    Some(Opened {
        header,
        table: context.view.topology.table_of_vni(header.vni)?,
        carried,
        at,
        end,
    })
}

#[inline(always)]
pub(super) fn open_as<Outer: IpHeader, const VXLAN: bool, Ip: IpHeader>(
    context: &Context<'_>,
    frame: &Frame<'_>,
) -> Option<Opened> {
    open::<Outer, VXLAN>(context, frame).filter(|opened| opened.carried == Ip::ETHER_TYPE)
}

pub(super) fn choose(context: &Context<'_>, frame: &Frame<'_>) -> Option<Choice> {
    fn of<Outer: IpHeader, const VXLAN: bool, Ip: Routable>(is_bridged: bool) -> Choice {
        let number = [Outer::IS_V6, VXLAN, Ip::IS_V6, is_bridged]
            .into_iter()
            .fold(0, |number, bit| number << 1 | u32::from(bit));
        (
            if is_bridged {
                lane::<Outer, VXLAN, Ip, true>
            } else {
                lane::<Outer, VXLAN, Ip, false>
            },
            number,
        )
    }
    fn by_payload<Outer: IpHeader, const VXLAN: bool>(
        context: &Context<'_>,
        frame: &Frame<'_>,
    ) -> Option<Choice> {
        let (topology, opened) = (context.view.topology, open::<Outer, VXLAN>(context, frame)?);
        let is_bridged = topology.segment(opened.table).is_some();
        match opened.carried {
            _ if is_bridged && topology.groups.has_prefixes() => None,

            _ if let Some(choice) = transit::choose::<Outer, VXLAN>(context, frame, &opened) => {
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
fn lane<Outer: IpHeader, const VXLAN: bool, Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
    _: &mut Deferred,
) -> usize {
    let view = &{ context.view };

    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| {
            open_as::<Outer, VXLAN, Ip>(context, frame).map(|opened| (opened.at, opened.end))
        });
    }
    let hint = send::hint::<Ip, BRIDGED>(
        view,
        #[inline(always)]
        |frame| {
            open_as::<Outer, VXLAN, Ip>(context, frame)
                .map(|opened| (opened.table, opened.at - EthernetHeader::LEN, opened.at))
        },
    );

    let lines: &[isize] = if Outer::IS_V6 { &[0, 64, 128] } else { &[0, 64] };
    each(
        packets,
        lines,
        hint,
        #[inline(always)]
        |frame, _| {
            let Opened { header, table, at, end, .. } =
                open_as::<Outer, VXLAN, Ip>(context, &frame)?;
            let (outer, ip_len) =
                (frame.get::<Outer>(EthernetHeader::LEN), frame.plain_len::<Ip>(at, end)?);
            let ethernet_at = at - EthernetHeader::LEN;
            let entry = match view.topology.segment(table) {
                Some(segment) if BRIDGED && header.payload == Payload::Ethernet => {
                    let ethernet = frame.get::<EthernetHeader>(ethernet_at);
                    let may_teach = segment.learns() && !header.dont_learn;
                    if !ethernet.source.is_station()
                        || may_teach
                            && !decap::is_learned(
                                view,
                                table,
                                ethernet.source,
                                outer.source().into(),
                            )
                    {
                        return None;
                    }
                    ethernet.destination.entry(view, table)
                }
                None if !BRIDGED => frame.get::<Ip>(at).destination().entry(view, table),
                _ => return None,
            };
            let inner = Inner {
                ethernet_at,
                at,
                len: if BRIDGED { end - at } else { ip_len },
                tag: header.tag,
            };
            let outer = (outer.ttl(), outer.traffic_class());
            send::to_host::<Ip, BRIDGED>(
                context,
                frame,
                inner,
                Some(outer),
                view.host(entry.local)?,
            )?;
            context.counters.decapsulated(table).add(1);
            Some(())
        },
    )
}
