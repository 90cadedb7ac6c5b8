//! Paths with hops to look up (draft-ietf-lisp-te §5.2).
//!
//! Such a hop is an EID of the same instance. The forwarder gets the path with that EID's own
//! locators or paths in the hop's place, and gets it again when they change.

mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_lisp::Timed;
use xtr_model::channel::Command;
use xtr_model::{Eid, Locator, Mapping};

use super::cache::Entry;
use super::requests::Cause;
use crate::agent::counters::Counter;
use crate::agent::{Agent, TIMER_BATCH};
use walk::{Flattened, flatten};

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
        if let Some(prefix) = eid.ip_prefix().filter(|_| !self.users.is_empty()) {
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

impl Agent {
    fn static_for_hop(&self, hop: Eid) -> Option<&Mapping> {
        std::iter::successors(hop.ip_prefix(), ipnet::IpNet::supernet)
            .find_map(|prefix| self.settings.statics.get(&Eid::prefix(hop.iid, prefix)))
    }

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
        let Flattened { locators, mut hops, waiting, mut refused } =
            flatten(mapping, &self.rlocs, &|hop| self.locators_of_hop(hop));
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
    pub(crate) fn expand_again(&mut self, now: Instant, eid: Eid) {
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

    pub(crate) fn tend_paths(&mut self, now: Instant) {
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
