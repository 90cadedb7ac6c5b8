//! Changing the registry: who is admitted, who is displaced, and expiry.

use std::time::Instant;

use tracing::info;
use xtr_lisp::{MAX_REPLICAS, cache_lifetime, has_loop, paths_in, rlocs_in};
use xtr_model::Eid;

use super::refusal::Refusal;
use crate::mapping_changes::changes::Change;
use crate::mapping_changes::notifications::Subject;
use crate::mappings::contact::Contact;
use crate::mappings::registry::Registrant;
use crate::server::{Server, TIMER_BATCH};

impl Server {
    pub(super) fn admit(
        &mut self,
        now: Instant,
        eid: Eid,
        new: Registrant,
        over_tcp: bool,
    ) -> Result<(), Refusal> {
        let (contact, xtr_id) = (new.contact, new.contact.xtr_id);
        let present = self.registry.registrants(eid);
        let own = present.iter().position(|old| old.is_same_node(&new));
        let unchanged = own.filter(|&at| present[at].says_the_same(&new));
        let first = present.is_empty();
        if new.locators.is_empty() {
            return Err(Refusal::NoLocators);
        }
        if paths_in(&new.locators).into_iter().any(has_loop) {
            return Err(Refusal::Loop);
        }
        if !self.registry.has_room_for(eid) || own.is_none() && present.len() == MAX_REPLICAS {
            return Err(Refusal::Full);
        }
        // Over TCP nothing is refreshed, so each registration is a change.
        if own.is_none() && !over_tcp && self.is_unaware_of_move(now, eid, contact) && !first {
            return Err(Refusal::Stale);
        }
        self.count(if own.is_some() { "renewed" } else { "registered" });
        if eid.is_host() {
            self.cancel_notification(eid, contact);
            self.silent.note_registration(now, eid);
        }
        if let Some(at) = unchanged {
            let old = self.registry.edit(eid, |all| std::mem::replace(&mut all[at], new));
            self.release(eid, &old);
            return Ok(());
        }

        let (site, rlocs) = (self.sites.name(new.site), rlocs_in(&new.locators));
        info!("registered {eid} from {} for site {site}, RLOCs {rlocs:?}", contact.address());
        let gone: Vec<_> = self.registry.edit(eid, |all| {
            let goes =
                |old: &mut Registrant| old.is_same_node(&new) || !old.coexists_with(&new, eid);
            let gone = all.extract_if(.., goes).collect();
            all.push(new);
            gone
        });
        let is_other = |old: &Contact| old.address() != contact.address();
        let displaced = gone.iter().filter(|old| xtr_id.is_none() || old.contact.xtr_id != xtr_id);
        let displaced: Vec<_> = displaced.map(|old| old.contact).filter(is_other).collect();
        let moved = eid.is_host() && !displaced.is_empty();
        self.handle_change(now, eid, &gone, if moved { Change::HostLeft } else { Change::Other });
        for old in displaced {
            self.replays.note_end(now, eid, old.address());
            if moved {
                info!("{eid} moved from {} to {}", old.address(), contact.address());
                self.post_notification(now, eid, old, Subject::Displaced);
            }
        }
        if let Some(last) = self.last_owners.remove(&eid).filter(is_other) {
            self.post_notification(now, eid, last, Subject::Place);
        }
        Ok(())
    }

    /// Removes the sender's own registration, and nobody else's.
    pub(super) fn withdraw(&mut self, now: Instant, eid: Eid, sender: &Registrant) {
        for old in self.remove_registrants(now, eid, |old| old.is_same_node(sender)) {
            info!("withdrawn {eid} by {}", old.contact.address());
            self.count("withdrawn");
            self.replays.note_end(now, eid, old.contact.address());
            if eid.is_host() && self.registry.registrants(eid).is_empty() {
                self.last_owners.insert(eid, now + cache_lifetime(old.ttl_minutes), old.contact);
            }
        }
    }

    pub(crate) fn expire_registrations(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.registry.due(now) else { break };
            for old in self.remove_registrants(now, eid, |old| old.expires <= now) {
                info!("expired {eid} from {}: it was not renewed", old.contact.address());
                self.count("expired");
            }
        }
    }

    pub(crate) fn remove_registrants(
        &mut self,
        now: Instant,
        eid: Eid,
        goes: impl Fn(&Registrant) -> bool,
    ) -> Vec<Registrant> {
        let gone: Vec<_> =
            self.registry.edit(eid, |all| all.extract_if(.., |old| goes(old)).collect());
        if !gone.is_empty() {
            let left = eid.is_host() && self.registry.registrants(eid).is_empty();
            self.handle_change(
                now,
                eid,
                &gone,
                if left { Change::HostLeft } else { Change::Other },
            );
        }
        gone
    }
}
