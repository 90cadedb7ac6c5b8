//! The forwarding tables. Workers read them through a [`View`], with no lock; one [`TableWriter`]
//! changes them.

mod entry;
mod exact;
mod groups;
mod ids;
mod prefix_writer;
mod prefixes;
mod rules;
mod target;
mod target_writer;
mod topology;
mod writer;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};

use crossbeam_utils::CachePadded;
use xtr_model::{MacAddr, Sgt};

pub(crate) use entry::{Address, Entry, Local, Lookup, Route};
pub(crate) use exact::mix;
pub(crate) use groups::RemoteGroup;
pub(crate) use prefixes::Walk;
pub(crate) use rules::{Field, Service};
pub use target::{NextHop, Reachability};
pub(crate) use target::{OuterIp, Target, Tunnel};
pub(crate) use topology::{Interface, Port, Segment, Topology};
pub use topology::{InterfaceId, PortId, TableId};
pub use writer::{TableError, TableWriter};

use self::exact::ExactTable;
use self::prefixes::PrefixTrie;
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
    prefixes: PrefixTrie,
    hosts: Box<[Shared<Host>]>,
    targets: Box<[Shared<Target>]>,
    /// Odd while the writer is changing something.
    generation: CachePadded<AtomicU64>,
    control_plane_is_up: AtomicBool,
}

/// An IP host, station or binding on a tenant port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Host {
    /// The MAC and the port as one number; see [`Host::whereabouts`].
    whereabouts: u64,
    pub sgt: Sgt,
    pub port: Port,
}

impl Host {
    #[inline(always)]
    fn whereabouts(port: PortId, mac: MacAddr) -> u64 {
        u64::from(port.0) << 48 | mac.to_bits()
    }

    #[inline(always)]
    pub fn mac(&self) -> MacAddr {
        MacAddr::from_bits(self.whereabouts)
    }
}

impl Tables {
    fn new(topology: Topology) -> Self {
        Self {
            narrow: Shared::default(),
            wide: Shared::default(),
            prefixes: PrefixTrie::new(topology.table_count() * 2),
            hosts: (0..MAX_HOSTS).map(|_| Shared::default()).collect(),
            targets: (0..MAX_TARGETS).map(|_| Shared::default()).collect(),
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
            narrow: self.narrow.get(guard).expect(published),
            wide: self.wide.get(guard).expect(published),
            hosts: &self.hosts,
            targets: &self.targets,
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
    narrow: &'g ExactTable<1>,
    wide: &'g ExactTable<3>,
    hosts: &'g [Shared<Host>],
    targets: &'g [Shared<Target>],
    tables: &'g Tables,
    guard: &'g Guard<'g>,
}

impl<'g> View<'g> {
    #[inline(always)]
    pub fn host(&self, local: Local) -> Option<&'g Host> {
        self.hosts.get(local.index())?.get(self.guard)
    }

    /// The host at `local`, if it is known to be at this place and needs no report.
    #[inline(always)]
    pub fn settled_host(&self, local: Local, port: PortId, mac: MacAddr) -> Option<&'g Host> {
        // A watched index is out of range, which saves a test.
        let host = self.hosts.get(local.0 as usize)?.get(self.guard)?;
        (host.whereabouts == Host::whereabouts(port, mac)).then_some(host)
    }

    #[inline(always)]
    pub fn target(&self, route: Route) -> Option<&'g Target> {
        self.targets.get(route.index())?.get(self.guard)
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
    pub fn walk(&self, table: TableId, address: IpAddr) -> Walk {
        let (root, bits) = entry::trie_key(table, address);
        Walk::new(root, bits)
    }

    #[inline(always)]
    pub fn descend<const N: usize>(&self, walks: &mut [Walk; N], count: usize) {
        self.tables.prefixes.descend(walks, count);
    }

    #[inline(always)]
    pub fn finish(&self, walk: &Walk) -> Route {
        Route(self.tables.prefixes.finish(walk))
    }

    /// Whether a miss can be answered at all.
    pub fn can_resolve(&self) -> bool {
        self.topology.has_mapping_system && self.tables.control_plane_is_up.load(Ordering::Relaxed)
    }
}
