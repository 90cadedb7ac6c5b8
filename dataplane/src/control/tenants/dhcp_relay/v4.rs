//! The relay for IPv4.
//!
//! Each server is told to name the gateway as itself, so that renewals come through the relay too.
//! A server therefore cannot tell that a client has chosen another, and the relay does that for it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ahash::AHashMap;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::Header;
use xtr_wire::dhcp::{self, CLIENT_PORT, Kind, Message, RelayInformation, SERVER_PORT};
use xtr_wire::ethernet::ether_type;
use xtr_wire::ip::{Ipv4Header, udp_datagram};
use xtr_wire::udp::UdpHeader;

use super::{Grant, MAX_CLIENTS, MEMORY, Relayed, circuit_id, port_of_circuit, served, vpn_of};
use crate::control::frames::{self, Frame};
use crate::pipeline::{DropReason, Origin};
use crate::tables::{Port, PortId, Segment, TableId, Topology};

/// Without an offer after this long, a client's next subnet is tried.
const SUBNET_PAUSE: Duration = Duration::from_millis(250);
/// A refusal waits this long for another server's consent.
const REFUSAL_WAIT: Duration = Duration::from_millis(500);
const MAX_OFFERS: usize = 16;
const MAX_WAITING: usize = 4096;

/// The servers' VRF, the client and its transaction.
type Key = (TableId, MacAddr, [u8; 4]);

struct Exchange {
    port: PortId,
    /// Whether the client's frames are from the MAC that its messages name.
    is_genuine: bool,
    offers: Vec<(IpAddr, Ipv4Addr)>,
    /// The servers that have the last message, and have not refused it.
    asked: Vec<IpAddr>,
    /// The last message went without option 82, and has had no answer.
    was_bare: bool,
    /// Rises with each message and each answer, which outdates whatever waits.
    turn: u32,
    until: Duration,
}

#[derive(Default)]
pub struct Relay {
    exchanges: AHashMap<Key, Exchange>,
    waiting: BTreeMap<(Duration, u64), (Key, u32, Frame)>,
    serial: u64,
}

/// Those of the subnet that has `address`, or else all.
fn gateways(segment: &Segment, address: Option<Ipv4Addr>) -> impl Iterator<Item = Ipv4Addr> {
    let own = address.and_then(|address| segment.gateway_for(address.into()));
    let gateways = segment.gateways().iter().filter(move |&&it| own.is_none_or(|own| own == it));
    gateways.filter_map(|it| if let IpAddr::V4(gateway) = it.addr() { Some(gateway) } else { None })
}

impl Relay {
    pub fn forward(
        &mut self,
        topology: &Topology,
        rloc: Option<Rloc>,
        (port, source): (&Port, MacAddr),
        request: &[u8],
        now: Duration,
    ) -> Option<Relayed> {
        let (segment, message) = (topology.segment_of(port), Message::parse(request)?);
        let vrf = topology.vrf(segment.dhcp_vrf?)?;
        let (key, relay_address) =
            ((vrf.id, message.client, message.transaction), vrf.config.relay_address?);
        let (circuit_id, remote_id) = (circuit_id(topology, port), rloc?.to_string());
        let old = self.exchanges.get(&key).filter(|exchange| exchange.port == port.id);
        let (offers, turn) = old.map_or((Vec::new(), 0), |it| (it.offers.clone(), it.turn + 1));
        let chosen =
            offers.iter().find(|it| message.kind == Kind::Request && Some(it.1) == message.address);
        let servers =
            segment.dhcp_servers(false).filter(|&it| chosen.is_none_or(|chosen| chosen.0 == it));
        let asked = Vec::from_iter(servers);

        // A server chooses its pool by one subnet, so a new client is offered to it in each in turn.
        let is_new = message.kind == Kind::Discover;
        let subnets = gateways(segment, message.address.filter(|_| !is_new));
        let (mut relayed, mut was_bare, tried_bare) =
            (Relayed::default(), false, old.is_some_and(|it| it.was_bare));
        for (number, gateway) in (0..).zip(subnets).filter(|&(number, _)| number == 0 || is_new) {
            let (circuit_id, remote_id) = (circuit_id.as_bytes(), remote_id.as_bytes());
            let information = RelayInformation { relay_address, gateway, circuit_id, remote_id };
            let mut payload =
                dhcp::relay_request_from(request, &information, vpn_of(topology, port))?;
            // RFC 3046 section 2.1. A server may then find no pool, so the next try goes in fragments.
            was_bare = !tried_bare
                && Ipv4Header::LEN + UdpHeader::LEN + payload.len() > topology.mtu(port.interface);
            if was_bare {
                payload = dhcp::relay_bare_request(request, relay_address)?;
            }
            for &server in &asked {
                let (from, to) =
                    ((relay_address, SERVER_PORT).into(), (server, SERVER_PORT).into());
                let mut packet = udp_datagram(from, to, &payload)?;
                self.serial += 1;
                Ipv4Header::split_mut(&mut packet)?.0.allow_fragments(self.serial as u16);
                match (number, (Origin::Vrf(vrf.id), packet)) {
                    (0, frame) => relayed.frames.push(frame),
                    (_, frame) => self.defer(now + SUBNET_PAUSE * number, (key, turn, frame)),
                }
            }
            if was_bare {
                break;
            }
        }
        let is_genuine = source == message.client;
        relayed.grants.extend(grant(port, &message).filter(|_| is_genuine));
        if self.exchanges.len() < MAX_CLIENTS || self.exchanges.contains_key(&key) {
            let (port, until) = (port.id, now + MEMORY);
            self.exchanges
                .insert(key, Exchange { port, is_genuine, offers, asked, was_bare, turn, until });
        }
        Some(relayed)
    }

    pub fn reply(
        &mut self,
        topology: &Topology,
        (vrf, server): (TableId, IpAddr),
        bytes: &[u8],
        now: Duration,
    ) -> Result<Relayed, DropReason> {
        let parsed = Message::parse(bytes).zip(dhcp::relay_any_reply(bytes));
        let (message, reply) = parsed.ok_or(DropReason::Malformed)?;
        let key = (vrf, message.client, message.transaction);
        let exchange = self.exchanges.get_mut(&key);
        let port = match &exchange {
            _ if !reply.circuit_id.is_empty() => port_of_circuit(topology, &reply.circuit_id),
            Some(exchange) => topology.port(exchange.port),
            None => return Err(DropReason::Malformed),
        };
        let port = served(topology, port, (vrf, server))?;
        let gateway = gateways(topology.segment_of(port), message.address).next();
        let from = (gateway.ok_or(DropReason::NotLocal)?, SERVER_PORT).into();
        let packet = udp_datagram(from, (reply.address, CLIENT_PORT).into(), &reply.message);
        let packet = packet.ok_or(DropReason::Malformed)?;
        let frame = (
            Origin::ToPort(port.id),
            frames::ethernet(reply.mac, port.own_mac, ether_type::IPV4, &packet),
        );

        let mut relayed = Relayed {
            ignores_vpn: message.has_vpn_control.then_some(server),
            ..Relayed::default()
        };
        if let Some(exchange) = exchange.filter(|exchange| exchange.port == port.id) {
            exchange.was_bare = false;
            if message.kind == Kind::Nak {
                let was_asked = exchange.asked.extract_if(.., |asked| *asked == server).count() > 0;
                match (was_asked, exchange.asked.is_empty(), exchange.turn) {
                    // Another server has consented.
                    (false, ..) => return Ok(relayed),
                    (_, false, turn) => {
                        self.defer(now + REFUSAL_WAIT, (key, turn, frame));
                        return Ok(relayed);
                    }
                    _ => {}
                }
            }
            exchange.turn += 1;
            match (message.kind, message.address) {
                (Kind::Offer, Some(address)) if exchange.offers.len() < MAX_OFFERS => {
                    exchange.offers.push((server, address))
                }
                (Kind::Ack, _) => exchange.asked.clear(),
                _ => {}
            }
            relayed.grants.extend(grant(port, &message).filter(|_| exchange.is_genuine));
        }
        relayed.frames.push(frame);
        Ok(relayed)
    }

    fn defer(&mut self, due: Duration, entry: (Key, u32, Frame)) {
        if self.waiting.len() < MAX_WAITING {
            self.serial += 1;
            self.waiting.insert((due, self.serial), entry);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.waiting.keys().next().map(|&(due, _)| due)
    }

    pub fn poll(&mut self, now: Duration, out: &mut Vec<Frame>) {
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= now) {
            let (key, turn, frame) = entry.remove();
            if let Some(exchange) = self.exchanges.get_mut(&key).filter(|it| it.turn == turn) {
                // A client needs only one refusal.
                exchange.turn += u32::from(matches!(frame.0, Origin::ToPort(_)));
                out.push(frame);
            }
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.exchanges.retain(|_, exchange| exchange.until > now);
    }
}

fn grant(port: &Port, message: &Message) -> Option<Grant> {
    let (address, seconds) = message.lease()?;
    Some(Grant { port: port.id, mac: message.client, address: address.into(), seconds })
}
