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

use crate::control::{Actions, TICK, frames};
use crate::pipeline::Origin;
use crate::tables::{MAX_FLOWS, Port, PortId, TableId, TableWriter, Topology};

const MAX_PER_PORT: usize = 4096;
const QUERY_INTERVAL: Duration = Duration::from_secs(QUERY_INTERVAL_SECONDS as u64);
/// A query's second for answers, and one to spare.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const LIFETIME: Duration =
    QUERY_INTERVAL.saturating_mul(ROBUSTNESS as u32).saturating_add(ANSWER_TIME);

/// The IID outlives the VRF, for the last `eid-down`.
type Group = ((TableId, Iid), Flow);

fn eid_of(((_, iid), flow): Group) -> Eid {
    Eid::flow(iid, flow)
}

#[derive(Default)]
pub struct Memberships {
    /// For each (S,G) or (*,G), until when each port wants it.
    groups: AHashMap<Group, BTreeMap<PortId, Duration>>,
    ports: AHashMap<PortId, Querier>,
}

#[derive(Default)]
struct Querier {
    memberships: usize,
    next_query: Duration,
}

/// `None` unless the port's multicast is routed.
fn vrf_of(topology: &Topology, port: PortId) -> Option<(TableId, Iid)> {
    let port = topology.port(port).filter(|port| !topology.segment_of(port).switches)?;
    let vrf = port.vrf.filter(|&vrf| topology.routes_multicast(vrf))?;
    Some((vrf, topology.iid(vrf)?))
}

impl Memberships {
    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.groups.keys().copied().map(eid_of)
    }

    pub fn report(
        &mut self,
        port: PortId,
        interest: Interest,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let Some(vrf) = vrf_of(tables.topology(), port) else { return };
        let key = (vrf, Flow::between(interest.source, interest.group));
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
                    out.events.push(Event::EidUp { eid: eid_of(key), mac: None });
                }
                ports.insert(port, now + LIFETIME);
                publish(key, ports, tables);
            }
        }
    }

    /// Sends the queries that are due, and ends the memberships that nobody renewed.
    pub fn tick(&mut self, now: Duration, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology();
        for port in topology.ports.iter().filter(|port| vrf_of(topology, port.id).is_some()) {
            let querier = self.ports.entry(port.id).or_default();
            if querier.next_query <= now {
                querier.next_query = now + QUERY_INTERVAL;
                out.frames.extend(queries(topology, port));
            }
        }
        self.end_where(|_, _, until| until <= now, tables, out);
    }

    /// Call when the tables have a new topology.
    pub fn forget_removed_ports(&mut self, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology().clone();
        self.end_where(|(vrf, _), port, _| vrf_of(&topology, port) != Some(vrf), tables, out);
        // A port that has none may be in another VRF now, and is asked at the next tick.
        self.ports.retain(|_, querier| querier.memberships > 0);
    }

    fn end_where(
        &mut self,
        has_ended: impl Fn(Group, PortId, Duration) -> bool,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        self.groups.retain(|&key, ports| {
            let before = ports.len();
            for (port, _) in ports.extract_if(.., |&port, until| has_ended(key, port, *until)) {
                self.ports.entry(port).or_default().memberships -= 1;
            }
            if ports.len() != before {
                publish(key, ports, tables);
            }
            out.events.extend(ports.is_empty().then(|| Event::EidDown(eid_of(key))));
            !ports.is_empty()
        });
    }
}

fn publish(((vrf, _), flow): Group, ports: &BTreeMap<PortId, Duration>, tables: &mut TableWriter) {
    tables.set_receivers(vrf, flow, ports.keys().copied().collect());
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
