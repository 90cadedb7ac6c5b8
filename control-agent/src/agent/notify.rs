//! Map-Notifies: confirmations of our registrations, and news from a Map-Server.

use std::time::Instant;

use xtr_model::lisp::{Route, is_host, is_replication_list, rlocs_in};
use xtr_wire::control::{MapNotify, Message, Record, verify};

use super::answers::Answer;
use super::{Agent, Counter};

impl Agent {
    pub(super) fn handle_notify(
        &mut self,
        now: Instant,
        route: Route,
        notify: MapNotify,
        bytes: &[u8],
    ) {
        let from = route.peer.ip();
        let by_address = self.registrars.iter().position(|known| known.server.address == from);
        // A server may answer from another of its addresses. Its key still proves who it is.
        let Some(index) = by_address.or((self.registrars.len() == 1).then_some(0)) else {
            return self.out.count(Counter::IgnoredUnexpected);
        };
        let registrar = &self.registrars[index];
        if !verify(bytes, registrar.server.key.expose()) {
            let message = format_args!(
                "a Map-Notify from {from} is not signed with our key for that server; check `key`"
            );
            return self.out.complain(now, Counter::IgnoredAuthentication, message);
        }
        self.out.count(Counter::NotifiesReceived);

        if registrar.has_sent(notify.nonce) {
            for record in &notify.records {
                self.handle_confirmation(now, index, notify.nonce, record);
            }
            return;
        }
        // The acknowledgement must be ahead of any registration that the news leads to.
        let ack = Message::NotifyAck(notify.clone()).to_signed_bytes(registrar.server.key.expose());
        self.out.send(Counter::NotifyAcksSent, route, ack);
        let server = registrar.server.address;
        for record in &notify.records {
            let Some(answer) = Answer::decode(record) else { continue };
            let eid = answer.mapping.eid;
            if is_replication_list(eid) {
                self.handle_list(now, server, answer.mapping);
            } else if self.is_elsewhere(record, &answer)
                && self.mobility.is_news(now, eid, notify.nonce)
            {
                self.handle_departure(now, answer);
            }
        }
    }

    fn handle_confirmation(&mut self, now: Instant, index: usize, nonce: u64, record: &Record) {
        let Some(answer) = Answer::decode(record) else { return };
        let eid = answer.mapping.eid;
        if !self.registrars[index].is_current(eid, nonce) {
            return;
        }
        // A server may report a move under the nonce of our last registration.
        if self.database.contains(eid) && self.is_elsewhere(record, &answer) {
            self.handle_departure(now, answer);
        } else {
            self.registrars[index].confirm(now, eid, self.settings.register_interval);
        }
    }

    /// Whether a record says that another node has this host.
    fn is_elsewhere(&self, record: &Record, answer: &Answer) -> bool {
        let eid = answer.mapping.eid;
        if !is_host(eid) || record.ttl_minutes == 0 {
            return false;
        }
        // A binding names no node. While its MAC is the same, the MAC's own move settles it.
        if let Some(ours) = self.database.eids.get(&eid).and_then(|local| local.mac) {
            return answer.mapping.mac.is_some_and(|theirs| theirs != ours);
        }
        let rlocs = rlocs_in(&record.locators);
        !rlocs.is_empty() && !rlocs.iter().any(|rloc| self.rlocs.contains(rloc))
    }
}
