//! Which ports want which multicast groups. The node is the querier of its routed segments. On a
//! switched one it snoops (RFC 4541), and a multicast router's port has the all-routers group.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

use ahash::AHashMap;
use xtr_model::channel::Event;
use xtr_model::{Eid, Flow, Iid};
use xtr_wire::membership::{
    self, Interest, QUERY_INTERVAL_SECONDS, Query, ROBUSTNESS, all_routers,
};
use xtr_wire::ndp;

use crate::control::{Actions, TICK, frames};
use crate::pipeline::Origin;
use crate::tables::{MAX_FLOWS, Port, PortId, SegmentFlag, TableId, TableWriter, Topology};

const MAX_PER_PORT: usize = 4096;
const QUERY_INTERVAL: Duration = Duration::from_secs(QUERY_INTERVAL_SECONDS as u64);
/// A query's second for answers, and one to spare.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const LIFETIME: Duration =
    QUERY_INTERVAL.saturating_mul(ROBUSTNESS as u32).saturating_add(ANSWER_TIME);

/// Another querier gives hosts ten seconds as a rule, and never counts for more than this.
const LONGEST_RESPONSE: Duration = Duration::from_secs(25);
const SNOOPED_LIFETIME: Duration = LIFETIME.saturating_add(LONGEST_RESPONSE);

/// A VRF with its IID, which outlives it for the last `eid-down`; or a segment.
type Scope = (TableId, Option<Iid>);
type Group = (Scope, Flow);

fn eid_of(((_, iid), flow): Group) -> Option<Eid> {
    Some(Eid::flow(iid?, flow))
}

#[derive(Default)]
pub struct Memberships {
    /// For each (S,G) or (*,G), until when each port wants it.
    groups: AHashMap<Group, BTreeMap<PortId, Duration>>,
    ports: AHashMap<PortId, Querier>,
    /// For each segment and IP version with a querier, from when and until when members are known.
    queried: BTreeMap<(TableId, bool), Range<Duration>>,
}

#[derive(Default)]
struct Querier {
    memberships: usize,
    /// `None` before the first. A snooped port is asked only when there is a reason.
    next_query: Option<Duration>,
}

/// `None` unless the port's multicast is routed or snooped.
fn scope_of(topology: &Topology, port: PortId) -> Option<Scope> {
    let port = topology.port(port)?;
    if topology.segment_of(port).switches {
        return topology.segment_of(port).config.multicast_snooping.then_some((port.segment, None));
    }
    let vrf = port.vrf.filter(|&vrf| topology.routes_multicast(vrf))?;
    Some((vrf, Some(topology.iid(vrf)?)))
}

impl Memberships {
    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.groups.keys().copied().filter_map(eid_of)
    }

    /// Each with its port, and until when that wants it.
    pub fn iter(&self) -> impl Iterator<Item = (Flow, PortId, Duration)> {
        self.groups.iter().flat_map(|(&(_, flow), ports)| {
            ports.iter().map(move |(&port, &until)| (flow, port, until))
        })
    }

    pub fn report(
        &mut self,
        port: PortId,
        interest: Interest,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let Some(scope @ (_, iid)) = scope_of(tables.topology(), port) else { return };
        let key = (scope, Flow::between(interest.source, interest.group));
        let lifetime = if iid.is_some() { LIFETIME } else { SNOOPED_LIFETIME };
        let (is_full, querier) = (
            self.groups.len() >= MAX_FLOWS && !self.groups.contains_key(&key),
            self.ports.entry(port).or_default(),
        );
        let routers = all_routers(interest.group.is_ipv6());
        let has_room = interest.group == routers || !is_full && querier.memberships < MAX_PER_PORT;
        match self.groups.get_mut(&key).and_then(|ports| ports.get_mut(&port)) {
            Some(until) if interest.is_wanted => *until = now + lifetime,
            Some(until) => {
                // Another host on the port may still want it, and is asked at the next tick.
                *until = (now + TICK + ANSWER_TIME).min(*until);
                querier.next_query = Some(now);
            }
            None if !interest.is_wanted => {}
            // Such a port gets all multicast, rather than miss a group.
            None if !has_room && iid.is_none() => self.report(
                port,
                Interest { group: routers, source: None, ..interest },
                now,
                tables,
                out,
            ),
            None if !has_room => {}
            None => {
                querier.memberships += 1;
                let ports = self.groups.entry(key).or_default();
                let eid = eid_of(key).filter(|_| ports.is_empty());
                out.events.extend(eid.map(|eid| Event::EidUp { eid, mac: None }));
                ports.insert(port, now + lifetime);
                publish(key, ports, tables);
            }
        }
    }

    /// A multicast router has been heard: by its query, or without one by its PIM.
    pub fn hear_router(
        &mut self,
        (segment, port): (TableId, Option<PortId>),
        (is_v6, query): (bool, Option<Query>),
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let topology = tables.topology().clone();
        let Some(segment) = topology.segment(segment) else { return };
        let general = query.filter(|query| query.is_general);
        if let Some(port) =
            port.filter(|_| is_v6 && general.is_some() && segment.has_ipv6_gateway())
        {
            let source = ndp::link_local(segment.own_mac);
            let own = segment
                .gateways()
                .iter()
                .flat_map(|&it| [Some(it.addr()), segment.router_anycast(it)]);
            let own = own.filter_map(|it| if let IpAddr::V6(it) = it? { Some(it) } else { None });
            let mut groups = Vec::from_iter(
                own.chain([source]).map(ndp::solicited_node).chain([ndp::ALL_ROUTERS]),
            );
            groups.extend(segment.relays_dhcp(true).then_some(xtr_wire::dhcp6::ALL_AGENTS));
            groups.sort_unstable();
            groups.dedup();
            let report = frames::to_group(segment.own_mac, membership::mld_report(source, &groups));
            out.frames.push((Origin::ToPort(port), report));
        }
        if !segment.config.multicast_snooping {
            return;
        }
        if let Some(port) = port {
            self.report(
                port,
                Interest { group: all_routers(is_v6), source: None, is_wanted: true },
                now,
                tables,
                out,
            );
        }
        if let Some(Query { response_time, .. }) = general {
            let known = now + response_time.min(LONGEST_RESPONSE);
            self.queried.entry((segment.id, is_v6)).or_insert(known..known).end = now + LIFETIME;
            tables.set_flag(segment.id, SegmentFlag::queried(is_v6), true);
        }
    }

    /// Has a port asked at the next tick.
    pub fn ask_soon(&mut self, port: PortId, now: Duration) {
        self.ports.entry(port).or_default().next_query = Some(now);
    }

    pub fn ask_newcomer(&mut self, port: &Port, now: Duration) {
        if [false, true].iter().any(|&is_v6| self.queried.contains_key(&(port.segment, is_v6))) {
            self.ask_soon(port.id, now);
        }
    }

    /// Sends the queries that are due, and ends the memberships that nobody renewed.
    pub fn tick(&mut self, now: Duration, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology();
        for port in topology.ports.iter() {
            let Some(scope @ (_, iid)) = scope_of(topology, port.id) else { continue };
            let querier = self.ports.entry(port.id).or_default();
            if querier.next_query.map_or(iid.is_none(), |due| due > now) {
                continue;
            }
            querier.next_query = iid.map(|_| now + QUERY_INTERVAL);
            // A router that heard a second querier might leave the work to it.
            let has_router = |is_v6| {
                let routers = self.groups.get(&(scope, Flow::between(None, all_routers(is_v6))));
                routers.is_some_and(|ports| ports.contains_key(&port.id))
            };
            let is_snooped =
                |is_v6| self.queried.contains_key(&(port.segment, is_v6)) && !has_router(is_v6);
            out.frames.extend(queries(topology, port, is_snooped));
        }
        self.queried.retain(|&(segment, is_v6), known| {
            tables.set_flag(segment, SegmentFlag::snoops(is_v6), known.contains(&now));
            tables.set_flag(segment, SegmentFlag::queried(is_v6), now < known.end);
            now < known.end
        });
        self.end_where(|_, _, until| until <= now, tables, out);
    }

    /// Call when the tables have a new topology.
    pub fn forget_removed_ports(&mut self, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology().clone();
        self.end_where(|(scope, _), port, _| scope_of(&topology, port) != Some(scope), tables, out);
        let snoops =
            |segment| topology.segment(segment).is_some_and(|it| it.config.multicast_snooping);
        for ((segment, is_v6), _) in
            self.queried.extract_if(.., |&(segment, _), _| !snoops(segment))
        {
            tables.set_flag(segment, SegmentFlag::snoops(is_v6), false);
            tables.set_flag(segment, SegmentFlag::queried(is_v6), false);
        }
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
            out.events.extend(eid_of(key).filter(|_| ports.is_empty()).map(Event::EidDown));
            !ports.is_empty()
        });
    }
}

fn publish(
    ((table, _), flow): Group,
    ports: &BTreeMap<PortId, Duration>,
    tables: &mut TableWriter,
) {
    tables.set_receivers(table, flow, ports.keys().copied().collect());
}

/// One for each IP version that is routed or snooped on the port.
fn queries(
    topology: &Topology,
    port: &Port,
    is_snooped: impl Fn(bool) -> bool,
) -> impl Iterator<Item = frames::Frame> {
    let segment = topology.segment_of(port);
    let (v4, v6) = match segment.switches {
        // By its source, no router takes it for another's (RFC 4541 section 2.1.1).
        true => (is_snooped(false).then_some(Ipv4Addr::UNSPECIFIED.into()), is_snooped(true)),
        false => {
            (segment.gateway_towards(Ipv4Addr::UNSPECIFIED.into()), segment.has_ipv6_gateway())
        }
    };
    let sources = v4.into_iter().chain(v6.then(|| ndp::link_local(port.own_mac).into()));
    sources.map(|source| {
        (Origin::ToPort(port.id), frames::to_group(port.own_mac, membership::query(source)))
    })
}
