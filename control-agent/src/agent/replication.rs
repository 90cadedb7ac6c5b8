//! The replication lists of bridged segments (RFC 8378).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::info;
use xtr_model::{Eid, Mapping};

use super::Agent;
use super::requests::Cause;

/// Not every server announces changes, so a list is also asked for this often.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
/// The first polls come sooner, since the nodes of a fabric often start together.
const FIRST_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A list outlives this for as long as its segment is up.
const LIFETIME: Duration = Duration::from_mins(3);

impl Agent {
    pub(super) fn follow_list(&mut self, now: Instant, eid: Eid) {
        if self.settings.has_mapping_system && !self.settings.static_flood.contains(&eid.iid) {
            self.lists.insert(eid, now, FIRST_POLL_INTERVAL);
        }
    }

    pub(super) fn poll_lists(&mut self, now: Instant) {
        while let Some((eid, interval)) = self.lists.pop_due(now) {
            let longest = POLL_INTERVAL.min(self.settings.register_interval);
            self.lists.insert(eid, now + interval.min(longest), longest.min(interval * 2));
            self.ask(now, eid, None, Cause::Miss);
        }
    }

    /// `from` says who is on a list.
    pub(super) fn handle_list(&mut self, now: Instant, from: IpAddr, mut list: Mapping) {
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
        // An empty answer is a server that has lost its state, not a segment without nodes.
        if list.action.is_none() && self.lists.contains(&eid) {
            if self.cache.entries.get(&eid).is_none_or(|old| old.mapping != list) {
                info!("instance {} floods to {} other nodes", eid.iid, list.locators.len());
            }
            self.install(now, list, eid, LIFETIME);
        }
    }
}
