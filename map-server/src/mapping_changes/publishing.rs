//! Publish/subscribe (RFC 9437).
//!
//! A subscription has one Map-Notify under way at a time. Each says how things are when it is sent,
//! about every EID that the subscriber has not acknowledged.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use xtr_lisp::{RECORD_BYTES_PER_MESSAGE, Route};
use xtr_model::Eid;
use xtr_wire::control::{Authentication, MacAfi, Record};

use super::Interest;
use super::notifications::RETRANSMIT_AFTER;
use super::subscriptions::{Receipt, Subscription};
use super::watchers::Role;
use crate::limiter::Allowance;
use crate::mappings::answers::Answer;
use crate::mappings::contact::Contact;
use crate::mappings::registry::removal;
use crate::mappings::sites::KeyOwner;
use crate::server::{RATE_PAUSE, Server};

/// EIDs that wait to be published, over all subscriptions.
const MAX_BACKLOG: usize = 1 << 22;
/// From the last acknowledgement on. No ITR keeps a record longer.
const LIFETIME: Duration = Duration::from_hours(24);
/// For one host that is not registered.
const NEGATIVE_LIFETIME: Duration = Duration::from_mins(15);

/// A Map-Request's wish to start or end a subscription.
#[derive(Clone, Copy)]
pub struct Wish {
    pub interest: Interest,
    pub route: Route,
    pub mac_afi: MacAfi,
    pub xtr_id: u128,
    pub nonce: u64,
    /// It came from the address that it names.
    pub direct: bool,
}

impl Server {
    /// False if it is refused, and so needs a Map-Reply.
    pub(crate) fn subscribe(&mut self, now: Instant, wish: Wish, answer: &Answer) -> bool {
        let Wish { interest, route, mac_afi, xtr_id, nonce, direct } = wish;
        let contact = match self.subscriber_contact(route, mac_afi) {
            None => Err("it has registered nothing, and there is no [resolver] key to sign with"),
            Some(node) if node.xtr_id.is_some_and(|own| own != xtr_id) => {
                Err("it registers with another xTR-ID")
            }
            Some(contact) if self.watchers.has_room_to_subscribe(interest) => Ok(contact),
            Some(_) => Err("the table of subscriptions is full"),
        };
        let contact = match contact {
            Ok(contact) => contact,
            Err(cause) => {
                self.count("subscriptions-refused");
                self.warn(now, format_args!("refused a subscription of {}: {cause}", interest.itr));
                return false;
            }
        };
        let (pending, in_flight) = (BTreeSet::new(), Vec::new());
        let subscription =
            Subscription { contact, xtr_id, nonce, direct, unproven: true, pending, in_flight };
        let role = Role::Subscriber(Box::new(subscription));
        self.watchers.insert(now, interest, (route, mac_afi), answer, role);
        self.count("subscribed");
        self.publish(now, interest);
        true
    }

    pub(crate) fn unsubscribe(&mut self, now: Instant, wish: Wish) {
        let Wish { interest, route, mac_afi, xtr_id, nonce, .. } = wish;
        let ours =
            self.watchers.subscription(interest).filter(|(known, ..)| known.xtr_id == xtr_id);
        let Some(contact) = ours.map(|(subscription, ..)| subscription.contact) else {
            return self.count("ignored-not-subscribed");
        };
        self.watchers.remove(interest);
        if !self.limiter.take(now, Allowance::Own, interest.itr) {
            return self.count("dropped-rate-limit");
        }
        let records = vec![self.answer(interest.asked, mac_afi).record];
        self.send_notify("unsubscribed", Contact { route, ..contact }, nonce, records);
    }

    /// With the key that the ITR registers with, or else with the resolver's.
    fn subscriber_contact(&self, route: Route, mac_afi: MacAfi) -> Option<Contact> {
        let as_node = self.node(route.peer.ip()).map(|node| Contact { route, mac_afi, ..node });
        as_node.or_else(|| {
            let key_id = self.sites.keys(KeyOwner::Resolver)?.lowest_id();
            let authentication = Authentication { key_id, ..Authentication::HMAC_SHA_256 };
            Some(Contact { route, keys: KeyOwner::Resolver, xtr_id: None, authentication, mac_afi })
        })
    }

    pub(super) fn queue_new_answer(&mut self, now: Instant, interest: Interest, answer: &Answer) {
        let Some(old) = self.watchers.retell(interest, answer) else { return };
        let new = (!answer.record.locators.is_empty()).then_some(answer.scope);
        self.queue(now, interest, [old.scope].into_iter().chain(new).collect());
    }

    /// A subscription to a prefix follows each registration inside it.
    pub(super) fn queue_inner_change(&mut self, now: Instant, interest: Interest, eid: Eid) {
        let proven = self.watchers.subscription(interest).is_some_and(|(one, ..)| !one.unproven);
        if proven && follows(interest.asked, eid) {
            self.queue(now, interest, vec![eid]);
        }
    }

    /// A change replaces the Map-Notify that is under way only if it outdates it.
    fn queue(&mut self, now: Instant, interest: Interest, eids: Vec<Eid>) {
        let Some((subscription, sent, backlog)) = self.watchers.subscription(interest) else {
            return;
        };
        if backlog.pending + eids.len() > MAX_BACKLOG {
            return self.drop_subscription(interest);
        }
        let idle = subscription.in_flight.is_empty() && subscription.pending.is_empty();
        let outdated = eids.iter().any(|eid| subscription.in_flight.contains(eid));
        for eid in eids {
            backlog.pending += usize::from(subscription.pending.insert(eid));
        }
        if outdated || idle && !subscription.pending.is_empty() {
            backlog.stop_awaiting(interest, subscription);
            subscription.advance(sent);
            self.watchers.send_at(interest, now);
        }
    }

    /// Sends the confirmation or the next publication, or sends it again.
    pub(super) fn publish(&mut self, now: Instant, interest: Interest) {
        let Some(watcher) = self.watchers.get(interest) else { return };
        let Role::Subscriber(subscription) = &watcher.role else { return };
        if watcher.sent > RETRANSMIT_AFTER.len() {
            return self.drop_subscription(interest);
        }
        let allowance = match subscription.unproven {
            true => Allowance::for_request(subscription.direct),
            false => Allowance::Signed,
        };
        if !self.limiter.take(now, allowance, interest.itr) {
            return self.watchers.send_at(interest, now + RATE_PAUSE);
        }
        // The node may have changed its key since it subscribed.
        let (route, mac_afi) = (watcher.route, watcher.mac_afi);
        let contact = self.node(interest.itr).map(|node| Contact { route, ..node });
        let contact = contact.unwrap_or(subscription.contact);
        let (eids, records): (Vec<_>, Vec<_>) =
            self.next_records(interest.asked, subscription, mac_afi).into_iter().unzip();

        let Some((subscription, sent, backlog)) = self.watchers.subscription(interest) else {
            return;
        };
        backlog.stop_awaiting(interest, subscription);
        let nonce = subscription.nonce;
        backlog.awaited.insert((interest.itr, nonce, eids[0]), interest.asked);
        (subscription.contact, subscription.in_flight) = (contact, eids);
        let wait = RETRANSMIT_AFTER[(*sent).min(RETRANSMIT_AFTER.len() - 1)];
        *sent += 1;
        self.watchers.send_at(interest, now + wait);
        self.send_notify("publications", contact, nonce, records);
    }

    /// At least one. A retransmission has the EIDs that the first transmission had.
    fn next_records(&self, asked: Eid, of: &Subscription, mac_afi: MacAfi) -> Vec<(Eid, Record)> {
        let answer = self.answer(asked, mac_afi);
        let is_confirmation = of.in_flight.iter().any(|eid| !of.pending.contains(eid));
        if is_confirmation || of.pending.is_empty() {
            return vec![(answer.scope, answer.record)];
        }
        let state = |&eid: &Eid| {
            let inner = || self.registry.record(eid, mac_afi).filter(|_| follows(asked, eid));
            let answered = eid == answer.scope && !answer.record.locators.is_empty();
            let record = answered.then(|| answer.record.clone()).or_else(inner);
            (eid, record.unwrap_or_else(|| removal(eid, mac_afi)))
        };
        if !of.in_flight.is_empty() {
            return of.in_flight.iter().map(state).collect();
        }
        let mut bytes = 0;
        let fits = |(_, record): &(Eid, Record)| {
            let first = bytes == 0;
            bytes += record.wire_len();
            first || bytes <= RECORD_BYTES_PER_MESSAGE
        };
        of.pending.iter().map(state).take_while(fits).collect()
    }

    /// Whether the acknowledgement was that of a subscription's Map-Notify.
    pub(super) fn settle_publication(
        &mut self,
        now: Instant,
        receipt: Receipt,
        bytes: &[u8],
    ) -> bool {
        let Some(&asked) = self.watchers.backlog.awaited.get(&receipt) else { return false };
        let interest = Interest { itr: receipt.0, asked };
        let contact = self.watchers.subscription(interest).map(|(one, ..)| one.contact);
        if !contact.is_some_and(|contact| self.is_signed_by(contact, bytes)) {
            return false;
        }
        let Some((subscription, sent, backlog)) = self.watchers.subscription(interest) else {
            return false;
        };
        backlog.stop_awaiting(interest, subscription);
        for eid in std::mem::take(&mut subscription.in_flight) {
            backlog.pending -= usize::from(subscription.pending.remove(&eid));
        }
        let first = std::mem::take(&mut subscription.unproven);
        if subscription.pending.is_empty() {
            self.watchers.stop_sending(interest);
        } else {
            subscription.advance(sent);
            self.watchers.send_at(interest, now);
        }
        let unregistered = asked.is_host() && self.registry.longest_match(asked).is_none();
        let lifetime = if unregistered { NEGATIVE_LIFETIME } else { LIFETIME };
        self.watchers.subscribed_until(interest, now + lifetime);
        if first && follows(asked, asked) {
            self.watchers.follow_inside(interest);
            self.watchers.mark_for_review(interest);
            if self.registry.prefixes.has_more_specific(asked) {
                self.queue(now, interest, self.registry.prefixes.inside(asked).collect());
            }
        }
        true
    }

    fn drop_subscription(&mut self, interest: Interest) {
        self.watchers.remove(interest);
        self.count("subscriptions-dropped");
    }
}

fn follows(asked: Eid, eid: Eid) -> bool {
    !asked.is_host()
        && asked.ip_prefix().is_some()
        && eid.ip_prefix().is_some()
        && asked.covers(&eid)
}
