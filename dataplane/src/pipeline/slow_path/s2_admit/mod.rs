//! Stage 2: checks who sent the frame, reports a sender that is new or watched, and gives it its group.

mod guards;
mod leases;
mod loops;
mod sender;

use std::net::IpAddr;

use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::peer::{self, LoopProbe, Message};

pub use self::guards::concerns_guards;
pub use self::leases::snoop as snoop_lease;
use super::context::{OuterHeaders, Via};
use super::s3_local::NeighborMessage;
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Packet, Punt, Routable, Sender, Verdict, decap};
use crate::tables::{Port, PortState, Segment};

/// HSRP's, HSRP's for IPv6, and GLBP's.
const HELLO_PORTS: [u16; 3] = [1985, 2029, 3222];

/// `None` for a packet that goes on.
pub fn check_sender<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'_>,
) -> Result<Option<Verdict>> {
    if let Some(port) = context.port() {
        path.sender = Sender::strangers_on(port.id);
    }
    if context.ether_type == peer::ETHER_TYPE && take_own_frame(path, packet, context).is_some() {
        return Ok(Some(Verdict::Consumed));
    }
    match (context.via, path.view.topology.segment(context.table)) {
        (Via::Port(port), Some(segment)) => from_port::<Ip>(path, packet, context, port, segment),
        (Via::Tunnel(outer), Some(segment)) => {
            from_peer(path, context.bytes(packet), context.ethernet()?, outer, segment)
                .map(|()| None)
        }
        // The MACs of routed VXLAN are made up, so nothing looks at them.
        _ => Ok(None),
    }
}

/// Punts a loop probe, or another node's message.
fn take_own_frame(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
) -> Option<()> {
    let (frame, table) = (context.bytes(packet), context.table);
    let punt = match (LoopProbe::parse(frame), context.outer()) {
        (Some(probe), _) if path.view.topology.segment(table)?.config.loop_detection => {
            Punt::LoopProbe { segment: table, port: context.port_id(), probe }
        }
        (_, outer) => Punt::Peer { table, from: outer?.source, message: Message::parse(frame)? },
    };
    path.punt(punt);
    Some(())
}

fn from_port<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'_>,
    port: &Port,
    segment: &Segment,
) -> Result<Option<Verdict>> {
    let ethernet = context.ethernet()?;
    let mac = ethernet.source;
    if path.view.port_state(port.id) == PortState::Blocked {
        return Err(DropReason::PortBlocked);
    }
    if mac == port.own_mac && ethernet.destination.is_group() && is_hello::<Ip>(packet, context) {
        path.punt(Punt::Clash { port: port.id, mac, address: None });
    } else if !mac.is_station() || mac == port.own_mac {
        return Err(DropReason::BadSourceMac);
    }
    if ethernet.destination.is_link_control() {
        return Err(DropReason::LinkControl);
    }
    let echo = loops::from_port(path, packet.bytes(), ethernet, port, segment)?;
    if port.guards || port.guards_source {
        guards::check(port, segment, packet.bytes())?;
    }
    let unproven = sender::check::<Ip>(path, packet, context, (port, segment), echo.is_some())?;
    let source = match context.ip::<Ip>(packet) {
        Some(_) if NeighborMessage::parse(packet.bytes()).is_some() => None,
        Some((ip, _)) => Some(ip.source().into()),
        None if context.ether_type == Ip::ETHER_TYPE && ethernet.destination == port.own_mac => {
            return Err(DropReason::Malformed);
        }
        None if ether_type::is_tag(context.ether_type) => source_under_tags(packet.bytes())?,
        None => None,
    };
    context.tag.group = path.view.group_of(port, mac, source).0.0;
    Ok(echo.or(unproven))
}

/// Whether routers that share a virtual MAC send this to each other. The default gateway MAC is that
/// of VRRP group 1, and a backup that hears no master would become one too.
fn is_hello<Ip: IpHeader>(packet: &Packet<'_>, context: &PacketContext<'_>) -> bool {
    context.ip::<Ip>(packet).is_some_and(|(ip, bytes)| {
        let transport = ip.transport(bytes);
        let is_to_hello_port =
            transport.ports(bytes).is_some_and(|it| HELLO_PORTS.contains(&(it as u16)));
        transport.protocol == protocol::VRRP
            || transport.protocol == protocol::UDP && is_to_hello_port
    })
}

/// A tag that did not name the port is payload, but what it carries still has a sender.
fn source_under_tags(frame: &[u8]) -> Result<Option<IpAddr>> {
    // A receiver would take the frame for an untagged one that had passed every check.
    if VlanTag::split(&frame[EthernetHeader::LEN..]).is_none_or(|(tag, _)| tag.vlan() == 0) {
        return Err(DropReason::NestedVlan);
    }
    let (carried, at) = innermost(frame).ok_or(DropReason::Malformed)?;
    Ok(match carried {
        ether_type::IPV4 => Ipv4Header::parse(&frame[at..]).map(|(ip, _)| ip.source().into()),
        ether_type::IPV6 => Ipv6Header::parse(&frame[at..]).map(|(ip, _)| ip.source().into()),
        _ => None,
    })
}

fn from_peer(
    path: &mut SlowPath<'_>,
    frame: &[u8],
    ethernet: EthernetHeader,
    outer: OuterHeaders,
    segment: &Segment,
) -> Result {
    let (mac, from) = (ethernet.source, outer.source);
    if !mac.is_station() {
        return Err(DropReason::BadSourceMac);
    }
    if ethernet.destination.is_link_control() {
        return Err(DropReason::LinkControl);
    }
    if ethernet.destination == segment.own_mac {
        // Each node is the gateway of its own ports only.
        return Err(DropReason::NotLocal);
    }
    loops::from_peer(path, frame, ethernet, segment)?;
    if segment.learns()
        && !outer.dont_learn
        && mac != segment.own_mac
        && !decap::is_learned(&path.view, segment.id, mac, from)
    {
        path.punt(Punt::Learn { segment: segment.id, mac, from });
    }
    Ok(())
}
