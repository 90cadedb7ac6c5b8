//! The replication lists of bridged segments (RFC 8378). Those of routed groups are cached like any
//! other mapping.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::info;
use xtr_lisp::MAX_REPLICAS;
use xtr_model::{Eid, Locator, Mapping, Rloc};

use super::cache::Entry;
use super::requests::Cause;
use crate::agent::Agent;

/// Not every server announces changes, so a list is also asked for this often.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
/// The first polls come sooner, since the nodes of a fabric often start together.
const FIRST_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// After this a list is stale, but it stays for as long as its segment is up.
const LIFETIME: Duration = Duration::from_mins(3);

pub struct Followed {
    /// The wait after the next poll.
    interval: Duration,
    /// Members that the server no longer lists, and since when.
    missing: BTreeMap<Rloc, Instant>,
}

impl Agent {
    pub(crate) fn follow_list(&mut self, now: Instant, eid: Eid) {
        if self.settings.has_mapping_system && !self.settings.static_flood.contains(&eid.iid) {
            self.lists.insert(
                eid,
                now,
                Followed { interval: FIRST_POLL_INTERVAL, missing: BTreeMap::new() },
            );
        }
    }

    pub(crate) fn unfollow_list(&mut self, now: Instant, eid: Eid) {
        if self.lists.remove(&eid).is_some() {
            self.requests.cancel(eid);
            self.uninstall(now, eid);
        }
    }

    pub(crate) fn poll_lists(&mut self, now: Instant) {
        while let Some((eid, followed)) = self.lists.pop_due(now) {
            let longest =
                self.settings.register_interval.clamp(Duration::from_secs(1), POLL_INTERVAL);
            let next = now + followed.interval.min(longest);
            let interval = longest.min(followed.interval * 2);
            self.lists.insert(eid, next, Followed { interval, ..followed });
            self.ask(now, eid, None, Cause::Poll);
        }
    }

    /// `from` says who is on a list.
    pub(crate) fn handle_list(&mut self, now: Instant, from: IpAddr, mut list: Mapping) {
        let eid = list.eid;
        if !self.database.contains(eid) {
            return;
        }
        let with_us = list.locators.len();
        list.locators.retain(|member| !self.rlocs.contains(&member.address));
        let listed = list.locators.len() < with_us;
        // A resolver that is none of our servers speaks for them all.
        let is_server = self.registrars.iter().any(|registrar| registrar.server.address == from);
        for registrar in &mut self.registrars {
            if is_server && registrar.server.address != from {
                continue;
            }
            match listed {
                true => registrar.confirm(now, eid, self.settings.register_interval),
                false => registrar.doubt(now, eid),
            }
        }
        let Some(followed) = self.lists.get_mut(&eid) else { return };
        let old = self.cache.entries.get(&eid).map(|entry| &entry.mapping);
        // A restarted server lists only those that it has heard from, and a needless copy does no
        // harm. So a member stays until it has had its turn to register again.
        let since = |rloc| followed.missing.get(&rloc).copied().unwrap_or(now);
        followed.missing = (old.iter().flat_map(|old| &old.locators))
            .filter(|member| list.locators.binary_search(member).is_err())
            .map(|member| (member.address, since(member.address)))
            .filter(|&(_, since)| now - since < self.settings.register_interval)
            .take(MAX_REPLICAS.saturating_sub(list.locators.len()))
            .collect();
        list.locators.extend(followed.missing.keys().copied().map(Locator::new));
        list.locators.sort_unstable();
        list.action = None;
        if old != Some(&list) {
            info!("instance {} floods to {} other nodes", eid.iid, list.locators.len());
        }
        self.install(now, Entry::new(now, list, eid, LIFETIME));
    }
}
