//! ARP and neighbour discovery from tenant ports: the gateway, proxying and suppression.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_model::config::ArpMode;
use xtr_wire::ip::is_link_scoped;

use super::NeighborMessage;
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath, s4_lookup};
use crate::pipeline::{HoldTime, Origin, Packet, Punt, Verdict, encap};
use crate::tables::{Cause, NextHopGroup, Port, Route, Segment, TableId};

enum Response {
    Answer(MacAddr),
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
        path.punt(Punt::RouterSolicitation { port: port.id });
    }
    if let Some(target) = message.question().filter(|_| to == port.own_mac || to.is_group()) {
        let asker = Some(message.claim).filter(|&asker| !is_link_scoped(asker));
        let response = match (segment.arp(), segment.vrf) {
            _ if segment.is_gateway(target) => Response::Answer(port.own_mac),
            _ if message.is_about(target) => Response::Pass,
            (ArpMode::Proxy, Some(vrf)) => proxy(path, (segment, vrf), port, asker, target)?,
            (ArpMode::Suppress, _) => suppress(path, segment, port, asker, target),
            _ => Response::Pass,
        };
        match response {
            Response::Answer(mac) => {
                path.charge_answer(context)?;
                let (to, carried) = message.write_reply(packet, mac, segment.is_gateway(target))?;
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
    Ok((!segment.switches || to == port.own_mac).then_some(Verdict::Consumed))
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
            false => Response::Answer(if segment.switches { host.mac() } else { port.own_mac }),
        });
    }
    if matches!(path.view.next_hops(entry.route), Some(NextHopGroup::Connected(_)) | None) {
        return s4_lookup::seek_host(path, (segment, vrf), target, asker).map(Response::End);
    }
    if path.view.entry(vrf, target).route == Route::NONE {
        // Only a prefix says that it is remote; it may yet be a silent host here.
        path.punt(Punt::Probe { segment: segment.id, address: target });
    }
    Ok(Response::Answer(port.own_mac))
}

/// Answers with the host's own MAC, so that the request need not be flooded.
fn suppress(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    port: &Port,
    asker: Option<IpAddr>,
    target: IpAddr,
) -> Response {
    // Hosts know routers by link-local address, and would drop one whose answer lacked the
    // router flag, which a binding does not record.
    if is_link_scoped(target) {
        return Response::Pass;
    }
    let entry = path.view.longest_match(segment.id, target);
    if let Some(host) = path.view.host(entry.local) {
        return match host.port() == port.id {
            true => Response::End(Verdict::Consumed),
            false => Response::Answer(host.mac()),
        };
    }
    let can_resolve = path.view.can_resolve(segment.id);
    if can_resolve {
        // Also when it is cached: nothing else would tell that the address has changed hands.
        path.punt(Punt::Miss { table: segment.id, address: target.into(), source: asker });
    }
    match path.view.next_hops(entry.route) {
        Some(&NextHopGroup::Binding(mac)) => Response::Answer(mac),
        None if can_resolve => {
            path.hold((segment.id, target), HoldTime::Short).map_or(Response::Pass, Response::End)
        }
        _ => Response::Pass,
    }
}
