//! What one Map-Server has been told, and what it has confirmed.

use std::time::{Duration, Instant};

use tracing::{info, warn};
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::config::{AuthAlgorithm, MapServer};
use xtr_model::{Eid, MacAddr};
use xtr_wire::control::reliable::Reason;
use xtr_wire::control::{Authentication, PORT};

use super::database::MAX_LOCAL_EIDS;
use super::session::Session;
use crate::agent::NEVER;
use crate::agent::servers::health::{Health, Trouble};
use crate::agent::servers::scopes::closeness;

const MESSAGES_PER_SECOND: u32 = 5000;
const MESSAGE_BURST: u32 = 64;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(1);
/// After this many unanswered tries an EID no longer counts as registered, and a withdrawal is
/// left to the server's timeout.
const PATIENT_TRIES: u32 = 3;
/// Over TCP nothing is lost, so a try is repeated only for a server that has dropped it.
const STREAM_RETRY: Duration = Duration::from_secs(10);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

pub struct Registration {
    pub mac: Option<MacAddr>,
    pub withdrawing: bool,
    /// Tries since the last confirmation.
    pub tries: u32,
    /// When the first of them was sent.
    trying_since: Instant,
    pub confirmed: bool,
    pub rejection: Option<Reason>,
    /// A Map-Notify with a lower nonce speaks of an earlier round, or is a replay.
    first_nonce: u64,
}

pub struct Registrar {
    pub server: MapServer,
    pub registrations: Timed<Eid, Registration>,
    pub session: Session,
    pub health: Health,
    /// A moment that has passed, so what is due at it goes before any periodic refresh.
    started: Instant,
    first_nonce: u64,
    pub next_nonce: u64,
    last_sent: Instant,
    pub pace: TokenBucket,
    warnings: TokenBucket,
    has_confirmed: bool,
    /// It has left several tries in a row unanswered, with no answer to any other.
    is_silent: bool,
    signs_with_other_key: bool,
}

impl Registrar {
    pub fn new(server: &MapServer, now: Instant, first_nonce: u64) -> Self {
        Self {
            server: server.clone(),
            // Leaves room for withdrawals beside a full database.
            registrations: Timed::with_limit(2 * MAX_LOCAL_EIDS),
            session: Session::new(now),
            health: Health::default(),
            started: now,
            first_nonce,
            next_nonce: first_nonce,
            last_sent: now,
            pace: TokenBucket::per_second(now, MESSAGES_PER_SECOND, MESSAGE_BURST),
            warnings: TokenBucket::new(now, WARNING_INTERVAL, 3),
            has_confirmed: false,
            is_silent: false,
            signs_with_other_key: false,
        }
    }

    pub fn is_for(&self, eid: Eid) -> bool {
        self.server.register.as_ref().is_none_or(|scopes| closeness(scopes, eid).is_some())
    }

    /// An EID that has left this server's scope is withdrawn instead.
    pub fn announce(&mut self, eid: Eid, mac: Option<MacAddr>) {
        if self.is_for(eid) { self.start(eid, mac, false) } else { self.withdraw(eid, mac) }
    }

    pub fn withdraw(&mut self, eid: Eid, mac: Option<MacAddr>) {
        if self.registrations.contains(&eid) {
            self.start(eid, mac, true);
        }
    }

    fn start(&mut self, eid: Eid, mac: Option<MacAddr>, withdrawing: bool) {
        let fresh = Registration {
            mac,
            withdrawing,
            tries: 0,
            trying_since: self.started,
            confirmed: false,
            rejection: None,
            first_nonce: self.next_nonce,
        };
        self.registrations.insert(eid, self.started, fresh);
    }

    /// Stops registering without telling the server.
    pub fn forget(&mut self, eid: Eid) {
        self.registrations.remove(&eid);
    }

    /// Sends some registrations again at once. They stay confirmed meanwhile.
    pub fn repeat(&mut self, is_wanted: impl Fn(Eid, &Registration) -> bool) {
        let wanted = self.registrations.iter().filter(|&(eid, it)| is_wanted(eid, it));
        let mut eids: Vec<_> = wanted.map(|(eid, _)| eid).collect();
        eids.sort_unstable();
        for eid in eids {
            if let Some(registration) = self.registrations.get_mut(&eid) {
                registration.tries = 0;
            }
            self.registrations.reschedule(&eid, self.started);
        }
    }

    pub fn is_confirmed(&self, eid: Eid) -> bool {
        self.registrations.get(&eid).is_some_and(|registration| registration.confirmed)
    }

    pub fn take_nonce(&mut self, now: Instant) -> u64 {
        self.last_sent = now;
        self.next_nonce += 1;
        self.next_nonce - 1
    }

    pub fn has_sent(&self, nonce: u64) -> bool {
        (self.first_nonce..self.next_nonce).contains(&nonce)
    }

    /// Whether `nonce` was sent in the latest round of tries for `eid`.
    pub fn is_current(&self, eid: Eid, nonce: u64) -> bool {
        self.registrations.get(&eid).is_some_and(|registration| nonce >= registration.first_nonce)
    }

    /// The server has answered, over UDP to the message with `nonce`.
    pub fn note_answer(&mut self, now: Instant, nonce: Option<u64>) {
        let is_latest = nonce == Some(self.next_nonce.wrapping_sub(1));
        self.health.answered(now, is_latest.then_some(self.last_sent));
        self.signs_with_other_key = false;
        // It is back, and what has backed off need not wait for its turn.
        if std::mem::take(&mut self.is_silent) {
            let waiting = self.registrations.iter().filter(|(_, it)| it.tries > 0);
            for eid in waiting.map(|(eid, _)| eid).collect::<Vec<_>>() {
                self.registrations.reschedule(&eid, now);
            }
        }
    }

    pub fn note_other_key(&mut self) {
        self.signs_with_other_key = true;
    }

    /// The server has what we last told it about `eid`.
    pub fn confirm(&mut self, now: Instant, eid: Eid, interval: Duration) {
        let refresh = self.next_refresh(now, interval);
        let Some(registration) = self.registrations.get_mut(&eid) else { return };
        if registration.withdrawing {
            return self.forget(eid);
        }
        (registration.confirmed, registration.rejection) = (true, None);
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

    /// It is tried again after `interval`, in case the server's file has been put right.
    pub fn reject(&mut self, now: Instant, eid: Eid, reason: Reason, interval: Duration) {
        let Some(registration) = self.registrations.get_mut(&eid) else { return };
        if registration.withdrawing {
            return self.forget(eid);
        }
        (registration.confirmed, registration.rejection) = (false, Some(reason));
        registration.tries = 0;
        self.registrations.reschedule(&eid, now + interval);
        self.warn_of(now, eid);
    }

    pub fn authentication(&self) -> Authentication {
        let algorithm = match self.server.auth {
            AuthAlgorithm::HmacSha256 => Authentication::HMAC_SHA_256,
            AuthAlgorithm::HmacSha1 => Authentication::HMAC_SHA_1,
            AuthAlgorithm::HmacSha256Truncated => Authentication::HMAC_SHA_256_128,
            AuthAlgorithm::HmacSha1Truncated => Authentication::HMAC_SHA_1_96,
            AuthAlgorithm::HmacSha256Hkdf => Authentication::HMAC_SHA_256_HKDF,
        };
        Authentication { key_id: self.server.key_id, ..algorithm }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let message = self.registrations.next_deadline().map(|due| self.pace.ready_at(due));
        message.into_iter().chain(self.session.deadline()).min()
    }

    /// All refreshes fall on the same ticks, so that they share messages. Over TCP there are none.
    fn next_refresh(&self, now: Instant, interval: Duration) -> Instant {
        if self.session.is_reliable() {
            return now + NEVER;
        }
        let into_interval = (now - self.started).as_nanos() % interval.as_nanos().max(1);
        now + interval - Duration::from_nanos_u128(into_interval)
    }

    /// Notes that `eid` is being sent, and sets the time for the next try.
    pub fn mark_sent(&mut self, now: Instant, eid: Eid, interval: Duration) {
        let refresh = self.next_refresh(now, interval);
        let Some(registration) = self.registrations.get_mut(&eid) else { return };
        // A flood list asks for no Map-Notify; the list itself shows whether we are still on it.
        let is_flood_list = eid.is_flood_list();
        if is_flood_list && registration.confirmed {
            return self.registrations.reschedule(&eid, refresh);
        }
        let unanswered = registration.tries;
        if unanswered == 0 {
            (registration.trying_since, registration.first_nonce) = (now, self.next_nonce);
        }
        registration.tries = unanswered.saturating_add(1);
        if registration.withdrawing && registration.tries == PATIENT_TRIES {
            return self.forget(eid);
        }
        if unanswered >= PATIENT_TRIES {
            registration.confirmed = false;
            let since = registration.trying_since;
            if !is_flood_list {
                self.is_silent |= self.health.last_answer.is_none_or(|answered| answered < since);
                self.warn_of(now, eid);
            }
        }
        let back_off = FIRST_RETRY.saturating_mul(2u32.saturating_pow(unanswered));
        let wait = match self.session.is_reliable() {
            true => STREAM_RETRY,
            false => back_off.min(LONGEST_RETRY).min(interval),
        };
        self.registrations.reschedule(&eid, now + wait);
    }

    fn warn_of(&mut self, now: Instant, eid: Eid) {
        if self.warnings.take(now)
            && let Some(trouble) = self.trouble_with(eid)
        {
            self.has_confirmed &= !self.is_silent;
            warn!("Map-Server {}: {}", self.server.address, trouble.advice());
        }
    }

    /// What to check, if the server does not take some EID.
    pub fn trouble(&self) -> Option<Trouble> {
        let is_refused = |(eid, it): &(Eid, &Registration)| {
            let overdue = it.tries >= PATIENT_TRIES && !eid.is_flood_list();
            overdue || it.rejection.is_some() || self.signs_with_other_key && !it.confirmed
        };
        self.trouble_with(self.registrations.iter().filter(is_refused).map(|(eid, _)| eid).min()?)
    }

    fn trouble_with(&self, eid: Eid) -> Option<Trouble> {
        let registration = self.registrations.get(&eid)?;
        let older = match self.server.auth {
            AuthAlgorithm::HmacSha1 => "",
            _ => "; an older server needs auth = \"hmac-sha-1\"",
        };
        let site = "check that its site holds this prefix and instance, with this key";
        let answers_others = self.health.last_answer >= Some(registration.trying_since);
        Some(Trouble::Rejecting(match registration.rejection {
            _ if self.signs_with_other_key => "it signs with another key; check `key`".to_owned(),
            Some(Reason::AUTHENTICATION) => {
                format!("it refuses our key for {eid}; check `key`{older}")
            }
            Some(Reason::LOCATORS) => format!("it does not allow our locators for {eid}"),
            Some(_) => format!("it refuses {eid}; {site}"),
            None if answers_others => format!("it confirms other EIDs but not {eid}; {site}"),
            None => {
                return Some(Trouble::Silent(format!(
                    "it has not confirmed {eid}; check that it is reachable on UDP port {PORT}, \
                     that the key is the same on both, and that its site holds this prefix and \
                     instance{older}"
                )));
            }
        }))
    }
}
