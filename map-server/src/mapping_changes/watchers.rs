//! The ITRs that hold an answer of ours, and want to know when it stops being true.

use std::collections::BTreeSet;
use std::time::Instant;

use ahash::{AHashMap, AHashSet, RandomState};
use xtr_lisp::{PrefixIndex, Route, Timed, cache_lifetime};
use xtr_model::Eid;
use xtr_wire::control::MacAfi;

use super::Interest;
use super::subscriptions::{Backlog, Subscription};
use crate::mappings::answers::Answer;

const MAX_WAITERS: usize = 65_536;
const MAX_ASKERS: usize = 1 << 18;
const MAX_SUBSCRIPTIONS: usize = 1 << 18;

/// Enough of an answer to see that it has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Summary {
    pub scope: Eid,
    hash: u64,
}

pub enum Role {
    /// It is solicited. `source` is the EID of its own that it gave in its request.
    Asker {
        source: Option<Eid>,
        direct: bool,
    },
    Subscriber(Box<Subscription>),
}

pub struct Watcher {
    pub route: Route,
    pub mac_afi: MacAfi,
    pub told: Summary,
    /// Transmissions of the latest change.
    pub sent: usize,
    pub role: Role,
    /// Only for one that has shown its key, or forged requests could add work to every change.
    follows_inside: bool,
}

impl Watcher {
    /// The prefix or MAC outside which no change can matter to it.
    fn reach(&self, asked: Eid) -> Eid {
        let scope = self.told.scope.destination();
        if self.follows_inside && asked.covers(&scope) { asked } else { scope }
    }
}

enum Kind {
    Asker,
    /// It asked, and its answer was negative or provisional.
    Waiter,
    Subscriber,
}

pub struct Watchers {
    /// A table for each [`Kind`], so that none can crowd out another. A watcher is due when it ends.
    tables: [Timed<Interest, Watcher>; 3],
    by_reach: AHashMap<Eid, AHashSet<Interest>>,
    reaches: PrefixIndex,
    to_review: BTreeSet<Interest>,
    transmissions: Timed<Interest>,
    pub backlog: Backlog,
    hasher: RandomState,
}

impl Watchers {
    pub fn new() -> Self {
        Self {
            tables: [MAX_ASKERS, MAX_WAITERS, MAX_SUBSCRIPTIONS].map(Timed::with_limit),
            by_reach: AHashMap::new(),
            reaches: PrefixIndex::default(),
            to_review: BTreeSet::new(),
            transmissions: Timed::with_limit(MAX_WAITERS + MAX_ASKERS + MAX_SUBSCRIPTIONS),
            backlog: Backlog::default(),
            hasher: RandomState::new(),
        }
    }

    pub fn summary(&self, answer: &Answer) -> Summary {
        Summary { scope: answer.scope, hash: self.hasher.hash_one(&answer.record) }
    }

    pub fn has_room_to_subscribe(&self, interest: Interest) -> bool {
        self.tables[Kind::Subscriber as usize].has_room_for(&interest)
    }

    /// An asker that is crowded out just waits for its answer to expire.
    pub fn insert(
        &mut self,
        now: Instant,
        interest: Interest,
        (route, mac_afi): (Route, MacAfi),
        answer: &Answer,
        role: Role,
    ) {
        let kind = match role {
            Role::Subscriber(_) => Kind::Subscriber,
            _ if answer.record.locators.is_empty() || answer.provisional => Kind::Waiter,
            _ => Kind::Asker,
        };
        let told = self.summary(answer);
        let watcher = Watcher { route, mac_afi, told, sent: 0, role, follows_inside: false };
        let old_reach = self.take(interest);
        self.move_in_index(interest, old_reach, Some(watcher.reach(interest.asked)));
        let end = now + cache_lifetime(answer.record.ttl_minutes);
        if let Some((evicted, watcher)) = self.tables[kind as usize].insert(interest, end, watcher)
        {
            let reach = self.forget(evicted, watcher);
            self.move_in_index(evicted, Some(reach), None);
        }
    }

    pub fn remove(&mut self, interest: Interest) {
        let reach = self.take(interest);
        self.move_in_index(interest, reach, None);
    }

    /// Removes a watcher from all but the index, and returns its reach.
    fn take(&mut self, interest: Interest) -> Option<Eid> {
        let watcher = self.tables.iter_mut().find_map(|table| table.remove(&interest))?;
        Some(self.forget(interest, watcher))
    }

    /// As [`Self::take`], for one that has left its table.
    fn forget(&mut self, interest: Interest, watcher: Watcher) -> Eid {
        self.to_review.remove(&interest);
        self.transmissions.remove(&interest);
        if let Role::Subscriber(subscription) = &watcher.role {
            self.backlog.forget(interest, subscription);
        }
        watcher.reach(interest.asked)
    }

    pub fn get(&self, interest: Interest) -> Option<&Watcher> {
        self.tables.iter().find_map(|table| table.get(&interest))
    }

    pub fn get_mut(&mut self, interest: Interest) -> Option<&mut Watcher> {
        self.tables.iter_mut().find_map(|table| table.get_mut(&interest))
    }

    /// A subscription, its count of transmissions, and the books that are kept on it.
    pub fn subscription(
        &mut self,
        interest: Interest,
    ) -> Option<(&mut Subscription, &mut usize, &mut Backlog)> {
        let Watcher { role: Role::Subscriber(subscription), sent, .. } =
            self.tables[Kind::Subscriber as usize].get_mut(&interest)?
        else {
            return None;
        };
        Some((subscription, sent, &mut self.backlog))
    }

    /// Notes what a subscriber is being told, and returns what it had.
    pub fn retell(&mut self, interest: Interest, answer: &Answer) -> Option<Summary> {
        let told = self.summary(answer);
        self.reindex(interest, |watcher| std::mem::replace(&mut watcher.told, told))
    }

    pub fn subscribed_until(&mut self, interest: Interest, end: Instant) {
        self.tables[Kind::Subscriber as usize].reschedule(&interest, end);
    }

    /// Those to whom a change of `eid` may matter.
    pub fn around(&self, eid: Eid) -> Vec<Interest> {
        let changed = eid.destination();
        let nested = self.reaches.covering(changed).chain(self.reaches.inside(changed));
        let reaches = nested.filter(|&reach| reach != changed).chain([changed]);
        reaches.filter_map(|reach| self.by_reach.get(&reach)).flatten().copied().collect()
    }

    pub fn mark_for_review(&mut self, interest: Interest) {
        self.to_review.insert(interest);
    }

    pub fn mark_all_for_review(&mut self) {
        self.to_review.extend(self.tables.iter().flat_map(Timed::keys));
    }

    pub fn pop_for_review(&mut self) -> Option<Interest> {
        self.to_review.pop_first()
    }

    pub fn has_reviews(&self) -> bool {
        !self.to_review.is_empty()
    }

    pub fn send_at(&mut self, interest: Interest, time: Instant) {
        self.transmissions.insert(interest, time, ());
    }

    pub fn stop_sending(&mut self, interest: Interest) {
        self.transmissions.remove(&interest);
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Interest> {
        self.transmissions.pop_due(now).map(|(interest, ())| interest)
    }

    pub fn next_transmission(&self) -> Option<Instant> {
        self.transmissions.next_deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(interest) = self.tables.iter().find_map(|table| table.due(now)) {
            self.remove(interest);
        }
    }

    /// From now on, a change anywhere inside the prefix that was asked for matters too.
    pub fn follow_inside(&mut self, interest: Interest) {
        self.reindex(interest, |watcher| watcher.follows_inside = true);
    }

    fn reindex<T>(
        &mut self,
        interest: Interest,
        change: impl FnOnce(&mut Watcher) -> T,
    ) -> Option<T> {
        let watcher = self.get_mut(interest)?;
        let old = watcher.reach(interest.asked);
        let outcome = change(watcher);
        let new = watcher.reach(interest.asked);
        self.move_in_index(interest, Some(old), Some(new));
        Some(outcome)
    }

    /// Most requests are refreshes, which leave the index as it is.
    fn move_in_index(&mut self, interest: Interest, from: Option<Eid>, to: Option<Eid>) {
        if from == to {
            return;
        }
        if let Some(reach) = from {
            self.unindex(interest, reach);
        }
        if let Some(reach) = to {
            self.by_reach.entry(reach).or_default().insert(interest);
            self.reaches.insert(reach);
        }
    }

    fn unindex(&mut self, interest: Interest, reach: Eid) {
        let Some(interests) = self.by_reach.get_mut(&reach) else { return };
        interests.remove(&interest);
        if interests.is_empty() {
            self.by_reach.remove(&reach);
            self.reaches.remove(reach);
        }
    }
}
