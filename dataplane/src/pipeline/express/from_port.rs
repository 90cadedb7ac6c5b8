//! Lanes for frames from a tenant interface.

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type};
use xtr_wire::ip::{Ipv4Header, Ipv6Header};
use xtr_wire::tunnel::GroupTag;

use super::frame::finish_checksums;
use super::send::{self, Inner};
use super::{Choice, Context, Deferred, Frame, each, require};
use crate::pipeline::route::{Routable, is_routable};
use crate::pipeline::{BATCH, Packet};
use crate::tables::{Entry, Flows, Local, Lookup, Port, PortId, Route, TableId};

const SWITCHED: u8 = 0;
const ROUTED: u8 = 1;
/// Routed, from a router on a handoff segment.
const OUTSIDE: u8 = 2;

pub(super) fn choose(context: &Context<'_>, frame: &Frame<'_>) -> Option<Choice> {
    fn of<Ip: Routable, const TAGGED: bool>(kind: u8) -> Choice {
        let number = u32::from(Ip::IS_V6) << 3 | u32::from(TAGGED) << 2 | u32::from(kind);
        match kind {
            ROUTED => (lane::<Ip, TAGGED, false, false>, number),
            OUTSIDE => (lane::<Ip, TAGGED, false, true>, number),
            _ => (lane::<Ip, TAGGED, true, false>, number),
        }
    }
    fn by_version<const TAGGED: bool>(context: &Context<'_>, frame: &Frame<'_>) -> Option<Choice> {
        let (port, groups) = (port_of::<TAGGED>(context, frame)?, &context.view.topology.groups);
        let kind = match frame.get::<EthernetHeader>(0).destination == port.own_mac {
            true if port.is_handoff => OUTSIDE,
            true => ROUTED,
            false => SWITCHED,
        };
        match carried::<TAGGED>(frame) {
            // With group rules, the tags of these depend on more than a lane looks up.
            _ if kind == SWITCHED && groups.has_prefixes() => None,
            _ if kind == OUTSIDE && !groups.is_empty() => None,
            _ if kind != SWITCHED && context.view.flows().is_some_and(Flows::has_unicast) => None,
            ether_type::IPV4 => Some(of::<Ipv4Header, TAGGED>(kind)),
            ether_type::IPV6 => Some(of::<Ipv6Header, TAGGED>(kind)),
            _ => None,
        }
    }
    by_version::<true>(context, frame).or_else(|| by_version::<false>(context, frame))
}

const fn ip_offset(is_tagged: bool) -> usize {
    EthernetHeader::LEN + if is_tagged { VlanTag::LEN } else { 0 }
}

#[inline(always)]
fn carried<const TAGGED: bool>(frame: &Frame<'_>) -> u16 {
    if TAGGED {
        frame.get::<VlanTag>(EthernetHeader::LEN).ether_type.get()
    } else {
        frame.get::<EthernetHeader>(0).ether_type.get()
    }
}

#[inline(always)]
fn port_of<'a, const TAGGED: bool>(context: &Context<'a>, frame: &Frame<'_>) -> Option<&'a Port> {
    let id = if TAGGED {
        let vlan = frame.get::<VlanTag>(EthernetHeader::LEN).vlan();
        context
            .interface
            .tagged
            .get(usize::from(vlan))
            .filter(|_| frame.get::<EthernetHeader>(0).ether_type == ether_type::VLAN)?
    } else {
        &context.interface.untagged
    };
    context.view.topology.ports.get((*id)?.index())
}

/// What a lane needs of a port, as plain numbers that stay in registers.
#[derive(Clone, Copy)]
struct Sender {
    id: PortId,
    own_mac: u64,
    table: TableId,
    vrf: Option<TableId>,
}

impl Sender {
    #[inline(always)]
    fn on<const BRIDGED: bool>(port: &Port) -> Option<Self> {
        let table = if BRIDGED { port.segment } else { port.vrf? };
        Some(Self { id: port.id, own_mac: port.own_mac.to_bits(), table, vrf: port.vrf })
    }
}

#[inline(never)]
fn lane<Ip: Routable, const TAGGED: bool, const BRIDGED: bool, const HANDOFF: bool>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
    deferred: &mut Deferred,
) -> usize {
    let (view, at) = (&{ context.view }, ip_offset(TAGGED));
    // An untagged lane has one port, which the compiler cannot know to be the same each time.
    let first_port =
        Frame::of(&mut packets[0]).and_then(|frame| port_of::<TAGGED>(context, &frame));
    let Some(first_port) = first_port.and_then(Sender::on::<BRIDGED>) else { return 0 };
    let port_of = move |frame: &Frame<'_>| {
        if TAGGED {
            Sender::on::<BRIDGED>(port_of::<TAGGED>(context, frame)?)
        } else {
            Some(first_port)
        }
    };
    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| {
            (carried::<TAGGED>(frame) == Ip::ETHER_TYPE
                && self::port_of::<TAGGED>(context, frame).is_some())
            .then(|| (ip_offset(TAGGED), frame.len()))
        });
    }
    let hint = send::hint::<Ip, BRIDGED>(
        view,
        #[inline(always)]
        |frame| Some((port_of(frame)?.table, 0, at)),
    );

    let mut waiting = 0;
    let lines: &[isize] = if Ip::IS_V6 { &[-64, 0, 64] } else { &[-64, 0] };
    let sent = each(
        packets,
        lines,
        hint,
        #[inline(always)]
        |frame, followers| {
            let (ethernet, ip, port) =
                (frame.get::<EthernetHeader>(0), frame.get::<Ip>(at), port_of(&frame)?);
            require(carried::<TAGGED>(&frame) == Ip::ETHER_TYPE)?;
            require((ethernet.destination.to_bits() == port.own_mac) != BRIDGED)?;
            let ip_len = frame.plain_len::<Ip>(at, frame.len())?;
            let sender = |entry: Entry| view.settled_host(entry.local, port.id, ethernet.source);
            let table = port.table;
            let (group, Entry { local, route }) = if BRIDGED {
                require(!ethernet.destination.is_group())?;
                require(port.vrf.is_none_or(|vrf| sender(ip.source().entry(view, vrf)).is_some()))?;
                // A segment that does not switch has no stations, so its frames end here.
                (
                    sender(ethernet.source.entry(view, table))?.sgt(),
                    ethernet.destination.entry(view, table),
                )
            } else if HANDOFF {
                let port = view.topology.port(port.id);
                require(port.is_handoff && is_routable(ip.source().into()))?;
                require(ethernet.source.is_station() && ethernet.source != port.own_mac)?;
                (port.sgt, ip.destination().entry(view, table))
            } else {
                (sender(ip.source().entry(view, table))?.sgt(), ip.destination().entry(view, table))
            };
            let tag = GroupTag { group: group.0, applied: false };
            let inner = Inner {
                ethernet_at: 0,
                at,
                len: if BRIDGED { frame.len() - at } else { ip_len },
                tag,
            };
            if local != Local::NONE {
                std::hint::cold_path();
                let host = view.host(local).filter(|host| !(BRIDGED && host.port() == port.id))?;
                return send::to_host::<Ip, BRIDGED>(context, frame, inner, None, host);
            }
            if BRIDGED || route != Route::NONE {
                return send::to_tunnel::<Ip, BRIDGED>(
                    context,
                    frame,
                    inner,
                    None,
                    view.unwatched_target(route)?,
                );
            }
            require(is_routable(ip.destination().into()))?;
            deferred.walks[waiting % BATCH].start(view.walk_key(table, ip.destination().into()));
            deferred.packets[waiting % BATCH] = (followers as u16, tag.group, ip_len as u16);
            waiting += 1;
            None
        },
    );
    sent + if waiting > 0 {
        by_prefix::<Ip, TAGGED>(context, packets, deferred, waiting)
    } else {
        0
    }
}

#[inline(never)]
fn by_prefix<Ip: Routable, const TAGGED: bool>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
    deferred: &mut Deferred,
    count: usize,
) -> usize {
    let (view, mut sent) = (context.view, 0);
    view.descend(&mut deferred.walks, count);
    for (walk, &(followers, group, len)) in deferred.walks[..count].iter().zip(&deferred.packets) {
        let inner = Inner {
            ethernet_at: 0,
            at: ip_offset(TAGGED),
            len: len.into(),
            tag: GroupTag { group, applied: false },
        };
        if let Some(frame) = packets.iter_mut().nth_back(followers.into()).and_then(Frame::of)
            && let Some(target) = view.unwatched_target(view.finish(walk))
            && send::to_tunnel::<Ip, false>(context, frame, inner, None, target).is_some()
        {
            sent += 1;
        }
    }
    sent
}
