//! Enforces group policy, and works out what a packet's protocol and port really are.

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::Sgt;
use xtr_model::config::PolicyAction;
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::{Fragment, IpHeader, Ipv4Header, Ipv6Header, has_ports};
use xtr_wire::tunnel::GroupTag;

use super::ingress::is_discovery;
use super::observe::Decision;
use super::{DropReason, Pass, Step};
use crate::tables::{Field, Host, Segment, Service};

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
    ) -> Service {
        let hash = self.hasher.hash_one((addresses, fragment.id));
        let slot = &mut self.slots[hash as usize % Self::SLOTS];
        if fragment.offset == 0 {
            *slot = (hash, now + Self::MEMORY, own);
        }
        if slot.0 == hash && now < slot.1 { slot.2 } else { own }
    }
}

fn service<Ip: IpHeader>(
    ip: &Ip,
    packet: &[u8],
    fragments: &mut FragmentLog,
    now: Duration,
) -> Service {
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
    let Some(fragment) = transport.fragment else { return own };
    // In IPv6 only the first fragment's word on the protocol counts.
    let own = if Ip::IS_V6 && fragment.offset != 0 { HIDDEN } else { own };
    fragments.service([ip.source().into(), ip.destination().into()], fragment, own, now)
}

impl Pass<'_> {
    fn is_exempt(&self, tag: GroupTag) -> bool {
        tag.applied || !self.view.topology.rules.active
    }

    fn enforce(&mut self, tag: GroupTag, to: Sgt, service: Service) -> Step {
        let (rule, action) = self.view.topology.rules.decide(Sgt(tag.group), to, service);
        self.counters.rule_hits(rule).add(1);
        self.note(Decision::Policy { rule, from: Sgt(tag.group), to });
        match action {
            PolicyAction::Permit => Ok(()),
            PolicyAction::Deny => Err(DropReason::Policy.into()),
        }
    }

    pub(super) fn enforce_on_packet<Ip: IpHeader>(
        &mut self,
        tag: GroupTag,
        to: Sgt,
        ip: &Ip,
        packet: &[u8],
    ) -> Step {
        if self.is_exempt(tag) {
            return Ok(());
        }
        let service = service(ip, packet, self.fragments, self.now);
        self.enforce(tag, to, service)
    }

    /// Enforces on a bridged frame, if a group rule or `known` gives the destination's tag. True if
    /// it did. ARP and ND always pass: without them no permitted traffic could flow.
    pub(super) fn enforce_on_frame(
        &mut self,
        segment: &Segment,
        tag: GroupTag,
        known: Option<Sgt>,
        frame: &[u8],
    ) -> Step<bool> {
        let (ethernet, _) = EthernetHeader::split(frame).ok_or(DropReason::Malformed)?;
        if self.is_exempt(tag)
            || ethernet.ether_type == ether_type::ARP
            || ethernet.ether_type == ether_type::IPV6 && is_discovery(frame)
        {
            return Ok(false);
        }
        // A host may well accept what lies under VLAN tags.
        let (carried, at) = innermost(frame).ok_or(DropReason::Malformed)?;
        let v4 = Ipv4Header::parse(&frame[at..]).filter(|_| carried == ether_type::IPV4);
        let v6 = Ipv6Header::parse(&frame[at..]).filter(|_| carried == ether_type::IPV6);
        let topology = self.view.topology;
        let address =
            v4.map(|(ip, _)| ip.destination().into()).or(v6.map(|(ip, _)| ip.destination().into()));
        // A host also accepts its own IP address in a broadcast frame, which names no MAC.
        let owner = address
            .filter(|_| ethernet.destination.is_group())
            .and_then(|address| self.view.host(self.view.entry(segment.id, address).local));
        let by_rule = topology.group_rule(
            segment,
            Some(owner.map_or(ethernet.destination, Host::mac)),
            address,
        );
        let Some(to) = by_rule.or(known) else { return Ok(false) };
        let service = match (v4, v6) {
            (Some((ip, packet)), _) => service(ip, packet, self.fragments, self.now),
            (_, Some((ip, packet))) => service(ip, packet, self.fragments, self.now),
            _ if matches!(carried, ether_type::IPV4 | ether_type::IPV6) => HIDDEN,
            _ => Service::default(),
        };
        self.enforce(tag, to, service).map(|()| true)
    }
}
