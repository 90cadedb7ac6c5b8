//! Telling those who may have cached an EID of ours that its locators have changed (RFC 9301 §6.1).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::{Eid, Iid, Rloc};

use crate::agent::Agent;

const MAX_ASKERS: usize = 1 << 18;
const MAX_SOLICITATIONS: usize = 65_536;
/// An SMR waits this long for the server to confirm the change. Sooner, its receiver would be
/// given the old mapping again.
const CONFIRMATION_TIME: Duration = Duration::from_secs(1);
/// Nothing acknowledges an SMR, so each goes twice.
const REPEAT_AFTER: Duration = Duration::from_secs(3);

struct Audience {
    waiting: Vec<Rloc>,
    /// Those that have had their first SMR. `None` in the second round.
    told: Option<Vec<Rloc>>,
}

pub struct Changes {
    /// Who asked or probed for which of our EIDs, until their copy will have expired.
    askers: Timed<(Eid, Rloc)>,
    /// Changes that have not yet been matched with askers.
    fresh: AHashMap<Eid, Instant>,
    audiences: Timed<Eid, Audience>,
}

impl Changes {
    pub fn new() -> Self {
        Self {
            askers: Timed::with_limit(MAX_ASKERS),
            fresh: AHashMap::new(),
            audiences: Timed::with_limit(MAX_SOLICITATIONS),
        }
    }

    pub fn note_asker(&mut self, now: Instant, eid: Eid, asker: Rloc, cached_for: Duration) {
        self.askers.expire(now);
        self.askers.insert((eid, asker), now + cached_for, ());
    }

    pub fn note(&mut self, now: Instant, changed: impl IntoIterator<Item = Eid>) {
        self.fresh.extend(changed.into_iter().map(|eid| (eid, now + CONFIRMATION_TIME)));
    }

    /// A server has the new mapping.
    pub fn confirm(&mut self, now: Instant, eid: Eid) {
        if self.audiences.get(&eid).is_some_and(|audience| audience.told.is_some()) {
            self.audiences.reschedule(&eid, now);
        }
    }

    pub fn next_deadline(&self, rate: &TokenBucket) -> Option<Instant> {
        self.audiences.next_deadline().map(|deadline| rate.ready_at(deadline))
    }

    /// Probes name a node's EIDs only in turn, so a prefix is announced to all who asked about
    /// its instance. For hosts that would be too many SMRs, and not every peer can parse a flow.
    fn gather(&mut self, now: Instant) {
        self.askers.expire(now);
        let mut of_eid = AHashMap::<Eid, Vec<Rloc>>::new();
        let mut of_instance = BTreeMap::<Iid, BTreeSet<Rloc>>::new();
        let instances: AHashSet<_> = self.fresh.keys().map(|eid| eid.iid).collect();
        for ((eid, asker), ()) in
            self.askers.iter().filter(|(key, ())| instances.contains(&key.0.iid))
        {
            of_instance.entry(eid.iid).or_default().insert(asker);
            if self.fresh.contains_key(&eid) {
                of_eid.entry(eid).or_default().push(asker);
            }
        }
        let mut room = MAX_SOLICITATIONS;
        for (eid, due) in self.fresh.drain() {
            let waiting = match of_instance.get(&eid.iid) {
                Some(all) if is_prefix(eid) && all.len() <= room => all.iter().copied().collect(),
                _ => of_eid.remove(&eid).unwrap_or_default(),
            };
            room = room.saturating_sub(waiting.len());
            if !waiting.is_empty() {
                self.audiences.insert(eid, due, Audience { waiting, told: Some(Vec::new()) });
            }
        }
    }

    fn next_due(&mut self, now: Instant) -> Option<(Eid, Rloc)> {
        let eid = self.audiences.due(now)?;
        let audience = self.audiences.get_mut(&eid)?;
        let asker = audience.waiting.pop()?;
        audience.told.iter_mut().for_each(|told| told.push(asker));
        if audience.waiting.is_empty()
            && let Some(waiting) = self.audiences.remove(&eid)?.told
        {
            self.audiences.insert(eid, now + REPEAT_AFTER, Audience { waiting, told: None });
        }
        Some((eid, asker))
    }
}

fn is_prefix(eid: Eid) -> bool {
    eid.ip_prefix().is_some() && !eid.is_host()
}

impl Agent {
    pub(crate) fn announce_changes(&mut self, now: Instant) {
        if !self.changes.fresh.is_empty() {
            self.changes.gather(now);
        }
        while self.solicitations.rate.ready_at(now) <= now
            && let Some((eid, asker)) = self.changes.next_due(now)
        {
            self.solicitations.rate.take(now);
            self.send_solicitation(now, eid, asker, true);
        }
    }
}
