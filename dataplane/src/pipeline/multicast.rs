//! Routed multicast: hosts' membership reports, and a copy for each port and peer that wants one.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};
use xtr_wire::membership::{self, is_routed_group};

use super::encap::{self, Outer};
use super::flood::{Copier, Copies};
use super::job::Job;
use super::packet::Multicast;
use super::route::Routable;
use super::sizes::Oversize;
use super::{DropReason, Notice, Origin, Packet, Pass, Patience, Step, Verdict, decap};
use crate::tables::{Feed, Port, TableId, Target};

impl Pass<'_> {
    fn routes_multicast(&self, vrf: TableId) -> bool {
        self.view.topology.vrf(vrf).is_some_and(|vrf| vrf.config.multicast)
    }

    /// `Ok` unless this is an IGMP or MLD report in a VRF that routes multicast.
    pub(super) fn read_membership<Ip: Routable>(
        &mut self,
        packet: &Packet<'_>,
        job: &Job,
        port: &Port,
    ) -> Step {
        let Some((ip, bytes)) =
            Ip::parse(job.inner(packet)).filter(|_| self.routes_multicast(job.table))
        else {
            return Ok(());
        };

        let is_report = membership::read_report(ip, bytes, |interest| {
            if is_routed_group(interest.group) {
                self.notify(Notice::Interest { port: port.id, interest });
            }
        });
        if is_report { Err(Verdict::Consumed) } else { Ok(()) }
    }

    /// `Ok` unless this is for a group that the VRF routes.
    pub(super) fn route_multicast<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
    ) -> Step {
        let (topology, vrf) = (self.view.topology, job.table);
        let (source, group): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
        if !(is_routed_group(group) && self.routes_multicast(vrf)) {
            return Ok(());
        }
        if !job.is_from_tunnel() || topology.vrf(vrf).is_some_and(|vrf| vrf.config.rtr) {
            self.await_list(vrf, source, group, ip.ttl())?;
        }
        let start = packet.start();
        let at = u8::try_from(job.span.start - start).map_err(|_| DropReason::Unsupported)?;
        let (ttl, class) = job.next_ttl_and_class(ip)?;
        if ttl == 0 {
            return Err(DropReason::TtlExpired.into());
        }
        Ip::split_mut(job.inner_mut(packet)).ok_or(DropReason::Malformed)?.0.rewrite(ttl, class);
        packet.set_span(start, job.span.end - start);
        self.counters.decapsulated(vrf).add(job.is_from_tunnel().into());
        packet.state.origin =
            Origin::Multicast(Multicast { vrf, from: job.port(), tag: job.tag, at });
        Err(Verdict::Flood)
    }

    /// Holds a packet whose list, or every next hop of it, is yet to come.
    fn await_list(&mut self, vrf: TableId, source: IpAddr, group: IpAddr, ttl: u8) -> Step {
        let flows = self.view.flows();
        let route =
            flows.and_then(|flows| flows.longest_match(vrf, source, group)).map(|(_, route)| route);
        if route.is_some_and(|route| route.is_watched()) {
            self.notify(Notice::FlowUsed { vrf, source, destination: group });
        }
        match route.and_then(|route| self.view.target(route)) {
            None if ttl > 1 && self.view.can_resolve() => {
                self.notify(Notice::GroupMiss { vrf, source, group })
            }
            Some(Target::Resolving) => {}
            _ => return Ok(()),
        }
        // Local receivers must not wait long for what may never come.
        let is_wanted_here =
            flows.is_some_and(|flows| flows.receivers(vrf, source, group).next().is_some());
        let patience = if is_wanted_here { Patience::Short } else { Patience::Long };
        self.hold((vrf, source, group), patience).map_or(Ok(()), Err)
    }

    pub(super) fn replicate<'m>(
        &mut self,
        packet: &Packet<'_>,
        how: Multicast,
        copies: &mut impl Copies<'m>,
    ) -> Verdict {
        let mut copier = Copier::new(packet, how.at.into(), copies, self.counters);
        if self.copy_all::<Ipv4Header>(packet, how, &mut copier).is_none() {
            self.copy_all::<Ipv6Header>(packet, how, &mut copier);
        }
        copier.verdict(DropReason::NoReceiver)
    }

    fn copy_all<'m, Ip: Routable>(
        &mut self,
        packet: &Packet<'_>,
        Multicast { vrf, from, tag, at }: Multicast,
        copier: &mut Copier<'_, impl Copies<'m>>,
    ) -> Option<()> {
        let (topology, flows) = (self.view.topology, self.view.flows()?);
        let (ip, bytes) = Ip::parse(packet.bytes().get(at.into()..)?)?;
        let (source, group) = (ip.source().into(), ip.destination().into());
        for port in flows.receivers(vrf, source, group).filter(|&port| Some(port) != from) {
            let port = topology.port(port);
            copier.copy(|copy| {
                self.enforce_on_packet(tag, port.sgt, ip, bytes)?;
                let oversize = Oversize::of_packet(ip, bytes.len(), topology.mtu(port.interface))?;
                Ok(encap::send_payload(
                    copy,
                    port,
                    MacAddr::of_group(group),
                    port.own_mac,
                    Ip::ETHER_TYPE,
                )
                .fragmenting(oversize))
            });
        }

        let list = flows.longest_match(vrf, source, group);
        let Some(Target::Tree(branches)) = list.and_then(|(_, route)| self.view.target(route))
        else {
            return Some(());
        };
        let outer = if from.is_some() { None } else { Some(decap::endpoints(packet).ok()?) };
        let is_rtr = topology.vrf(vrf)?.config.rtr;
        // What another hop sent has been past the first hops of all paths.
        let is_hop = |sender| {
            branches.iter().any(|branch| {
                branch.feed == Feed::Hop(sender)
                    || branch.feed != Feed::Ports && branch.tunnel.peer() == sender
            })
        };
        let starts_here =
            is_rtr && outer.is_some_and(|(sender, to)| !to.is_multicast() && !is_hop(sender));
        let is_fed = |feed| match (feed, outer) {
            (Feed::Ports, None) => true,
            (Feed::Fabric, _) => starts_here,
            (Feed::Hop(hop), Some((sender, to))) => is_rtr && (hop == sender || hop == to),
            _ => false,
        };
        let (flow_hash, ttl, class) =
            (encap::ip_flow_hash(ip, bytes), ip.ttl(), ip.traffic_class());
        for tunnel in
            branches.iter().filter(|branch| is_fed(branch.feed)).map(|branch| &branch.tunnel)
        {
            copier.copy(|copy| {
                let oversize =
                    Oversize::of_packet(ip, bytes.len(), encap::room(tunnel, Ip::PAYLOAD, tag))?;
                self.counters.encapsulated(vrf).add(1);
                Ok(encap::encapsulate(
                    copy,
                    tunnel,
                    Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
                )
                .fragmenting(oversize))
            });
        }
        Some(())
    }
}
