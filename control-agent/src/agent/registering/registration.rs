//! Map-Registers: at once, again until confirmed, and then periodically (RFC 9301 §5.7, §8.2).

use std::time::Instant;

use xtr_lisp::RECORD_BYTES_PER_MESSAGE;
use xtr_model::{Eid, Iid};
use xtr_wire::control::{MapRegister, Message, Record};

use super::registrar::{Registrar, Registration};
use crate::agent::Agent;
use crate::agent::counters::Counter;

/// Records share a message only if they need the same flags and, on most servers, the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Batch {
    iid: Iid,
    merge: bool,
    proxy_reply: bool,
    want_notify: bool,
}

fn next_due(registrar: &Registrar, now: Instant) -> Option<(Eid, &Registration, Batch)> {
    let eid = registrar.registrations.due(now)?;
    let registration = registrar.registrations.get(&eid)?;
    let merge = eid.is_replication_list();
    // No ETR can answer for a merged list, and none can be found from a binding.
    let proxy_reply = registrar.server.proxy_reply || merge || registration.mac.is_some();
    // RFC 8378 §5.1.2 asks for none. But a group's member never sees the list, so it has no other
    // way to learn that its join was lost.
    let want_notify = !eid.is_flood_list();
    Some((eid, registration, Batch { iid: eid.iid, merge, proxy_reply, want_notify }))
}

impl Agent {
    pub(crate) fn send_registrations(&mut self, now: Instant) {
        for index in 0..self.registrars.len() {
            while let Some((.., batch)) = next_due(&self.registrars[index], now)
                && self.registrars[index].pace.take(now)
            {
                // One count for all, since two addresses may be those of one server.
                let highest = self.registrars.iter().map(|it| it.next_nonce).fold(0, u64::max);
                self.registrars[index].next_nonce = highest;
                let records = self.take_due_records(now, index, batch);
                self.send_records(now, index, batch, records);
            }
        }
    }

    pub(crate) fn confirm(&mut self, now: Instant, index: usize, eid: Eid) {
        self.registrars[index].confirm(now, eid, self.settings.register_interval);
        self.changes.confirm(now, eid);
    }

    fn take_due_records(&mut self, now: Instant, index: usize, batch: Batch) -> Vec<Record> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while let Some((eid, registration, kind)) = next_due(&self.registrars[index], now) {
            let mut record = self.own_record(eid, registration.mac);
            if registration.withdrawing {
                record.ttl_minutes = 0;
            }
            bytes += record.wire_len();
            if !records.is_empty() && (kind != batch || bytes > RECORD_BYTES_PER_MESSAGE) {
                break;
            }
            records.push(record);
            self.registrars[index].mark_sent(now, eid, self.settings.register_interval);
        }
        records
    }

    fn send_records(&mut self, now: Instant, index: usize, batch: Batch, records: Vec<Record>) {
        if self.registrars[index].session.is_reliable() {
            for record in records {
                let register = self.sign_register(now, index, batch, vec![record]);
                self.send_on_stream(now, index, register);
            }
        } else {
            let register = self.sign_register(now, index, batch, records);
            let server = self.registrars[index].server.address;
            if let Some(route) = self.out.route(now, &self.rlocs, server) {
                self.out.send(Counter::RegistersSent, route, register);
            }
        }
    }

    fn sign_register(
        &mut self,
        now: Instant,
        index: usize,
        batch: Batch,
        records: Vec<Record>,
    ) -> Vec<u8> {
        let registrar = &mut self.registrars[index];
        let register = MapRegister {
            proxy_reply: batch.proxy_reply,
            security_capable: self.settings.lisp_sec,
            merge: batch.merge,
            want_notify: batch.want_notify,
            nonce: registrar.take_nonce(now),
            authentication: registrar.authentication(),
            records,
            identity: Some(self.settings.identity),
            ..MapRegister::default()
        };
        Message::Register(register).to_signed_bytes(registrar.server.key.expose())
    }
}
