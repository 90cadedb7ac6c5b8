//! Routed packets: to a local host, into a tunnel, or wait.

use std::net::IpAddr;

use xtr_model::{NegativeAction, Rloc, Sgt};
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, is_routable};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::encap::{self, Outer};
use super::job::{Job, Via};
use super::observe::Decision;
use super::{DropReason, Notice, Packet, Pass, Patience, Step, Verdict, decap};
use crate::tables::{
    Address, Entry, Host, Local, Lookup, RemoteGroup, Route, Segment, TableId, Target,
};

/// An IP version that the tables can look up.
pub trait Routable: IpHeader<Address: Lookup> {
    const PAYLOAD: Payload = if Self::IS_V6 { Payload::Ipv6 } else { Payload::Ipv4 };
}

impl Routable for Ipv4Header {}
impl Routable for Ipv6Header {}

impl Pass<'_> {
    /// Routes an IP packet that this node made.
    pub(super) fn route_own(&mut self, packet: &mut Packet<'_>, vrf: TableId) -> Step<Verdict> {
        // Policy is for tenants: an error message must get through even where all else is denied.
        let tag = GroupTag { group: 0, applied: self.view.topology.rules.active };
        let job = Job { via: Via::Own, tag, table: vrf, span: packet.start()..packet.end() };
        match Ipv4Header::parse(packet.bytes()) {
            Some(_) => self.route::<Ipv4Header>(packet, &job),
            None => self.route::<Ipv6Header>(packet, &job),
        }
    }

    pub(super) fn route<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
    ) -> Step<Verdict> {
        let topology = self.view.topology;
        let (&ip, _) = Ip::split(job.inner(packet)).ok_or(DropReason::Malformed)?;
        let destination: IpAddr = ip.destination().into();
        let found @ Entry { local, route } = self.view.longest_match(job.table, destination);
        self.note(Decision::Lookup {
            table: job.table,
            address: destination.into(),
            tag: job.tag,
            found,
        });
        if let Some(host) = self.view.host(local) {
            return self.deliver(packet, job, &ip, host, host.sgt());
        }
        let is_own_link_local =
            |port| topology.segment_of(topology.port(port)).is_gateway(destination);
        if local == Local::GATEWAY || job.port().is_some_and(is_own_link_local) {
            return self.for_gateway::<Ip>(packet, job);
        }
        if !is_routable(destination) {
            if job.is_from_tunnel() {
                self.route_multicast(packet, job, &ip)?;
            }
            return Err(DropReason::Unroutable.into());
        }
        if job.is_from_tunnel() && local != Local::AWAY {
            self.pass_through(packet, job, &ip, route)?;
        }
        if job.is_from_tunnel() && !self.should_relay(packet, job, destination.into(), found)? {
            let segment =
                topology.segments_in(job.table).find(|segment| segment.admits(destination));
            return Ok(self.await_host(segment.ok_or(DropReason::NotLocal)?, destination));
        }
        let route = self.by_source(job.table, [ip.source().into(), destination], route);
        self.forward(packet, job, &ip, route)
    }

    /// Whether a packet from the fabric, for a host that is not here, should follow that host.
    pub(super) fn should_relay(
        &mut self,
        packet: &Packet<'_>,
        job: &Job,
        address: Address,
        entry: Entry,
    ) -> Step<bool> {
        let (from, _) = decap::endpoints(packet)?;
        self.report_stray(job, address, from);
        let leads_back = self.view.target(entry.route).is_some_and(|target| target.leads_to(from));
        if entry.local == Local::AWAY && leads_back {
            return Err(DropReason::Loop.into());
        }
        Ok(entry.local == Local::AWAY)
    }

    pub(super) fn report_stray(&mut self, job: &Job, address: Address, from: Rloc) {
        if self.view.can_resolve() {
            self.notify(Notice::Stray { table: job.table, address, from });
        }
    }

    pub(super) fn deliver<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        host: &Host,
        sgt: Sgt,
    ) -> Step<Verdict> {
        self.note(Decision::Host { port: host.port(), mac: host.mac(), sgt });
        if job.via == Via::PortAstray(host.port()) {
            return Err(DropReason::SamePort.into());
        }
        self.enforce_on_packet(job.tag, sgt, ip, job.inner(packet))?;
        self.hop(packet, job, ip, self.view.topology.mtu(host.interface()))?;
        self.counters.decapsulated(job.table).add(job.is_from_tunnel().into());
        let port = self.view.topology.port(host.port());
        Ok(encap::send_payload(packet, port, host.mac(), port.own_mac, Ip::ETHER_TYPE))
    }

    pub(super) fn forward<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        route: Route,
    ) -> Step<Verdict> {
        let (topology, destination): (_, IpAddr) = (self.view.topology, ip.destination().into());
        if route.is_watched() {
            self.notify(Notice::Used { table: job.table, address: destination.into() });
        }
        let (flow_hash, target) =
            (encap::ip_flow_hash(ip, job.inner(packet)), self.view.target(route));
        let Some(tunnel) = target.and_then(|target| target.uncarried().pick(flow_hash)) else {
            self.try_outside(packet, job, ip, target)?;
            return self.without_tunnel(packet, job, ip, target);
        };
        let carrier = match target {
            Some(&Target::Carried(vrf, _)) => self.carrier_for(vrf, tunnel, flow_hash)?,
            _ => None,
        };
        let remote_group = match tunnel.remote_group {
            RemoteGroup::Unknown => None,
            RemoteGroup::All(group) => Some(group),
            RemoteGroup::Mixed => {
                topology.groups.find([topology.iid(job.table), None], None, Some(destination))
            }
        };
        let mut tag = job.tag;
        if let Some(to) = remote_group {
            self.enforce_on_packet(tag, to, ip, job.inner(packet))?;
            tag.applied = true;
        }
        if let Some(carrier) = carrier {
            return self.encapsulate_twice(packet, job, ip, [tunnel, carrier], (tag, flow_hash));
        }
        let (ttl, class) = self.hop(packet, job, ip, encap::room(tunnel, Ip::PAYLOAD, tag))?;
        self.counters.encapsulated(job.table).add(1);
        Ok(encap::encapsulate(
            packet,
            tunnel,
            Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
        ))
    }

    /// Leaves just the IP packet, as the next hop should get it, and returns its TTL and class.
    pub(super) fn hop<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        mtu: usize,
    ) -> Step<(u8, u8)> {
        let (ttl, class) = job.next_ttl_and_class(ip)?;
        if ttl == 0 || job.span.len() > mtu && ip.dont_fragment() {
            let error = if ttl == 0 {
                IcmpError::TimeExceeded
            } else {
                IcmpError::TooBig { mtu: mtu as u16 }
            };
            return Err(self.refuse::<Ip>(packet, job, error)?);
        }
        job.strip(packet);
        Ip::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?.0.rewrite(ttl, class);
        self.fit_packet::<Ip>(packet, mtu);
        Ok((ttl, class))
    }

    fn without_tunnel<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        target: Option<&Target>,
    ) -> Step<Verdict> {
        let (source, destination): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
        let miss =
            Notice::Miss { table: job.table, address: destination.into(), source: Some(source) };
        let hold = self.hold((job.table, destination), Patience::Long);
        Ok(match target {
            None if self.view.topology.has_mapping_system => {
                self.notify(miss);
                hold.ok_or(DropReason::NoMapping)?
            }
            None => DropReason::NoMapping.into(),
            Some(&Target::Connected(segment)) => {
                let segment = self
                    .view
                    .topology
                    .segment(segment)
                    .filter(|segment| segment.admits(destination));
                self.seek(
                    segment.ok_or(DropReason::Unroutable)?,
                    job.table,
                    destination,
                    Some(source),
                )
            }
            Some(Target::Negative(NegativeAction::Drop)) => {
                self.refuse::<Ip>(packet, job, IcmpError::Unreachable)?
            }
            Some(Target::Negative(action)) => {
                if *action == NegativeAction::SendMapRequest {
                    self.notify(miss);
                }
                DropReason::NegativeMapping.into()
            }
            Some(Target::Resolving) => hold.ok_or(DropReason::NextHopUnresolved)?,
            Some(_) => DropReason::NoLocator.into(),
        })
    }

    /// Looks for an unknown host of a local subnet both here and in the mapping system.
    pub(super) fn seek(
        &mut self,
        segment: &Segment,
        vrf: TableId,
        address: IpAddr,
        source: Option<IpAddr>,
    ) -> Verdict {
        if self.view.topology.has_mapping_system && !segment.owns_subnets() {
            self.notify(Notice::Miss { table: vrf, address: address.into(), source });
        }
        self.await_host(segment, address)
    }

    pub(super) fn await_host(&mut self, segment: &Segment, address: IpAddr) -> Verdict {
        self.notify(Notice::Probe { segment: segment.id, address });
        self.hold((segment.id, address), Patience::Long)
            .unwrap_or(DropReason::HostUnresolved.into())
    }
}
