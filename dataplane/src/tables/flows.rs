//! What is looked up by source and destination: source/destination mappings, (S,G) replication
//! lists, and the ports that want a group. A change makes a new version of the table.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::Flow;

use super::{PortId, Route, TableId};

/// Mappings with a source; and, apart from them, memberships.
pub const MAX_FLOWS: usize = 65_536;

#[derive(Clone, Default)]
pub struct Flows {
    routes: Shards<Route>,
    /// How many routes have each destination and source length, longest first.
    lengths: BTreeMap<Reverse<(u8, u8)>, usize>,
    /// How many unicast routes each table has.
    unicast: AHashMap<TableId, usize>,
    receivers: Shards<Arc<[PortId]>>,
}

type Key = (TableId, Flow);

/// A map whose clones share all but the parts that have changed since.
#[derive(Clone)]
struct Shards<Value> {
    parts: [Arc<AHashMap<Key, Value>>; 128],
    hasher: ahash::RandomState,
    len: usize,
}

impl<Value> Default for Shards<Value> {
    fn default() -> Self {
        Self { parts: std::array::from_fn(|_| Arc::default()), hasher: Default::default(), len: 0 }
    }
}

impl<Value: Clone> Shards<Value> {
    fn part_of(&self, key: Key) -> usize {
        self.hasher.hash_one(key) as usize % self.parts.len()
    }

    fn get(&self, key: Key) -> Option<&Value> {
        self.parts[self.part_of(key)].get(&key)
    }

    /// Returns the old value.
    fn set(&mut self, key: Key, value: Option<Value>) -> Option<Value> {
        self.len += usize::from(value.is_some());
        let at = self.part_of(key);
        let part = Arc::make_mut(&mut self.parts[at]);
        let old = match value {
            Some(value) => part.insert(key, value),
            None => part.remove(&key),
        };
        self.len -= usize::from(old.is_some());
        old
    }
}

impl Flows {
    /// The entry with the longest destination, and of those the one with the longest source.
    pub fn longest_match(
        &self,
        table: TableId,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<(Flow, Route)> {
        self.lengths.keys().find_map(|&Reverse((destination_len, source_len))| {
            let flow = Flow {
                destination: IpNet::new(destination, destination_len).ok()?.trunc(),
                source: IpNet::new(source, source_len).ok()?.trunc(),
            };
            let route = self
                .routes
                .get((table, flow))
                .filter(|_| flow.is_multicast() == destination.is_multicast())?;
            Some((flow, *route))
        })
    }

    /// Each port that wants this packet, once.
    pub fn receivers(
        &self,
        table: TableId,
        source: IpAddr,
        group: IpAddr,
    ) -> impl Iterator<Item = PortId> {
        let [any, exact] = [None, Some(source)].map(|source| {
            self.receivers.get((table, Flow::between(source, group))).map_or(&[][..], |ports| ports)
        });
        any.iter().chain(exact.iter().filter(move |port| any.binary_search(port).is_err())).copied()
    }

    pub fn is_receiver(&self, table: TableId, source: IpAddr, group: IpAddr, port: PortId) -> bool {
        [None, Some(source)].into_iter().any(|source| {
            let ports = self.receivers.get((table, Flow::between(source, group)));
            ports.is_some_and(|ports| ports.binary_search(&port).is_ok())
        })
    }

    pub(super) fn has_unicast(&self, table: TableId) -> bool {
        self.unicast.contains_key(&table)
    }

    pub(super) fn is_full(&self) -> bool {
        self.routes.len >= MAX_FLOWS
    }

    pub(super) fn route(&self, table: TableId, flow: Flow) -> Route {
        self.routes.get((table, flow)).copied().unwrap_or(Route::NONE)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = (TableId, Flow)> {
        self.routes.parts.iter().flat_map(|part| part.keys().copied())
    }

    pub(super) fn set_route(&mut self, table: TableId, flow: Flow, route: Route) {
        let (key, is_there) = ((table, flow), route != Route::NONE);
        let old = self.routes.set(key, is_there.then_some(route));
        let adjust = |count: usize| count + usize::from(is_there) - usize::from(old.is_some());
        let lengths = Reverse((flow.destination.prefix_len(), flow.source.prefix_len()));
        match adjust(self.lengths.get(&lengths).copied().unwrap_or(0)) {
            0 => self.lengths.remove(&lengths),
            count => self.lengths.insert(lengths, count),
        };
        if !flow.is_multicast() {
            match adjust(self.unicast.get(&table).copied().unwrap_or(0)) {
                0 => self.unicast.remove(&table),
                count => self.unicast.insert(table, count),
            };
        }
    }

    /// `ports` are in order.
    pub(super) fn set_receivers(&mut self, table: TableId, flow: Flow, ports: Arc<[PortId]>) {
        self.receivers.set((table, flow), Some(ports).filter(|ports| !ports.is_empty()));
    }
}
