//! How a mapping enters the cache, ages and leaves.
//!
//! An entry is watched shortly before it expires. If a packet then uses it, it is asked for again,
//! and it stays for as long as packets come and no answer does.

use std::time::{Duration, Instant};

use xtr_model::channel::Command;
use xtr_model::{Eid, Locator, Mapping};

use super::cache::{Age, Entry};
use super::requests::Cause;
use crate::agent::counters::Counter;
use crate::agent::{Agent, TIMER_BATCH};

/// The watch covers the last quarter of a lifetime, but no more than this.
const LONGEST_WATCH: Duration = Duration::from_mins(5);
/// Outlasts the retries of a refresh and the pause after them.
const REWATCH_AFTER: Duration = Duration::from_secs(45);
/// How long a stale mapping, or an earlier agent's, lives without being used.
const BORROWED_TIME: Duration = Duration::from_mins(3);

impl Entry {
    pub fn new(now: Instant, mapping: Mapping, asked: Eid, ttl: Duration) -> Self {
        Self {
            mapping,
            ends_here: Vec::new(),
            is_router: false,
            stored: now,
            expires: now + ttl,
            asked,
            age: Age::Fresh,
            watched: false,
            wanted: false,
            installed: true,
        }
    }
}

impl Agent {
    pub(super) fn install(&mut self, now: Instant, entry: Entry) {
        let eid = entry.mapping.eid;
        let watch = entry.expires - LONGEST_WATCH.min((entry.expires - now) / 4);
        self.store(now, watch, Entry { installed: self.link.is_up(), ..entry });
        self.send_again(eid);
    }

    /// Takes over a mapping that the forwarder already has. It is watched from the start.
    pub(crate) fn adopt(&mut self, now: Instant, mapping: Mapping) {
        let asked = mapping.eid.first_host();
        // No flow needs a mapping that drops, and a sweep's worth would outlive every restart.
        let drops = mapping.locators.is_empty() && self.settings.vrfs.contains_key(&asked.iid);
        let lifetime = if drops { Duration::ZERO } else { BORROWED_TIME };
        let entry = Entry::new(now, mapping, asked, lifetime);
        self.store(now, now, Entry { age: Age::Adopted, ..entry });
    }

    fn store(&mut self, now: Instant, deadline: Instant, entry: Entry) {
        let eid = entry.mapping.eid;
        if let Some(evicted) = self.cache.in_the_way_of(eid) {
            self.out.count(Counter::CacheEvictions);
            self.uninstall(now, evicted);
        }
        self.changing(now, eid, |agent| agent.cache.insert(deadline, entry));
    }

    /// Gives a cached mapping other locators, and leaves its lifetime alone.
    pub(crate) fn set_locators(&mut self, now: Instant, eid: Eid, locators: Vec<Locator>) {
        self.changing(now, eid, |agent| {
            if let Some(entry) = agent.cache.entries.get_mut(&eid) {
                entry.mapping.locators = locators;
            }
        });
        self.send_again(eid);
    }

    pub(crate) fn uninstall(&mut self, now: Instant, eid: Eid) {
        if self.cache.entries.contains(&eid) {
            self.drop_entry(now, eid);
            if !self.paths.stands_in_for_static(eid) {
                self.out.command(Command::Remove(eid));
            }
        }
    }

    /// Without a word to the forwarder.
    pub(crate) fn drop_entry(&mut self, now: Instant, eid: Eid) {
        self.changing(now, eid, |agent| agent.cache.remove(eid));
    }

    /// Keeps what is derived from the cache entry for `eid` in step with a change to it.
    fn changing(&mut self, now: Instant, eid: Eid, change: impl FnOnce(&mut Self)) {
        self.untrack(eid);
        change(self);
        self.paths.note_change(eid);
        self.expand(now, eid);
        self.track(now, eid);
    }

    /// Tells the forwarder what we have for `eid`, if it is ready.
    pub(crate) fn send_again(&mut self, eid: Eid) {
        let entry = self.cache.entries.get(&eid);
        if let Some(mapping) = self.paths.forwarded(eid, entry) {
            let is_router =
                entry.is_some_and(|it| it.is_router) && self.settings.bridged.contains(&eid.iid);
            self.out.command(match mapping.mac.filter(|_| is_router) {
                Some(mac) => Command::InstallRouter { eid, mac },
                None => Command::Install(mapping.clone()),
            });
            // An install ends the forwarder's watch.
            if entry.is_some_and(|entry| entry.watched) {
                self.out.command(Command::Watch(eid));
            }
        }
    }

    /// Removes the entries for `host` that are longer than `answer`, and would hide it.
    pub(super) fn uninstall_hiding(&mut self, now: Instant, host: Eid, answer: Eid) {
        while let Some(found) = self.cache.longest_match(host).map(|entry| entry.mapping.eid)
            && !found.covers(&answer)
        {
            self.uninstall(now, found);
        }
    }

    pub(crate) fn handle_used(&mut self, now: Instant, eid: Eid) {
        let Some(entry) = self.cache.entries.get_mut(&eid).filter(|entry| entry.watched) else {
            return;
        };
        entry.watched = false;
        if !self.resolvers.serve(entry.asked) {
            return;
        }
        entry.wanted = true;
        if entry.age != Age::Fresh {
            entry.expires = now + BORROWED_TIME;
        }
        let (asked, next) = (entry.asked, entry.expires.min(now + REWATCH_AFTER));
        self.cache.entries.reschedule(&eid, next);
        self.ask(now, asked, None, Cause::Refresh(eid));
    }

    pub(crate) fn age_cache(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.cache.entries.due(now) else { break };
            let Some(entry) = self.cache.entries.get_mut(&eid) else { break };
            let (expired, followed) = (entry.expires <= now, self.lists.contains(&eid));
            if expired && !followed && !(entry.wanted && entry.age == Age::Fresh) {
                self.uninstall(now, eid);
                continue;
            }
            if expired {
                entry.expires = now + BORROWED_TIME;
                if std::mem::replace(&mut entry.age, Age::Stale) != Age::Stale {
                    let message = format_args!(
                        "{eid} has expired and stays in use, as the mapping system does not \
                         answer; see `xtr show servers`"
                    );
                    self.out.complain(now, Counter::ServedStale, message);
                }
            }
            // A flood list is polled, so it needs no watch.
            if !followed {
                entry.watched = true;
                self.out.command(Command::Watch(eid));
            }
            let expires = entry.expires;
            self.cache.entries.reschedule(&eid, expires);
        }
    }
}
