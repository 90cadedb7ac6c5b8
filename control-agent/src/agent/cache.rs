//! The mappings that we installed, and how they age.
//!
//! An entry is watched shortly before it expires. If a packet then uses it, it is asked for again.

use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_model::channel::Command;
use xtr_model::lisp::{PrefixIndex, Timed, first_host, is_host, is_replication_list};
use xtr_model::{Eid, EidAddress, Iid, Mapping, Rloc};

use super::requests::Cause;
use super::{Agent, Counter, TIMER_BATCH};

const MAX_MAPPINGS: usize = 1 << 21;
const MAX_PEERS: usize = 65_536;
/// The watch covers the last quarter of a lifetime, but no more than this.
const LONGEST_WATCH: Duration = Duration::from_mins(5);
/// Outlasts the retries of a refresh and the pause after them.
const REWATCH_AFTER: Duration = Duration::from_secs(45);
/// How long an earlier agent's mapping lives without being used.
const ADOPTED_LIFETIME: Duration = Duration::from_mins(3);

pub struct Entry {
    pub mapping: Mapping,
    pub stored: Instant,
    pub expires: Instant,
    /// A host for which this was the answer; a refresh asks for it again.
    pub asked: Eid,
    /// An earlier agent installed it, so its real expiry is unknown.
    pub adopted: bool,
    pub watched: bool,
    /// The forwarder on the present connection has it.
    pub installed: bool,
}

pub struct Cache {
    pub entries: Timed<Eid, Entry>,
    /// Hosts are left out: they are found in `entries` at once.
    prefixes: PrefixIndex,
    /// For each peer, an IP EID that it is known to have.
    behind: AHashMap<(Iid, Rloc), Eid>,
}

impl Cache {
    pub fn new() -> Self {
        let entries = Timed::with_limit(MAX_MAPPINGS);
        Self { entries, prefixes: PrefixIndex::default(), behind: AHashMap::new() }
    }

    pub fn longest_match(&self, eid: Eid) -> Option<&Entry> {
        self.entries.get(&eid).or_else(|| self.entries.get(&self.prefixes.longest_match(eid)?))
    }

    pub fn eid_behind(&self, iid: Iid, rloc: Rloc) -> Option<Eid> {
        self.behind.get(&(iid, rloc)).copied()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.entries.next_deadline()
    }

    /// Returns the EID that had to make room, if any.
    fn insert(&mut self, deadline: Instant, entry: Entry) -> Option<Eid> {
        let Mapping { eid, locators, action, .. } = &entry.mapping;
        if !is_host(*eid) {
            self.prefixes.insert(*eid);
        }
        if let (EidAddress::Ip(_), [first, ..], None) = (eid.address, &locators[..], action) {
            if self.behind.len() == MAX_PEERS {
                self.behind.clear();
            }
            self.behind.insert((eid.iid, first.address), *eid);
        }
        let (evicted, _) = self.entries.insert(*eid, deadline, entry)?;
        self.prefixes.remove(evicted);
        Some(evicted)
    }
}

impl Agent {
    pub(super) fn install(&mut self, now: Instant, mapping: Mapping, asked: Eid, ttl: Duration) {
        self.out.command(Command::Install(mapping.clone()));
        let (expires, installed) = (now + ttl, self.link.is_up());
        let entry = Entry {
            mapping,
            stored: now,
            expires,
            asked,
            adopted: false,
            watched: false,
            installed,
        };
        self.store(expires - LONGEST_WATCH.min(ttl / 4), entry);
    }

    /// Takes over a mapping that the forwarder already has. It is watched from the start.
    pub(super) fn adopt(&mut self, now: Instant, mapping: Mapping) {
        let (asked, expires) = (first_host(mapping.eid), now + ADOPTED_LIFETIME);
        let entry = Entry {
            mapping,
            stored: now,
            expires,
            asked,
            adopted: true,
            watched: false,
            installed: true,
        };
        self.store(now, entry);
    }

    fn store(&mut self, deadline: Instant, entry: Entry) {
        if let Some(evicted) = self.cache.insert(deadline, entry) {
            self.out.count(Counter::CacheEvictions);
            self.out.command(Command::Remove(evicted));
        }
    }

    pub(super) fn uninstall(&mut self, eid: Eid) {
        if self.cache.entries.remove(&eid).is_some() {
            self.cache.prefixes.remove(eid);
            self.out.command(Command::Remove(eid));
        }
    }

    /// Removes the entries for `host` that are longer than `answer`, and would hide it.
    pub(super) fn uninstall_hiding(&mut self, host: Eid, answer: Eid) {
        while let Some(found) = self.cache.longest_match(host).map(|entry| entry.mapping.eid)
            && !found.covers(&answer)
        {
            self.uninstall(found);
        }
    }

    pub(super) fn handle_used(&mut self, now: Instant, eid: Eid) {
        let Some(entry) = self.cache.entries.get_mut(&eid).filter(|entry| entry.watched) else {
            return;
        };
        entry.watched = false;
        if self.settings.resolvers.is_empty() {
            return;
        }
        if entry.adopted {
            // A resolver's outage must not end a flow whose mapping may be good for hours.
            entry.expires = now + ADOPTED_LIFETIME;
        }
        let (asked, next) = (entry.asked, entry.expires.min(now + REWATCH_AFTER));
        self.cache.entries.reschedule(&eid, next);
        self.ask(now, asked, None, Cause::Refresh(eid));
    }

    pub(super) fn age_cache(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.cache.entries.due(now) else { break };
            let Some(entry) = self.cache.entries.get_mut(&eid) else { break };
            if is_replication_list(eid) && self.lists.contains(&eid) {
                // An old list serves better than none while the mapping system is silent.
                entry.expires = now + ADOPTED_LIFETIME;
            } else if entry.expires <= now {
                self.uninstall(eid);
                continue;
            } else {
                entry.watched = true;
                self.out.command(Command::Watch(eid));
            }
            let expires = entry.expires;
            self.cache.entries.reschedule(&eid, expires);
        }
    }
}
