//! Keeps one [`Target`] for each distinct set of locators, and rebuilds it when the underlay changes.

use std::collections::hash_map;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use xtr_model::views::MappingSource;
use xtr_model::{Locator, MacAddr, NegativeAction, Rloc};

use super::choice::{Choice, Peers};
use super::entry::Route;
use super::groups::RemoteGroup;
use super::ids::IdPool;
use super::target::Reachability;
use super::topology::TableId;
use super::{MAX_TARGETS, Tables, VxlanTemplate};
use crate::rcu::{Garbage, InPlaceWriter};

/// All of a mapping but its EID.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Recipe {
    pub table: TableId,
    pub kind: Kind,
    /// Absent on a connected subnet, which is no mapping.
    pub source: Option<MappingSource>,
    pub locators: Vec<Locator>,
    pub action: Option<NegativeAction>,
    pub mac: Option<MacAddr>,
    pub remote_group: RemoteGroup,
    pub version: Option<u16>,
}

impl Recipe {
    /// For what is no mapping.
    pub fn own(table: TableId, kind: Kind, locators: Vec<Locator>) -> Self {
        let (action, mac, version) = (None, None, None);
        Self {
            table,
            kind,
            source: None,
            locators,
            action,
            mac,
            remote_group: RemoteGroup::Unknown,
            version,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Unicast,
    /// The EID lies in this local segment's subnet.
    InSubnet(TableId),
    /// The EID is this local segment's subnet, whatever the mapping says.
    Connected(TableId),
    Replicate,
    /// An (S,G) replication list.
    Tree,
    Binding,
    /// A route whose locators are routers on a handoff segment.
    Outside {
        is_default: bool,
    },
}

pub struct TargetWriter {
    ids: IdPool,
    by_recipe: AHashMap<Arc<Recipe>, u32>,
    /// Each recipe with the number of mappings that use it.
    in_use: AHashMap<u32, (Arc<Recipe>, u32)>,
    /// The targets that name each RLOC.
    users: AHashMap<Rloc, AHashSet<u32>>,
    pub peers: Peers,
    /// Locators that came into or went out of use, for whoever follows the underlay.
    pub changed_peers: AHashSet<Rloc>,
    /// Locators in use that lost their underlay route (true), or no longer lack one.
    pub route_news: Vec<(Rloc, bool)>,
    templates: InPlaceWriter<VxlanTemplate>,
    garbage: Garbage,
}

impl TargetWriter {
    pub fn new(templates: InPlaceWriter<VxlanTemplate>) -> Self {
        Self {
            ids: IdPool::new(MAX_TARGETS),
            by_recipe: AHashMap::new(),
            in_use: AHashMap::new(),
            users: AHashMap::new(),
            peers: Peers::default(),
            changed_peers: AHashSet::new(),
            route_news: Vec::new(),
            templates,
            garbage: Garbage::default(),
        }
    }

    pub fn recipe(&self, route: Route) -> Option<&Recipe> {
        self.in_use.get(&(route.index() as u32)).map(|(recipe, _)| &**recipe)
    }

    pub fn uses_peer(&self, rloc: Rloc) -> bool {
        self.users.contains_key(&rloc)
    }

    /// `None` if the limit of targets is reached.
    pub fn acquire(&mut self, tables: &Tables, recipe: Recipe) -> Option<Route> {
        if let Some(id) = self.by_recipe.get(&recipe) {
            self.in_use.get_mut(id)?.1 += 1;
            return Some(Route(*id));
        }
        let (id, recipe) = (self.ids.take()?, Arc::new(recipe));
        for rloc in peers_of(&recipe) {
            let users = self.users.entry(rloc).or_insert_with(|| {
                self.changed_peers.insert(rloc);
                self.peers.reachability.insert(rloc, Reachability::Resolving);
                AHashSet::new()
            });
            users.insert(id);
        }
        self.by_recipe.insert(recipe.clone(), id);
        self.in_use.insert(id, (recipe, 1));
        self.rebuild(tables, id);
        Some(Route(id))
    }

    pub fn release(&mut self, route: Route) {
        let id = route.index() as u32;
        let hash_map::Entry::Occupied(mut used) = self.in_use.entry(id) else { return };
        used.get_mut().1 -= 1;
        if used.get().1 > 0 {
            return;
        }
        let (recipe, _) = used.remove();
        self.by_recipe.remove(&recipe);
        self.ids.retire(id);
        for rloc in peers_of(&recipe) {
            if self.users.get_mut(&rloc).is_some_and(|users| users.remove(&id) && users.is_empty())
            {
                self.users.remove(&rloc);
                self.changed_peers.insert(rloc);
                if self.peers.reachability.remove(&rloc) == Some(Reachability::NoRoute) {
                    self.route_news.push((rloc, false));
                }
            }
        }
    }

    pub fn set_reachability(&mut self, tables: &Tables, rloc: Rloc, reachability: Reachability) {
        let Some(old) = self.peers.reachability.get_mut(&rloc).filter(|old| **old != reachability)
        else {
            return;
        };
        let lacks_route = reachability == Reachability::NoRoute;
        if std::mem::replace(old, reachability) == Reachability::NoRoute || lacks_route {
            self.route_news.push((rloc, lacks_route));
        }
        self.rebuild_for(tables, rloc);
    }

    pub fn set_own_rlocs(&mut self, tables: &Tables, rlocs: Vec<Rloc>) {
        self.peers.own = rlocs;
        self.rebuild_where(tables, |_| true);
    }

    /// Call after changing what `peers` says of this RLOC.
    pub fn rebuild_for(&mut self, tables: &Tables, rloc: Rloc) {
        for id in self.users.get(&rloc).cloned().unwrap_or_default() {
            self.rebuild(tables, id);
        }
    }

    pub fn rebuild_where(&mut self, tables: &Tables, is_affected: impl Fn(&Recipe) -> bool) {
        let affected = self.in_use.iter().filter(|(_, (recipe, _))| is_affected(recipe));
        for id in affected.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.rebuild(tables, id);
        }
    }

    pub fn reclaim(&mut self, tables: &Tables) {
        self.ids.reclaim(|id| {
            self.templates.set(id as usize, None);
            tables.targets[id as usize].set(None, &mut self.garbage);
        });
        self.templates.reclaim();
        self.garbage.expire(drop);
    }

    fn rebuild(&mut self, tables: &Tables, id: u32) {
        let (topology, recipe) = (&tables.topology, &*self.in_use[&id].0);
        let target = Choice { topology, peers: &self.peers, recipe }.target();
        self.templates.set(id as usize, target.template());
        tables.targets[id as usize].set(Some(Arc::new(target)), &mut self.garbage);
    }
}

/// The RLOCs that packets may be sent to. A binding's locators are only for information.
fn peers_of(recipe: &Recipe) -> impl Iterator<Item = Rloc> {
    let is_tunnelled = !matches!(recipe.kind, Kind::Binding | Kind::Outside { .. });
    let hops = recipe.locators.iter().filter(move |_| is_tunnelled).flat_map(Locator::hops);
    hops.filter(|hop| !hop.lookup).map(|hop| hop.address)
}
