//! Map-Registers: at once, again until confirmed, and then periodically (RFC 9301 §5.7, §8.2).

use std::time::{Duration, Instant};

use tracing::{info, warn};
use xtr_model::config::{AuthAlgorithm, MapServer};
use xtr_model::lisp::{Timed, TokenBucket, is_replication_list};
use xtr_model::{Eid, Iid, MacAddr};
use xtr_wire::control::{Authentication, MapRegister, Message};

use super::database::MAX_LOCAL_EIDS;
use super::{Agent, Counter};

/// With all headers, a message then fits IPv6's least MTU of 1,280 bytes.
const RECORD_BYTES_PER_MESSAGE: usize = 1150;
const MESSAGES_PER_SECOND: u32 = 5000;
const MESSAGE_BURST: u32 = 64;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(1);
/// After this many unanswered tries an EID no longer counts as registered, and a withdrawal is
/// left to the server's timeout.
const PATIENT_TRIES: u32 = 3;
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

struct Registration {
    mac: Option<MacAddr>,
    withdrawing: bool,
    /// Tries since the last confirmation.
    tries: u32,
    confirmed: bool,
    /// A Map-Notify with a lower nonce speaks of an earlier version of the record.
    first_nonce: u64,
}

/// Records share a message only if they need the same flags and, on most servers, the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Batch {
    iid: Iid,
    list: bool,
    proxy_reply: bool,
}

/// What one Map-Server has been told.
pub struct Registrar {
    pub server: MapServer,
    registrations: Timed<Eid, Registration>,
    /// A moment that has passed, so what is due at it goes before any periodic refresh.
    started: Instant,
    first_nonce: u64,
    next_nonce: u64,
    pace: TokenBucket,
    warnings: TokenBucket,
    has_confirmed: bool,
}

impl Registrar {
    pub fn new(server: &MapServer, now: Instant, first_nonce: u64) -> Self {
        Self {
            server: server.clone(),
            // Leaves room for withdrawals beside a full database.
            registrations: Timed::with_limit(2 * MAX_LOCAL_EIDS),
            started: now,
            first_nonce,
            next_nonce: first_nonce,
            pace: TokenBucket::per_second(now, MESSAGES_PER_SECOND, MESSAGE_BURST),
            warnings: TokenBucket::new(now, WARNING_INTERVAL, 3),
            has_confirmed: false,
        }
    }

    pub fn announce(&mut self, eid: Eid, mac: Option<MacAddr>) {
        self.start(eid, mac, false);
    }

    pub fn withdraw(&mut self, eid: Eid, mac: Option<MacAddr>) {
        self.start(eid, mac, true);
    }

    fn start(&mut self, eid: Eid, mac: Option<MacAddr>, withdrawing: bool) {
        let first_nonce = self.next_nonce;
        let fresh = Registration { mac, withdrawing, tries: 0, confirmed: false, first_nonce };
        self.registrations.insert(eid, self.started, fresh);
    }

    /// Stops registering without telling the server.
    pub fn forget(&mut self, eid: Eid) {
        self.registrations.remove(&eid);
    }

    pub fn is_confirmed(&self, eid: Eid) -> bool {
        self.registrations.get(&eid).is_some_and(|registration| registration.confirmed)
    }

    pub fn has_sent(&self, nonce: u64) -> bool {
        (self.first_nonce..self.next_nonce).contains(&nonce)
    }

    /// Whether `nonce` was sent after the last change to `eid`.
    pub fn is_current(&self, eid: Eid, nonce: u64) -> bool {
        self.registrations.get(&eid).is_some_and(|registration| nonce >= registration.first_nonce)
    }

    /// The server has what we last told it about `eid`.
    pub fn confirm(&mut self, now: Instant, eid: Eid, interval: Duration) {
        let refresh = self.next_refresh(now, interval);
        let Some(registration) = self.registrations.get_mut(&eid) else { return };
        if registration.withdrawing {
            return self.forget(eid);
        }
        registration.confirmed = true;
        if std::mem::take(&mut registration.tries) > 0 {
            self.registrations.reschedule(&eid, refresh);
        }
        if !std::mem::replace(&mut self.has_confirmed, true) {
            info!("Map-Server {} confirms registrations, starting with {eid}", self.server.address);
        }
    }

    /// The server turns out not to have `eid`. Unless retries are under way, they start.
    pub fn doubt(&mut self, now: Instant, eid: Eid) {
        if let Some(registration) = self.registrations.get_mut(&eid)
            && std::mem::take(&mut registration.confirmed)
        {
            self.registrations.reschedule(&eid, now);
        }
    }

    pub fn authentication(&self) -> Authentication {
        match self.server.auth {
            AuthAlgorithm::HmacSha256 => Authentication::HMAC_SHA_256,
            AuthAlgorithm::HmacSha1 => Authentication::HMAC_SHA_1,
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.registrations.next_deadline().map(|deadline| self.pace.ready_at(deadline))
    }

    /// All refreshes fall on the same ticks, so that they share messages.
    fn next_refresh(&self, now: Instant, interval: Duration) -> Instant {
        let into_interval = (now - self.started).as_nanos() % interval.as_nanos().max(1);
        now + interval - Duration::from_nanos_u128(into_interval)
    }

    fn next_due(&self, now: Instant) -> Option<(Eid, &Registration, Batch)> {
        let eid = self.registrations.due(now)?;
        let registration = self.registrations.get(&eid)?;
        let list = is_replication_list(eid);
        // No ETR can answer for a merged list, and none can be found from a binding.
        let proxy_reply = self.server.proxy_reply || list || registration.mac.is_some();
        Some((eid, registration, Batch { iid: eid.iid, list, proxy_reply }))
    }

    /// Notes that `eid` is being sent, and sets the time for the next try.
    fn mark_sent(&mut self, now: Instant, eid: Eid, interval: Duration) {
        let refresh = self.next_refresh(now, interval);
        let Some(registration) = self.registrations.get_mut(&eid) else { return };
        let list = is_replication_list(eid);
        if list && registration.confirmed {
            // It asks for no Map-Notify; the list itself shows whether we are still on it.
            return self.registrations.reschedule(&eid, refresh);
        }
        let unanswered = registration.tries;
        registration.tries = unanswered.saturating_add(1);
        if registration.withdrawing && registration.tries == PATIENT_TRIES {
            return self.forget(eid);
        }
        if unanswered == PATIENT_TRIES {
            registration.confirmed = false;
        }
        if unanswered >= PATIENT_TRIES && !list && self.warnings.take(now) {
            self.has_confirmed = false;
            let hint = match self.server.auth {
                AuthAlgorithm::HmacSha256 => "; some servers need auth = \"hmac-sha-1\"",
                AuthAlgorithm::HmacSha1 => "",
            };
            warn!(
                "Map-Server {} has not confirmed {eid} after {unanswered} tries: check that it is \
                 reachable, that the key is the same on both, and that its site holds this \
                 prefix and instance{hint}",
                self.server.address
            );
        }
        let back_off = FIRST_RETRY.saturating_mul(2u32.saturating_pow(unanswered));
        self.registrations.reschedule(&eid, now + back_off.min(LONGEST_RETRY).min(interval));
    }
}

impl Agent {
    pub(super) fn send_registrations(&mut self, now: Instant) {
        for index in 0..self.registrars.len() {
            while let Some((.., batch)) = self.registrars[index].next_due(now)
                && self.registrars[index].pace.take(now)
            {
                self.send_register(now, index, batch);
            }
        }
    }

    fn send_register(&mut self, now: Instant, index: usize, batch: Batch) {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while let Some((eid, registration, kind)) = self.registrars[index].next_due(now) {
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
        let registrar = &mut self.registrars[index];
        let register = MapRegister {
            proxy_reply: batch.proxy_reply,
            merge: batch.list,
            // RFC 8378 §5.1.2.
            want_notify: !batch.list,
            nonce: registrar.next_nonce,
            authentication: registrar.authentication(),
            records,
            identity: Some(self.settings.identity),
            ..MapRegister::default()
        };
        registrar.next_nonce += 1;
        if let Some(route) = self.out.route(now, &self.rlocs, registrar.server.address) {
            let bytes = Message::Register(register).to_signed_bytes(registrar.server.key.expose());
            self.out.send(Counter::RegistersSent, route, bytes);
        }
    }
}
