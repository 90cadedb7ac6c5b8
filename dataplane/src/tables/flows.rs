//! What is looked up by source and destination: source/destination mappings, (S,G) replication
//! lists, and the ports that want a group. A change makes a new version of the table.

use std::cmp::Reverse;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;
use xtr_model::Flow;

use super::entry::{from_trie_key, trie_key};
use super::prefixes::Prefix;
use super::{PortId, Route, TableId};

/// Mappings with a source; and, apart from them, memberships.
pub const MAX_FLOWS: usize = 65_536;

#[derive(Clone, Default)]
pub struct Flows {
    routes: Shards<Route>,
    /// How many routes have each destination and source length, longest first.
    lengths: Vec<(Reverse<(u8, u8)>, usize)>,
    /// How many unicast routes each table has.
    unicast: AHashMap<TableId, usize>,
    receivers: Shards<Arc<[PortId]>>,
}

/// A table and a flow as plain numbers, which are quick to make and to hash.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    addresses: [u128; 2],
    lengths: (u8, u8),
    /// The table and the IP version.
    root: u16,
}

impl Key {
    #[inline(always)]
    fn new(table: TableId, destination: IpAddr, source: IpAddr, lengths: (u8, u8)) -> Self {
        let ((root, destination), (_, source)) =
            (trie_key(table, destination), trie_key(table, source));
        let addresses = [destination & Prefix::mask(lengths.0), source & Prefix::mask(lengths.1)];
        Self { addresses, lengths, root: root as u16 }
    }

    fn of(table: TableId, Flow { source, destination }: Flow) -> Self {
        let lengths = (destination.prefix_len(), source.prefix_len());
        Self::new(table, destination.addr(), source.addr(), lengths)
    }

    fn flow(self) -> (TableId, Flow) {
        let prefix = |bits, len| from_trie_key(self.root.into(), Prefix { bits, len });
        let (table, destination) = prefix(self.addresses[0], self.lengths.0);
        (table, Flow { destination, source: prefix(self.addresses[1], self.lengths.1).1 })
    }

    #[inline(always)]
    fn is_multicast(self) -> bool {
        let first = (self.addresses[0] >> 120) as u8;
        if self.root.is_multiple_of(2) { first >> 4 == 0xe } else { first == 0xff }
    }

    /// Any even spread will do: the hash within a part has the secret.
    #[inline(always)]
    fn part(self) -> usize {
        let both = self.addresses[0] ^ self.addresses[1].rotate_left(32);
        let word = (both >> 64) as u64 ^ both as u64 ^ u64::from(self.root);
        ((word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - PARTS.ilog2())) as usize
    }
}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.addresses.iter().for_each(|&bits| state.write_u128(bits));
        let [high, low] = self.root.to_ne_bytes();
        state.write_u32(u32::from_ne_bytes([high, low, self.lengths.0, self.lengths.1]));
    }
}

const PARTS: usize = 128;

/// A map whose clones share all but the parts that have changed since.
#[derive(Clone)]
struct Shards<Value> {
    parts: [Arc<AHashMap<Key, Value>>; PARTS],
    len: usize,
}

impl<Value> Default for Shards<Value> {
    fn default() -> Self {
        Self { parts: std::array::from_fn(|_| Arc::default()), len: 0 }
    }
}

impl<Value: Clone> Shards<Value> {
    #[inline(always)]
    fn get(&self, key: Key) -> Option<&Value> {
        self.parts[key.part()].get(&key)
    }

    /// Returns the old value.
    fn set(&mut self, key: Key, value: Option<Value>) -> Option<Value> {
        self.len += usize::from(value.is_some());
        let part = Arc::make_mut(&mut self.parts[key.part()]);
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
        self.find(table, source, destination).map(|(key, route)| (key.flow().1, route))
    }

    /// The route alone.
    #[inline]
    pub fn route_for(&self, table: TableId, source: IpAddr, destination: IpAddr) -> Option<Route> {
        self.find(table, source, destination).map(|(_, route)| route)
    }

    #[inline(always)]
    fn find(&self, table: TableId, source: IpAddr, destination: IpAddr) -> Option<(Key, Route)> {
        self.lengths.iter().find_map(|&(Reverse(lengths), _)| {
            let key = Key::new(table, destination, source, lengths);
            let route = *self.routes.get(key)?;
            (key.is_multicast() == destination.is_multicast()).then_some((key, route))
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
            self.receivers
                .get(Key::of(table, Flow::between(source, group)))
                .map_or(&[][..], |ports| ports)
        });
        any.iter().chain(exact.iter().filter(move |port| any.binary_search(port).is_err())).copied()
    }

    pub fn is_receiver(&self, table: TableId, source: IpAddr, group: IpAddr, port: PortId) -> bool {
        [None, Some(source)].into_iter().any(|source| {
            let ports = self.receivers.get(Key::of(table, Flow::between(source, group)));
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
        self.routes.get(Key::of(table, flow)).copied().unwrap_or(Route::NONE)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = (TableId, Flow)> {
        self.routes.parts.iter().flat_map(|part| part.keys().map(|key| key.flow()))
    }

    pub(super) fn set_route(&mut self, table: TableId, flow: Flow, route: Route) {
        let (key, is_there) = (Key::of(table, flow), route != Route::NONE);
        let old = self.routes.set(key, is_there.then_some(route));
        let adjust = |count: usize| count + usize::from(is_there) - usize::from(old.is_some());
        let lengths = Reverse((flow.destination.prefix_len(), flow.source.prefix_len()));
        let at = self.lengths.partition_point(|&(other, _)| other < lengths);
        let is_known = self.lengths.get(at).is_some_and(|&(other, _)| other == lengths);
        let count = adjust(if is_known { self.lengths.remove(at).1 } else { 0 });
        if count > 0 {
            self.lengths.insert(at, (lengths, count));
        }
        if !flow.is_multicast() {
            match adjust(self.unicast.get(&table).copied().unwrap_or(0)) {
                0 => self.unicast.remove(&table),
                count => self.unicast.insert(table, count),
            };
        }
    }

    /// `ports` are in order.
    pub(super) fn set_receivers(&mut self, table: TableId, flow: Flow, ports: Arc<[PortId]>) {
        self.receivers.set(Key::of(table, flow), Some(ports).filter(|ports| !ports.is_empty()));
    }
}
