//! Which ports want which multicast groups. The node is the querier of its routed segments.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ahash::AHashMap;
use xtr_model::channel::Event;
use xtr_model::{Eid, Flow, Iid, MacAddr};
use xtr_wire::ethernet::ether_type;
use xtr_wire::membership::{self, Interest, QUERY_INTERVAL_SECONDS, ROBUSTNESS};
use xtr_wire::ndp;

use crate::keeper::{Outbox, TICK, frames};
use crate::pipeline::Origin;
use crate::tables::{MAX_FLOWS, Port, PortId, Renumbering, TableWriter, Topology};

const MAX_PER_PORT: usize = 4096;
const QUERY_INTERVAL: Duration = Duration::from_secs(QUERY_INTERVAL_SECONDS as u64);
/// A query's second for answers, and one to spare.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const LIFETIME: Duration =
    QUERY_INTERVAL.saturating_mul(ROBUSTNESS as u32).saturating_add(ANSWER_TIME);

#[derive(Default)]
pub struct Memberships {
    /// For each (S,G) or (*,G), until when each port wants it.
    groups: AHashMap<(Iid, Flow), BTreeMap<PortId, Duration>>,
    ports: AHashMap<PortId, Querier>,
}

#[derive(Default)]
struct Querier {
    memberships: usize,
    next_query: Duration,
}

fn routes_multicast(topology: &Topology, port: &Port) -> bool {
    let vrf = port.vrf.and_then(|vrf| topology.vrf(vrf));
    vrf.is_some_and(|vrf| vrf.config.multicast) && !topology.segment_of(port).switches
}

fn iid_of(topology: &Topology, port: PortId) -> Option<Iid> {
    let port = Some(topology.port(port)).filter(|port| routes_multicast(topology, port))?;
    topology.iid(port.vrf?)
}

impl Memberships {
    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.groups.keys().map(|&(iid, flow)| Eid::flow(iid, flow))
    }

    pub fn heed(
        &mut self,
        port: PortId,
        interest: Interest,
        now: Duration,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let Some(iid) = iid_of(&writer.tables().topology, port) else { return };
        let key = (iid, Flow::between(interest.source, interest.group));
        let (is_full, querier) = (
            self.groups.len() >= MAX_FLOWS && !self.groups.contains_key(&key),
            self.ports.entry(port).or_default(),
        );
        match self.groups.get_mut(&key).and_then(|ports| ports.get_mut(&port)) {
            Some(until) if interest.is_wanted => *until = now + LIFETIME,
            Some(until) => {
                // Another host on the port may still want it, and is asked at the next tick.
                *until = (now + TICK + ANSWER_TIME).min(*until);
                querier.next_query = now;
            }
            None if !interest.is_wanted || is_full || querier.memberships >= MAX_PER_PORT => {}
            None => {
                querier.memberships += 1;
                let ports = self.groups.entry(key).or_default();
                if ports.is_empty() {
                    out.events.push(Event::EidUp { eid: Eid::flow(iid, key.1), mac: None });
                }
                ports.insert(port, now + LIFETIME);
                publish(key, ports, writer);
            }
        }
    }

    /// Sends the queries that are due, and ends the memberships that nobody renewed.
    pub fn tick(&mut self, now: Duration, writer: &mut TableWriter, out: &mut Outbox) {
        let tables = writer.tables().clone();
        for port in
            tables.topology.ports.iter().filter(|port| routes_multicast(&tables.topology, port))
        {
            let querier = self.ports.entry(port.id).or_default();
            if querier.next_query <= now {
                querier.next_query = now + QUERY_INTERVAL;
                out.frames.extend(queries(&tables.topology, port));
            }
        }
        self.groups.retain(|&key, ports| {
            let before = ports.len();
            for (port, _) in ports.extract_if(.., |_, until| *until <= now) {
                self.ports.entry(port).or_default().memberships -= 1;
            }
            if ports.len() != before {
                publish(key, ports, writer);
            }
            out.events.extend(ports.is_empty().then(|| Event::EidDown(Eid::flow(key.0, key.1))));
            !ports.is_empty()
        });
    }

    /// Fills new tables, and asks all ports again.
    pub fn carry_to(
        &mut self,
        renumbering: &Renumbering,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let tables = writer.tables().clone();
        self.ports.clear();
        self.groups.retain(|&key, ports| {
            *ports = (ports.iter())
                .filter_map(|(&port, &until)| Some((renumbering.port(port)?, until)))
                .filter(|&(port, _)| iid_of(&tables.topology, port) == Some(key.0))
                .collect();
            ports.keys().for_each(|&port| self.ports.entry(port).or_default().memberships += 1);
            publish(key, ports, writer);
            out.events.extend(ports.is_empty().then(|| Event::EidDown(Eid::flow(key.0, key.1))));
            !ports.is_empty()
        });
    }
}

fn publish((iid, flow): (Iid, Flow), ports: &BTreeMap<PortId, Duration>, writer: &mut TableWriter) {
    if let Some(vrf) = writer.tables().topology.table_of_iid(iid) {
        writer.set_receivers(vrf, flow, ports.keys().copied().collect());
    }
}

/// One for each IP version that the port's segment has.
fn queries(topology: &Topology, port: &Port) -> impl Iterator<Item = frames::Frame> {
    let gateways = || topology.segment_of(port).gateways().iter().map(|gateway| gateway.addr());
    let v4 = gateways().find(IpAddr::is_ipv4).map(|gateway| (gateway, ether_type::IPV4));
    let v6 = gateways()
        .find(IpAddr::is_ipv6)
        .map(|_| (ndp::link_local(port.own_mac).into(), ether_type::IPV6));
    v4.into_iter().chain(v6).map(|(source, carried)| {
        let (group, packet) = membership::query(source);
        (
            Origin::ToPort(port.id),
            frames::ethernet(MacAddr::of_group(group), port.own_mac, carried, &packet),
        )
    })
}
