//! Paths with hops to look up (draft-ietf-lisp-te §5.2).
//!
//! Such a hop is an EID of the same instance. The forwarder gets the path with that EID's own
//! locators or paths in the hop's place, and gets it again when they change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_lisp::Timed;
use xtr_model::channel::Command;
use xtr_model::config::Config;
use xtr_model::{Eid, EidAddress, Hop, Iid, Locator, Mapping};

use super::cache::Entry;
use super::requests::Cause;
use super::{Agent, Counter, TIMER_BATCH};

/// Lookups within lookups.
const MAX_DEPTH: u8 = 3;
/// For one mapping.
const MAX_LOOKUPS: usize = 64;
const MAX_HOPS: usize = 4096;
/// How often a hop's own mapping is seen to.
const HOP_INTERVAL: Duration = Duration::from_secs(3);

struct Expansion {
    is_static: bool,
    hops: BTreeSet<Eid>,
    /// `None` until enough is resolved for a first way.
    flat: Option<Mapping>,
}

pub struct Paths {
    /// Only of mappings that have a hop to look up.
    expansions: AHashMap<Eid, Expansion>,
    /// For each hop, the mappings that it is in.
    users: BTreeMap<Eid, BTreeSet<Eid>>,
    timers: Timed<Eid>,
    outdated: BTreeSet<Eid>,
}

impl Paths {
    pub fn new() -> Self {
        Self {
            expansions: AHashMap::new(),
            users: BTreeMap::new(),
            timers: Timed::with_limit(MAX_HOPS),
            outdated: BTreeSet::new(),
        }
    }

    /// What the forwarder is to have for `eid`, whose cache entry this is.
    pub fn forwarded<'a>(&'a self, eid: Eid, entry: Option<&'a Entry>) -> Option<&'a Mapping> {
        match self.expansions.get(&eid) {
            Some(expansion) => expansion.flat.as_ref(),
            None => entry.map(|entry| &entry.mapping),
        }
    }

    pub fn stands_in_for_static(&self, eid: Eid) -> bool {
        self.expansions.get(&eid).is_some_and(|expansion| expansion.is_static)
    }

    pub fn expanded(&self) -> impl Iterator<Item = Eid> {
        self.expansions.keys().copied()
    }

    pub fn statics(&self) -> Vec<Eid> {
        self.expanded().filter(|&eid| self.stands_in_for_static(eid)).collect()
    }

    /// The mapping for `eid` has changed, and with it any hop that it covers.
    pub fn note_change(&mut self, eid: Eid) {
        if let EidAddress::Ip(prefix) = eid.address {
            let [first, last] =
                [prefix.network(), prefix.broadcast()].map(|ip| Eid::host(eid.iid, ip));
            self.outdated.extend(self.users.range(first..=last).flat_map(|(_, users)| users));
        }
    }

    pub fn next_deadline(&self, past: Instant) -> Option<Instant> {
        if self.outdated.is_empty() { self.timers.next_deadline() } else { Some(past) }
    }

    fn forget(&mut self, eid: Eid) -> Option<Expansion> {
        let old = self.expansions.remove(&eid)?;
        for hop in &old.hops {
            if let Some(users) = self.users.get_mut(hop) {
                users.remove(&eid);
            }
        }
        Some(old)
    }
}

pub fn has_lookup(mapping: &Mapping) -> bool {
    mapping.locators.iter().flat_map(|locator| &locator.path).any(|hop| hop.lookup)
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
    agent: &'a Agent,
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
        let Some(mut locators) = self.agent.locators_of_hop(eid) else {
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
                } else if !self.agent.rlocs.contains(&way.address) {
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

impl Agent {
    fn static_for_hop(&self, hop: Eid) -> Option<&Mapping> {
        let EidAddress::Ip(host) = hop.address else { return None };
        std::iter::successors(Some(host), ipnet::IpNet::supernet)
            .find_map(|prefix| self.settings.statics.get(&Eid::prefix(hop.iid, prefix)))
    }

    /// `None` while it is not known, and empty if it is not registered.
    fn locators_of_hop(&self, hop: Eid) -> Option<Vec<Locator>> {
        if let Some(fixed) = self.static_for_hop(hop) {
            return Some(fixed.locators.clone());
        }
        let Entry { mapping, ends_here, .. } = self.cache.longest_match(hop)?;
        let others = mapping.locators.iter().filter(|_| mapping.action.is_none());
        let mut locators: Vec<_> = others.chain(ends_here).cloned().collect();
        locators.sort_unstable();
        Some(locators)
    }

    /// Works out anew what the forwarder is to have for `eid`.
    pub(super) fn expand(&mut self, now: Instant, eid: Eid) {
        let old = self.paths.forget(eid);
        let fixed = self.settings.statics.get(&eid).filter(|fixed| has_lookup(fixed));
        let cached = || self.cache.entries.get(&eid).map(|entry| &entry.mapping);
        let Some(mapping) = fixed.or_else(cached).filter(|mapping| has_lookup(mapping)) else {
            return;
        };
        let mut walk = Walk {
            agent: self,
            iid: eid.iid,
            hops: BTreeSet::new(),
            lookups: 0,
            waiting: false,
            refused: false,
        };
        let locators = walk.flatten(mapping);
        let Walk { mut hops, waiting, mut refused, .. } = walk;
        // The forwarder goes on with what it has, or holds the packets.
        let flat = match locators.is_empty() && waiting {
            true => old.and_then(|old| old.flat),
            false => Some(Mapping { locators, ..mapping.clone() }),
        };
        let is_static = fixed.is_some();
        hops.retain(|&hop| {
            let has_room = self.paths.timers.has_room_for(&hop);
            if has_room && !self.paths.timers.contains(&hop) {
                self.paths.timers.insert(hop, now, ());
            }
            refused |= !has_room;
            has_room
        });
        for &hop in &hops {
            self.paths.users.entry(hop).or_default().insert(eid);
        }
        self.paths.expansions.insert(eid, Expansion { is_static, hops, flat });
        if refused {
            self.refuse_path(now, eid);
        }
    }

    /// As [`Self::expand`], and tells the forwarder of any difference.
    pub(super) fn expand_again(&mut self, now: Instant, eid: Eid) {
        let present =
            |agent: &Self| agent.paths.forwarded(eid, agent.cache.entries.get(&eid)).cloned();
        let before = present(self);
        self.untrack(eid);
        self.expand(now, eid);
        self.track(now, eid);
        match present(self) {
            same if same == before => {}
            Some(_) => self.send_again(eid),
            None => self.out.command(Command::Remove(eid)),
        }
    }

    pub(super) fn refuse_path(&mut self, now: Instant, eid: Eid) {
        let message = format_args!(
            "a path for {eid} is not used: it names an RLOC twice, has over {} hops, or needs too \
             many lookups",
            Locator::MAX_HOPS
        );
        self.out.complain(now, Counter::PathsRefused, message);
    }

    pub(super) fn tend_paths(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.paths.outdated.pop_first() else { break };
            self.expand_again(now, eid);
        }
        while let Some((hop, ())) = self.paths.timers.pop_due(now) {
            if self.paths.users.get(&hop).is_none_or(BTreeSet::is_empty) {
                self.paths.users.remove(&hop);
                continue;
            }
            self.paths.timers.insert(hop, now + HOP_INTERVAL, ());
            // No packet is addressed to a hop, so its being in a path counts as its use.
            match self.cache.longest_match(hop).map(|entry| entry.mapping.eid) {
                Some(cached) => self.handle_used(now, cached),
                None if self.static_for_hop(hop).is_some() => {}
                None => self.ask(now, hop, None, Cause::Poll),
            }
        }
    }
}
