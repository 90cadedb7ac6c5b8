//! The end of every variant: policy, then the rewrite for a local host or a tunnel.

use xtr_model::Sgt;
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{DEFAULT_TTL, decapsulated_class};
use xtr_wire::tunnel::{GroupTag, Payload, SHIM_LEN};

use super::{Context, Frame, require};
use crate::pipeline::Routable;
use crate::pipeline::encap::{self, Outer};
use crate::tables::{Host, InterfaceId, NextHopGroup, Rewrite, Tunnel};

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
    /// The destination's group, where a rule for its address overrides what the tables hold.
    pub to: Option<Sgt>,
}

/// The last check, since it counts a hit. A denial is left for the slow path to count.
#[inline(always)]
fn permit<const PLAIN: bool>(
    context: &Context<'_>,
    (from, to): (Sgt, Sgt),
    (protocol, ports): (u8, u32),
) -> Option<()> {
    // No rule with ports matches a protocol without them, whatever stands in for the port.
    let rule = match context.first_rules.permitting(from, to, protocol, ports as u16) {
        Some(rule) => rule,
        None if PLAIN => {
            std::hint::cold_path();
            return None;
        }
        None => context.view.topology.rules.permitting(from, to, protocol, ports as u16)?,
    };
    context.counters.rule_hits(rule).add(1);
    Some(())
}

/// `outer` is the TTL and traffic class of the tunnel that it came from, if any. `PLAIN` is as for
/// [`to_tunnel`].
#[inline(always)]
pub fn to_host<Ip: Routable, const BRIDGED: bool, const PLAIN: bool>(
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

    if context.has_policy && (!inner.tag.applied || host.is_regrouped()) {
        permit::<PLAIN>(
            context,
            (Sgt(inner.tag.group), inner.to.unwrap_or(host.sgt())),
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

/// A tunnel, or a rewrite of one.
pub trait Exit {
    fn remote_group(&self) -> Option<Sgt>;
    fn interface(&self) -> InterfaceId;
    /// Whether it takes the `len` bytes at `at`.
    fn fits(&self, payload: Payload, tag: GroupTag, at: usize, len: usize) -> bool;
    /// Writes the headers before those bytes, and returns their length.
    fn wrap(&self, frame: &mut Frame<'_>, outer: Outer, at: usize, len: usize) -> usize;
}

/// A rewrite whose format is known at compile time: VXLAN, or else LISP or GPE.
pub struct Known<'a, const VXLAN: bool>(&'a Rewrite);

impl<'a, const VXLAN: bool> Known<'a, VXLAN> {
    /// Another format may pass for VXLAN, but then nothing fits it.
    #[inline(always)]
    pub fn of(rewrite: &'a Rewrite) -> Option<Self> {
        require(VXLAN || !rewrite.is_vxlan()).map(|()| Self(rewrite))
    }
}

impl<const VXLAN: bool> Exit for Known<'_, VXLAN> {
    #[inline(always)]
    fn remote_group(&self) -> Option<Sgt> {
        self.0.remote_group()
    }

    #[inline(always)]
    fn interface(&self) -> InterfaceId {
        self.0.interface()
    }

    #[inline(always)]
    fn fits(&self, payload: Payload, tag: GroupTag, _: usize, len: usize) -> bool {
        let between = match VXLAN {
            true if payload != Payload::Ethernet => EthernetHeader::LEN,
            false if encap::has_shim(self.0, tag) => SHIM_LEN,
            _ => 0,
        };
        len + between <= self.0.room(VXLAN)
    }

    #[inline(always)]
    fn wrap(&self, frame: &mut Frame<'_>, outer: Outer, at: usize, len: usize) -> usize {
        match VXLAN {
            true => encap::write_vxlan(frame.head(at), self.0, outer, len),
            false => encap::write_lisp_or_gpe(frame.head(at), self.0, outer, len),
        }
    }
}

impl Exit for Tunnel {
    #[inline(always)]
    fn remote_group(&self) -> Option<Sgt> {
        self.remote_group
    }

    #[inline(always)]
    fn interface(&self) -> InterfaceId {
        self.interface
    }

    #[inline(always)]
    fn fits(&self, payload: Payload, tag: GroupTag, at: usize, len: usize) -> bool {
        len <= encap::room(self, payload, tag) && (!self.has_checksum || Frame::shows(at, len))
    }

    #[inline(always)]
    fn wrap(&self, frame: &mut Frame<'_>, outer: Outer, at: usize, len: usize) -> usize {
        encap::write_outer_headers(frame.with_head(at, len), self, outer, len)
    }
}

/// `outer` is as for [`to_host`], and only for routed packets. The caller counts the packet.
#[inline(always)]
pub fn to_next_hops<Ip: Routable, const BRIDGED: bool>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
    inner: Inner,
    outer: Option<(u8, u8)>,
    next_hops: &NextHopGroup,
) -> Option<()> {
    let tunnel = match next_hops {
        NextHopGroup::Tunnel(tunnel) => tunnel,
        _ => next_hops.pick(frame.flow_hash::<Ip>(inner.at))?,
    };
    // A rewrite has its own A bit, and cannot pass on the packet's.
    match tunnel.rewrite.as_ref().filter(|_| !inner.tag.applied && inner.to.is_none()) {
        Some(rewrite) if rewrite.is_vxlan() => {
            to_tunnel::<Ip, BRIDGED, false>(context, frame, inner, outer, &Known::<true>(rewrite))
        }
        Some(rewrite) => {
            to_tunnel::<Ip, BRIDGED, false>(context, frame, inner, outer, &Known::<false>(rewrite))
        }
        None => {
            require(tunnel.needs.is_empty())?;
            to_tunnel::<Ip, BRIDGED, false>(context, frame, inner, outer, tunnel)
        }
    }
}

/// With `PLAIN` it tries only the first rules. Given a rewrite it then makes no call, so that its
/// loop keeps all in registers.
#[inline(always)]
pub fn to_tunnel<Ip: Routable, const BRIDGED: bool, const PLAIN: bool>(
    context: &Context<'_>,
    frame: &mut Frame<'_>,
    inner: Inner,
    outer: Option<(u8, u8)>,
    exit: &impl Exit,
) -> Option<()> {
    let (ip, remote_group) = (frame.get::<Ip>(inner.at), inner.to.or(exit.remote_group()));
    let (payload, ethernet_len) =
        if BRIDGED { (Payload::Ethernet, EthernetHeader::LEN) } else { (Ip::PAYLOAD, 0) };
    let (at, len) = (inner.at - ethernet_len, inner.len + ethernet_len);
    let tag = GroupTag { applied: inner.tag.applied || remote_group.is_some(), ..inner.tag };
    let carried_in = match outer {
        Some((ttl, class)) => {
            Some((ttl.min(ip.ttl()), decapsulated_class(class, ip.traffic_class())?))
        }
        None => None,
    };
    require(BRIDGED || carried_in.map_or(ip.ttl(), |(ttl, _)| ttl) > 1)?;
    require(exit.fits(payload, tag, at, len))?;
    if let Some(to) = remote_group.filter(|_| !inner.tag.applied) {
        permit::<PLAIN>(context, (Sgt(tag.group), to), frame.transport::<Ip>(inner.at))?;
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
    let overhead = exit.wrap(frame, outer, at, len);
    frame.send(at, len, overhead, exit.interface());
    Some(())
}
