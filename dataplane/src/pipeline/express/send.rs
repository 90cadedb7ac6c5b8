//! The end of every lane: policy, then the rewrite for a local host or a tunnel.

use xtr_model::config::PolicyAction;
use xtr_model::{MacAddr, Sgt};
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{DEFAULT_TTL, decapsulated_class};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::{Context, Frame, require};
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::route::Routable;

use crate::tables::{Field, Host, Lookup, RemoteGroup, Service, TableId, Target, View};

/// The tenant's packet within a frame.
#[derive(Clone, Copy)]
pub struct Inner {
    /// Where its MACs are, if it is bridged.
    pub ethernet_at: usize,
    /// Where its IP header starts.
    pub at: usize,
    /// From there to its end; with any padding if it is bridged.
    pub len: usize,
    pub tag: GroupTag,
}

/// Prefetches a frame's destination entry, and says whether the table is large enough to need it.
/// `locate` gives the frame's table, and where its MACs and its IP header are.
#[inline(always)]
pub fn hint<Ip: Routable, const BRIDGED: bool>(
    view: &View<'_>,
    locate: impl Fn(&Frame<'_>) -> Option<(TableId, usize, usize)>,
) -> (bool, impl Fn(&Frame<'_>)) {
    let is_large =
        if BRIDGED { MacAddr::is_table_large(view) } else { Ip::Address::is_table_large(view) };
    (
        is_large,
        #[inline(always)]
        move |frame: &Frame<'_>| match locate(frame) {
            Some((table, ethernet_at, _)) if BRIDGED => {
                frame.get::<EthernetHeader>(ethernet_at).destination.prefetch(view, table)
            }
            Some((table, _, at)) => frame.get::<Ip>(at).destination().prefetch(view, table),
            None => {}
        },
    )
}

/// The last check, since it counts a hit. A denial is left for the general path to count.
#[inline(always)]
fn permit(context: &Context<'_>, from: u16, to: Sgt, (protocol, ports): (u8, u32)) -> Option<()> {
    // No rule with ports matches a protocol without them, whatever stands in for the port.
    let service = Service { protocol: Field::Known(protocol), port: Field::Known(ports as u16) };
    let (rule, action) = context.view.topology.rules.decide(Sgt(from), to, service);
    require(action == PolicyAction::Permit)?;
    context.counters.rule_hits(rule).add(1);
    Some(())
}

/// `outer` is the TTL and traffic class of the tunnel that it came from, if any.
#[inline(always)]
pub fn to_host<Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    mut frame: Frame<'_>,
    inner: Inner,
    outer: Option<(u8, u8)>,
    host: &Host,
) -> Option<()> {
    let topology = context.view.topology;
    let ip = frame.get::<Ip>(inner.at);
    let (mut ttl, mut class) = (ip.ttl(), ip.traffic_class());
    match outer {
        Some((_, outer_class)) if BRIDGED && encap::may_signal_congestion(outer_class) => {
            return None;
        }
        Some((outer_ttl, outer_class)) if !BRIDGED => {
            ttl = ttl.min(outer_ttl);
            if outer_class != class {
                class = decapsulated_class(outer_class, class)?;
            }
        }
        _ => {}
    }
    require(BRIDGED || ttl > 1)?;
    require(inner.len <= topology.mtu(host.interface()))?;

    if topology.rules.active && !inner.tag.applied {
        permit(context, inner.tag.group, host.sgt(), frame.transport::<Ip>(inner.at))?;
    }
    let addresses = if !BRIDGED {
        frame.get_mut::<Ip>(inner.at).rewrite(ttl - 1, class);
        host.addresses()
    } else {
        *frame.get(inner.ethernet_at)
    };
    let overhead =
        encap::write_frame_header(frame.head(inner.at), addresses, host.vlan(), Ip::ETHER_TYPE);
    frame.send(inner.at, inner.len, overhead, host.interface());
    Some(())
}

/// `outer` is as for [`to_host`], and only for routed packets.
#[inline(always)]
pub fn to_tunnel<Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    mut frame: Frame<'_>,
    inner: Inner,
    outer: Option<(u8, u8)>,
    target: &Target,
) -> Option<()> {
    let (ip, transport) = (frame.get::<Ip>(inner.at), frame.transport::<Ip>(inner.at));
    let flow_hash = encap::ip_flow_hash_of(ip, transport.0, transport.1);
    let tunnel = target.pick(flow_hash)?;
    let (payload, ethernet_len) =
        if BRIDGED { (Payload::Ethernet, EthernetHeader::LEN) } else { (Ip::PAYLOAD, 0) };
    let (at, len) = (inner.at - ethernet_len, inner.len + ethernet_len);
    let tag = GroupTag { applied: tunnel.remote_group != RemoteGroup::Unknown, ..inner.tag };
    let carried_in = match outer {
        Some((ttl, class)) => {
            Some((ttl.min(ip.ttl()), decapsulated_class(class, ip.traffic_class())?))
        }
        None => None,
    };
    require(BRIDGED || carried_in.map_or(ip.ttl(), |(ttl, _)| ttl) > 1)?;
    require(encap::fits(tunnel, payload, tag, len))?;
    if tag.applied {
        let RemoteGroup::All(to) = tunnel.remote_group else { return None };
        permit(context, tag.group, to, transport)?;
    }
    if BRIDGED {
        // Any VLAN tag named the port, and stays behind.
        let addresses = *frame.get(inner.ethernet_at);
        encap::write_frame_header(frame.head(inner.at), addresses, None, Ip::ETHER_TYPE);
    } else if let Some((ttl, class)) = carried_in {
        frame.get_mut::<Ip>(inner.at).rewrite(ttl - 1, class);
    } else {
        frame.get_mut::<Ip>(inner.at).decrement_ttl();
    }
    let ip = frame.get::<Ip>(inner.at);
    let (ttl, class) = (if BRIDGED { DEFAULT_TTL } else { ip.ttl() }, ip.traffic_class());
    context.counters.encapsulated(tunnel.table).add(1);
    let overhead = match &tunnel.vxlan {
        Some(template) => encap::write_vxlan(
            frame.head(at),
            template,
            Outer { payload, tag, flow_hash, ttl, class },
            len,
        ),
        None => {
            std::hint::cold_path();
            encap::write_outer_headers(
                frame.with_head(at, len),
                tunnel,
                Outer { payload, tag, flow_hash, ttl, class },
            )
        }
    };
    frame.send(at, len, overhead, tunnel.interface);
    Some(())
}
