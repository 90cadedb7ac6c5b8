//! The relay for IPv6.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::channel::Event;
use xtr_model::{Eid, MacAddr, Rloc};
use xtr_wire::dhcp6::{self, CLIENT_PORT, Client, RelayReply, SERVER_PORT};
use xtr_wire::ethernet::ether_type;
use xtr_wire::ip::udp_datagram;
use xtr_wire::ndp;

use super::{Grant, MAX_CLIENTS, MEMORY, Relayed, circuit_id, port_of_circuit, served, vpn_of};
use crate::control::{Actions, frames};
use crate::pipeline::{DropReason, Origin};
use crate::tables::{Local, Port, PortId, Segment, TableId, TableWriter, Topology};

#[derive(Default)]
pub struct Relay {
    /// A reply names only the client's address. Each with its MAC, and when it is forgotten.
    clients: AHashMap<(PortId, Ipv6Addr), (MacAddr, Duration)>,
    /// The addresses that stand in for `relay-address`, by VRF.
    made_up: BTreeMap<(TableId, Ipv6Addr), Eid>,
}

fn subnet(segment: &Segment) -> Option<ipnet::Ipv6Net> {
    segment.gateways().iter().find_map(|it| if let IpNet::V6(it) = *it { Some(it) } else { None })
}

/// One in the segment's subnet that no other node has: an RLOC, as in RFC 5214, or its hash.
fn make_up(segment: &Segment, rloc: Rloc) -> Option<Ipv6Addr> {
    let identifier = match rloc {
        IpAddr::V4(rloc) => 0x5efe << 32 | u64::from(rloc.to_bits()),
        IpAddr::V6(rloc) => (rloc.to_bits() as u64).rotate_left(32) ^ (rloc.to_bits() >> 64) as u64,
    };
    Some(Ipv6Addr::from_bits(subnet(segment)?.network().to_bits() | u128::from(identifier)))
}

fn grants(port: &Port, mac: MacAddr, message: &[u8]) -> Vec<Grant> {
    let grant = |(address, seconds): (Ipv6Addr, u32)| Grant {
        port: port.id,
        mac,
        address: address.into(),
        seconds,
    };
    dhcp6::leases(message).map(grant).collect()
}

impl Relay {
    pub fn forward(
        &mut self,
        topology: &Topology,
        (port, mac): (&Port, MacAddr),
        address: Ipv6Addr,
        message: &[u8],
        now: Duration,
    ) -> Option<Relayed> {
        let segment = topology.segment_of(port);
        let (vrf, subnet) = (topology.vrf(segment.dhcp_vrf?)?, subnet(segment)?);
        let made_up =
            self.made_up.range((vrf.id, subnet.network())..=(vrf.id, subnet.broadcast())).next();
        let from = vrf.config.relay_address_v6.or(made_up.map(|(&(_, address), _)| address))?;
        let (interface_id, vpn) = (circuit_id(topology, port), vpn_of(topology, port));
        let client = Client {
            link: subnet.addr(),
            address,
            mac,
            interface_id: interface_id.as_bytes(),
            vpn,
        };
        let payload = dhcp6::relay_forward(message, &client)?;
        if self.clients.len() < MAX_CLIENTS || self.clients.contains_key(&(port.id, address)) {
            self.clients.insert((port.id, address), (mac, now + MEMORY));
        }
        let to_server = |server| {
            let packet =
                udp_datagram((from, SERVER_PORT).into(), (server, SERVER_PORT).into(), &payload)?;
            Some((Origin::Vrf(vrf.id), packet))
        };
        let frames = segment.dhcp_servers(true).map(to_server).collect::<Option<_>>()?;
        Some(Relayed { frames, grants: grants(port, mac, message), ignores_vpn: None })
    }

    pub fn reply(
        &self,
        topology: &Topology,
        server: (TableId, IpAddr),
        bytes: &[u8],
    ) -> Result<Relayed, DropReason> {
        let RelayReply { client, interface_id, names_vpn, message, .. } =
            RelayReply::parse(bytes).ok_or(DropReason::Malformed)?;
        let port = served(topology, port_of_circuit(topology, interface_id), server)?;
        let mac = self.clients.get(&(port.id, client)).map(|&(mac, _)| mac);
        let from = (ndp::link_local(port.own_mac), SERVER_PORT).into();
        let packet = udp_datagram(from, (client, CLIENT_PORT).into(), message)
            .ok_or(DropReason::Malformed)?;
        // A client that has been forgotten still gets its answer, with its port's other hosts.
        let to = mac.unwrap_or(MacAddr::of_group(ndp::ALL_NODES.into()));
        Ok(Relayed {
            frames: vec![(
                Origin::ToPort(port.id),
                frames::ethernet(to, port.own_mac, ether_type::IPV6, &packet),
            )],
            grants: mac.map(|mac| grants(port, mac, message)).unwrap_or_default(),
            ignores_vpn: (!names_vpn && vpn_of(topology, port).is_some()).then_some(server.1),
        })
    }

    pub fn expire(&mut self, now: Duration) {
        self.clients.retain(|_, (_, until)| *until > now);
    }

    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.made_up.values().copied()
    }

    /// Call when the RLOCs or the topology have changed.
    pub fn make_up_addresses(
        &mut self,
        rloc: Option<Rloc>,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let topology = tables.topology();
        let wanted =
            topology.segments.iter().filter(|it| it.relays_dhcp(true)).filter_map(|segment| {
                let vrf = topology
                    .vrf(segment.dhcp_vrf?)
                    .filter(|it| it.config.relay_address_v6.is_none())?;
                let address = make_up(segment, rloc?).filter(|&it| segment.admits(it.into()))?;
                Some(((vrf.id, address), Eid::host(vrf.config.instance.iid, address.into())))
            });
        let old = std::mem::replace(&mut self.made_up, wanted.collect());
        for (&(vrf, address), &eid) in old.iter().filter(|(key, _)| !self.made_up.contains_key(key))
        {
            tables.set_local(vrf, address.into(), Local::NONE);
            out.events.push(Event::EidDown(eid));
        }
        for (&(vrf, address), &eid) in self.made_up.iter().filter(|(key, _)| !old.contains_key(key))
        {
            tables.set_local(vrf, address.into(), Local::GATEWAY);
            out.events.push(Event::EidUp { eid, mac: None });
        }
    }
}
