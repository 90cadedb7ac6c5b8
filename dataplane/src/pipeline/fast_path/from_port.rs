//! The variants for frames from a tenant interface.

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type};
use xtr_wire::ip::{Ipv4Header, Ipv6Header, is_routable};
use xtr_wire::tunnel::GroupTag;

use super::burst::{Burst, Bursts, Reach, attempt, scan, send_each};
use super::frame::finish_checksums;
use super::lookups::{Found, Ingress, Lookups};
use super::send::{self, Inner, Known};
use super::{Context, Frame, Variant, require};
use crate::pipeline::Packet;
use crate::pipeline::Routable;
use crate::pipeline::slow_path::concerns_guards;
use crate::tables::{Address, Cause, Entry, Local, Needs, NextHopGroup, Port, Settled, View, Way};

const SWITCHED: u8 = 0;
const ROUTED: u8 = 1;
/// Routed, from a router on a handoff segment.
const OUTSIDE: u8 = 2;

/// A frame gets one of the first three tries, and then the last. Those are for tunnels over IPv4 and
/// no needs, and make no call.
const ONE_VXLAN: u8 = 0;
const ONE_LISP_OR_GPE: u8 = 1;
const SEVERAL_VXLAN: u8 = 2;
const ANY: u8 = 3;

struct FromPort;

impl Reach for FromPort {
    const LINES: &[isize] = &[-64, 0];
}

pub(super) fn choose(context: &Context<'_>, frame: &Frame<'_>) -> Option<Variant> {
    fn of<Ip: Routable, const TAGGED: bool>(kind: u8) -> Variant {
        let number = u32::from(Ip::IS_V6) << 3 | u32::from(TAGGED) << 2 | u32::from(kind);
        match kind {
            ROUTED => (run::<Ip, TAGGED, false, false>, number),
            OUTSIDE => (run::<Ip, TAGGED, false, true>, number),
            _ => (run::<Ip, TAGGED, true, false>, number),
        }
    }
    fn by_version<const TAGGED: bool>(context: &Context<'_>, frame: &Frame<'_>) -> Option<Variant> {
        let port = port_of::<TAGGED>(context, frame)?;
        let kind = match frame.get::<EthernetHeader>(0).destination == port.own_mac {
            true if port.is_handoff => OUTSIDE,
            true => ROUTED,
            false => SWITCHED,
        };
        match carried::<TAGGED>(frame) {
            ether_type::IPV4 => Some(of::<Ipv4Header, TAGGED>(kind)),
            ether_type::IPV6 => Some(of::<Ipv6Header, TAGGED>(kind)),
            _ => None,
        }
    }
    by_version::<true>(context, frame).or_else(|| by_version::<false>(context, frame))
}

const fn way(is_bridged: bool, is_handoff: bool) -> Way {
    match (is_bridged, is_handoff) {
        (true, _) => Way::Bridged,
        (false, true) => Way::FromOutsideRouter,
        (false, false) => Way::FromHost,
    }
}

/// Those of a port and its table that this variant does not serve.
#[inline(always)]
fn open_needs<const BRIDGED: bool, const HANDOFF: bool>(
    context: &Context<'_>,
    port: Ingress,
) -> Needs {
    // That is what `screen` does. An outside router's packets have no sender to take away.
    let screened = Needs::when(Cause::Guard, !HANDOFF);
    (port.needs | context.view.topology.needs(port.table))
        .without(way(BRIDGED, HANDOFF).serves() | screened)
}

/// Takes the sender away from each frame that the guards must see, which leaves it to the slow path.
#[inline(never)]
fn screen<Ip: Routable, const TAGGED: bool, const BRIDGED: bool>(
    context: &Context<'_>,
    burst: &mut Burst<'_, Found>,
) {
    let at = ip_offset(TAGGED);
    scan(burst, context, |context, frame, _, found| {
        // Where there is a VRF, the address has been checked with the sender.
        let is_spoofed = BRIDGED
            && port_of::<TAGGED>(context, frame).is_some_and(|port| {
                let source = Address::Ip(frame.get::<Ip>(at).source().into());
                port.guards_source
                    && port.vrf.is_none()
                    && context
                        .view
                        .sender((port.id, port.segment), frame.get(0), source)
                        .group()
                        .is_none()
            });
        if is_spoofed || concerns_guards::<Ip>(frame.transport::<Ip>(at)) {
            found.sender = Settled::default();
        }
    });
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
    context.view.topology.port((*id)?)
}

#[inline(never)]
fn run<Ip: Routable, const TAGGED: bool, const BRIDGED: bool, const HANDOFF: bool>(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
) -> usize {
    let (view, at) = (context.view, ip_offset(TAGGED));
    // An untagged variant has one port, which the compiler cannot know to be the same each time.
    let first_port =
        Frame::of(&mut packets[0]).and_then(|frame| port_of::<TAGGED>(context, &frame));
    let Some(first_port) = first_port.and_then(Ingress::on::<BRIDGED>) else { return 0 };
    let port_of = move |frame: &Frame<'_>| {
        if TAGGED {
            Ingress::on::<BRIDGED>(port_of::<TAGGED>(context, frame)?)
        } else {
            Some(first_port)
        }
    };
    if context.interface.has_unfinished_checksums() {
        finish_checksums::<Ip>(packets, |frame| {
            (carried::<TAGGED>(frame) == Ip::ETHER_TYPE
                && self::port_of::<TAGGED>(context, frame).is_some())
            .then(|| (at, frame.len()))
        });
    }
    let (walks, context) = (&mut *context.walks.borrow_mut(), *context);
    macro_rules! attempt {
        ($try:ident) => {
            attempt(
                #[inline(always)]
                move |frame, found| {
                    if $try == ANY && frame.is_sent() {
                        return Some(());
                    }
                    forward::<Ip, TAGGED, BRIDGED, HANDOFF, $try>(
                        &context,
                        port_of(frame)?,
                        frame,
                        found,
                    )
                },
            )
        };
    }
    let (plain, lisp_or_gpe) = (attempt!(ONE_VXLAN), attempt!(ONE_LISP_OR_GPE));
    let (spread, any) = (attempt!(SEVERAL_VXLAN), attempt!(ANY));
    let lookups = Lookups::<Ip, _, BRIDGED, HANDOFF>::new(
        view,
        #[inline(always)]
        move |frame: &Frame<'_>| Some((port_of(frame)?, ip_offset(TAGGED))),
    );
    let is_plain = TAGGED || open_needs::<BRIDGED, HANDOFF>(&context, first_port).is_empty();
    let mut first_try = (!is_plain).then_some(ANY);
    Bursts::<_, FromPort>::run(&view, packets, |bursts| {
        let burst = lookups.take(bursts, walks);
        if !HANDOFF && context.interface.is_guarded {
            screen::<Ip, TAGGED, BRIDGED>(&context, burst);
        }
        // Most batches are of one kind.
        let first = || burst.first().map_or(ANY, |(_, found)| try_for(&view, found.entry()));
        let sent = match *first_try.get_or_insert_with(first) {
            ONE_VXLAN => send_each(burst, &plain),
            ONE_LISP_OR_GPE => send_each(burst, &lisp_or_gpe),
            SEVERAL_VXLAN => send_each(burst, &spread),
            _ => 0,
        };
        if !TAGGED {
            context.counters.encapsulated(first_port.table).add(sent);
        }
        if sent == burst.len() {
            return sent;
        }
        send_each(burst, &any)
    })
}

#[inline(never)]
fn try_for(view: &View<'_>, entry: Entry) -> u8 {
    match (view.remote_rewrite(entry), view.remote_next_hops(entry)) {
        (Some(rewrite), _) if !rewrite.is_vxlan() => ONE_LISP_OR_GPE,
        (None, Some(NextHopGroup::Spread(..))) => SEVERAL_VXLAN,
        _ => ONE_VXLAN,
    }
}

#[inline(always)]
fn forward<
    Ip: Routable,
    const TAGGED: bool,
    const BRIDGED: bool,
    const HANDOFF: bool,
    const TRY: u8,
>(
    context: &Context<'_>,
    port: Ingress,
    frame: &mut Frame<'_>,
    found: &Found,
) -> Option<()> {
    let (view, at) = (&context.view, ip_offset(TAGGED));
    let rewrite = match TRY {
        ANY => None,
        SEVERAL_VXLAN => {
            let next_hops = view.remote_next_hops(found.entry())?;
            Some(next_hops.pick_near(frame.flow_hash::<Ip>(at))?.rewrite.as_ref()?)
        }
        _ => Some(view.remote_rewrite(found.entry())?),
    };
    let (ethernet, ip) = (frame.get::<EthernetHeader>(0), frame.get::<Ip>(at));
    require(carried::<TAGGED>(frame) == Ip::ETHER_TYPE)?;
    require((ethernet.destination_bits() << 16 == port.own_mac) != BRIDGED)?;
    let ip_len = frame.plain_len::<Ip>(at, frame.len())?;
    let needs =
        if TRY != ANY { Needs::NONE } else { open_needs::<BRIDGED, HANDOFF>(context, port) };
    if TRY == ANY {
        context.serve::<Ip>((port.table, way(BRIDGED, HANDOFF)), needs, frame, at)?;
    } else if TAGGED {
        require(open_needs::<BRIDGED, HANDOFF>(context, port).is_empty())?;
    }
    let group = if BRIDGED {
        require(!ethernet.destination.is_group())?;
        found.sender.group()?
    } else if HANDOFF {
        let port = view.topology.port(port.id)?;
        require(port.is_handoff && is_routable(ip.source().into()))?;
        require(ethernet.source.is_station() && ethernet.source != port.own_mac)?;
        port.sgt
    } else {
        found.sender.group()?
    };
    let mut inner = Inner {
        ethernet_at: 0,
        at,
        len: if BRIDGED { frame.len() - at } else { ip_len },
        tag: GroupTag { group: group.0, applied: false },
        to: None,
    };
    if let Some(rewrite) = rewrite {
        if TRY == ONE_LISP_OR_GPE {
            send::to_tunnel::<Ip, BRIDGED, true>(
                context,
                frame,
                inner,
                None,
                &Known::<false>::of(rewrite)?,
            )?;
        } else {
            send::to_tunnel::<Ip, BRIDGED, true>(
                context,
                frame,
                inner,
                None,
                &Known::<true>::of(rewrite)?,
            )?;
        }
        // An untagged variant has one table, and counts these once a burst.
        if TAGGED {
            context.counters.encapsulated(port.table).add(1);
        }
        return Some(());
    }
    let (mut entry, source) = (found.entry(), ip.source().into());
    if BRIDGED && needs.has(Cause::GroupByPrefix) {
        let (port, is_local) = (view.topology.port(port.id)?, entry.local != Local::NONE);
        inner.tag.group = view.group_of(port, ethernet.source, Some(source)).0.0;
        inner.to = context.destination_group::<Ip>((port.segment, is_local), frame, inner);
    } else if !BRIDGED && needs.has(Cause::SourceMapping) {
        entry = view.by_source(port.table, [source, ip.destination().into()], entry)?;
    }
    if let Some(next_hops) = view.remote_next_hops(entry) {
        send::to_next_hops::<Ip, BRIDGED>(context, frame, inner, None, next_hops)?;
        context.counters.encapsulated(port.table).add(1);
        return Some(());
    }
    let host = view.host(entry.local)?;
    require(!(BRIDGED && host.port() == port.id))?;
    send::to_host::<Ip, BRIDGED, false>(context, frame, inner, None, host)
}
