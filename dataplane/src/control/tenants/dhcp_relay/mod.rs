//! The DHCP and DHCPv6 relays.
//!
//! Every node has the same gateway address, so a reply sent there could reach any of them. A relay
//! therefore sends from an address of this node alone, and names the client's subnet and port.

mod v4;
mod v6;

use std::net::IpAddr;
use std::time::Duration;

use tracing::warn;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::parse_udp_datagram;

use crate::control::Reminder;
use crate::control::frames::Frame;
use crate::pipeline::{DropReason, Origin};
use crate::tables::{Port, PortId, TableId, Topology};

/// Of each IP version. Beyond that, DHCP is relayed to all servers and registers no host.
const MAX_CLIENTS: usize = 16_384;
/// How long a client is remembered after its last message.
const MEMORY: Duration = Duration::from_secs(30);

/// A lease that has begun, or with no seconds has ended.
pub struct Grant {
    pub port: PortId,
    pub mac: MacAddr,
    pub address: IpAddr,
    pub seconds: u32,
}

#[derive(Default)]
pub struct Relayed {
    pub frames: Vec<Frame>,
    pub grants: Vec<Grant>,
    /// The server has not heeded the client's VRF.
    ignores_vpn: Option<IpAddr>,
}

#[derive(Default)]
pub struct DhcpRelay {
    pub v4: v4::Relay,
    pub v6: v6::Relay,
    no_vpn: Reminder,
}

impl DhcpRelay {
    /// Turns a client's frame into a packet for each server, or a server's packet into a frame.
    pub fn relay(
        &mut self,
        topology: &Topology,
        rloc: Option<Rloc>,
        (origin, bytes): (Origin, &[u8]),
        now: Duration,
    ) -> Result<Relayed, DropReason> {
        let relayed = match origin {
            Origin::Port(port) => {
                let port = topology.port(port).ok_or(DropReason::InterfaceGone)?;
                let (ethernet, packet) =
                    EthernetHeader::split(bytes).ok_or(DropReason::Malformed)?;
                let (from, _, message) = parse_udp_datagram(packet).ok_or(DropReason::Malformed)?;
                let client = (port, ethernet.source);
                let relayed = match from.ip() {
                    IpAddr::V4(_) => self.v4.forward(topology, rloc, client, message, now),
                    IpAddr::V6(from) => self.v6.forward(topology, client, from, message, now),
                };
                relayed.ok_or(DropReason::Malformed)?
            }
            Origin::Vrf(vrf) => {
                let (from, _, message) = parse_udp_datagram(bytes).ok_or(DropReason::Malformed)?;
                match from.ip() {
                    IpAddr::V4(_) => self.v4.reply(topology, (vrf, from.ip()), message, now)?,
                    IpAddr::V6(_) => self.v6.reply(topology, (vrf, from.ip()), message)?,
                }
            }
            _ => return Err(DropReason::Unsupported),
        };
        if let Some(server) = relayed.ignores_vpn.filter(|_| self.no_vpn.is_due(now)) {
            warn!(
                "the DHCP server {server} does not heed the client's VRF (RFC 6607), so the subnets \
                 that it serves must not overlap"
            );
        }
        Ok(relayed)
    }

    pub fn tick(&mut self, now: Duration) {
        self.v4.expire(now);
        self.v6.expire(now);
    }
}

/// Such as `eth1` or `eth1:10`.
fn circuit_id(topology: &Topology, port: &Port) -> String {
    let name = &topology[port.interface].name;
    port.vlan.map_or_else(|| name.clone(), |vlan| format!("{name}:{vlan}"))
}

/// The name of a port's VRF, if its servers are in another.
fn vpn_of<'t>(topology: &'t Topology, port: &Port) -> Option<&'t str> {
    let vrf = port.vrf.filter(|_| topology.segment_of(port).dhcp_vrf != port.vrf)?;
    Some(&topology.vrf(vrf)?.config.name)
}

fn port_of_circuit<'t>(topology: &'t Topology, id: &[u8]) -> Option<&'t Port> {
    let id = std::str::from_utf8(id).ok()?;
    let (interface, vlan) = id.split_once(':').map_or((id, None), |(name, it)| (name, Some(it)));
    topology.port(topology.port_named(interface, vlan.map(str::parse).transpose().ok()?)?)
}

/// The port, if this server in this VRF is one of its own.
fn served<'t>(
    topology: &Topology,
    port: Option<&'t Port>,
    (vrf, server): (TableId, IpAddr),
) -> Result<&'t Port, DropReason> {
    let port = port
        .filter(|it| topology.segment_of(it).dhcp_vrf == Some(vrf))
        .ok_or(DropReason::NotLocal)?;
    let is_known = topology.segment_of(port).dhcp_servers(server.is_ipv6()).any(|it| it == server);
    is_known.then_some(port).ok_or(DropReason::SpoofedSource)
}
