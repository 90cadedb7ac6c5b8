//! IP packets to one of this node's own addresses: ping, traceroute and DHCP.

use std::net::IpAddr;

use xtr_wire::icmp::{self, IcmpError, IcmpHeader};
use xtr_wire::ip::{IpHeader, checksums_hold, protocol};
use xtr_wire::{Header, checksum, dhcp, dhcp6, ndp};

use crate::pipeline::slow_path::context::Via;
use crate::pipeline::slow_path::s6_output::icmp::{refuse, send_back};
use crate::pipeline::slow_path::{PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Origin, Packet, Routable, Verdict};
use crate::tables::{Cause, Topology};

pub fn answer<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Verdict> {
    let (ip, bytes) = (context.ip::<Ip>(packet))
        .filter(|_| !matches!(context.via, Via::Own))
        .ok_or(DropReason::Unsupported)?;
    // What the gateway answers or relays gets new checksums.
    if !checksums_hold(&ip, bytes) {
        return Err(DropReason::Malformed);
    }
    if is_for_dhcp_server(&ip, bytes)
        && let Some(origin) = dhcp_origin(path.view.topology, context, ip.destination().into())
    {
        return super::to_control_thread(path, packet, context, origin);
    }
    let transport = ip.transport(bytes);
    if transport.whole(bytes, protocol::UDP).is_some() {
        // This is how a traceroute to the gateway learns that it has arrived.
        return refuse::<Ip>(path, packet, context, IcmpError::PortUnreachable);
    }
    if transport.protocol != icmp::protocol_of::<Ip>() && transport.fragment.is_none() {
        let is_tcp = Ip::IS_V6 && transport.protocol == protocol::TCP;
        let error =
            if is_tcp { IcmpError::PortUnreachable } else { IcmpError::ProtocolUnreachable };
        return refuse::<Ip>(path, packet, context, error);
    }
    let message = transport.whole(bytes, icmp::protocol_of::<Ip>()).unwrap_or_default();
    let reply = IcmpHeader::split(message).and_then(|(request, _)| request.echo_reply::<Ip>());
    let reply = reply.ok_or(DropReason::Unsupported)?;
    if !checksum::verifies(icmp::sum(&ip, message)) {
        return Err(DropReason::Malformed);
    }
    path.charge_answer(context)?;
    path.counters.answered.add(1);
    let body = transport.offset + IcmpHeader::LEN..bytes.len();
    // A group is no source.
    let is_to_group = Into::<IpAddr>::into(ip.destination()).is_multicast();
    let link_local =
        context.port().filter(|_| is_to_group).map(|port| ndp::link_local(port.own_mac));
    let source = link_local.and_then(|it| Ip::address(it.into())).unwrap_or(ip.destination());
    let verdict = send_back(path, packet, context, (reply, body), (source, &ip));
    path.blame(Cause::Local);
    verdict
}

pub fn is_ping<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let message = ip.transport(packet).whole(packet, icmp::protocol_of::<Ip>());
    message.and_then(IcmpHeader::split).is_some_and(|(it, _)| it.echo_reply::<Ip>().is_some())
}

pub fn is_for_dhcp_server<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let (transport, port) =
        (ip.transport(packet), if Ip::IS_V6 { dhcp6::SERVER_PORT } else { dhcp::SERVER_PORT });
    transport.whole(packet, protocol::UDP).is_some()
        && transport.ports(packet).is_some_and(|ports| ports as u16 == port)
        && checksums_hold(ip, packet)
}

/// Where the relay should take a message to this address from: a client renewing, or a server.
fn dhcp_origin(topology: &Topology, context: &PacketContext<'_>, to: IpAddr) -> Option<Origin> {
    if !topology.segments_in(context.table).any(|segment| segment.is_gateway(to)) {
        return Some(Origin::Vrf(context.table));
    }
    let port = context.port().filter(|port| topology.segment_of(port).relays_dhcp(to.is_ipv6()))?;
    Some(Origin::Port(port.id))
}
