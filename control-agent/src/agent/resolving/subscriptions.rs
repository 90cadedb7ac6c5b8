//! Publish/subscribe (RFC 9437): the server tells us when an answer changes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::RngExt;
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::Eid;
use xtr_wire::control::MapNotify;
use xtr_wire::control::security::OneTimeKey;

use super::answers::{Answer, take_best};
use crate::agent::Agent;
use crate::agent::counters::Counter;
use crate::query::{Purpose, Query};

const MAX_SUBSCRIPTIONS: usize = 1 << 20;
const MAX_ENDED: usize = 65_536;
const ENDED_MEMORY: Duration = Duration::from_hours(24);
/// How far a publication's nonce may be ahead of the last. An unsigned one has only its nonce to
/// show, so this is small.
const NONCE_WINDOW: u64 = 1024;
/// How often a subscription without a cached mapping is looked for.
const LEAST_LIFETIME: Duration = Duration::from_mins(1);

struct Subscription {
    /// The last that we took.
    nonce: u64,
    /// What the answer covered.
    scope: Eid,
    resolver: IpAddr,
}

pub struct Subscriptions {
    /// By the EID that was asked for, each due when its mapping may have expired.
    table: Timed<Eid, Subscription>,
    by_nonce: BTreeMap<u64, Eid>,
    /// The nonces of our unsubscriptions, whose answers report no change.
    ended: Timed<u64>,
}

impl Subscriptions {
    pub fn new() -> Self {
        Self {
            table: Timed::with_limit(MAX_SUBSCRIPTIONS),
            by_nonce: BTreeMap::new(),
            ended: Timed::with_limit(MAX_ENDED),
        }
    }

    pub fn next_deadline(&self, rate: &TokenBucket) -> Option<Instant> {
        self.table.next_deadline().map(|deadline| rate.ready_at(deadline))
    }

    /// The EID whose publications may have this nonce.
    pub fn expecting(&self, nonce: u64) -> Option<Eid> {
        let (_, &eid) =
            self.by_nonce.range(nonce.saturating_sub(NONCE_WINDOW)..=nonce).next_back()?;
        Some(eid)
    }

    /// Whether this is the nonce of a publication that was taken, or was overtaken.
    pub fn has_passed(&self, nonce: u64) -> bool {
        self.by_nonce.range(nonce..=nonce.saturating_add(NONCE_WINDOW)).next().is_some()
    }

    pub fn has_ended(&self, nonce: u64) -> bool {
        self.ended.contains(&nonce)
    }

    fn remove(&mut self, eid: Eid) -> Option<Subscription> {
        self.table.remove(&eid).inspect(|old| _ = self.by_nonce.remove(&old.nonce))
    }

    fn insert(&mut self, eid: Eid, due: Instant, subscription: Subscription) {
        self.remove(eid);
        self.by_nonce.insert(subscription.nonce, eid);
        if let Some((_, evicted)) = self.table.insert(eid, due, subscription) {
            self.by_nonce.remove(&evicted.nonce);
        }
    }
}

impl Agent {
    /// The Map-Notify that answers our request for `asked`.
    pub(crate) fn handle_subscribed(&mut self, now: Instant, from: IpAddr, notify: &MapNotify) {
        let Some((asked, request)) = self.requests.asked_with(notify.nonce) else { return };
        let tried = request.tried.map_or(from, |(resolver, _)| resolver);
        let resolver = if self.resolvers.get(from).is_some() { from } else { tried };
        if let Some(scope) = self.take_answer(now, from, asked, &notify.records, true) {
            let subscription = Subscription { nonce: notify.nonce, scope, resolver };
            self.subscriptions.insert(asked, now + LEAST_LIFETIME, subscription);
        }
    }

    /// Returns false if it is not newer than the last one.
    pub(crate) fn handle_publication(
        &mut self,
        now: Instant,
        asked: Eid,
        notify: &MapNotify,
        is_signed: bool,
    ) -> bool {
        let Some(last) = self.subscriptions.table.get(&asked) else { return false };
        let Subscription { nonce, mut scope, resolver } = *last;
        // lispers.net, which does not sign, never raises the nonce.
        if notify.nonce == nonce && is_signed {
            return false;
        }
        self.out.count(Counter::PublicationsReceived);
        let mut answers = self.decode_answers(now, &notify.records);
        for Answer { mapping, .. } in answers.extract_if(.., |it| it.ttl_minutes == 0) {
            if scope.covers(&mapping.eid) {
                self.uninstall(now, mapping.eid);
            } else if mapping.eid.covers(&scope) {
                self.uninstall(now, scope);
            }
        }
        match take_best(&mut answers, asked) {
            // The host has come here since we subscribed.
            Some(_) if self.database.is_here(asked) && !asked.is_group() => {}
            Some(best) => {
                let before = std::mem::replace(&mut scope, self.apply(now, asked, best, answers));
                // What the narrower answer leaves out is no longer known.
                if before != scope && before.covers(&scope) {
                    self.uninstall(now, before);
                }
            }
            None => answers.into_iter().for_each(|inner| _ = self.accept_inside(now, scope, inner)),
        }
        if notify.nonce > nonce.saturating_add(1) {
            // What was lost on the way may have been about another part of the prefix.
            self.obey(now, asked, scope);
        }
        let subscription = Subscription { nonce: notify.nonce, scope, resolver };
        self.subscriptions.insert(asked, now + LEAST_LIFETIME, subscription);
        true
    }

    /// Unsubscribes from what has left the cache.
    pub(crate) fn end_subscriptions(&mut self, now: Instant) {
        while let Some(eid) = self.subscriptions.table.due(now)
            && self.requests.rate.ready_at(now) <= now
        {
            let cached = self.cache.longest_match(eid).filter(|entry| entry.asked == eid);
            let needed = cached.map(|entry| entry.expires).filter(|_| self.settings.subscribe);
            if let Some(end) = needed.or(self.requests.is_pending(eid).then_some(now)) {
                self.subscriptions.table.reschedule(&eid, end.max(now + LEAST_LIFETIME));
                continue;
            }
            let Some(Subscription { nonce, resolver, .. }) = self.subscriptions.remove(eid) else {
                break;
            };
            self.requests.rate.take(now);
            let purpose = Purpose::Unsubscribe(self.settings.identity);
            let nonce = nonce.wrapping_add(1);
            self.subscriptions.ended.expire(now);
            self.subscriptions.ended.insert(nonce, now + ENDED_MEMORY, ());
            let query = Query { purpose, ..Query::new(eid, nonce) };
            let key = OneTimeKey(self.random.random());
            self.send_query(now, resolver, query, key);
        }
    }
}
