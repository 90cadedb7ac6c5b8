//! Changes the running tables to a new configuration. What is long is done a slice at a time.
//!
//! The slow path works groups out from the topology, and so is right at once. The fast path uses
//! what the entries have cached, and is off for a table until those are brought up to date.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use tracing::warn;
use xtr_model::EidAddress;

use super::reconfiguration::{Change, Key, Stale, Value};
use super::{Reconfiguration, TableError, TableWriter, Walk};
use crate::rcu::Grace;
use crate::tables::next_hops::{GroupKey, Kind};
use crate::tables::rib::Destination;
use crate::tables::{Address, Cause, Local, OwnerId, TableId};

/// About a millisecond's work.
const ENTRIES_PER_SLICE: usize = 1024;

/// The work that is left of a reload, or of a change of distance.
#[derive(Default)]
pub(super) struct Backlog {
    changes: VecDeque<Change>,
    /// Those that found no room, and are tried again each second.
    refused: BTreeMap<Key, Value>,
    has_warned: bool,
    stale: BTreeMap<TableId, Stale>,
    after_readers: Grace<Step>,
    walk: Option<Walk>,
    /// The last destination whose best has been chosen again.
    election: Option<Option<Destination>>,
}

/// What must wait until each worker has ended the batch that it is in.
enum Step {
    /// The old topology's rules must not meet new groups.
    BeginWalk,
    /// The fast path must not go on with an entry that it read before the walk came by.
    ResumeFastPath,
}

impl Backlog {
    pub fn elect_again(&mut self) {
        self.election = Some(None);
    }

    pub fn retry_refused(&mut self) {
        let some = std::iter::from_fn(|| self.refused.pop_first()).take(ENTRIES_PER_SLICE);
        some.for_each(|(key, value)| self.changes.push_front((key, Some(value))));
    }
}

impl TableWriter {
    /// The previous reload must be complete: see [`Self::backlog_pause`].
    pub(crate) fn reconfigure(&mut self, new: Reconfiguration) {
        let Reconfiguration { topology, changes, stale, retunnelled } = new;
        self.begin();
        self.clear_removed_state(&topology);
        for interface in self.topology.interfaces.iter() {
            let mtu = self.topology.mtu(interface.id) as u32;
            topology.set_link(interface.id, mtu, interface.has_unfinished_checksums());
        }
        for table in topology.tables() {
            topology.set_need(table, Cause::SourceMapping, self.flows.next.has_unicast(table));
            let is_stale = stale.get(&table).is_some_and(|it| it.hosts || it.groups);
            topology.set_need(table, Cause::Reload, is_stale);
        }
        self.tables.topology.set(Some(topology.clone()), &mut self.garbage);
        self.next_hops.peers.sites.retain(|&table, _| topology.has_table(table));
        self.tables.wants_hints.store(!self.next_hops.peers.sites.is_empty(), Ordering::Relaxed);
        (self.next_hops.topology, self.topology) = (topology.clone(), topology);
        if !retunnelled.is_empty() {
            self.next_hops.rebuild_where(|key| retunnelled.contains(&key.table));
        }
        if !stale.is_empty() {
            self.backlog.after_readers.defer(Step::BeginWalk);
        }
        (self.backlog.stale, self.backlog.has_warned) = (stale, false);
        self.backlog.changes.extend(changes);
        // Hosts are checked against the gateways next, so all of those are needed now.
        self.make_changes(usize::MAX, |key| matches!(key, Key::Gateway(..) | Key::Subnet(..)));
        self.make_changes(ENTRIES_PER_SLICE, |_| true);
    }

    /// How long until [`Self::work_on_backlog`] should be called; `None` if there is no backlog.
    pub(crate) fn backlog_pause(&self) -> Option<Duration> {
        let Backlog { changes, stale, walk, election, .. } = &self.backlog;
        if !changes.is_empty()
            || walk.is_some()
            || election.is_some()
            || self.next_hops.has_outdated()
        {
            return Some(Duration::ZERO);
        }
        (!stale.is_empty()).then_some(Duration::from_millis(1))
    }

    pub(crate) fn work_on_backlog(&mut self) {
        self.make_changes(ENTRIES_PER_SLICE, |_| true);
        self.continue_election();
        if self.next_hops.has_outdated() {
            self.begin();
            self.next_hops.rebuild_some();
        }
        let mut due = None;
        self.backlog.after_readers.expire(|step| due = Some(step));
        match due {
            Some(Step::BeginWalk) => {
                let with_prefixes = (self.backlog.stale.iter())
                    .filter(|(_, it)| it.is_gone || it.groups || !it.subnets.is_empty());
                self.backlog.walk = Some(self.walk(with_prefixes.map(|(&table, _)| table), true));
            }
            Some(Step::ResumeFastPath) => {
                for table in std::mem::take(&mut self.backlog.stale).into_keys() {
                    self.topology.set_need(table, Cause::Reload, false);
                }
            }
            None => {}
        }
        let Some(mut walk) = self.backlog.walk.take() else { return };
        let Some(slice) = self.next_destinations(&mut walk, ENTRIES_PER_SLICE) else {
            self.publish_flows();
            return self.backlog.after_readers.defer(Step::ResumeFastPath);
        };
        let stale = std::mem::take(&mut self.backlog.stale);
        for at in slice {
            stale.get(&at.table()).into_iter().for_each(|stale| self.refresh(at, stale));
        }
        (self.backlog.walk, self.backlog.stale) = (Some(walk), stale);
    }

    fn make_changes(&mut self, most: usize, is_due: impl Fn(Key) -> bool) {
        for _ in 0..most {
            let Some(change) = self.backlog.changes.pop_front_if(|(key, _)| is_due(*key)) else {
                break;
            };
            self.backlog.refused.remove(&change.0);
            if let (Err(error), (key, Some(value))) = (self.apply(&change), change) {
                self.complain(&error);
                self.backlog.refused.insert(key, value);
            }
        }
    }

    fn complain(&mut self, error: &TableError) {
        if !std::mem::replace(&mut self.backlog.has_warned, true) {
            warn!("some routes do not fit: {error}; the file's own are added when there is room");
        }
    }

    pub(super) fn apply(&mut self, (key, value): &Change) -> Result<(), TableError> {
        match (*key, value) {
            (Key::Gateway(vrf, address), value) => {
                let local = if value.is_some() { Local::GATEWAY } else { Local::NONE };
                self.set_local(vrf, address.into(), local);
            }
            (Key::Subnet(vrf, subnet), &Some(Value::Segment(segment))) => {
                let key =
                    GroupKey::of_routers(vrf, OwnerId::CONNECTED, Kind::Connected(segment), &[]);
                self.offer(Destination::Eid(vrf, EidAddress::Ip(subnet)), key)?;
            }
            (Key::Subnet(vrf, subnet), _) => {
                self.withdraw(Destination::Eid(vrf, EidAddress::Ip(subnet)), OwnerId::CONNECTED)
            }
            (Key::Outside(owner, vrf, prefix), Some(Value::Routers(routers))) => {
                self.set_outside(owner, (vrf, prefix), Some(routers))?
            }
            (Key::Outside(owner, vrf, prefix), _) => {
                self.set_outside(owner, (vrf, prefix), None)?
            }
            (Key::Static(..), Some(Value::Mapping(mapping))) => {
                self.install_for(OwnerId::STATIC, mapping.clone())?
            }
            (Key::Static(table, eid), _) => {
                self.withdraw(Destination::Eid(table, eid), OwnerId::STATIC)
            }
        }
        Ok(())
    }

    fn refresh(&mut self, at: Destination, stale: &Stale) {
        if stale.is_gone {
            return self.clear(at);
        }
        let Destination::Eid(table, eid) = at else { return };
        if let (true, Ok(address)) = (stale.hosts, Address::of(eid)) {
            self.refresh_host(table, address);
        }
        let is_in = |subnet: &ipnet::IpNet| match eid {
            EidAddress::Ip(prefix) => subnet.contains(&prefix),
            EidAddress::Flow(flow) => subnet.contains(&flow.destination),
            EidAddress::Mac(_) => false,
        };
        if stale.groups || stale.subnets.iter().any(is_in) {
            self.refresh_mappings(table, eid);
        }
    }

    fn clear(&mut self, at: Destination) {
        let keys = self.routes(at).filter_map(|route| self.next_hops.key(route));
        for owner in Vec::from_iter(keys.map(|key| key.owner)) {
            self.withdraw(at, owner);
        }
        if let Destination::Eid(table, eid) = at
            && let Ok(address) = Address::of(eid)
        {
            self.set_local(table, address, Local::NONE);
        }
    }

    fn refresh_mappings(&mut self, table: TableId, address: EidAddress) {
        let at = Destination::Eid(table, address);
        let Some(eid) = self.topology.eid(table, address) else { return };
        for route in Vec::from_iter(self.routes(at)) {
            let Some(old) = self.next_hops.key(route).filter(|it| it.is_mapping()) else {
                continue;
            };
            let (owner, new) = (
                old.owner,
                GroupKey {
                    is_router: old.is_router,
                    ..GroupKey::of_mapping(&self.topology, table, old.owner, old.mapping(eid))
                },
            );
            if new == *old {
                continue;
            }
            let mapping = (owner == OwnerId::STATIC).then(|| Value::Mapping(old.mapping(eid)));
            match self.offer(at, new) {
                Ok(()) => self.watch(owner, table, address, route.is_watched()),
                // As it is, the fast path would apply the wrong rules to it.
                Err(error) => {
                    self.complain(&error);
                    self.withdraw(at, owner);
                    self.backlog
                        .refused
                        .extend(mapping.map(|it| (Key::Static(table, address), it)));
                }
            }
        }
    }

    fn continue_election(&mut self) {
        for _ in 0..ENTRIES_PER_SLICE {
            let Some(last) = self.backlog.election else { return };
            let next = self.rib.contested_after(last);
            self.backlog.election = next.map(Some);
            if let Some((at, installed)) = next.map(|at| (at, self.route(at)))
                && let Some(key) = self.next_hops.key(installed)
            {
                self.elect((at, installed), (key.owner, installed));
            }
        }
    }
}
