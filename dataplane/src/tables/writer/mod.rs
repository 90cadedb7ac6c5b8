//! The one writer of the tables.

mod carry;
mod flows;
mod locals;
mod mappings;
mod outside;
mod peers;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use xtr_model::config::Config;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, Iid, Locator, Mapping, Rloc};

pub(crate) use self::carry::*;
use self::flows::FlowWriter;
use super::entry::{self, Address, Entry, Local};
use super::exact::{ExactWriter, SMALL_SLOTS};
use super::ids::IdPool;
use super::prefixes::{Prefix, PrefixWriter};
use super::rounds::RoundWriter;
use super::target_writer::TargetWriter;
use super::{
    InterfaceId, MAX_FLOWS, MAX_HOSTS, MAX_MAPPINGS, MAX_TARGETS, Reachability, Route, TableId,
    Tables, Topology,
};
use crate::rcu::{Garbage, InPlaceWriter};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    #[error("this node has no instance {0}")]
    UnknownInstance(Iid),
    #[error("instance {0} is routed and takes no MAC")]
    MacInVrf(Iid),
    #[error("instance {0} is bridged and takes no source/destination EID")]
    FlowInSegment(Iid),
    #[error("there are too many source/destination and multicast mappings ({MAX_FLOWS})")]
    TooManyFlows,
    #[error(
        "a path has more than {} hops, or does not end at its locator's address",
        Locator::MAX_HOPS
    )]
    BadPath,
    #[error("there are too many locators that are down or have a nonce ({MAX_TARGETS})")]
    TooManyPeers,
    #[error("the map-cache is full ({MAX_MAPPINGS} mappings)")]
    TooManyMappings,
    #[error("there are too many distinct locator sets ({MAX_TARGETS})")]
    TooManyTargets,
    #[error("the host table is full ({MAX_HOSTS} entries)")]
    TooManyHosts,
    #[error("its port has too many hosts ({0} entries)")]
    TooManyHostsOnPort(u32),
}

/// Changes are visible at once. Call [`TableWriter::commit`] after each run of them.
pub struct TableWriter {
    tables: Arc<Tables>,
    narrow: ExactWriter<1>,
    wide: ExactWriter<3>,
    prefixes: PrefixWriter,
    rounds: RoundWriter,
    flows: FlowWriter,
    targets: TargetWriter,
    host_ids: IdPool,
    garbage: Garbage,
    mapping_count: usize,
    is_changing: bool,
}

impl TableWriter {
    /// Makes tables that hold what the configuration fixes: gateways, subnets and static mappings.
    pub fn new(config: &Config) -> Result<Self, TableError> {
        let (template_writer, templates) = InPlaceWriter::new();
        let tables = Arc::new(Tables::new(Topology::new(config), templates));
        let mut garbage = Garbage::default();
        let mut writer = Self {
            narrow: ExactWriter::new(&tables.narrow, SMALL_SLOTS, &mut garbage),
            wide: ExactWriter::new(&tables.wide, SMALL_SLOTS, &mut garbage),
            prefixes: PrefixWriter::new(&tables.prefixes),
            rounds: RoundWriter::default(),
            flows: FlowWriter::default(),
            targets: TargetWriter::new(template_writer),
            host_ids: IdPool::new(MAX_HOSTS),
            tables: tables.clone(),
            garbage,
            mapping_count: 0,
            is_changing: false,
        };
        for vrf in &tables.topology.vrfs {
            writer.add_static_routes(vrf)?;
            if let Some(address) = vrf.config.relay_address {
                writer.set_local(vrf.id, address.into(), Local::GATEWAY);
            }
            for segment in tables.topology.segments_in(vrf.id) {
                for gateway in segment.gateways() {
                    writer.set_local(vrf.id, gateway.addr().into(), Local::GATEWAY);
                    writer.connect(vrf.id, segment.id, gateway.trunc())?;
                }
            }
        }
        let flood_lists = config.segments.iter().filter_map(|segment| {
            let bridging =
                segment.bridging.as_ref().filter(|bridging| !bridging.flood.is_empty())?;
            let members = bridging.flood.iter().copied().map(Locator::new).collect();
            Some(Mapping::positive(Eid::broadcast(bridging.instance.iid), members))
        });
        for mapping in config.statics.iter().cloned().chain(flood_lists) {
            writer.install(mapping, MappingSource::Static)?;
        }
        writer.commit();
        Ok(writer)
    }

    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// Ends a run of changes, frees what no worker can see any more, and says whether there were any.
    pub fn commit(&mut self) -> bool {
        self.publish_flows();
        self.prefixes.reclaim();
        self.targets.reclaim(&self.tables);
        self.host_ids.reclaim(drop);
        self.garbage.expire(drop);
        if self.is_changing {
            self.tables.generation.fetch_add(1, Ordering::SeqCst);
        }
        std::mem::take(&mut self.is_changing)
    }

    /// Carries on a table's growth while no update does. Bounded to a few milliseconds.
    pub(crate) fn tidy(&mut self) {
        const SLOTS: usize = 1 << 18;
        self.narrow.advance(SLOTS, &self.tables.narrow, &mut self.garbage);
        self.wide.advance(SLOTS, &self.tables.wide, &mut self.garbage);
        self.prefixes.tidy(&self.tables.prefixes, SLOTS);
    }

    /// Locators that came into or went out of use since the last call, each with whether it is in
    /// use now. One in use holds its packets until [`Self::set_reachability`].
    pub fn take_changed_peers(&mut self) -> Vec<(Rloc, bool)> {
        let changed = std::mem::take(&mut self.targets.changed_peers);
        changed.into_iter().map(|rloc| (rloc, self.targets.uses_peer(rloc))).collect()
    }

    pub fn set_reachability(&mut self, rloc: Rloc, reachability: Reachability) {
        self.begin();
        self.targets.set_reachability(&self.tables, rloc, reachability);
    }

    /// Nothing is ever tunnelled to these.
    pub(crate) fn set_own_rlocs(&mut self, rlocs: Vec<Rloc>) {
        self.begin();
        self.targets.set_own_rlocs(&self.tables, rlocs);
    }

    pub fn set_link(&mut self, interface: InterfaceId, mtu: u32, unfinished_checksums: bool) {
        self.tables.topology.set_link(interface, mtu, unfinished_checksums);
    }

    /// Returns whether that is a change.
    pub(crate) fn set_control_plane_is_up(&mut self, is_up: bool) -> bool {
        let is_change = self.tables.control_plane_is_up.load(Ordering::Relaxed) != is_up;
        if is_change {
            self.begin();
            self.tables.control_plane_is_up.store(is_up, Ordering::Relaxed);
        }
        is_change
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
