//! Stage 5: enforces group policy, if the destination's group is known here.

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::Sgt;
use xtr_model::config::PolicyAction;
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::{Fragment, IpHeader, Ipv4Header, Ipv6Header, has_ports};
use xtr_wire::tunnel::GroupTag;

use super::s3_local::NeighborMessage;
use super::s4_lookup::Destination;
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::observe::Decision;
use crate::pipeline::{DropReason, Packet, Verdict};
use crate::tables::{Field, Host, Segment, Service};

pub enum Ruling {
    /// Policy is for another node to apply, or there is none.
    Open,
    Permitted,
    /// It would be denied, but its first fragment may yet come.
    Wait(Verdict),
}

/// `None` for a packet that goes on.
pub fn enforce<Ip: IpHeader>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'_>,
    destination: &Destination<'_>,
) -> Result<Option<Verdict>> {
    let (topology, mut tag) = (path.view.topology, context.tag);
    let local = match *destination {
        Destination::Host { group, is_regrouped, .. } => {
            tag.applied &= !(is_regrouped && context.is_from_tunnel());
            Some(group)
        }
        Destination::Tunnel { .. } => None,
        // Each copy is checked as it is made, and the node's own addresses are open to all.
        _ => return Ok(None),
    };
    let ruling = match topology.segment(context.table) {
        Some(segment) => on_frame(path, segment, tag, local, context.bytes(packet))?,
        None => {
            let (ip, bytes) = context.ip::<Ip>(packet).ok_or(DropReason::Malformed)?;
            let to =
                local.or_else(|| topology.remote_group(context.table, ip.destination().into()));
            to.map_or(Ok(Ruling::Open), |to| on_packet(path, tag, to, &ip, bytes))?
        }
    };
    context.tag.applied |= matches!(ruling, Ruling::Permitted);
    Ok(if let Ruling::Wait(hold) = ruling { Some(hold) } else { None })
}

/// A packet's service. For a fragment whose first has not been seen, also what names its datagram.
type Reading = (Service, Option<([IpAddr; 2], u32)>);

const HIDDEN: Service = Service { protocol: Field::Hidden, port: Field::Hidden };

/// Remembers the service of recent first fragments, so that the rest share their fate.
pub struct FragmentLog {
    /// Each slot: a datagram's hash, when it is forgotten, and its service.
    slots: Box<[(u64, Duration, Service)]>,
    hasher: ahash::RandomState,
}

impl FragmentLog {
    const SLOTS: usize = 4096;
    const MEMORY: Duration = Duration::from_secs(2);

    pub fn new() -> Self {
        Self {
            slots: vec![(0, Duration::ZERO, HIDDEN); Self::SLOTS].into(),
            hasher: ahash::RandomState::new(),
        }
    }

    fn service(
        &mut self,
        addresses: [IpAddr; 2],
        fragment: Fragment,
        own: Service,
        now: Duration,
    ) -> Reading {
        let hash = self.hasher.hash_one((addresses, fragment.id));
        let slot = &mut self.slots[hash as usize % Self::SLOTS];
        if fragment.offset == 0 {
            *slot = (hash, now + Self::MEMORY, own);
        }
        if slot.0 == hash && now < slot.1 {
            (slot.2, None)
        } else {
            (own, Some((addresses, fragment.id)))
        }
    }
}

fn service<Ip: IpHeader>(
    ip: &Ip,
    packet: &[u8],
    fragments: &mut FragmentLog,
    now: Duration,
) -> Reading {
    let transport = ip.transport(packet);
    let own = match transport.ports(packet) {
        Some(ports) => {
            Service { protocol: Field::Known(transport.protocol), port: Field::Known(ports as u16) }
        }
        None if Ip::IS_V6 && transport.is_hidden() => HIDDEN,
        None if has_ports(transport.protocol) => {
            Service { protocol: Field::Known(transport.protocol), port: Field::Hidden }
        }
        None => Service { protocol: Field::Known(transport.protocol), port: Field::Absent },
    };
    let Some(fragment) = transport.fragment else { return (own, None) };
    // In IPv6 only the first fragment's word on the protocol counts.
    let own = if Ip::IS_V6 && fragment.offset != 0 { HIDDEN } else { own };
    fragments.service([ip.source().into(), ip.destination().into()], fragment, own, now)
}

fn is_exempt(path: &SlowPath<'_>, tag: GroupTag) -> bool {
    tag.applied || !path.view.topology.rules.active
}

fn apply_rules(
    path: &mut SlowPath<'_>,
    tag: GroupTag,
    to: Sgt,
    (service, stray): Reading,
) -> Result<Ruling> {
    let (rule, action) = path.view.topology.rules.decide(Sgt(tag.group), to, service);
    if action == PolicyAction::Deny
        && let Some(hold) = stray.and_then(|datagram| path.doubt(datagram, DropReason::Policy).ok())
    {
        return Ok(Ruling::Wait(hold));
    }
    path.counters.rule_hits(rule).add(1);
    path.note(Decision::Policy { rule, from: Sgt(tag.group), to });
    match action {
        PolicyAction::Permit => Ok(Ruling::Permitted),
        PolicyAction::Deny => Err(DropReason::Policy),
    }
}

pub fn on_packet<Ip: IpHeader>(
    path: &mut SlowPath<'_>,
    tag: GroupTag,
    to: Sgt,
    ip: &Ip,
    packet: &[u8],
) -> Result<Ruling> {
    if is_exempt(path, tag) {
        return Ok(Ruling::Open);
    }
    let service = service(ip, packet, path.fragments, path.now);
    apply_rules(path, tag, to, service)
}

/// Enforces on a bridged frame, if a group rule or `known` gives the destination's tag.
/// ARP and ND always pass: without them no permitted traffic could flow.
pub fn on_frame(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    tag: GroupTag,
    known: Option<Sgt>,
    frame: &[u8],
) -> Result<Ruling> {
    let (ethernet, _) = EthernetHeader::split(frame).ok_or(DropReason::Malformed)?;
    if is_exempt(path, tag)
        || ethernet.ether_type == ether_type::ARP
        || ethernet.ether_type == ether_type::IPV6 && NeighborMessage::parse(frame).is_some()
    {
        return Ok(Ruling::Open);
    }
    // A host may well accept what lies under VLAN tags.
    let (carried, at) = innermost(frame).ok_or(DropReason::Malformed)?;
    let v4 = Ipv4Header::parse(&frame[at..]).filter(|_| carried == ether_type::IPV4);
    let v6 = Ipv6Header::parse(&frame[at..]).filter(|_| carried == ether_type::IPV6);
    let topology = path.view.topology;
    let address =
        v4.map(|(ip, _)| ip.destination().into()).or(v6.map(|(ip, _)| ip.destination().into()));
    // A host also accepts its own IP address in a broadcast frame, which names no MAC.
    let owner = address
        .filter(|_| ethernet.destination.is_group())
        .and_then(|address| path.view.host(path.view.entry(segment.id, address).local));
    let mac = owner.map_or(ethernet.destination, Host::mac);
    let assigned = known.and_then(|_| path.view.assigned_group(mac));
    let by_rule = || topology.group_rule(segment, Some(mac), address);
    let Some(to) = assigned.or_else(by_rule).or(known) else { return Ok(Ruling::Open) };
    let service = match (v4, v6) {
        (Some((ip, packet)), _) => service(ip, packet, path.fragments, path.now),
        (_, Some((ip, packet))) => service(ip, packet, path.fragments, path.now),
        _ if matches!(carried, ether_type::IPV4 | ether_type::IPV6) => (HIDDEN, None),
        _ => (Service::default(), None),
    };
    apply_rules(path, tag, to, service)
}
