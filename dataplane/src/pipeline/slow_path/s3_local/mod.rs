//! Stage 3: takes what is for this node and needs no lookup: ARP and neighbour discovery, DHCP
//! broadcasts, IGMP and MLD reports, and an outside router's routing protocols.

mod gateway;
mod multicast;
mod neighbor;
mod neighbor_message;
mod peer_neighbor;

use std::net::{IpAddr, Ipv4Addr};

use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, is_link_scoped};
use xtr_wire::membership::is_routed_group;
use xtr_wire::{dhcp6, ndp};

pub use self::gateway::answer as answer_for_gateway;
pub use self::neighbor_message::NeighborMessage;
use super::context::Via;
use super::{PacketContext, Result, SlowPath};
use crate::pipeline::{Origin, Packet, Routable, Verdict};
use crate::tables::{Port, Segment};

/// `None` for a packet that goes on to be looked up.
pub fn intercept<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Option<Verdict>> {
    let topology = path.view.topology;
    if context.ethernet.is_some_and(|ethernet| ethernet.destination.is_group())
        && let Some(verdict) = multicast::listen::<Ip>(path, packet, context)
    {
        return Ok(Some(verdict));
    }
    match context.via {
        Via::Port(port) => match NeighborMessage::parse(packet.bytes()) {
            Some(message) => neighbor::handle(path, packet, context, port, &message),
            None => intercept_ip::<Ip>(path, packet, context, port),
        },
        Via::Tunnel(outer)
            if topology.vrf(context.table).is_some()
                && outer.udp_port == topology.underlay.udp_ports.vxlan
                && let Some(request) = NeighborMessage::parse(context.bytes(packet)) =>
        {
            peer_neighbor::answer(path, packet, context, outer, &request).map(Some)
        }
        Via::Tunnel(_) | Via::Own => Ok(None),
    }
}

fn intercept_ip<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    port: &Port,
) -> Result<Option<Verdict>> {
    let (topology, ethernet) = (path.view.topology, context.ethernet()?);
    let (Some((ip, bytes)), Some(vrf)) = (context.ip::<Ip>(packet), port.vrf) else {
        return Ok(None);
    };
    let segment = topology.segment_of(port);
    let (source, destination): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
    if is_dhcp_broadcast(segment, ethernet, &ip, bytes) {
        return to_control_thread(path, packet, context, Origin::Port(port.id)).map(Some);
    }
    // Such as BGP or OSPF, for a routing daemon on this machine.
    if segment.kernel_interface().is_some()
        && segment.is_on_link(source)
        && (segment.is_gateway(destination)
            || destination.is_multicast() && !is_routed_group(destination))
    {
        return to_control_thread(path, packet, context, Origin::Port(port.id)).map(Some);
    }
    // A link-local source is not routed, so the lookup would never find the gateway for it.
    let is_from_link = ethernet.destination == port.own_mac && is_link_scoped(source);
    if is_from_link && segment.is_gateway(destination)
        || !segment.switches
            && is_group_of_gateway(segment, destination)
            && gateway::is_ping(&ip, bytes)
            && segment.is_on_link(source)
            && !source.is_unspecified()
    {
        return gateway::answer::<Ip>(path, packet, &context.routed_in(vrf)?).map(Some);
    }
    Ok(None)
}

fn is_group_of_gateway(segment: &Segment, address: IpAddr) -> bool {
    segment.has_ipv6_gateway() && (address == ndp::ALL_NODES || address == ndp::ALL_ROUTERS)
}

pub fn is_dhcp_broadcast(
    segment: &Segment,
    ethernet: EthernetHeader,
    ip: &impl IpHeader,
    packet: &[u8],
) -> bool {
    let to: IpAddr = ip.destination().into();
    ethernet.destination.is_group()
        && (to == Ipv4Addr::BROADCAST || to == dhcp6::ALL_AGENTS)
        && segment.relays_dhcp(to.is_ipv6())
        && gateway::is_for_dhcp_server(ip, packet)
}

/// Hands the whole packet to the DHCP relay, or to its segment's kernel interface.
fn to_control_thread(
    path: &SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    origin: Origin,
) -> Result<Verdict> {
    path.charge_answer(context)?;
    if matches!(origin, Origin::Vrf(_)) {
        context.strip(packet);
    }
    packet.state.origin = origin;
    Ok(Verdict::Relay)
}
