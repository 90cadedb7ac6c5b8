//! Bridged frames: to a local station, into a tunnel, or flood.

use xtr_model::{MacAddr, NegativeAction};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{DEFAULT_TTL, IpHeader, Ipv4Header, Ipv6Header, bridged_class};
use xtr_wire::tunnel::{GroupTag, Payload};

use super::encap::{self, Outer};
use super::job::{Job, Via};
use super::observe::Decision;
use super::{DropReason, Flood, Notice, Origin, Packet, Pass, Patience, Step, Verdict};
use crate::tables::{Address, Lookup, Route, Segment, Target};

/// The outer header for a frame. It is no router hop, so the inner TTL plays no part.
pub fn outer_for(frame: &[u8], tag: GroupTag) -> Outer {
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
    let (ethernet, payload) =
        EthernetHeader::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?;
    match (job.via, ethernet.ether_type.get()) {
        (Via::Tunnel { class, .. }, _) if !encap::may_signal_congestion(class) => Ok(()),
        (Via::Tunnel { class, .. }, ether_type::IPV4) => mark::<Ipv4Header>(payload, class),
        (Via::Tunnel { class, .. }, ether_type::IPV6) => mark::<Ipv6Header>(payload, class),
        _ => Ok(()),
    }
}

impl Pass<'_> {
    pub(super) fn bridge(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
    ) -> Step<Verdict> {
        let destination =
            EthernetHeader::split(job.inner(packet)).ok_or(DropReason::Malformed)?.0.destination;
        if destination.is_group() {
            return self.start_flood(packet, job, segment);
        }
        let entry = destination.entry(&self.view, job.table);
        self.note(Decision::Lookup {
            table: job.table,
            address: Address::Mac(destination),
            tag: job.tag,
            found: entry,
        });
        if let Some(station) = self.view.host(entry.local) {
            self.note(Decision::Host {
                port: station.port(),
                mac: destination,
                sgt: station.sgt(),
            });
            if job.port() == Some(station.port()) {
                return Err(DropReason::SamePort.into());
            }
            self.enforce_on_frame(segment, job.tag, Some(station.sgt()), job.inner(packet))?;
            unwrap_frame(packet, job)?;
            self.counters.decapsulated(job.table).add(job.is_from_tunnel().into());
            return encap::send_frame(
                self.view.topology,
                packet,
                self.view.topology.port(station.port()),
            );
        }
        if job.is_from_tunnel()
            && !self.should_relay(packet, job, Address::Mac(destination), entry)?
        {
            return self.start_flood(packet, job, segment);
        }
        self.bridge_remotely(packet, job, segment, destination, entry.route)
    }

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
        let (frame, target) = (job.inner(packet), self.view.target(route));
        let mut outer = outer_for(frame, job.tag);
        let Some(tunnel) = target.and_then(|target| target.pick(outer.flow_hash)) else {
            return self.unknown_unicast(packet, job, segment, destination, target);
        };
        outer.tag.applied |= self.enforce_on_frame(segment, job.tag, None, frame)?;
        self.fit_frame(packet, job, encap::room(tunnel, Payload::Ethernet, outer.tag))?;
        if let Via::Tunnel { ttl, .. } = job.via {
            // The outer TTL is all that can end a loop of several relays.
            outer.ttl = ttl.checked_sub(1).filter(|&ttl| ttl > 0).ok_or(DropReason::Loop)?;
        }
        unwrap_frame(packet, job)?;
        self.counters.encapsulated(job.table).add(1);
        Ok(encap::encapsulate(packet, tunnel, outer))
    }

    fn unknown_unicast(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
        destination: MacAddr,
        target: Option<&Target>,
    ) -> Step<Verdict> {
        let miss =
            Notice::Miss { table: job.table, address: Address::Mac(destination), source: None };
        match target {
            None if segment.is_mapped && self.view.can_resolve() => {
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

    fn start_flood(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
    ) -> Step<Verdict> {
        let from = job.port();
        if let Some(port) = from {
            if !self
                .limits_for(job)
                .floods
                .allows(self.view.topology.port(port).storm_limit, self.now)
            {
                return Err(DropReason::StormLimit.into());
            }
            self.fit_flood(packet, job)?;
        } else {
            self.check_binding(segment, job.inner(packet));
            self.counters.decapsulated(job.table).add(1);
        }
        unwrap_frame(packet, job)?;
        // Split horizon: what came from the fabric never goes back to it.
        packet.state.origin = Origin::Flood(Flood {
            segment: segment.id,
            from,
            to_fabric: from.is_some(),
            tag: job.tag,
        });
        Ok(Verdict::Flood)
    }
}
