//! Flattening one mapping: each hop that is looked up gives way to its own locators or paths.

use std::collections::BTreeSet;

use xtr_model::config::Config;
use xtr_model::{Eid, Hop, Iid, Locator, Mapping, Rloc};

/// Lookups within lookups.
const MAX_DEPTH: u8 = 3;
/// For one mapping.
const MAX_LOOKUPS: usize = 64;

pub struct Flattened {
    pub locators: Vec<Locator>,
    /// The EIDs that were looked up.
    pub hops: BTreeSet<Eid>,
    /// One of them is not known yet.
    pub waiting: bool,
    /// A way was left out for a loop, or for a limit.
    pub refused: bool,
}

/// `look_up` gives a hop's locators: `None` while it is not known, and empty if it is not registered.
pub fn flatten(
    mapping: &Mapping,
    own: &[Rloc],
    look_up: &dyn Fn(Eid) -> Option<Vec<Locator>>,
) -> Flattened {
    let (iid, hops) = (mapping.eid.iid, BTreeSet::new());
    let mut walk = Walk { look_up, own, iid, hops, lookups: 0, waiting: false, refused: false };
    let locators = walk.flatten(mapping);
    Flattened { locators, hops: walk.hops, waiting: walk.waiting, refused: walk.refused }
}

/// One way through a path, so far.
#[derive(Clone)]
struct Way {
    hops: Vec<Hop>,
    /// How many better choices were passed over in the lookups.
    fallbacks: usize,
    /// Of the path's own weight.
    share: f32,
}

/// The lookups for one mapping.
struct Walk<'a> {
    look_up: &'a dyn Fn(Eid) -> Option<Vec<Locator>>,
    own: &'a [Rloc],
    iid: Iid,
    hops: BTreeSet<Eid>,
    lookups: usize,
    waiting: bool,
    refused: bool,
}

impl Walk<'_> {
    fn ways(&mut self, path: impl Iterator<Item = Hop>, depth: u8) -> Vec<Way> {
        let mut ways = vec![Way::through(Vec::new())];
        for hop in path {
            let choices = self.choices(hop, depth);
            let joined = ways.iter().flat_map(|way| {
                choices.iter().map(|next| Way {
                    hops: [&way.hops[..], &next.hops].concat(),
                    fallbacks: way.fallbacks + next.fallbacks,
                    share: way.share * next.share,
                })
            });
            ways = joined.collect();
            ways.sort_by_key(|way| way.fallbacks);
            ways.truncate(Config::MAX_RLOCS);
        }
        ways
    }

    /// What may stand in the place of one hop.
    fn choices(&mut self, hop: Hop, depth: u8) -> Vec<Way> {
        if !hop.lookup {
            return vec![Way::through(vec![hop])];
        }
        let eid = Eid::host(self.iid, hop.address);
        self.lookups += 1;
        if depth == MAX_DEPTH || self.lookups > MAX_LOOKUPS {
            self.refused = true;
            return Vec::new();
        }
        self.hops.insert(eid);
        let Some(mut locators) = (self.look_up)(eid) else {
            self.waiting = true;
            return Vec::new();
        };
        locators.retain(|locator| locator.priority != Locator::UNUSABLE);
        if locators.is_empty() && !hop.strict {
            return vec![Way::through(Vec::new())];
        }
        let priorities: BTreeSet<_> = locators.iter().map(|locator| locator.priority).collect();
        let mut choices = Vec::new();
        for locator in locators.iter().take(Config::MAX_RLOCS) {
            let equals = locators.iter().filter(|other| other.priority == locator.priority);
            let total: f32 = equals.clone().map(|other| f32::from(other.weight)).sum();
            let share = match total > 0.0 {
                true => f32::from(locator.weight) / total,
                false => 1.0 / equals.count() as f32,
            };
            let fallbacks = priorities.range(..locator.priority).count();
            let plain = Hop { address: locator.address, lookup: false, ..hop };
            let path = locator.path.iter().copied().chain(locator.path.is_empty().then_some(plain));
            choices.extend(self.ways(path, depth + 1).into_iter().map(|way| Way {
                fallbacks: way.fallbacks + fallbacks,
                share: way.share * share,
                ..way
            }));
        }
        choices
    }

    fn flatten(&mut self, mapping: &Mapping) -> Vec<Locator> {
        let mut ranked = Vec::new();
        for locator in &mapping.locators {
            let mut ways = self.ways(locator.hops(), 0);
            // A path whose last hop was skipped does not reach the EID.
            let end = locator.path.last().filter(|end| end.lookup);
            if end.is_some_and(|end| self.choices(Hop { strict: true, ..*end }, 0).is_empty()) {
                continue;
            }
            // Each further way would be another copy.
            ways.truncate(if mapping.eid.is_replication_list() { 1 } else { usize::MAX });
            for Way { hops, fallbacks, share } in ways {
                let Some(mut way) = Locator::via(hops) else { continue };
                if way.has_loop() || way.path.len() > Locator::MAX_HOPS {
                    self.refused = true;
                } else if !self.own.contains(&way.address) {
                    way.weight = (f32::from(locator.weight) * share).ceil() as u8;
                    if locator.path.is_empty() {
                        way.path.clear();
                    }
                    ranked.push(((locator.priority, fallbacks), way));
                }
            }
        }
        if !mapping.eid.is_replication_list() {
            ranked.sort_by_key(|(rank, _)| *rank);
            ranked.truncate(Config::MAX_RLOCS);
        }
        // A fallback comes after the other ways of its priority, and before the next priority.
        let fallbacks: BTreeSet<_> =
            ranked.iter().map(|(rank, _)| *rank).filter(|&(_, fallbacks)| fallbacks > 0).collect();
        let prioritised = |(rank, way): ((u8, usize), Locator)| {
            let priority = usize::from(rank.0) + fallbacks.range(..=rank).count();
            let limit = rank.0.max(Locator::UNUSABLE - 1);
            Locator { priority: u8::try_from(priority).unwrap_or(limit).min(limit), ..way }
        };
        ranked.into_iter().map(prioritised).collect()
    }
}

impl Way {
    fn through(hops: Vec<Hop>) -> Self {
        Self { hops, fallbacks: 0, share: 1.0 }
    }
}
