//! The second stage for routed packets: to a local host, into a tunnel, or wait.

use std::net::IpAddr;

use xtr_model::{NegativeAction, Sgt};
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, decapsulated_class};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::encap::{self, Outer};
use super::ingress::is_link_scoped;
use super::job::{Job, Jobs, Via};
use super::{BATCH, DropReason, Notice, Packet, Pass, Patience, Step, Verdict, decap, settle};
use crate::tables::{
    Entry, Host, Local, Lookup, RemoteGroup, Route, Segment, TableId, Target, Walk,
};

/// An IP version that the tables can look up.
pub trait Routable: IpHeader<Address: Lookup> {
    const PAYLOAD: Payload = if Self::IS_V6 { Payload::Ipv6 } else { Payload::Ipv4 };
}

impl Routable for Ipv4Header {}
impl Routable for Ipv6Header {}

/// Whether a router may forward to this address.
#[inline(always)]
pub fn is_routable(address: IpAddr) -> bool {
    !is_link_scoped(address)
        && match address {
            IpAddr::V4(address) => matches!(address.octets()[0], 1..=126 | 128..=223),
            IpAddr::V6(address) => !(address.is_multicast() || address.is_loopback()),
        }
}

/// The header of a packet that the first stage has checked.
#[inline(always)]
fn header<'p, Ip: IpHeader>(packet: &'p Packet<'_>, job: &Job) -> Step<(&'p Ip, &'p [u8])> {
    let bytes = job.inner(packet);
    Ok((Ip::split(bytes).ok_or(DropReason::Malformed)?.0, bytes))
}

impl Pass<'_> {
    #[inline(always)]
    pub(super) fn queue_routed<Ip: Routable>(
        &self,
        job: Job,
        destination: Ip::Address,
        jobs: &mut Jobs,
    ) {
        let home = destination.home(&self.view, job.table);
        Ip::Address::prefetch(&self.view, home);
        jobs.routed[usize::from(Ip::IS_V6)].push(Job { home: home as u32, ..job });
    }

    #[inline(always)]
    pub(super) fn route_all<Ip: Routable>(
        &mut self,
        jobs: &[Job],
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
    ) {
        if !jobs.is_empty() {
            self.route_exact::<Ip>(jobs, packets, verdicts);
        }
    }

    #[inline(never)]
    fn route_exact<Ip: Routable>(
        &mut self,
        jobs: &[Job],
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
    ) {
        let (mut unmatched, mut count) = ([0; BATCH], 0);
        for (position, job) in jobs.iter().enumerate() {
            let packet = &mut packets[usize::from(job.index)];
            let verdict =
                header::<Ip>(packet, job).map(|(ip, _)| ip.destination()).and_then(|destination| {
                    let entry = destination.entry_from(&self.view, job.table, job.home as usize);
                    if let Some(host) = self.view.host(entry.local) {
                        self.deliver::<Ip>(packet, job, host)
                    } else if entry.local != Local::NONE || job.via == Via::Tunnel {
                        Ok(self.route_slowly::<Ip>(packet, job))
                    } else if entry.route != Route::NONE {
                        self.forward::<Ip>(packet, job, entry.route)
                    } else {
                        unmatched[count % BATCH] = position as u8;
                        count += 1;
                        Ok(Verdict::Consumed)
                    }
                });
            verdicts[usize::from(job.index) % BATCH] = settle(verdict);
        }
        if count > 0 {
            self.route_by_prefix::<Ip>(jobs, &unmatched[..count], packets, verdicts);
        }
    }

    #[inline(never)]
    fn route_by_prefix<Ip: Routable>(
        &mut self,
        jobs: &[Job],
        positions: &[u8],
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
    ) {
        let jobs = positions.iter().map(|&position| &jobs[usize::from(position)]);
        let mut walks = [Walk::default(); BATCH];
        for (job, walk) in jobs.clone().zip(&mut walks) {
            if let Ok((ip, _)) = header::<Ip>(&packets[usize::from(job.index)], job) {
                *walk = self.view.walk(job.table, ip.destination().into());
            }
        }
        self.view.descend(&mut walks, positions.len());
        for (job, walk) in jobs.zip(&walks) {
            let packet = &mut packets[usize::from(job.index)];
            verdicts[usize::from(job.index) % BATCH] = if header::<Ip>(packet, job)
                .is_ok_and(|(ip, _)| is_routable(ip.destination().into()))
            {
                settle(self.forward::<Ip>(packet, job, self.view.finish(walk)))
            } else {
                self.route_slowly::<Ip>(packet, job)
            };
        }
    }

    /// Routes an IP packet that this node made.
    #[cold]
    pub(super) fn route_own(&mut self, packet: &mut Packet<'_>, vrf: TableId) -> Verdict {
        // Policy is for tenants: an error message must get through even where all else is denied.
        let tag = GroupTag { group: 0, applied: self.view.topology.rules.active };
        let job = Job {
            tag,
            table: vrf,
            at: packet.start() as u16,
            len: packet.len() as u16,
            via: Via::Own,
            ..Job::default()
        };
        match Ipv4Header::parse(packet.bytes()) {
            Some(_) => self.route_slowly::<Ipv4Header>(packet, &job),
            None => self.route_slowly::<Ipv6Header>(packet, &job),
        }
    }

    /// Handles every case for a single packet, with no batching.
    #[cold]
    fn route_slowly<Ip: Routable>(&mut self, packet: &mut Packet<'_>, job: &Job) -> Verdict {
        let Ok(destination) = header::<Ip>(packet, job).map(|(ip, _)| ip.destination().into())
        else {
            return DropReason::Malformed.into();
        };
        let topology = self.view.topology;
        let Entry { local, route } = self.view.longest_match(job.table, destination);
        if let Some(host) = self.view.host(local) {
            return settle(self.deliver::<Ip>(packet, job, host));
        }
        if local == Local::GATEWAY
            || job.is_from_port()
                && topology.segment_of(topology.port(job.port)).is_gateway(destination)
        {
            return self.for_gateway::<Ip>(packet, job);
        }
        if !is_routable(destination) {
            return DropReason::Unroutable.into();
        }
        if job.via != Via::Tunnel {
            return settle(self.forward::<Ip>(packet, job, route));
        }
        let Ok(from) = decap::sender(packet) else { return DropReason::Malformed.into() };
        if self.view.can_resolve() {
            self.notify(Notice::Stray { table: job.table, address: destination.into(), from });
        }
        if local == Local::AWAY {
            return if self.leads_to(route, from) {
                DropReason::Loop.into()
            } else {
                settle(self.forward::<Ip>(packet, job, route))
            };
        }
        match topology.segments_in(job.table).find(|segment| segment.admits(destination)) {
            Some(segment) => self.await_host(segment, destination),
            None => DropReason::NotLocal.into(),
        }
    }

    /// Whether relaying by `route` could hand a packet back to the peer that sent it.
    pub(super) fn leads_to(&self, route: Route, peer: IpAddr) -> bool {
        match self.view.target(route) {
            Some(Target::Tunnel(tunnel)) => tunnel.peer() == peer,
            Some(Target::Spread(tunnels)) => tunnels.iter().any(|tunnel| tunnel.peer() == peer),
            _ => false,
        }
    }

    /// The TTL and traffic class that the packet leaves with.
    #[inline(always)]
    fn next_hop_fields<Ip: Routable>(ip: &Ip, job: &Job) -> Step<(u8, u8)> {
        if job.via == Via::Tunnel {
            let class = decapsulated_class(job.outer_class, ip.traffic_class())
                .ok_or(DropReason::Congestion)?;
            return Ok((ip.ttl().min(job.outer_ttl).saturating_sub(1), class));
        }
        Ok((ip.ttl().saturating_sub(u8::from(job.via != Via::Own)), ip.traffic_class()))
    }

    #[inline(always)]
    fn deliver<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        host: &Host,
    ) -> Step<Verdict> {
        let topology = self.view.topology;
        let (ip, bytes) = header::<Ip>(packet, job)?;
        if job.via == Via::PortAstray && job.port == host.port.id {
            return Err(DropReason::SamePort.into());
        }
        if topology.rules.active && !job.tag.applied {
            self.enforce_on_packet(Sgt(job.tag.group), host.sgt, ip, bytes)?;
        }
        let (ttl, class) = Self::next_hop_fields(ip, job)?;
        let mtu = topology.interface(host.port.interface).mtu();
        if ttl == 0 || bytes.len() > mtu {
            return Err(self.refuse::<Ip>(packet, job, obstacle(ttl, mtu)));
        }
        rewrite::<Ip>(packet, job, ttl, class);
        self.counters.decapsulated.add((job.via == Via::Tunnel).into());
        Ok(encap::send_payload(packet, &host.port, host.mac(), host.port.own_mac, Ip::ETHER_TYPE))
    }

    #[inline(always)]
    fn forward<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        route: Route,
    ) -> Step<Verdict> {
        let (ip, bytes) = header::<Ip>(packet, job)?;
        if route.is_watched() {
            self.notify(Notice::Used { table: job.table, address: ip.destination().into().into() });
        }
        let flow_hash = encap::ip_flow_hash(ip, bytes);
        let target = self.view.target(route);
        let Some(tunnel) = target.and_then(|target| target.pick(flow_hash)) else {
            return Err(self.without_tunnel::<Ip>(packet, job, target));
        };
        let mut tag = job.tag;
        let remote_group = match tunnel.remote_group {
            RemoteGroup::Unknown => None,
            RemoteGroup::All(group) => Some(group),
            RemoteGroup::Mixed => self.remote_group(job.table, ip.destination().into()),
        };
        if let Some(to) = remote_group.filter(|_| !tag.applied) {
            self.enforce_on_packet(Sgt(tag.group), to, ip, bytes)?;
            tag.applied = true;
        }
        let (ttl, class) = Self::next_hop_fields(ip, job)?;
        let room = encap::room(tunnel, Ip::PAYLOAD, tag);
        if ttl == 0 || bytes.len() > room {
            return Err(self.refuse::<Ip>(packet, job, obstacle(ttl, room)));
        }
        rewrite::<Ip>(packet, job, ttl, class);
        self.counters.encapsulated.add(1);
        encap::encapsulate(
            packet,
            tunnel,
            Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
        )
    }

    #[cold]
    fn without_tunnel<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        target: Option<&Target>,
    ) -> Verdict {
        let Ok((&ip, _)) = header::<Ip>(packet, job) else { return DropReason::Malformed.into() };
        let (source, destination): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
        let miss =
            Notice::Miss { table: job.table, address: destination.into(), source: Some(source) };
        match target {
            None if self.view.topology.has_mapping_system => {
                self.notify(miss);
                self.hold((job.table, destination), Patience::Long)
                    .unwrap_or(DropReason::NoMapping.into())
            }
            None => DropReason::NoMapping.into(),
            Some(&Target::Connected(segment)) => match self.view.topology.segment(segment) {
                Some(segment) if segment.admits(destination) => {
                    self.seek(segment, job.table, destination, Some(source))
                }
                _ => DropReason::Unroutable.into(),
            },
            Some(Target::Negative(NegativeAction::Drop)) => {
                self.refuse::<Ip>(packet, job, IcmpError::Unreachable)
            }
            Some(Target::Negative(action)) => {
                if *action == NegativeAction::SendMapRequest {
                    self.notify(miss);
                }
                DropReason::NegativeMapping.into()
            }
            Some(Target::Resolving) => self
                .hold((job.table, destination), Patience::Long)
                .unwrap_or(DropReason::NextHopUnresolved.into()),
            Some(_) => DropReason::NoLocator.into(),
        }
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

    fn await_host(&mut self, segment: &Segment, address: IpAddr) -> Verdict {
        self.notify(Notice::Probe { segment: segment.id, address });
        self.hold((segment.id, address), Patience::Long)
            .unwrap_or(DropReason::HostUnresolved.into())
    }
}

fn obstacle(ttl: u8, mtu: usize) -> IcmpError {
    if ttl == 0 { IcmpError::TimeExceeded } else { IcmpError::TooBig { mtu: mtu as u16 } }
}

/// Leaves just the IP packet, as the next hop should get it.
#[inline(always)]
fn rewrite<Ip: IpHeader>(packet: &mut Packet<'_>, job: &Job, ttl: u8, class: u8) {
    if let Some((ip, _)) = Ip::split_mut(job.inner_mut(packet)) {
        ip.rewrite(ttl, class);
    }
    job.strip(packet);
}
