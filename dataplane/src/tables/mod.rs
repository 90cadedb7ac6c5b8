//! The forwarding tables. Workers read them through a [`View`], with no lock; one [`TableWriter`]
//! changes them.

mod choice;
mod entry;
mod exact;
mod flows;
mod groups;
mod host;
mod ids;
mod prefix_writer;
mod prefixes;
mod rules;
mod segment;
mod target;
mod target_writer;
#[cfg(test)]
mod tests;
mod topology;
mod writer;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};

use crossbeam_utils::CachePadded;
use xtr_model::MacAddr;

pub(crate) use choice::SiteStatus;
pub(crate) use entry::{Address, Entry, Local, Lookup, Route};
pub(crate) use flows::{Flows, MAX_FLOWS};
pub(crate) use groups::RemoteGroup;
pub(crate) use host::Host;
pub(crate) use prefixes::Walk;
pub(crate) use rules::{Field, Service};
pub(crate) use segment::Segment;
pub(crate) use target::{Feed, OuterIp, Target, Tunnel, VxlanTemplate};
pub use target::{NextHop, Reachability};
pub(crate) use topology::{Interface, Port, Topology, Vrf};
pub use topology::{InterfaceId, PortId, TableId};
pub(crate) use writer::{MappingWalk, Renumbering};
pub use writer::{TableError, TableWriter};

use self::exact::{ExactTable, ExactView};
use self::prefixes::PrefixTrie;
use crate::memory::HugeArray;
use crate::rcu::{Guard, Shared};

pub const MAX_MAPPINGS: usize = 1 << 21;
/// Distinct locator sets and bindings.
pub const MAX_TARGETS: usize = 1 << 18;
/// Local IP hosts, MACs and bindings together.
pub const MAX_HOSTS: usize = 1 << 18;

pub struct Tables {
    pub(crate) topology: Topology,
    narrow: Shared<ExactTable<1>>,
    wide: Shared<ExactTable<3>>,
    /// The mappings' tries, then those of routes to outside routers.
    prefixes: PrefixTrie,
    flows: Shared<Flows>,
    hosts: HugeArray<Host>,
    targets: Box<[Shared<Target>; MAX_TARGETS]>,
    /// Odd while the writer is changing something.
    generation: CachePadded<AtomicU64>,
    control_plane_is_up: AtomicBool,
    wants_hints: AtomicBool,
}

fn empty_cells<T, const N: usize>() -> Box<[Shared<T>; N]> {
    let cells: Box<[_]> = (0..N).map(|_| Shared::default()).collect();
    cells.try_into().unwrap_or_else(|_| unreachable!("there are N"))
}

impl Tables {
    fn new(topology: Topology) -> Self {
        Self {
            narrow: Shared::default(),
            wide: Shared::default(),
            prefixes: PrefixTrie::new(topology.table_count() * 4),
            flows: Shared::default(),
            wants_hints: AtomicBool::new(false),
            hosts: HugeArray::new(MAX_HOSTS),
            targets: empty_cells(),
            generation: CachePadded::default(),
            control_plane_is_up: AtomicBool::new(false),
            topology,
        }
    }

    #[inline]
    pub(crate) fn view<'g>(&'g self, guard: &'g Guard<'g>) -> View<'g> {
        let published = "the writer publishes both tables when it is made";
        View {
            topology: &self.topology,
            narrow: self.narrow.get(guard).expect(published).view(),
            wide: self.wide.get(guard).expect(published).view(),
            hosts: self.hosts.first_chunk().expect("it is made this long"),
            targets: &self.targets,
            tables: self,
            guard,
        }
    }

    fn outside_key(&self, table: TableId, address: IpAddr) -> (usize, u128) {
        let (root, bits) = entry::trie_key(table, address);
        (root + self.topology.table_count() * 2, bits)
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
    hosts: &'g [Host; MAX_HOSTS],
    targets: &'g [Shared<Target>; MAX_TARGETS],
    tables: &'g Tables,
    guard: &'g Guard<'g>,
}

impl<'g> View<'g> {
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

    #[inline(always)]
    pub fn target(&self, route: Route) -> Option<&'g Target> {
        self.targets.get(route.index())?.get(self.guard)
    }

    /// As [`Self::target`], but `None` also where its use must be reported.
    #[inline(always)]
    pub fn unwatched_target(&self, route: Route) -> Option<&'g Target> {
        self.targets.get(route.0 as usize)?.get(self.guard)
    }

    /// The exact entry only.
    pub fn entry(&self, table: TableId, address: IpAddr) -> Entry {
        match address {
            IpAddr::V4(address) => address.entry(self, table),
            IpAddr::V6(address) => address.entry(self, table),
        }
    }

    /// The exact entry, with the longest prefix's route if it has none. For single packets.
    pub fn longest_match(&self, table: TableId, address: IpAddr) -> Entry {
        let mut entry = self.entry(table, address);
        if entry.route == Route::NONE {
            let (root, bits) = entry::trie_key(table, address);
            entry.route =
                Route(self.tables.prefixes.lookup(root, bits).map_or(0, |(_, route)| route));
        }
        entry
    }

    #[inline(always)]
    pub fn walk_key(&self, table: TableId, address: IpAddr) -> (usize, u128) {
        entry::trie_key(table, address)
    }

    #[inline(always)]
    pub fn descend<const N: usize>(&self, walks: &mut [Walk; N], count: usize) {
        self.tables.prefixes.descend(walks, count);
    }

    #[inline(always)]
    pub fn finish(&self, walk: &Walk) -> Route {
        Route(self.tables.prefixes.finish(walk))
    }

    /// The outside routers for an address, and whether only a default route names them.
    pub fn outside(&self, table: TableId, address: IpAddr) -> Option<(&'g [IpAddr], bool)> {
        let (root, bits) = self.tables.outside_key(table, address);
        match self.target(Route(self.tables.prefixes.lookup(root, bits)?.1))? {
            Target::Outside { next_hops, is_default } if !next_hops.is_empty() => {
                Some((next_hops, *is_default))
            }
            _ => None,
        }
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

    /// Whether a miss can be answered at all.
    pub fn can_resolve(&self) -> bool {
        self.topology.has_mapping_system && self.tables.control_plane_is_up.load(Ordering::Relaxed)
    }
}
