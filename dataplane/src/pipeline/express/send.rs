//! The end of every lane: policy, then the rewrite for a local host or a tunnel.

use xtr_model::Sgt;
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{DEFAULT_TTL, decapsulated_class};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::{Context, Frame, require};
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::route::Routable;
use crate::tables::{Host, RemoteGroup, Target};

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

/// The last check, since it counts a hit. A denial is left for the general path to count.
#[inline(always)]
fn permit<const PLAIN: bool>(
    context: &Context<'_>,
    (from, to): (Sgt, Sgt),
    (protocol, ports): (u8, u32),
) -> Option<()> {
    // No rule with ports matches a protocol without them, whatever stands in for the port.
    let rule = match context.first_rules.permitting(from, to, protocol, ports as u16) {
        Some(rule) => rule,
        None if PLAIN => return None,
        None => context.view.topology.rules.permitting(from, to, protocol, ports as u16)?,
    };
    context.counters.rule_hits(rule).add(1);
    Some(())
}

/// `outer` is the TTL and traffic class of the tunnel that it came from, if any.
#[inline(always)]
pub fn to_host<Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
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
                std::hint::cold_path();
                class = decapsulated_class(outer_class, class)?;
            }
        }
        _ => {}
    }
    require(BRIDGED || ttl > 1)?;
    require(inner.len <= topology.mtu(host.interface()))?;

    if !inner.tag.applied && context.has_policy {
        permit::<false>(
            context,
            (Sgt(inner.tag.group), host.sgt()),
            frame.transport::<Ip>(inner.at),
        )?;
    }
    let addresses = if !BRIDGED {
        let ip = frame.get_mut::<Ip>(inner.at);
        if class == ip.traffic_class() {
            ip.lower_ttl(ip.ttl() - (ttl - 1));
        } else {
            std::hint::cold_path();
            ip.rewrite(ttl - 1, class);
        }
        host.addresses()
    } else {
        *frame.get(inner.ethernet_at)
    };
    let overhead =
        encap::write_frame_header(frame.head(inner.at), addresses, host.vlan(), Ip::ETHER_TYPE);
    frame.send(inner.at, inner.len, overhead, host.interface());
    Some(())
}

/// `outer` is as for [`to_host`], and only for routed packets. With `PLAIN` it takes only what needs
/// no call, so that its loop keeps all in registers: one VXLAN tunnel over IPv4, and the first rules.
#[inline(always)]
pub fn to_tunnel<Ip: Routable, const BRIDGED: bool, const PLAIN: bool>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
    inner: Inner,
    outer: Option<(u8, u8)>,
    target: &Target,
) -> Option<()> {
    let ip = frame.get::<Ip>(inner.at);
    let tunnel = match target {
        Target::Tunnel(tunnel) => tunnel,
        _ if PLAIN => return None,
        _ => target.pick(frame.flow_hash::<Ip>(inner.at))?,
    };
    let template = tunnel.vxlan.as_ref();
    require(!PLAIN || template.is_some())?;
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
    if template.is_some() {
        require(EthernetHeader::LEN + inner.len <= tunnel.room.into())?;
    } else {
        require(len <= encap::room(tunnel, payload, tag))?;
        require(!tunnel.has_checksum || Frame::shows(at, len))?;
    }
    match tunnel.remote_group {
        RemoteGroup::All(to) => {
            permit::<PLAIN>(context, (Sgt(tag.group), to), frame.transport::<Ip>(inner.at))?
        }
        RemoteGroup::Mixed => return None,
        RemoteGroup::Unknown => {}
    }
    let flow_hash = frame.flow_hash::<Ip>(inner.at);
    if BRIDGED {
        // Any VLAN tag named the port, and stays behind.
        let addresses = *frame.get(inner.ethernet_at);
        encap::write_frame_header(frame.head(inner.at), addresses, None, Ip::ETHER_TYPE);
    } else if let Some((ttl, class)) = carried_in {
        frame.get_mut::<Ip>(inner.at).rewrite(ttl - 1, class);
    } else {
        frame.get_mut::<Ip>(inner.at).lower_ttl(1);
    }
    let ip = frame.get::<Ip>(inner.at);
    let (ttl, class) = (if BRIDGED { DEFAULT_TTL } else { ip.ttl() }, ip.traffic_class());
    let outer = Outer { payload, tag, flow_hash, ttl, class };
    let overhead = match template {
        Some(template) => encap::write_vxlan(frame.head(at), template, outer, len),
        None => encap::write_outer_headers(frame.with_head(at, len), tunnel, outer, len),
    };
    frame.send(at, len, overhead, tunnel.interface);
    context.counters.encapsulated(tunnel.table).add(1);
    Some(())
}
