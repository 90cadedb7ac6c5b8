//! The forwarding tables. Workers read the FIB through a [`View`], with no lock. One
//! [`TableWriter`] keeps the RIB, and is all that changes the FIB.

mod access;
mod entry;
mod exact;
mod flows;
mod groups;
mod host;
mod ids;
mod needs;
mod next_hops;
mod prefixes;
mod rib;
mod rounds;
mod rules;
mod selection;
mod senders;
#[cfg(test)]
mod tests;
mod topology;
mod writer;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};

use crossbeam_utils::CachePadded;
use xtr_model::MacAddr;
use xtr_model::config::Config;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::is_routable;

pub(crate) use access::{PortState, SegmentFlag};
pub(crate) use entry::{Address, Entry, Local, Lookup, Route};
pub(crate) use flows::{Flows, MAX_FLOWS};
pub(crate) use host::Host;
pub use needs::Cause;
pub(crate) use needs::{Needs, Way};
pub(crate) use next_hops::{Feed, NextHopGroup, OuterIp, Rewrite, SiteStatus, Tunnel};
pub use next_hops::{NextHop, Reachability};
pub(crate) use prefixes::Walks;
pub(crate) use rib::OwnerId;
pub(crate) use rules::{Field, FirstRules, Service};
pub(crate) use selection::Selection;
pub(crate) use senders::Settled;
pub(crate) use topology::{Interface, Port, Segment, Topology, Vrf};
pub use topology::{InterfaceId, PortId, TableId};
pub(crate) use writer::{Candidate, Reconfiguration, Walk};
pub use writer::{TableError, TableWriter};

use self::access::Access;
use self::exact::{ExactTable, ExactView};
use self::prefixes::PrefixTrie;
use self::rounds::Round;
use self::senders::{Senders, SendersView};
use crate::memory::HugeArray;
use crate::rcu::{Guard, InPlace, InPlaceView, Shared};

pub const MAX_MAPPINGS: usize = 1 << 21;
/// Distinct locator sets and bindings.
pub const MAX_NEXT_HOP_GROUPS: usize = 1 << 18;
#[deprecated(note = "renamed to `MAX_NEXT_HOP_GROUPS`")]
pub const MAX_TARGETS: usize = MAX_NEXT_HOP_GROUPS;
/// Local IP hosts, MACs and bindings together.
pub const MAX_HOSTS: usize = 1 << 18;

pub struct Tables {
    topology: Shared<Topology>,
    narrow: Shared<ExactTable<1>>,
    wide: Shared<ExactTable<3>>,
    senders: Senders,
    /// The mappings' tries, then those of routes to outside routers.
    prefixes: PrefixTrie,
    round: Round,
    flows: Shared<Flows>,
    hosts: HugeArray<Host>,
    next_hops: Box<[Shared<NextHopGroup>; MAX_NEXT_HOP_GROUPS]>,
    /// A copy of each next-hop group that is one tunnel with a rewrite. It may be missing for a moment.
    rewrites: InPlace<Rewrite, MAX_NEXT_HOP_GROUPS>,
    /// Odd while the writer is changing something.
    generation: CachePadded<AtomicU64>,
    /// For each table, whether an owner that gets its events is connected.
    has_owner: Box<[AtomicBool]>,
    wants_hints: AtomicBool,
    access: Access,
}

fn empty_cells<T, const N: usize>() -> Box<[Shared<T>; N]> {
    let cells: Box<[_]> = (0..N).map(|_| Shared::default()).collect();
    cells.try_into().unwrap_or_else(|_| unreachable!("there are N"))
}

impl Tables {
    fn new(rewrites: InPlace<Rewrite, MAX_NEXT_HOP_GROUPS>) -> Self {
        Self {
            narrow: Shared::default(),
            wide: Shared::default(),
            senders: Senders::new(),
            prefixes: PrefixTrie::new(Config::MAX_INSTANCES * 4),
            round: Round::default(),
            flows: Shared::default(),
            wants_hints: AtomicBool::new(false),
            access: Access::new(),
            hosts: HugeArray::new(MAX_HOSTS),
            next_hops: empty_cells(),
            rewrites,
            generation: CachePadded::default(),
            has_owner: (0..Config::MAX_INSTANCES).map(|_| AtomicBool::new(false)).collect(),
            topology: Shared::default(),
        }
    }

    #[inline]
    pub(crate) fn view<'g>(&'g self, guard: &'g Guard<'g>) -> View<'g> {
        let published = "the writer publishes them when it is made";
        View {
            // First, since a hash table that has been replaced takes no more changes.
            round: self.round.number(),
            topology: self.topology.get(guard).expect(published),
            narrow: self.narrow.get(guard).expect(published).view(),
            wide: self.wide.get(guard).expect(published).view(),
            senders: self.senders.view(),
            shortcuts: self.prefixes.shortcuts(guard),
            hosts: self.hosts.first_chunk().expect("it is made this long"),
            next_hops: &self.next_hops,
            rewrites: self.rewrites.view(guard),
            tables: self,
            guard,
        }
    }

    /// Differs from any earlier result if a lookup since then could have seen a change.
    /// `None` while a change is under way.
    pub(crate) fn generation(&self) -> Option<u64> {
        fence(Ordering::Acquire);
        Some(self.generation.load(Ordering::Acquire))
            .filter(|generation| generation.is_multiple_of(2))
    }
}

/// The tables, for the length of one batch.
#[derive(Clone, Copy)]
pub(crate) struct View<'g> {
    pub topology: &'g Topology,
    narrow: ExactView<'g, 1>,
    wide: ExactView<'g, 3>,
    senders: SendersView<'g>,
    shortcuts: ExactView<'g, 1>,
    hosts: &'g [Host; MAX_HOSTS],
    next_hops: &'g [Shared<NextHopGroup>; MAX_NEXT_HOP_GROUPS],
    rewrites: InPlaceView<'g, Rewrite, MAX_NEXT_HOP_GROUPS>,
    round: u64,
    tables: &'g Tables,
    guard: &'g Guard<'g>,
}

impl<'g> View<'g> {
    /// Whether some table has outgrown a core's own caches.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.narrow.is_large() || self.wide.is_large() || self.shortcuts.is_large()
    }

    #[inline(always)]
    pub fn host(&self, local: Local) -> Option<&'g Host> {
        self.hosts.get(local.index().wrapping_sub(1))
    }

    /// The host at `local`, if it is known to be at this place and needs no report.
    #[inline(always)]
    pub fn settled_host(&self, local: Local, port: PortId, mac: MacAddr) -> Option<&'g Host> {
        // A watched index is out of range, which saves a test.
        self.hosts.get(local.0.wrapping_sub(1) as usize).filter(|host| host.is_at(port, mac))
    }

    /// As [`Self::settled_host`] for the source of a frame. `address` is its MAC, and `table` the
    /// port's segment; or they are its IP address and the port's VRF.
    #[inline(always)]
    pub fn sender(
        &self,
        (port, table): (PortId, TableId),
        ethernet: &EthernetHeader,
        address: Address,
    ) -> Settled {
        let key = senders::Key::new(port, ethernet.source_bits(), address);
        if let Some(settled) = self.senders.get(key) {
            return settled;
        }
        std::hint::cold_path();
        match self.settled_host(self.entry(table, address).local, port, ethernet.source) {
            Some(host) => Settled::in_group(host.sgt()),
            None => Settled::default(),
        }
    }

    #[inline(always)]
    pub fn next_hops(&self, route: Route) -> Option<&'g NextHopGroup> {
        self.next_hops.get(route.index())?.get(self.guard)
    }

    /// As [`Self::next_hops`], but `None` also where its use must be reported.
    #[inline(always)]
    pub fn unwatched_next_hops(&self, route: Route) -> Option<&'g NextHopGroup> {
        self.next_hops.get(route.0 as usize)?.get(self.guard)
    }

    /// As [`Self::unwatched_next_hops`], but `None` also where the entry has a local half.
    #[inline(always)]
    pub fn remote_next_hops(&self, entry: Entry) -> Option<&'g NextHopGroup> {
        // A local half puts the index out of range too.
        self.next_hops.get(u64::from(entry) as usize)?.get(self.guard)
    }

    /// The rewrite of [`Self::remote_next_hops`], or `None` where that must be asked instead.
    #[inline(always)]
    pub fn remote_rewrite(&self, entry: Entry) -> Option<&'g Rewrite> {
        self.rewrites.get(u64::from(entry) as usize)
    }

    #[inline(always)]
    pub fn prefetch_rewrite(&self, route: Route) {
        self.rewrites.prefetch(route.0 as usize);
    }

    /// The exact entry only.
    #[inline(always)]
    pub fn entry(&self, table: TableId, address: impl Into<Address>) -> Entry {
        match address.into() {
            Address::Ip(IpAddr::V4(address)) => address.entry(self, table),
            Address::Ip(IpAddr::V6(address)) => address.entry(self, table),
            Address::Mac(mac) => mac.entry(self, table),
        }
    }

    /// The exact entry, with the longest prefix's route if it has none. For single packets.
    pub fn longest_match(&self, table: TableId, address: IpAddr) -> Entry {
        self.retrying(|view| {
            let entry = view.entry(table, address);
            Some(Entry { route: view.or_prefix(entry.route, table, address)?, ..entry })
        })
    }

    /// The route of an address's exact entry, or else that of its longest prefix. `None` if changes
    /// to the tables have left that in doubt.
    #[inline(always)]
    pub fn or_prefix(&self, exact: Route, table: TableId, address: IpAddr) -> Option<Route> {
        if exact != Route::NONE {
            return Some(exact);
        }
        self.prefix(entry::trie_key(table, address))
    }

    #[inline(always)]
    fn prefix(&self, key: (usize, u128)) -> Option<Route> {
        let route = Route(self.tables.prefixes.value(key, self.guard));
        self.is_current().then_some(route)
    }

    /// The route of the longest prefix, where one load can tell. It holds if [`Self::is_current`].
    #[inline(always)]
    pub fn wide_prefix(&self, table: TableId, address: IpAddr) -> Option<Route> {
        let value = self.tables.prefixes.by_first_byte(entry::trie_key(table, address));
        (value != 0).then_some(Route(value))
    }

    /// `plain`, or in its place the route of a mapping that also names the source. `None` leaves it
    /// to the slow path.
    pub fn by_source(
        &self,
        table: TableId,
        [source, destination]: [IpAddr; 2],
        plain: Entry,
    ) -> Option<Entry> {
        let flows = self.flows().filter(|_| plain.local == Local::NONE);
        let Some(route) = flows.and_then(|flows| flows.route_for(table, source, destination))
        else {
            return Some(plain);
        };
        let is_ours = matches!(self.next_hops(plain.route), Some(NextHopGroup::Connected(_)));
        (!is_ours && is_routable(destination) && self.is_current())
            .then_some(Entry { route, ..plain })
    }

    /// Whether the longest matches found so far can be trusted: see [`rounds`].
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        self.tables.round.is_still(self.round)
    }

    /// Repeats a lookup in newer views until it gives an answer.
    #[inline(always)]
    fn retrying<T>(&self, lookup: impl Fn(&Self) -> Option<T>) -> T {
        lookup(self).unwrap_or_else(|| self.retry(lookup))
    }

    #[cold]
    #[inline(never)]
    fn retry<T>(&self, lookup: impl Fn(&Self) -> Option<T>) -> T {
        loop {
            if let Some(found) = lookup(&self.tables.view(self.guard)) {
                return found;
            }
        }
    }

    /// Adds an address to the walks if `is_wanted`, which may be hard to predict.
    #[inline(always)]
    pub fn start_walk(
        &self,
        walks: &mut Walks,
        (label, is_wanted): (usize, bool),
        table: TableId,
        address: IpAddr,
    ) {
        let key = entry::trie_key(table, address);
        walks.start(self.shortcuts, (label, is_wanted), key, address.is_ipv6());
    }

    /// Ends the walks, which are of one IP version, and gives each one's label and longest match.
    /// Of two matches for one label, the last counts. They hold if [`Self::is_current`].
    #[inline(always)]
    pub fn resolve(&self, walks: &mut Walks, is_v6: bool, mut found: impl FnMut(usize, Route)) {
        let found = |label, value| found(label, Route(value));
        self.tables.prefixes.resolve(self.shortcuts, walks, is_v6, found);
    }

    /// The outside routers for an address, and whether only a default route names them.
    #[inline(always)]
    pub fn outside(&self, table: TableId, address: IpAddr) -> Option<(&'g [IpAddr], bool)> {
        let key = entry::outside_trie_key(table, address);
        match self.next_hops(self.retrying(|view| view.prefix(key)))? {
            NextHopGroup::Outside { next_hops, is_default } if !next_hops.is_empty() => {
                Some((next_hops, *is_default))
            }
            _ => None,
        }
    }

    /// The outside routers for a packet from the fabric. An RTR asks its owners before it takes a
    /// default route.
    #[inline(always)]
    pub fn exit(&self, vrf: &Vrf, destination: IpAddr) -> Option<&'g [IpAddr]> {
        let (routers, is_default) = vrf.is_border.then(|| self.outside(vrf.id, destination))??;
        (!(is_default && vrf.config.rtr)).then_some(routers)
    }

    /// The router that a flow takes, if its MAC is known.
    #[inline(always)]
    pub fn router(
        &self,
        vrf: TableId,
        routers: &[IpAddr],
        flow_hash: u32,
    ) -> Option<(IpAddr, &'g Host)> {
        if let &[only] = routers {
            return Some((only, self.host(self.entry(vrf, only).local)?));
        }
        // Not the hash's high half: that has chosen this border, and would choose alike again.
        let first = flow_hash as usize % routers.len().max(1);
        let mut in_turn = routers[first..].iter().chain(&routers[..first]);
        in_turn.find_map(|&router| Some((router, self.host(self.entry(vrf, router).local)?)))
    }

    /// `None` until there has been one.
    #[inline]
    pub fn flows(&self) -> Option<&'g Flows> {
        self.tables.flows.get(self.guard)
    }

    /// Whether the control plane reads the optional fields of LISP headers.
    pub fn wants_hints(&self) -> bool {
        self.tables.wants_hints.load(Ordering::Relaxed)
    }

    /// Whether a miss in this table can be answered at present.
    pub fn can_resolve(&self, table: TableId) -> bool {
        self.topology.asks_owners(table)
            && self.tables.has_owner[table.index()].load(Ordering::Relaxed)
    }
}
