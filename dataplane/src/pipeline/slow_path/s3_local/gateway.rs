//! IP packets to one of this node's own addresses: ping, traceroute and DHCP.

use std::net::IpAddr;

use xtr_wire::icmp::{self, IcmpError, IcmpHeader};
use xtr_wire::ip::{IpHeader, checksums_hold, protocol};
use xtr_wire::{Header, checksum, dhcp};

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
    let message = transport.whole(bytes, icmp::protocol_of::<Ip>()).unwrap_or_default();
    let reply = IcmpHeader::split(message).and_then(|(request, _)| request.echo_reply::<Ip>());
    let reply = reply.ok_or(DropReason::Unsupported)?;
    if !checksum::verifies(icmp::sum(&ip, message)) {
        return Err(DropReason::Malformed);
    }
    path.charge_answer(context)?;
    path.counters.answered.add(1);
    let body = transport.offset + IcmpHeader::LEN..bytes.len();
    let verdict = send_back(path, packet, context, (reply, body), (ip.destination(), &ip));
    path.blame(Cause::Local);
    verdict
}

pub fn is_for_dhcp_server<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let transport = ip.transport(packet);
    !Ip::IS_V6
        && transport.whole(packet, protocol::UDP).is_some()
        && transport.ports(packet).is_some_and(|ports| ports as u16 == dhcp::SERVER_PORT)
        && checksums_hold(ip, packet)
}

/// Where the relay should take a message to this address from: a server, or a client renewing.
fn dhcp_origin(topology: &Topology, context: &PacketContext<'_>, to: IpAddr) -> Option<Origin> {
    if topology.vrf(context.table)?.config.relay_address.is_some_and(|relay| to == relay) {
        return Some(Origin::Vrf(context.table));
    }
    let port = context.port().filter(|port| topology.segment_of(port).relays_dhcp())?;
    Some(Origin::Port(port.id))
}
