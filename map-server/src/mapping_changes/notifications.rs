//! Unsolicited Map-Notifies: a host has moved, or a replication list or a path has changed.

use std::time::{Duration, Instant};

use xtr_lisp::{Route, decode_eid};
use xtr_model::Eid;
use xtr_wire::control::MapNotify;

use crate::limiter::Allowance;
use crate::mappings::contact::Contact;
use crate::mappings::registry::removal;
use crate::server::{RATE_PAUSE, Server, TIMER_BATCH};

pub const MAX_NOTIFICATIONS: usize = 1 << 18;

/// The time from each transmission to the next (RFC 9301 §5.7).
pub const RETRANSMIT_AFTER: [Duration; 6] = {
    let seconds = Duration::from_secs;
    [seconds(3), seconds(3), seconds(3), seconds(6), seconds(12), seconds(24)]
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    /// Where a host is now, for a node that still believes it to be its own.
    Displaced,
    /// Where a host is now, for a node that had it.
    Place,
    /// A mapping, or that it is gone, for a node that forwards by it.
    Mapping,
}

/// Each transmission carries the mapping as it is then, so a late one cannot mislead.
pub struct Notification {
    to: Contact,
    nonce: u64,
    sent: usize,
    subject: Subject,
}

impl Server {
    pub(crate) fn post_notification(
        &mut self,
        now: Instant,
        eid: Eid,
        to: Contact,
        subject: Subject,
    ) {
        let notification = Notification { to, nonce: rand::random(), sent: 0, subject };
        if self.notifications.insert((eid, to.address()), now, notification).is_some() {
            self.count("notices-evicted");
        }
    }

    pub(crate) fn cancel_notification(&mut self, eid: Eid, to: Contact) {
        self.notifications.remove(&(eid, to.address()));
    }

    /// Whether `sender` has yet to acknowledge that it lost `eid`, so that its registration is a
    /// mere refresh. If so it is told again. This holds once, as some peers never acknowledge.
    pub(crate) fn is_unaware_of_move(&mut self, now: Instant, eid: Eid, sender: Contact) -> bool {
        let key = (eid, sender.address());
        let Some(notification) =
            self.notifications.get_mut(&key).filter(|old| old.subject == Subject::Displaced)
        else {
            return false;
        };
        *notification =
            Notification { to: sender, sent: 0, subject: Subject::Place, ..*notification };
        self.notifications.reschedule(&key, now);
        true
    }

    pub(crate) fn send_notifications(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some((key @ (eid, _), notification)) = self.notifications.pop_due(now) else {
                break;
            };
            let Notification { to, nonce, mut sent, subject } = notification;
            let gone = || (subject == Subject::Mapping).then(|| removal(eid, to.mac_afi));
            let record = self.registry.record(eid, to.mac_afi).or_else(gone);
            let Some(record) = record.filter(|_| sent <= RETRANSMIT_AFTER.len()) else { continue };
            if self.sessions.is_open(to.address()) {
                self.send_mapping(to.address(), record);
                self.count("notices");
                sent = RETRANSMIT_AFTER.len();
            } else if self.limiter.take(now, Allowance::Signed, to.address()) {
                self.send_notify("notices", to, nonce, vec![record]);
            } else {
                self.notifications.insert(key, now + RATE_PAUSE, notification);
                continue;
            }
            // After the last try it lingers, to catch the receiver's next refresh.
            let wait = RETRANSMIT_AFTER.get(sent).copied().unwrap_or(self.registration_timeout);
            self.notifications.insert(
                key,
                now + wait,
                Notification { sent: sent + 1, ..notification },
            );
        }
    }

    pub(crate) fn handle_ack(&mut self, now: Instant, route: Route, ack: &MapNotify, bytes: &[u8]) {
        let Some(eid) = ack.records.first().and_then(|record| decode_eid(&record.eid)) else {
            return self.count("ignored-acknowledgement");
        };
        let from = route.peer.ip();
        let notification = self
            .notifications
            .get(&(eid, from))
            .filter(|notification| notification.nonce == ack.nonce);
        if notification.is_some_and(|notification| self.is_signed_by(notification.to, bytes)) {
            self.notifications.remove(&(eid, from));
            self.count("notices-acknowledged");
        } else if self.settle_publication(now, (from, ack.nonce, eid), bytes) {
            self.count("publications-acknowledged");
        } else {
            self.count("ignored-acknowledgement");
        }
    }
}
