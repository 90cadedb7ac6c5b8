//! The DHCP relay.
//!
//! Every node has the same gateway address, so a reply sent there could reach any of them. The relay
//! therefore gives its own `relay-address`, and names the client's subnet in option 82. The option
//! also carries the port, so the relay keeps no state.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use xtr_model::Rloc;
use xtr_wire::Header;
use xtr_wire::dhcp::{self, CLIENT_PORT, RelayInformation, SERVER_PORT};
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{parse_udp_datagram, udp_datagram};

use crate::control::frames::{self, Frame};
use crate::pipeline::{DropReason, Origin};
use crate::tables::{Port, Segment, TableId, Topology};

/// Turns a client's frame into a packet for each server, or a server's packet into a frame.
pub fn relay(
    topology: &Topology,
    rloc: Option<Rloc>,
    origin: Origin,
    bytes: &[u8],
) -> Result<Vec<Frame>, DropReason> {
    match origin {
        Origin::Port(port) => {
            let port = topology.port(port).ok_or(DropReason::InterfaceGone)?;
            to_servers(topology, port, rloc, bytes).ok_or(DropReason::Malformed)
        }
        Origin::Vrf(vrf) => to_client(topology, vrf, bytes).map(|frame| vec![frame]),
        _ => Err(DropReason::Unsupported),
    }
}

/// Such as `eth1` or `eth1:10`.
fn circuit_id(topology: &Topology, port: &Port) -> String {
    let name = &topology[port.interface].name;
    port.vlan.map_or_else(|| name.clone(), |vlan| format!("{name}:{vlan}"))
}

fn gateway(segment: &Segment) -> Option<Ipv4Addr> {
    match segment.gateway_towards(Ipv4Addr::UNSPECIFIED.into())? {
        IpAddr::V4(gateway) => Some(gateway),
        IpAddr::V6(_) => None,
    }
}

fn servers(segment: &Segment) -> &[Ipv4Addr] {
    segment.config.routing.as_ref().map_or(&[], |routing| &routing.dhcp_servers)
}

fn to_servers(
    topology: &Topology,
    port: &Port,
    rloc: Option<Rloc>,
    frame: &[u8],
) -> Option<Vec<Frame>> {
    let (segment, vrf) = (topology.segment_of(port), topology.vrf(port.vrf?)?);
    let (_, _, request) = parse_udp_datagram(frame.get(EthernetHeader::LEN..)?)?;
    let (circuit_id, remote_id) = (circuit_id(topology, port), rloc?.to_string());
    let information = RelayInformation {
        relay_address: vrf.config.relay_address?,
        gateway: gateway(segment)?,
        circuit_id: circuit_id.as_bytes(),
        remote_id: remote_id.as_bytes(),
    };
    let (message, from) = (
        dhcp::relay_request(request, &information)?,
        (information.relay_address, SERVER_PORT).into(),
    );
    let to_server = |&server: &Ipv4Addr| {
        Some((Origin::Vrf(vrf.id), udp_datagram(from, (server, SERVER_PORT).into(), &message)?))
    };
    servers(segment).iter().map(to_server).collect()
}

fn to_client(topology: &Topology, vrf: TableId, packet: &[u8]) -> Result<Frame, DropReason> {
    let (server, _, message) = parse_udp_datagram(packet).ok_or(DropReason::Malformed)?;
    let reply = dhcp::relay_reply(message).ok_or(DropReason::Malformed)?;
    let mut ports = topology.ports.iter().filter(|port| port.vrf == Some(vrf));
    let port = ports
        .find(|port| circuit_id(topology, port).as_bytes() == reply.circuit_id)
        .ok_or(DropReason::NotLocal)?;
    let segment = topology.segment_of(port);
    let gateway =
        gateway(segment).filter(|_| servers(segment).iter().any(|&known| server.ip() == known));
    let from = SocketAddr::from((gateway.ok_or(DropReason::SpoofedSource)?, SERVER_PORT));
    let packet = udp_datagram(from, (reply.address, CLIENT_PORT).into(), &reply.message)
        .ok_or(DropReason::Malformed)?;
    Ok((
        Origin::ToPort(port.id),
        frames::ethernet(reply.mac, port.own_mac, ether_type::IPV4, &packet),
    ))
}
