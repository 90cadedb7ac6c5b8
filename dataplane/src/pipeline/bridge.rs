//! The second stage for bridged frames: to a local station, into a tunnel, or flood.

use xtr_model::{MacAddr, NegativeAction};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{DEFAULT_TTL, IpHeader, Ipv4Header, Ipv6Header, bridged_class};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::encap::{self, Outer};
use super::job::{Job, Jobs, Via};
use super::{
    BATCH, DropReason, Flood, Notice, Origin, Packet, Pass, Patience, Step, Verdict, decap, settle,
};
use crate::tables::{Address, Entry, Local, Lookup, Route, Segment, Target};

/// The outer header for a frame. It is no router hop, so the inner TTL plays no part.
#[inline(always)]
pub fn outer_for(frame: &[u8], tag: GroupTag) -> Outer {
    #[inline(always)]
    fn of_ip<Ip: IpHeader>(bytes: &[u8]) -> Option<(u32, u8)> {
        Ip::parse(bytes).map(|(ip, packet)| (encap::ip_flow_hash(ip, packet), ip.traffic_class()))
    }
    let (flow_hash, class) = EthernetHeader::split(frame).map_or((0, 0), |(ethernet, payload)| {
        let of_ip = match ethernet.ether_type.get() {
            ether_type::IPV4 => of_ip::<Ipv4Header>(payload),
            ether_type::IPV6 => of_ip::<Ipv6Header>(payload),
            _ => None,
        };
        of_ip.unwrap_or_else(|| {
            (encap::flow_hash(ethernet.source.to_bits(), ethernet.destination.to_bits()), 0)
        })
    });
    Outer { payload: Payload::Ethernet, tag, flow_hash, ttl: DEFAULT_TTL, class }
}

/// Leaves just the frame. Congestion marked in the underlay is the one change that it may get.
#[inline(always)]
fn unwrap_frame(packet: &mut Packet<'_>, job: &Job) -> Step {
    fn mark<Ip: IpHeader>(bytes: &mut [u8], outer: u8) -> Step {
        if let Some((ip, _)) = Ip::split_mut(bytes) {
            ip.rewrite(
                ip.ttl(),
                bridged_class(outer, ip.traffic_class()).ok_or(DropReason::Congestion)?,
            );
        }
        Ok(())
    }
    job.strip(packet);
    // Only ECT(1) and CE, the two odd codepoints, change anything.
    if job.outer_class & 1 == 0 {
        return Ok(());
    }
    let (ethernet, payload) =
        EthernetHeader::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?;
    match ethernet.ether_type.get() {
        ether_type::IPV4 => mark::<Ipv4Header>(payload, job.outer_class),
        ether_type::IPV6 => mark::<Ipv6Header>(payload, job.outer_class),
        _ => Ok(()),
    }
}

impl Pass<'_> {
    #[inline(always)]
    pub(super) fn queue_bridged(&self, job: Job, destination: MacAddr, jobs: &mut Jobs) {
        let home = destination.home(&self.view, job.table);
        MacAddr::prefetch(&self.view, home);
        jobs.bridged.push(Job { home: home as u32, ..job });
    }

    #[inline(never)]
    pub(super) fn bridge_all(
        &mut self,
        jobs: &[Job],
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
    ) {
        for job in jobs {
            let index = usize::from(job.index);
            verdicts[index % BATCH] = settle(self.bridge(&mut packets[index], job));
        }
    }

    #[inline(always)]
    fn bridge(&mut self, packet: &mut Packet<'_>, job: &Job) -> Step<Verdict> {
        let topology = self.view.topology;
        let segment = topology.segment(job.table).ok_or(DropReason::Unsupported)?;
        let destination =
            EthernetHeader::split(job.inner(packet)).ok_or(DropReason::Malformed)?.0.destination;
        if destination.is_group() {
            return self.start_flood(packet, job, segment);
        }
        let Entry { local, route } =
            destination.entry_from(&self.view, job.table, job.home as usize);
        if let Some(station) = self.view.host(local) {
            if job.via == Via::Port && job.port == station.port.id {
                return Err(DropReason::SamePort.into());
            }
            if topology.rules.active && !job.tag.applied {
                self.enforce_on_frame(segment, job.tag, Some(station.sgt), job.inner(packet))?;
            }
            unwrap_frame(packet, job)?;
            self.counters.decapsulated.add((job.via == Via::Tunnel).into());
            return encap::send_frame(topology, packet, &station.port);
        }
        if job.via == Via::Tunnel
            && !self.should_relay(packet, job, destination, Entry { local, route })?
        {
            return self.start_flood(packet, job, segment);
        }
        self.bridge_remotely(packet, job, segment, destination, route)
    }

    /// Whether a frame from the fabric, for a station that is not here, should follow it.
    #[cold]
    fn should_relay(
        &mut self,
        packet: &Packet<'_>,
        job: &Job,
        destination: MacAddr,
        entry: Entry,
    ) -> Step<bool> {
        let from = decap::sender(packet)?;
        if self.view.can_resolve() {
            self.notify(Notice::Stray {
                table: job.table,
                address: Address::Mac(destination),
                from,
            });
        }
        if entry.local == Local::AWAY && (job.outer_ttl <= 1 || self.leads_to(entry.route, from)) {
            return Err(DropReason::Loop.into());
        }
        Ok(entry.local == Local::AWAY)
    }

    #[inline(always)]
    fn bridge_remotely(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
        destination: MacAddr,
        route: Route,
    ) -> Step<Verdict> {
        if route.is_watched() {
            self.notify(Notice::Used { table: job.table, address: Address::Mac(destination) });
        }
        let frame = job.inner(packet);
        let mut outer = outer_for(frame, job.tag);
        let target = self.view.target(route);
        let Some(tunnel) = target.and_then(|target| target.pick(outer.flow_hash)) else {
            return self.unknown_unicast(packet, job, segment, destination, target);
        };
        if self.view.topology.enforces_early && !job.tag.applied {
            outer.tag.applied = self.enforce_on_frame(segment, job.tag, None, frame)?;
        }
        let room = encap::room(tunnel, Payload::Ethernet, outer.tag);
        if frame.len() > room {
            return Err(self.refuse_frame(packet, job, room));
        }
        if job.via == Via::Tunnel {
            // The outer TTL is all that can end a loop of relays.
            outer.ttl = job.outer_ttl - 1;
            unwrap_frame(packet, job)?;
        }
        self.counters.encapsulated.add(1);
        encap::encapsulate(packet, tunnel, outer)
    }

    /// Tells the sender of an IP packet how much fits, so that its TCP adapts.
    #[cold]
    fn refuse_frame(&mut self, packet: &mut Packet<'_>, job: &Job, room: usize) -> Verdict {
        let error = IcmpError::TooBig { mtu: room.saturating_sub(EthernetHeader::LEN) as u16 };
        let header_len = EthernetHeader::LEN as u16;
        let ip = Job { at: job.at + header_len, len: job.len - header_len, ..*job };
        match EthernetHeader::split(job.inner(packet))
            .filter(|_| job.is_from_port())
            .map(|(ethernet, _)| ethernet.ether_type.get())
        {
            Some(ether_type::IPV4) => self.refuse::<Ipv4Header>(packet, &ip, error),
            Some(ether_type::IPV6) => self.refuse::<Ipv6Header>(packet, &ip, error),
            _ => DropReason::TooBig.into(),
        }
    }

    #[cold]
    fn unknown_unicast(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
        destination: MacAddr,
        target: Option<&Target>,
    ) -> Step<Verdict> {
        let can_resolve = segment.is_mapped && self.view.can_resolve();
        let miss =
            Notice::Miss { table: job.table, address: Address::Mac(destination), source: None };
        match target {
            None if can_resolve => {
                self.notify(miss);
                if let Some(hold) = self.hold((job.table, destination), Patience::Short) {
                    return Ok(hold);
                }
            }
            None => {}
            Some(Target::Negative(
                NegativeAction::NativeForward | NegativeAction::SendMapRequest,
            )) => self.notify(miss),
            Some(Target::Negative(_)) => return Err(DropReason::NegativeMapping.into()),
            Some(Target::Resolving) => {
                return Ok(self
                    .hold((job.table, destination), Patience::Long)
                    .ok_or(DropReason::NextHopUnresolved)?);
            }
            Some(_) => return Err(DropReason::NoLocator.into()),
        }
        self.start_flood(packet, job, segment)
    }

    #[inline(never)]
    fn start_flood(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
    ) -> Step<Verdict> {
        let from = job.is_from_port().then_some(job.port);
        if let Some(port) = from {
            if !self
                .limits_for(job)
                .floods
                .allows(self.view.topology.port(port).storm_limit, self.now)
            {
                return Err(DropReason::StormLimit.into());
            }
        } else {
            self.check_binding(segment, job.inner(packet));
            self.counters.decapsulated.add(1);
        }
        unwrap_frame(packet, job)?;
        // Split horizon: what came from the fabric never goes back to it.
        packet.origin = Origin::Flood(Flood {
            segment: segment.id,
            from,
            to_fabric: from.is_some(),
            tag: job.tag,
        });
        Ok(Verdict::Flood)
    }
}
