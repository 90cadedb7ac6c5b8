//! Unsolicited Map-Notifies: a host has moved, or a replication list has changed.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use xtr_model::Eid;
use xtr_model::lisp::{Route, decode_eid};
use xtr_wire::control::{Authentication, MacAfi, MapNotify, Message, verify};

use crate::server::{Server, TIMER_BATCH};
use crate::sites::SiteId;

pub const MAX_NOTICES: usize = 1 << 18;

/// The seconds from each transmission to the next (RFC 9301 §5.7).
const RETRANSMIT_AFTER: [u64; 6] = [3, 3, 3, 6, 12, 24];

/// How to write to a node: the way it wrote to us.
#[derive(Clone, Copy)]
pub struct Contact {
    pub route: Route,
    pub site: SiteId,
    pub authentication: Authentication,
    pub mac_afi: MacAfi,
}

impl Contact {
    pub fn address(&self) -> IpAddr {
        self.route.peer.ip()
    }
}

/// Each transmission carries the mapping as it is then, so a late one cannot mislead.
pub struct Notice {
    to: Contact,
    nonce: u64,
    sent: usize,
    /// The receiver still believes that the EID is its own.
    displaced: bool,
}

impl Server {
    pub(crate) fn post_notice(&mut self, now: Instant, eid: Eid, to: Contact, displaced: bool) {
        let notice = Notice { to, nonce: rand::random(), sent: 0, displaced };
        if self.notices.insert((eid, to.address()), now, notice).is_some() {
            self.count("notices-evicted");
        }
    }

    pub(crate) fn cancel_notice(&mut self, eid: Eid, to: Contact) {
        self.notices.remove(&(eid, to.address()));
    }

    /// Whether `sender` has yet to acknowledge that it lost `eid`, so that its registration is a
    /// mere refresh. If so it is told again. This holds once, as some peers never acknowledge.
    pub(crate) fn is_unaware_of_move(&mut self, now: Instant, eid: Eid, sender: Contact) -> bool {
        let key = (eid, sender.address());
        let Some(notice) = self.notices.get_mut(&key).filter(|notice| notice.displaced) else {
            return false;
        };
        *notice = Notice { to: sender, sent: 0, displaced: false, ..*notice };
        self.notices.reschedule(&key, now);
        true
    }

    pub(crate) fn send_notices(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some((key @ (eid, _), notice)) = self.notices.pop_due(now) else { break };
            let Notice { to, nonce, sent, .. } = notice;
            let record = self.registry.record(eid, to.mac_afi);
            let Some(record) = record.filter(|_| sent <= RETRANSMIT_AFTER.len()) else { continue };
            let (authentication, records) = (to.authentication, vec![record]);
            let notify = MapNotify { nonce, authentication, records, identity: None };
            let bytes = Message::Notify(notify).to_signed_bytes(self.sites[to.site].key.expose());
            self.send("notices", to.route, bytes);
            // After the last try it lingers, to catch the receiver's next refresh.
            let wait = RETRANSMIT_AFTER.get(sent).copied().map(Duration::from_secs);
            let next = now + wait.unwrap_or(self.registration_timeout);
            self.notices.insert(key, next, Notice { sent: sent + 1, ..notice });
        }
    }

    pub(crate) fn handle_ack(&mut self, route: Route, ack: &MapNotify, bytes: &[u8]) {
        let eid = ack.records.first().and_then(|record| decode_eid(&record.eid));
        let settled = eid.map(|eid| (eid, route.peer.ip())).filter(|key| {
            self.notices.get(key).is_some_and(|notice| {
                notice.nonce == ack.nonce && verify(bytes, self.sites[notice.to.site].key.expose())
            })
        });
        match settled.and_then(|key| self.notices.remove(&key)) {
            Some(_) => self.count("notices-acknowledged"),
            None => self.count("ignored-acknowledgement"),
        }
    }
}
