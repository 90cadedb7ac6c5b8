//! Stage 2: checks who sent the frame, reports a sender that is new or watched, and gives it its group.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, is_link_scoped};

use super::context::{OuterHeaders, Via};
use super::s3_local::{self, NeighborMessage};
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Packet, Punt, Routable, Sender, decap};
use crate::tables::{Local, Lookup, Port, Segment};

pub fn check_sender<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'_>,
) -> Result {
    match (context.via, path.view.topology.segment(context.table)) {
        (Via::Port(port), Some(segment)) => from_port::<Ip>(path, packet, context, port, segment),
        (Via::Tunnel(outer), Some(segment)) => from_peer(path, context.ethernet()?, outer, segment),
        // The MACs of routed VXLAN are made up, so nothing looks at them.
        _ => Ok(()),
    }
}

fn from_port<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &mut PacketContext<'_>,
    port: &Port,
    segment: &Segment,
) -> Result {
    let ethernet = context.ethernet()?;
    let mac = ethernet.source;
    if !mac.is_station() || mac == port.own_mac {
        return Err(DropReason::BadSourceMac);
    }
    if ethernet.destination.is_link_control() {
        return Err(DropReason::LinkControl);
    }
    path.sender = Sender::strangers_on(port.id);
    if segment.switches && needs_report(path, mac.entry(&path.view, segment.id).local, port, mac) {
        path.punt(Punt::Seen { port: port.id, mac, address: None });
    }
    let source = if let Some(message) = NeighborMessage::parse(packet.bytes()) {
        if segment.is_gateway(message.claim) {
            return Err(DropReason::SpoofedSource);
        }
        if message.mac == mac {
            check_address(path, segment, port, mac, message.claim)?;
        }
        None
    } else if let Some((ip, bytes)) = context.ip::<Ip>(packet) {
        // A client that has come from another subnet must be able to ask for a new lease.
        if !s3_local::is_dhcp_broadcast(segment, ethernet, &ip, bytes) {
            check_ip_sender(path, segment, port, mac, &ip)?;
        }
        Some(ip.source().into())
    } else if context.ether_type == Ip::ETHER_TYPE && ethernet.destination == port.own_mac {
        return Err(DropReason::Malformed);
    } else if ether_type::is_tag(context.ether_type) {
        source_under_tags(packet.bytes())?
    } else {
        None
    };
    context.tag.group = path.view.topology.group_of(port, mac, source).0;
    Ok(())
}

fn check_ip_sender(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    port: &Port,
    mac: MacAddr,
    ip: &impl IpHeader,
) -> Result {
    let source: IpAddr = ip.source().into();
    let Some(vrf) = port.vrf else { return Ok(()) };
    if !port.is_handoff {
        return check_address(path, segment, port, mac, source);
    }
    // An outside router sends for any source, and is known by its ARP and ND alone. Strangers
    // share one allowance of answers, which leaves the router its own.
    let destination: IpAddr = ip.destination().into();
    let is_for_us = path.view.entry(vrf, destination).local == Local::GATEWAY;
    path.sender = match is_for_us && !segment.is_on_link(source) {
        true => Sender::strangers_on(port.id),
        false => Sender::outsider(port.id, source),
    };
    Ok(())
}

/// Reports a sender's address if it is new or watched, and refuses one that a routed segment cannot have.
fn check_address(
    path: &mut SlowPath<'_>,
    segment: &Segment,
    port: &Port,
    mac: MacAddr,
    address: IpAddr,
) -> Result {
    if is_link_scoped(address) {
        return Ok(());
    }
    let is_routed = segment.admits(address);
    if !is_routed && segment.gateway_towards(address).is_some() {
        return Err(DropReason::SpoofedSource);
    }
    let tables = [segment.vrf.filter(|_| is_routed), segment.switches.then_some(segment.id)];
    let needs_report = |table| needs_report(path, path.view.entry(table, address).local, port, mac);
    if tables.into_iter().flatten().any(needs_report) {
        path.punt(Punt::Seen { port: port.id, mac, address: Some(address) });
    }
    Ok(())
}

/// Whether a sender with this entry must be reported. One that is known gets its own fair share.
fn needs_report(path: &mut SlowPath<'_>, local: Local, port: &Port, mac: MacAddr) -> bool {
    if path.view.host(local).is_some_and(|host| host.is_at(port.id, mac)) {
        path.sender = Sender::station(port.id, mac);
    }
    path.view.settled_host(local, port.id, mac).is_none()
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
    if segment.learns()
        && !outer.dont_learn
        && mac != segment.own_mac
        && !decap::is_learned(&path.view, segment.id, mac, from)
    {
        path.punt(Punt::Learn { segment: segment.id, mac, from });
    }
    Ok(())
}
