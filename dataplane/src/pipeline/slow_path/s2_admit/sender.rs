//! What a frame from a port shows of its sender, and whether that may have the address.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::ip::{IpHeader, is_link_scoped};

use crate::pipeline::slow_path::s3_local::{self, NeighborMessage};
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Packet, Punt, Routable, Sender, Sighting, Sign, Verdict};
use crate::tables::{Local, Lookup, Port, Segment};

/// Reports what is new. Under `source-guard`, a packet from an address that is not known to be its
/// sender's is held, while the control thread looks for a lease.
pub fn check<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
    (port, segment): (&Port, &Segment),
    is_echo: bool,
) -> Result<Option<Verdict>> {
    let ethernet = context.ethernet()?;
    let mac = ethernet.source;
    let bare = Sighting { is_echo, ..Sighting::new(port.id, mac, None, Sign::Data) };
    let is_new_station = segment.switches
        && mac != port.own_mac
        && !is_settled(path, mac.entry(&path.view, segment.id).local, port, mac);
    let (message, ip) = (NeighborMessage::parse(packet.bytes()), context.ip::<Ip>(packet));
    let shown = match (&message, ip) {
        (Some(message), _) => by_neighbor_message(path, message, bare, (port, segment)),
        // A client that has come from another subnet must be able to ask for a new lease.
        (_, Some((ip, bytes))) if s3_local::is_dhcp_broadcast(segment, ethernet, &ip, bytes) => {
            Ok(None)
        }
        (_, Some((ip, _))) => Ok(by_packet(path, &ip, bare, (port, segment))),
        _ => Ok(None),
    };
    let outcome = shown.and_then(|shown| match shown {
        Some(sighting @ Sighting { address: Some(address), .. }) => {
            check_address(path, (port, segment), address, sighting)
        }
        _ => Ok(Standing::default()),
    });
    let Standing { report, is_unproven } = outcome.unwrap_or_default();
    // On a segment that is only routed, RARP is all that tells of a guest that has migrated.
    let is_bare = !segment.switches && !port.is_handoff && message.is_none() && ip.is_none();
    if is_bare || is_new_station && !report.is_some_and(|it| it.is_source) {
        path.punt(Punt::Seen(bare));
    }
    report.into_iter().for_each(|sighting| path.punt(Punt::Seen(sighting)));
    outcome?;
    if !is_unproven {
        return Ok(None);
    }
    let awaited = (port.id, report.and_then(|it| it.address));
    path.doubt(awaited, DropReason::SourceGuard).map(Some)
}

#[derive(Clone, Copy, Default)]
struct Standing {
    report: Option<Sighting>,
    is_unproven: bool,
}

fn by_neighbor_message(
    path: &mut SlowPath<'_>,
    message: &NeighborMessage,
    bare: Sighting,
    (port, segment): (&Port, &Segment),
) -> Result<Option<Sighting>> {
    let NeighborMessage { claim, mac, is_router, .. } = *message;
    if segment.is_gateway(claim) {
        path.punt(Punt::Clash { port: port.id, mac: bare.mac, address: Some(claim) });
        return Err(DropReason::SpoofedSource);
    }
    if port.guards_source && mac != bare.mac {
        return Err(DropReason::SourceGuard);
    }
    let (sign, is_source) = (message.sign(), mac == bare.mac);
    let address = match sign {
        // Where frames are switched, the owner hears a probe itself.
        Sign::Probe => message.question().filter(|&it| !segment.switches && segment.admits(it)),
        _ => Some(claim),
    };
    let is_host = mac.is_station() && mac != port.own_mac;
    Ok(is_host.then_some(Sighting { mac, address, sign, is_router, is_source, ..bare }))
}

fn by_packet(
    path: &mut SlowPath<'_>,
    ip: &impl IpHeader,
    bare: Sighting,
    (port, segment): (&Port, &Segment),
) -> Option<Sighting> {
    let source: IpAddr = ip.source().into();
    if let Some(vrf) = port.vrf.filter(|_| port.is_handoff) {
        // An outside router sends for any source, and is known by its ARP and ND alone. Strangers
        // share one allowance of answers, which leaves the router its own.
        let destination: IpAddr = ip.destination().into();
        let is_for_us = path.view.entry(vrf, destination).local == Local::GATEWAY;
        if !is_for_us || segment.is_on_link(source) {
            path.sender = Sender::outsider(port.id, source);
        }
        return None;
    }
    (port.guards_source || port.vrf.is_some()).then_some(Sighting { address: Some(source), ..bare })
}

/// Refuses an address that a routed segment cannot have.
fn check_address(
    path: &mut SlowPath<'_>,
    (port, segment): (&Port, &Segment),
    address: IpAddr,
    sighting: Sighting,
) -> Result<Standing> {
    if is_link_scoped(address) {
        return Ok(Standing::default());
    }
    let (Sighting { mac, sign, .. }, is_routed) = (sighting, segment.admits(address));
    if !is_routed && segment.gateway_towards(address).is_some() {
        // A router whose MAC is not the frame's may speak for addresses behind it.
        return if sighting.is_source {
            Err(DropReason::SpoofedSource)
        } else {
            Ok(Standing::default())
        };
    }
    let (mut is_known, mut is_here) = (true, true);
    for table in [segment.vrf.filter(|_| is_routed), segment.switches.then_some(segment.id)]
        .into_iter()
        .flatten()
    {
        let local = path.view.entry(table, address).local;
        is_known &= is_settled(path, local, port, mac);
        is_here &= path.view.host(local).is_some_and(|host| host.is_at(port.id, mac));
    }
    // A virtual router sends from its MAC with the address of the machine that it runs on.
    let is_borrowed =
        sign == Sign::Data && !is_here && (mac.is_virtual_router() || mac == port.own_mac);
    let is_news = sign != Sign::Data || !is_known && !is_borrowed;
    Ok(Standing {
        report: is_news.then_some(Sighting { is_known, ..sighting }),
        is_unproven: port.guards_source && !is_here && sign != Sign::Probe,
    })
}

/// Whether a sender with this entry needs no report. One that is known gets its own fair share.
fn is_settled(path: &mut SlowPath<'_>, local: Local, port: &Port, mac: MacAddr) -> bool {
    if path.view.host(local).is_some_and(|host| host.is_at(port.id, mac)) {
        path.sender = Sender::station(port.id, mac);
    }
    path.view.settled_host(local, port.id, mac).is_some()
}
