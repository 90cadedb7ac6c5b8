//! Keeps one [`NextHopGroup`] for each distinct key, and rebuilds it when the underlay changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use xtr_model::Rloc;

use super::choice::{Choice, Peers};
use super::{GroupKey, Reachability, Rewrite};
use crate::rcu::{Garbage, InPlaceWriter};
use crate::tables::ids::IdPool;
use crate::tables::{MAX_NEXT_HOP_GROUPS, Route, Tables, Topology};

/// About a millisecond's work.
const GROUPS_PER_SLICE: usize = 2048;

pub struct NextHopWriter {
    tables: Arc<Tables>,
    pub topology: Arc<Topology>,
    ids: IdPool,
    by_key: AHashMap<Arc<GroupKey>, u32>,
    /// By id, each key with the number of routes that use it.
    in_use: Vec<Option<(Arc<GroupKey>, u32)>>,
    /// The groups that name each RLOC.
    users: AHashMap<Rloc, AHashSet<u32>>,
    /// Those that have yet to be rebuilt.
    outdated: BTreeSet<u32>,
    pub peers: Peers,
    /// Locators that came into or went out of use, for whoever follows the underlay.
    pub changed_peers: AHashSet<Rloc>,
    /// Locators in use that lost their underlay route (true), or no longer lack one.
    pub route_changes: Vec<(Rloc, bool)>,
    rewrites: InPlaceWriter<Rewrite>,
    garbage: Garbage,
}

impl NextHopWriter {
    pub fn new(
        tables: Arc<Tables>,
        topology: Arc<Topology>,
        rewrites: InPlaceWriter<Rewrite>,
    ) -> Self {
        Self {
            tables,
            topology,
            ids: IdPool::new(MAX_NEXT_HOP_GROUPS),
            by_key: AHashMap::new(),
            in_use: Vec::new(),
            users: AHashMap::new(),
            outdated: BTreeSet::new(),
            peers: Peers::default(),
            changed_peers: AHashSet::new(),
            route_changes: Vec::new(),
            rewrites,
            garbage: Garbage::default(),
        }
    }

    /// `None` for [`Route::NONE`].
    pub fn key(&self, route: Route) -> Option<&GroupKey> {
        self.in_use.get(route.index())?.as_ref().map(|(key, _)| &**key)
    }

    pub fn uses_peer(&self, rloc: Rloc) -> bool {
        self.users.contains_key(&rloc)
    }

    /// `None` if the limit of groups is reached.
    pub fn acquire(&mut self, key: GroupKey) -> Option<Route> {
        if let Some(&id) = self.by_key.get(&key) {
            self.in_use[id as usize].as_mut()?.1 += 1;
            return Some(Route(id));
        }
        let (id, key) = (self.ids.take()?, Arc::new(key));
        for rloc in key.peers() {
            let users = self.users.entry(rloc).or_insert_with(|| {
                self.changed_peers.insert(rloc);
                self.peers.reachability.insert(rloc, Reachability::Resolving);
                AHashSet::new()
            });
            users.insert(id);
        }
        self.by_key.insert(key.clone(), id);
        self.in_use.resize(self.in_use.len().max(id as usize + 1), None);
        self.in_use[id as usize] = Some((key, 1));
        self.rebuild(id);
        Some(Route(id))
    }

    pub fn release(&mut self, route: Route) {
        let is_last = |(_, routes): &mut (_, u32)| {
            *routes -= 1;
            *routes == 0
        };
        let id = route.index() as u32;
        let Some((key, _)) = self.in_use.get_mut(id as usize).and_then(|it| it.take_if(is_last))
        else {
            return;
        };
        self.by_key.remove(&key);
        self.ids.retire(id);
        for rloc in key.peers() {
            if self.users.get_mut(&rloc).is_some_and(|users| users.remove(&id) && users.is_empty())
            {
                self.users.remove(&rloc);
                self.changed_peers.insert(rloc);
                if self.peers.reachability.remove(&rloc) == Some(Reachability::NoRoute) {
                    self.route_changes.push((rloc, false));
                }
            }
        }
    }

    pub fn set_reachability(&mut self, rloc: Rloc, reachability: Reachability) {
        let Some(old) = self.peers.reachability.get_mut(&rloc).filter(|old| **old != reachability)
        else {
            return;
        };
        let lacks_route = reachability == Reachability::NoRoute;
        if std::mem::replace(old, reachability) == Reachability::NoRoute || lacks_route {
            self.route_changes.push((rloc, lacks_route));
        }
        self.rebuild_for(rloc);
    }

    /// Call after changing what `peers` says of this RLOC.
    pub fn rebuild_for(&mut self, rloc: Rloc) {
        for id in self.users.get(&rloc).cloned().unwrap_or_default() {
            self.rebuild(id);
        }
    }

    /// Does the first slice. [`Self::rebuild_some`] does the others.
    pub fn rebuild_where(&mut self, is_affected: impl Fn(&GroupKey) -> bool) {
        let is_affected = |&id: &u32| self.key(Route(id)).is_some_and(&is_affected);
        let mut affected = (0..self.in_use.len() as u32).filter(is_affected).collect();
        self.outdated.append(&mut affected);
        self.rebuild_some();
    }

    pub fn rebuild_some(&mut self) {
        for _ in 0..GROUPS_PER_SLICE {
            let Some(id) = self.outdated.pop_first() else { break };
            self.rebuild(id);
        }
    }

    pub fn has_outdated(&self) -> bool {
        !self.outdated.is_empty()
    }

    pub fn reclaim(&mut self) {
        self.ids.reclaim(|id| {
            self.rewrites.set(id as usize, None);
            self.tables.next_hops[id as usize].set(None, &mut self.garbage);
        });
        self.rewrites.reclaim();
        self.garbage.expire(drop);
    }

    fn rebuild(&mut self, id: u32) {
        let Some(key) = self.key(Route(id)) else { return };
        let group = Choice { topology: &self.topology, peers: &self.peers, key }.group();
        self.rewrites.set(id as usize, group.rewrite());
        self.tables.next_hops[id as usize].set(Some(Arc::new(group)), &mut self.garbage);
    }
}
