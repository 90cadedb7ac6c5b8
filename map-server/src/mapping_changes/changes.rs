//! Who is told when a mapping changes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use xtr_lisp::{Route, encode_eid, members_in, solicitation};
use xtr_model::{Eid, Hop, Rloc};
use xtr_wire::control::{MapRequest, Message};

use super::Interest;
use super::notifications::Subject;
use super::watchers::Role;
use crate::limiter::Allowance;
use crate::mappings::contact::Contact;
use crate::mappings::registry::Registrant;
use crate::server::{RATE_PAUSE, Server, TIMER_BATCH};

/// An ITR is solicited this often, unless it asks again sooner.
const SOLICITATIONS: usize = 3;
const SOLICIT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// A host moved or went. Its old node solicits just those ITRs that still send to it.
    HostLeft,
    Other,
}

impl Server {
    /// The registry has changed for `eid`, and no longer has the registrants that are `gone`.
    pub(crate) fn handle_change(
        &mut self,
        now: Instant,
        eid: Eid,
        gone: &[Registrant],
        how: Change,
    ) {
        gone.iter().for_each(|old| self.release(eid, old));
        for interest in self.watchers.around(eid) {
            let Some(watcher) = self.watchers.get(interest) else { continue };
            match watcher.role {
                Role::Asker { .. } if how == Change::HostLeft && watcher.told.scope == eid => {
                    self.watchers.remove(interest);
                }
                Role::Asker { .. } => self.watchers.mark_for_review(interest),
                Role::Subscriber(_) => {
                    self.watchers.mark_for_review(interest);
                    self.queue_inner_change(now, interest, eid);
                }
            }
        }
        let told = self.hops_of(eid, gone).into_iter().chain(self.replicators_of(eid));
        for contact in told.collect::<Vec<_>>() {
            self.post_notification(now, eid, contact, Subject::Mapping);
        }
    }

    /// The RTRs of the old and the new paths (draft-ietf-lisp-te §5.1). One that has registered
    /// nothing is written to with the key of the site that named it.
    fn hops_of(&self, eid: Eid, gone: &[Registrant]) -> Vec<Contact> {
        let present = self.registry.registrants(eid);
        let mut hops: BTreeMap<Rloc, Contact> = BTreeMap::new();
        for registrant in gone.iter().chain(present) {
            for way in members_in(&registrant.locators) {
                let is_rtr = |hop: &&Hop| !hop.lookup && !hop.address.is_multicast();
                let between =
                    way.path.iter().filter(is_rtr).filter(|hop| hop.address != way.address);
                hops.extend(between.map(|hop| (hop.address, registrant.contact)));
            }
        }
        let reach = |(hop, site): (Rloc, Contact)| {
            let local = self.address_toward(hop, site.route.local)?;
            let route = Route::between(local, hop);
            Some(self.node(hop).unwrap_or(Contact { route, xtr_id: None, ..site }))
        };
        let registers = |hop: &Rloc| present.iter().any(|etr| etr.contact.address() == *hop);
        hops.into_iter().filter(|(hop, _)| !registers(hop)).filter_map(reach).collect()
    }

    /// Those who send to a replication list: all members of a bridged segment, or the nodes that
    /// hold the source of an (S,G) (RFC 8378 §5.3).
    fn replicators_of(&self, eid: Eid) -> impl Iterator<Item = Contact> {
        let held = match eid.halves().filter(|_| eid.is_group()) {
            Some((source, _)) if source.ip_prefix().is_some_and(|any| any.prefix_len() == 0) => {
                None
            }
            Some((source, _)) => self.registry.longest_match(source),
            None => eid.is_replication_list().then_some(eid),
        };
        held.into_iter().flat_map(|held| self.registry.registrants(held)).map(|node| node.contact)
    }

    /// Finds out whose answers have changed, and sends what is due.
    pub(crate) fn serve_watchers(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(interest) = self.watchers.pop_for_review() else { break };
            self.review(now, interest);
        }
        for _ in 0..TIMER_BATCH {
            let Some(interest) = self.watchers.pop_due(now) else { break };
            match self.watchers.get(interest).map(|watcher| &watcher.role) {
                Some(&Role::Asker { source, direct }) => {
                    self.solicit(now, interest, source, direct)
                }
                Some(Role::Subscriber(_)) => self.publish(now, interest),
                None => {}
            }
        }
    }

    fn review(&mut self, now: Instant, interest: Interest) {
        let Some(watcher) = self.watchers.get(interest) else { return };
        let answer = self.answer(interest.asked, watcher.mac_afi);
        match watcher.role {
            _ if self.watchers.summary(&answer) == watcher.told => {}
            Role::Asker { .. } if watcher.sent > 0 => {}
            Role::Asker { .. } => self.watchers.send_at(interest, now),
            Role::Subscriber(_) => self.queue_new_answer(now, interest, &answer),
        }
    }

    fn solicit(&mut self, now: Instant, interest: Interest, source: Option<Eid>, direct: bool) {
        if !self.limiter.take(now, Allowance::for_request(direct), interest.itr) {
            return self.watchers.send_at(interest, now + RATE_PAUSE);
        }
        let Some(watcher) = self.watchers.get_mut(interest) else { return };
        watcher.sent += 1;
        let (route, mac_afi, sent) = (watcher.route, watcher.mac_afi, watcher.sent);
        let mut request = solicitation(interest.asked, route.local, rand::random(), mac_afi);
        // An ITR that ignored the first may be Open Overlay Router. It reads the source EID as
        // the one that changed, and wants one of its own in the record.
        if let Some(theirs) = source.filter(|_| sent == 2 && interest.asked.ip_prefix().is_some()) {
            request = MapRequest { eids: vec![encode_eid(theirs, mac_afi)], ..request };
        }
        self.send("solicitations", route, Message::Request(request).to_bytes());
        match sent {
            SOLICITATIONS => self.watchers.remove(interest),
            _ => self.watchers.send_at(interest, now + SOLICIT_INTERVAL),
        }
    }
}
