//! Traffic that only passes through: to and from outside routers, and from tunnel to tunnel.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::membership::is_routed_group;

use super::job::Job;
use super::observe::Decision;

use super::route::Routable;
use super::{DropReason, Notice, Origin, Packet, Pass, Step, Verdict, decap, encap};
use crate::tables::{Host, Port, Route, TableId, Target, View, Vrf};

/// The outside routers for a packet from the fabric. An RTR asks the mapping system before it
/// takes a default route.
#[inline]
pub(super) fn exit<'g>(view: &View<'g>, vrf: &Vrf, destination: IpAddr) -> Option<&'g [IpAddr]> {
    let (routers, is_default) = vrf.is_border.then(|| view.outside(vrf.id, destination))??;
    (!(is_default && vrf.config.rtr)).then_some(routers)
}

/// The router that a flow takes, if its MAC is known.
#[inline]
pub(super) fn router<'g>(
    view: &View<'g>,
    vrf: TableId,
    routers: &[IpAddr],
    flow_hash: u32,
) -> Option<(IpAddr, &'g Host)> {
    // Not the hash's high half: that has chosen this border, and would choose alike again.
    let first = flow_hash as usize % routers.len().max(1);
    let mut in_turn = routers[first..].iter().chain(&routers[..first]);
    in_turn.find_map(|&router| Some((router, view.host(view.entry(vrf, router).local)?)))
}

impl Pass<'_> {
    /// Handles a packet from the fabric that is for no local host. `Ok` unless this VRF passes it on.
    pub(super) fn pass_through<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        route: Route,
    ) -> Step {
        let Some(vrf) = self.view.topology.vrf(job.table) else { return Ok(()) };
        let destination: IpAddr = ip.destination().into();
        if vrf.is_carrier {
            self.open_carried(packet, job, ip)?;
        }
        if let Some(routers) = exit(&self.view, vrf, destination) {
            return Err(self.send_outside(packet, job, ip, routers)?);
        }
        if !vrf.config.rtr {
            return Ok(());
        }
        let (from, _) = decap::endpoints(packet)?;
        let (route, flow_hash) = (
            self.by_source(job.table, [ip.source().into(), destination], route),
            encap::ip_flow_hash(ip, job.inner(packet)),
        );
        let target = self.view.target(route);
        match target.map(|target| (target, target.uncarried().pick(flow_hash))) {
            Some((target, _)) if !target.takes_from(from) => {
                return Err(DropReason::PreviousHop.into());
            }
            Some((_, Some(tunnel))) if tunnel.peer() == from => {
                // One of us has an old mapping.
                self.report_stray(job, destination.into(), from);
                self.notify(Notice::Miss {
                    table: job.table,
                    address: destination.into(),
                    source: None,
                });
                return Err(DropReason::Loop.into());
            }
            Some((_, Some(_))) => {
                let services = &vrf.config.service;
                if let Some(at) = services.iter().position(|service| service.is_ipv6() == Ip::IS_V6)
                {
                    return Err(self.send_outside(packet, job, ip, &services[at..=at])?);
                }
            }
            Some((Target::Unreachable | Target::Connected(_), _)) => {
                self.report_stray(job, destination.into(), from)
            }
            _ => {}
        }
        Err(self.forward(packet, job, ip, route)?)
    }

    /// The route of a mapping that also names the packet's source, or else `route`.
    pub(super) fn by_source(
        &mut self,
        vrf: TableId,
        [source, destination]: [IpAddr; 2],
        route: Route,
    ) -> Route {
        let flows = self.view.flows().filter(|flows| flows.has_unicast());
        let plain = route;
        let Some((flow, route)) =
            flows.and_then(|flows| flows.longest_match(vrf, source, destination))
        else {
            return route;
        };
        // As among plain mappings, a local subnet wins over a shorter one.
        if let Some(&Target::Connected(segment)) = self.view.target(plain)
            && let Some(subnet) =
                self.view.topology.segment(segment).and_then(|it| it.gateway_for(destination))
            && !subnet.contains(&flow.destination)
        {
            return plain;
        }
        self.note(Decision::BySource);
        if route.is_watched() {
            self.notify(Notice::FlowUsed { vrf, source, destination });
        }
        route.unwatched()
    }

    /// Sends a packet that no tunnel takes by an outside route. `Ok` where none applies.
    pub(super) fn try_outside<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        target: Option<&Target>,
    ) -> Step {
        use xtr_model::NegativeAction::{NativeForward, NoAction};
        let topology = self.view.topology;
        let Some((routers, is_default)) = self.view.outside(job.table, ip.destination().into())
        else {
            return Ok(());
        };
        let applies = match target {
            None => !(is_default && topology.has_mapping_system),
            Some(Target::Negative(NativeForward | NoAction) | Target::Unreachable) => true,
            Some(Target::Negative(_)) => !is_default,
            Some(_) => false,
        };
        // What an outside router hands us never goes back to it, or the two would loop it.
        let arrival = job.port().map(|port| topology.segment_of(topology.port(port)));
        if !applies
            || arrival.is_some_and(|segment| routers.iter().any(|&router| segment.admits(router)))
        {
            return Ok(());
        }
        Err(self.send_outside(packet, job, ip, routers)?)
    }

    fn send_outside<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        routers: &[IpAddr],
    ) -> Step<Verdict> {
        let flow_hash = encap::ip_flow_hash(ip, job.inner(packet));
        let chosen = router(&self.view, job.table, routers, flow_hash);
        self.note(Decision::Outside(chosen.map_or(routers[0], |(router, _)| router)));
        if let Some((_, host)) = chosen {
            let (topology, destination) = (self.view.topology, ip.destination().into());
            let by_rule =
                topology.groups.find([topology.iid(job.table), None], None, Some(destination));
            return self.deliver(packet, job, ip, host, by_rule.unwrap_or(host.sgt()));
        }
        let segment = self.view.topology.handoff_to(job.table, routers[0]);
        Ok(self.await_host(segment.ok_or(DropReason::Unroutable)?, routers[0]))
    }

    /// Whether the way to `address` leads to the router with this MAC. Multicast from any other is a
    /// second border's copy, and would loop.
    pub(super) fn is_router_for(&self, vrf: TableId, address: IpAddr, mac: MacAddr) -> bool {
        let routers = self.view.outside(vrf, address).map_or(&[][..], |(routers, _)| routers);
        routers
            .iter()
            .filter_map(|&router| self.view.host(self.view.entry(vrf, router).local))
            .any(|host| host.mac() == mac)
    }

    /// Hands the kernel a frame from an outside router that is for this node, such as BGP or OSPF.
    /// `Ok` for any other, or where the segment has no kernel interface.
    pub(super) fn offer_to_kernel(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        port: &Port,
        to: Option<IpAddr>,
    ) -> Step {
        let segment = self.view.topology.segment_of(port);
        let is_ours =
            |to: IpAddr| segment.is_gateway(to) || to.is_multicast() && !is_routed_group(to);
        if segment.kernel_interface().is_none() || !to.is_none_or(is_ours) {
            return Ok(());
        }
        if !self.may_answer(job) {
            return Err(DropReason::RateLimit.into());
        }
        packet.state.origin = Origin::Port(port.id);
        Err(Verdict::Relay)
    }
}
