//! Router advertisements, and when each port gets one (RFC 4861 section 6.2).

use std::net::Ipv6Addr;
use std::time::Duration;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::MacAddr;
use xtr_wire::ethernet::ether_type;
use xtr_wire::ndp::{self, RouterAdvertisement};

use crate::control::frames::{self, Frame};
use crate::pipeline::Origin;
use crate::tables::{Port, PortId, Topology};

const LIFETIME_SECONDS: u16 = 1800;
/// The pause is random, so that the nodes of a fabric do not fall into step.
const PAUSE_SECONDS: std::ops::Range<u64> = 150..200;
/// The first may be lost while a switch below is still in its spanning tree.
const INITIAL: u8 = 3;
const INITIAL_PAUSE: Duration = Duration::from_secs(16);
/// Between two to all nodes.
const SHORTEST_PAUSE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Schedule {
    due: Duration,
    last: Option<Duration>,
    sent: u8,
}

#[derive(Default)]
pub struct Advertisements {
    ports: AHashMap<PortId, Schedule>,
    random: ahash::RandomState,
}

fn content(topology: &Topology, port: &Port) -> Option<RouterAdvertisement> {
    let segment = Some(topology.segment_of(port)).filter(|segment| segment.advertises())?;
    let routing = segment.config.routing.as_ref()?;
    let prefixes = routing.gateways.iter().filter_map(|subnet| match subnet {
        IpNet::V6(subnet) => Some((subnet.network(), subnet.prefix_len())),
        IpNet::V4(_) => None,
    });
    Some(RouterAdvertisement {
        mac: port.own_mac,
        lifetime_seconds: LIFETIME_SECONDS,
        has_dhcp: segment.relays_dhcp(true),
        prefixes: prefixes.collect(),
        // The guard would refuse an address that a host has made up.
        is_autonomous: !port.guards_source,
        withdraws_prefixes: false,
        dns_servers: routing.dns_servers.clone(),
        dns_search: routing.dns_search.clone(),
    })
}

fn to_all(port: PortId, content: &RouterAdvertisement) -> Frame {
    let packet = content.packet(ndp::ALL_NODES);
    (Origin::ToPort(port), frames::to_group(content.mac, (ndp::ALL_NODES.into(), packet)))
}

impl Advertisements {
    pub fn tick(&mut self, topology: &Topology, now: Duration, out: &mut Vec<Frame>) {
        for port in topology.ports.iter().filter(|port| topology.segment_of(port).advertises()) {
            self.send_if_due(topology, port, now, out);
        }
    }

    /// For a port that has just come up, or whose advertisement has changed.
    pub fn begin(&mut self, topology: &Topology, port: &Port, now: Duration, out: &mut Vec<Frame>) {
        self.ports.remove(&port.id);
        self.send_if_due(topology, port, now, out);
    }

    pub fn answer(
        &mut self,
        topology: &Topology,
        (port, from): (&Port, Option<(Ipv6Addr, MacAddr)>),
        now: Duration,
        out: &mut Vec<Frame>,
    ) {
        if let Some((address, mac)) = from {
            let packet = content(topology, port).map(|content| content.packet(address));
            let frame = packet.map(|it| frames::ethernet(mac, port.own_mac, ether_type::IPV6, &it));
            return out.extend(frame.map(|frame| (Origin::ToPort(port.id), frame)));
        }
        let schedule = self.ports.entry(port.id).or_default();
        schedule.due = schedule.due.min(schedule.last.map_or(now, |last| last + SHORTEST_PAUSE));
        self.send_if_due(topology, port, now, out);
    }

    fn send_if_due(
        &mut self,
        topology: &Topology,
        port: &Port,
        now: Duration,
        out: &mut Vec<Frame>,
    ) {
        let schedule = self.ports.entry(port.id).or_default();
        let Some(content) = (schedule.due <= now).then(|| content(topology, port)).flatten() else {
            return;
        };
        out.push(to_all(port.id, &content));
        let jitter =
            self.random.hash_one((port.id, now)) % (PAUSE_SECONDS.end - PAUSE_SECONDS.start);
        let (pause, sent) =
            (Duration::from_secs(PAUSE_SECONDS.start + jitter), schedule.sent.saturating_add(1));
        let due = now + if sent < INITIAL { INITIAL_PAUSE } else { pause };
        *schedule = Schedule { due, last: Some(now), sent };
    }

    /// Takes back what a port's hosts have been told and no longer holds.
    pub fn reconfigure(&mut self, [old, new]: [&Topology; 2], now: Duration, out: &mut Vec<Frame>) {
        self.ports.retain(|&port, _| new.port(port).is_some());
        for (before, port) in old.ports.iter().filter_map(|it| Some((it, new.port(it.id)?))) {
            let (before, after) = (content(old, before), content(new, port));
            if before == after {
                continue;
            }
            if let Some(before) = before {
                let after = after.unwrap_or_default();
                let stays = before.mac == after.mac;
                let mut last = RouterAdvertisement { withdraws_prefixes: true, ..before };
                last.prefixes.retain(|prefix| !after.prefixes.contains(prefix));
                last.dns_servers.retain(|server| !after.dns_servers.contains(server));
                last.dns_search.retain(|name| !after.dns_search.contains(name));
                // The one lifetime is also the DNS options'. The next advertisement restores it.
                if !(stays && last.dns_servers.is_empty() && last.dns_search.is_empty()) {
                    last.lifetime_seconds = 0;
                }
                if last.lifetime_seconds == 0 || !last.prefixes.is_empty() {
                    out.push(to_all(port.id, &last));
                }
            }
            self.begin(new, port, now, out);
        }
    }
}
