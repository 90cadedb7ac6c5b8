//! Keeps one [`Target`] for each distinct set of locators, and rebuilds it when the underlay changes.

use std::collections::hash_map;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use xtr_model::views::MappingSource;
use xtr_model::{Locator, MacAddr, NegativeAction, Rloc};

use super::entry::Route;
use super::groups::RemoteGroup;
use super::ids::IdPool;
use super::target::{NextHop, Reachability, Target, Tunnel};
use super::topology::TableId;
use super::{MAX_TARGETS, Tables};
use crate::rcu::Garbage;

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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Unicast,
    /// The EID lies in this local segment's subnet.
    InSubnet(TableId),
    /// The EID is this local segment's subnet, whatever the mapping says.
    Connected(TableId),
    Replicate,
    Binding,
}

struct Peer {
    reachability: Reachability,
    routes: AHashSet<u32>,
}

pub struct TargetWriter {
    ids: IdPool,
    by_recipe: AHashMap<Arc<Recipe>, u32>,
    /// Each recipe with the number of mappings that use it.
    in_use: AHashMap<u32, (Arc<Recipe>, u32)>,
    peers: AHashMap<Rloc, Peer>,
    /// Locators that came into or went out of use, for whoever follows the underlay.
    pub changed_peers: AHashSet<Rloc>,
    own_rlocs: Vec<Rloc>,
    garbage: Garbage,
}

impl TargetWriter {
    pub fn new() -> Self {
        Self {
            ids: IdPool::new(MAX_TARGETS),
            by_recipe: AHashMap::new(),
            in_use: AHashMap::new(),
            peers: AHashMap::new(),
            changed_peers: AHashSet::new(),
            own_rlocs: Vec::new(),
            garbage: Garbage::default(),
        }
    }

    pub fn recipe(&self, route: Route) -> Option<&Recipe> {
        self.in_use.get(&(route.index() as u32)).map(|(recipe, _)| &**recipe)
    }

    pub fn uses_peer(&self, rloc: Rloc) -> bool {
        self.peers.contains_key(&rloc)
    }

    /// `None` if the limit of targets is reached.
    pub fn acquire(&mut self, tables: &Tables, recipe: Recipe) -> Option<Route> {
        if let Some(id) = self.by_recipe.get(&recipe) {
            self.in_use.get_mut(id)?.1 += 1;
            return Some(Route(*id));
        }
        let (id, recipe) = (self.ids.take()?, Arc::new(recipe));
        for rloc in peers_of(&recipe) {
            let peer = self.peers.entry(rloc).or_insert_with(|| {
                self.changed_peers.insert(rloc);
                Peer { reachability: Reachability::Resolving, routes: AHashSet::new() }
            });
            peer.routes.insert(id);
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
            if self
                .peers
                .get_mut(&rloc)
                .is_some_and(|peer| peer.routes.remove(&id) && peer.routes.is_empty())
            {
                self.peers.remove(&rloc);
                self.changed_peers.insert(rloc);
            }
        }
    }

    pub fn set_reachability(&mut self, tables: &Tables, rloc: Rloc, reachability: Reachability) {
        let Some(peer) = self.peers.get_mut(&rloc).filter(|peer| peer.reachability != reachability)
        else {
            return;
        };
        peer.reachability = reachability;
        for id in peer.routes.clone() {
            self.rebuild(tables, id);
        }
    }

    pub fn set_own_rlocs(&mut self, tables: &Tables, rlocs: Vec<Rloc>) {
        self.own_rlocs = rlocs;
        for id in self.in_use.keys().copied().collect::<Vec<_>>() {
            self.rebuild(tables, id);
        }
    }

    pub fn reclaim(&mut self, tables: &Tables) {
        self.ids.reclaim(|id| tables.targets[id as usize].set(None, &mut self.garbage));
        self.garbage.expire(drop);
    }

    fn rebuild(&mut self, tables: &Tables, id: u32) {
        let target = self.build(tables, &self.in_use[&id].0);
        tables.targets[id as usize].set(Some(Arc::new(target)), &mut self.garbage);
    }

    fn build(&self, tables: &Tables, recipe: &Recipe) -> Target {
        let remote: Vec<Locator> = recipe
            .locators
            .iter()
            .filter(|locator| !self.own_rlocs.contains(&locator.address))
            .cloned()
            .collect();
        match (recipe.kind, recipe.action) {
            (Kind::Connected(segment), _) => Target::Connected(segment),
            (Kind::InSubnet(segment), action) if action.is_some() || remote.is_empty() => {
                Target::Connected(segment)
            }
            (Kind::Binding, None) => {
                recipe.mac.map_or(Target::Negative(NegativeAction::NativeForward), Target::Binding)
            }
            (Kind::Binding, Some(action)) => Target::Negative(action),
            (Kind::Replicate, _) => {
                let copy_to = |locator: &Locator| {
                    tunnel(tables, recipe, locator, self.next_hops(locator).first()?)
                };
                Target::Replicate(remote.iter().filter_map(copy_to).collect())
            }
            (_, Some(action)) if remote.is_empty() => Target::Negative(action),
            _ => self.select(tables, recipe, remote),
        }
    }

    /// Uses the best priority that has a way out, and waits for it rather than use a worse one.
    fn select(&self, tables: &Tables, recipe: &Recipe, mut locators: Vec<Locator>) -> Target {
        locators.retain(|locator| locator.priority != Locator::UNUSABLE);
        locators.sort_by_key(|locator| (locator.priority, locator.address));
        let is = |state: Reachability| {
            move |locator: &Locator| self.peers[&locator.address].reachability == state
        };
        for equals in locators.chunk_by(|left, right| left.priority == right.priority) {
            let ready = || equals.iter().filter(|locator| !self.next_hops(locator).is_empty());
            let unweighted = ready().all(|locator| locator.weight == 0);
            let mut tunnels = Vec::new();
            for locator in ready().filter(|locator| unweighted || locator.weight > 0) {
                let hops = self.next_hops(locator);
                let per_weight = f64::from(locator.weight.max(1))
                    / hops.iter().map(|hop| f64::from(hop.weight)).sum::<f64>();
                let share = |hop| {
                    Some((
                        tunnel(tables, recipe, locator, hop)?,
                        per_weight * f64::from(hop.weight),
                    ))
                };
                tunnels.extend(hops.iter().filter_map(share));
            }
            if !tunnels.is_empty() {
                return Target::weighted(tunnels);
            }
            if equals.iter().any(is(Reachability::Resolving)) {
                return Target::Resolving;
            }
        }
        if locators.iter().any(is(Reachability::Silent)) {
            Target::Resolving
        } else {
            Target::Unreachable
        }
    }

    fn next_hops(&self, locator: &Locator) -> &[NextHop] {
        match self.peers.get(&locator.address) {
            Some(Peer { reachability: Reachability::Via(hops), .. }) => hops,
            _ => &[],
        }
    }
}

/// The locators that packets may be sent to. A binding's are only for information.
fn peers_of(recipe: &Recipe) -> impl Iterator<Item = Rloc> {
    recipe.locators.iter().filter(|_| recipe.kind != Kind::Binding).map(|locator| locator.address)
}

fn tunnel(tables: &Tables, recipe: &Recipe, locator: &Locator, hop: &NextHop) -> Option<Tunnel> {
    let topology = &tables.topology;
    let instance = topology.instance(recipe.table)?;
    let tunnel = Tunnel::new(&topology.underlay, instance, locator.address, hop, recipe.mac)?;
    Some(tunnel.prebuilt(recipe.remote_group))
}
