//! ARP and neighbour discovery from tenant ports: the gateway, proxying and suppression.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_model::config::ArpMode;
use xtr_wire::ip::is_link_scoped;

use super::NeighborMessage;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath, s4_lookup};
use crate::pipeline::{DropReason, HoldTime, Origin, Packet, Punt, Sign, Verdict, encap};
use crate::tables::{Cause, Local, NextHopGroup, Port, Route, Segment, TableId};

enum Response {
    /// With the MAC, and whether that is an IPv6 router's.
    Answer(MacAddr, bool),
    /// This node has no answer.
    Pass,
    /// The request is held, or its target will hear it anyway.
    End(Verdict),
}

/// `None` where the frame should be switched like any other.
pub fn handle(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    port: &Port,
    message: &NeighborMessage,
) -> Result<Option<Verdict>> {
    let (segment, to) = (path.view.topology.segment_of(port), context.ethernet()?.destination);
    if message.is_router_solicitation() && segment.advertises() {
        let from = match message.claim {
            IpAddr::V6(from) if !from.is_unspecified() && message.mac.is_station() => {
                Some((from, message.mac))
            }
            _ => None,
        };
        path.punt(Punt::RouterSolicitation { port: port.id, from });
    }
    if let Some(target) = message.question().filter(|_| to == port.own_mac || to.is_group()) {
        let asker = Some(message.claim).filter(|&asker| !is_link_scoped(asker));
        let response = match (segment.arp(), segment.vrf) {
            _ if segment.is_gateway(target) => Response::Answer(port.own_mac, true),
            _ if message.is_about(target) => Response::Pass,
            (ArpMode::Proxy, Some(vrf)) => proxy(path, (segment, vrf), port, asker, target)?,
            (ArpMode::Suppress, _) => suppress(path, segment, port, asker, target),
            _ => Response::Pass,
        };
        match response {
            Response::Answer(mac, is_router) => {
                path.charge_answer(context)?;
                let (to, carried) = message.write_reply(packet, mac, is_router)?;
                path.counters.answered.add(1);
                path.blame(Cause::Local);
                return Ok(Some(encap::send_payload(packet, port, to, mac, carried)));
            }
            Response::End(verdict) => return Ok(Some(verdict)),
            Response::Pass => {}
        }
    }
    if segment.kernel_interface().is_some() {
        return super::to_control_thread(path, packet, context, Origin::Port(port.id)).map(Some);
    }
    if !segment.switches || to == port.own_mac {
        return Ok(Some(Verdict::Consumed));
    }
    // Without suppression, a host may give each asker another of its MACs, as some bonds do.
    if !to.is_group() && segment.arp() == ArpMode::Flood {
        Ok(None)
    } else {
        withhold(path, segment, message)
    }
}

/// Holds a message while the address's owner is asked, so that no neighbour believes it too soon.
fn withhold(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    message: &NeighborMessage,
) -> Result<Option<Verdict>> {
    let NeighborMessage { claim, mac, .. } = *message;
    // A cluster may have a multicast MAC, which is never bound.
    let is_cluster = mac.is_group() && mac != MacAddr::BROADCAST;
    if is_link_scoped(claim) || message.sign() == Sign::Shared || is_cluster {
        return Ok(None);
    }
    let entry = path.view.entry(segment.id, claim);
    let is_taken =
        entry.local == Local::AWAY || path.view.host(entry.local).is_some_and(|it| it.mac() != mac);
    let may_be_taken = entry.local == Local::NONE
        && match path.view.next_hops(entry.route) {
            Some(&NextHopGroup::Binding { mac: bound, .. }) => bound != mac,
            _ => message.sign() == Sign::Announcement && segment.config.bridging.is_some(),
        };
    match (segment.id, claim, mac) {
        awaited if is_taken => path.doubt(awaited, DropReason::DuplicateAddress).map(Some),
        awaited => Ok(path.hold(awaited, HoldTime::Short).filter(|_| may_be_taken)),
    }
}

/// Stands in, with the gateway's MAC, for a host that is known to be elsewhere.
fn proxy(
    path: &mut SlowPath<'_>,
    (segment, vrf): (&Segment, TableId),
    port: &Port,
    asker: Option<IpAddr>,
    target: IpAddr,
) -> Result<Response> {
    if !segment.admits(target) {
        return Ok(Response::Pass);
    }
    let entry = path.view.longest_match(vrf, target);
    if let Some(host) = path.view.host(entry.local) {
        return Ok(match host.port() == port.id {
            true => Response::End(Verdict::Consumed),
            false if segment.switches => {
                path.punt(Punt::Recheck { segment: segment.id, address: target });
                Response::Answer(host.mac(), host.is_router())
            }
            false => Response::Answer(port.own_mac, host.is_router()),
        });
    }
    if matches!(path.view.next_hops(entry.route), Some(NextHopGroup::Connected(_)) | None) {
        return s4_lookup::seek_host(path, (segment, vrf), target, asker).map(Response::End);
    }
    if path.view.entry(vrf, target).route == Route::NONE {
        // Only a prefix says that it is remote; it may yet be a silent host here.
        path.punt(Punt::Probe { segment: segment.id, address: target });
    }
    Ok(Response::Answer(port.own_mac, false))
}

/// Answers with the host's own MAC, so that the request need not be flooded.
fn suppress(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    port: &Port,
    asker: Option<IpAddr>,
    target: IpAddr,
) -> Response {
    // These are not bound.
    if is_link_scoped(target) {
        return Response::Pass;
    }
    let entry = path.view.longest_match(segment.id, target);
    // The host does not hear the question, and so could not tell that its MAC has changed.
    let recheck = Punt::Recheck { segment: segment.id, address: target };
    if let Some(host) = path.view.host(entry.local) {
        if host.port() == port.id {
            return Response::End(Verdict::Consumed);
        }
        path.punt(recheck);
        return Response::Answer(host.mac(), host.is_router());
    }
    let can_resolve = path.view.can_resolve(segment.id);
    if can_resolve {
        // Also when it is cached: nothing else would tell that the address has changed hands.
        path.punt(Punt::Miss { table: segment.id, address: target.into(), source: asker });
    }
    match path.view.next_hops(entry.route) {
        Some(&NextHopGroup::Binding { mac, is_router }) => {
            path.punt(recheck);
            Response::Answer(mac, is_router)
        }
        None if can_resolve => {
            path.hold((segment.id, target), HoldTime::Short).map_or(Response::Pass, Response::End)
        }
        _ => Response::Pass,
    }
}
