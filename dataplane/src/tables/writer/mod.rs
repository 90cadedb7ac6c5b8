//! The one writer of the tables.

mod access;
mod error;
mod flows;
mod locals;
mod owners;
mod reconfiguration;
mod reconfigure;
mod routes;
mod walk;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use xtr_model::Rloc;
use xtr_model::config::Config;

use self::access::AssignedGroups;
pub use self::error::TableError;
use self::flows::FlowWriter;
pub use self::reconfiguration::Reconfiguration;
use self::reconfigure::Backlog;
pub use self::routes::Candidate;
pub use self::walk::Walk;
use super::entry::{self, Address, Entry};
use super::exact::{ExactWriter, SMALL_SLOTS};
use super::ids::IdPool;
use super::next_hops::NextHopWriter;
use super::prefixes::{Prefix, PrefixWriter};
use super::rib::Rib;
use super::rounds::RoundWriter;
use super::{InterfaceId, MAX_HOSTS, Reachability, Route, TableId, Tables, Topology};
use crate::rcu::{Garbage, InPlaceWriter};

/// Changes are visible at once. Call [`TableWriter::commit`] after each run of them.
pub struct TableWriter {
    tables: Arc<Tables>,
    topology: Arc<Topology>,
    rib: Rib,
    narrow: ExactWriter<1>,
    wide: ExactWriter<3>,
    prefixes: PrefixWriter,
    rounds: RoundWriter,
    flows: FlowWriter,
    assigned: AssignedGroups,
    next_hops: NextHopWriter,
    host_ids: IdPool,
    garbage: Garbage,
    backlog: Backlog,
    /// EIDs that have a mapping, and all owners' mappings.
    mapping_count: usize,
    candidate_count: usize,
    is_changing: bool,
}

impl TableWriter {
    /// Makes tables that hold what the configuration fixes: gateways, subnets and static mappings.
    pub fn new(config: &Config) -> Result<Self, TableError> {
        let Reconfiguration { topology, changes, .. } = Reconfiguration::new(None, config)?;
        let (rewrite_writer, rewrites) = InPlaceWriter::new();
        let (tables, mut garbage) = (Arc::new(Tables::new(rewrites)), Garbage::default());
        tables.topology.set(Some(topology.clone()), &mut garbage);
        let mut writer = Self {
            rib: Rib::default(),
            narrow: ExactWriter::new(&tables.narrow, SMALL_SLOTS, &mut garbage),
            wide: ExactWriter::new(&tables.wide, SMALL_SLOTS, &mut garbage),
            prefixes: PrefixWriter::new(&tables.prefixes),
            rounds: RoundWriter::default(),
            flows: FlowWriter::default(),
            assigned: AssignedGroups::default(),
            next_hops: NextHopWriter::new(tables.clone(), topology.clone(), rewrite_writer),
            host_ids: IdPool::new(MAX_HOSTS),
            backlog: Backlog::default(),
            tables,
            topology,
            garbage,
            mapping_count: 0,
            candidate_count: 0,
            is_changing: false,
        };
        changes.iter().try_for_each(|change| writer.apply(change))?;
        writer.commit();
        Ok(writer)
    }

    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    pub(crate) fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// Ends a run of changes, frees what no worker can see any more, and says whether there were any.
    pub fn commit(&mut self) -> bool {
        self.publish_flows();
        self.publish_groups();
        self.prefixes.reclaim();
        self.next_hops.reclaim();
        self.host_ids.reclaim(drop);
        self.garbage.expire(drop);
        if self.is_changing {
            self.tables.generation.fetch_add(1, Ordering::SeqCst);
        }
        std::mem::take(&mut self.is_changing)
    }

    /// Call once a second. It carries on a table's growth while no update does. Bounded to a few milliseconds.
    pub(crate) fn tidy(&mut self) {
        const SLOTS: usize = 1 << 18;
        self.backlog.retry_refused();
        self.narrow.advance(SLOTS, &self.tables.narrow, &mut self.garbage);
        self.wide.advance(SLOTS, &self.tables.wide, &mut self.garbage);
        self.prefixes.tidy(&self.tables.prefixes, SLOTS);
    }

    /// Locators that came into or went out of use since the last call, each with whether it is in
    /// use now. One in use holds its packets until [`Self::set_reachability`].
    pub fn take_changed_peers(&mut self) -> Vec<(Rloc, bool)> {
        let changed = std::mem::take(&mut self.next_hops.changed_peers);
        changed.into_iter().map(|rloc| (rloc, self.next_hops.uses_peer(rloc))).collect()
    }

    pub fn set_reachability(&mut self, rloc: Rloc, reachability: Reachability) {
        self.begin();
        self.next_hops.set_reachability(rloc, reachability);
    }

    /// Nothing is ever tunnelled to these.
    pub(crate) fn set_own_rlocs(&mut self, rlocs: Vec<Rloc>) {
        self.begin();
        self.next_hops.peers.own = rlocs;
        self.next_hops.rebuild_where(|_| true);
    }

    pub fn set_link(&mut self, interface: InterfaceId, mtu: u32, unfinished_checksums: bool) {
        self.topology.set_link(interface, mtu, unfinished_checksums);
    }

    fn begin(&mut self) {
        if !std::mem::replace(&mut self.is_changing, true) {
            self.tables.generation.fetch_add(1, Ordering::Relaxed);
            fence(Ordering::Release);
        }
    }

    fn entry(&self, table: TableId, address: Address) -> Entry {
        Entry::from(match address {
            Address::Ip(IpAddr::V4(address)) => self.narrow.get(entry::v4_key(table, address)),
            Address::Ip(IpAddr::V6(address)) => self.wide.get(entry::v6_key(table, address)),
            Address::Mac(mac) => self.narrow.get(entry::mac_key(table, mac)),
        })
    }

    fn set_prefix(&mut self, root: usize, prefix: Prefix, route: Route) {
        self.begin();
        self.rounds.admit(&self.tables.round, (root, prefix.bits), prefix.len);
        self.prefixes.set(&self.tables.prefixes, root, prefix, route.0);
    }

    fn set_entry(&mut self, table: TableId, address: Address, entry: Entry) {
        self.begin();
        if let Address::Ip(address) = address {
            self.rounds.admit(&self.tables.round, entry::trie_key(table, address), 128);
        }
        let (tables, garbage, value) = (&self.tables, &mut self.garbage, entry.into());
        match address {
            Address::Ip(IpAddr::V4(address)) => {
                self.narrow.set(entry::v4_key(table, address), value, &tables.narrow, garbage)
            }
            Address::Ip(IpAddr::V6(address)) => {
                self.wide.set(entry::v6_key(table, address), value, &tables.wide, garbage)
            }
            Address::Mac(mac) => {
                self.narrow.set(entry::mac_key(table, mac), value, &tables.narrow, garbage)
            }
        }
    }
}
