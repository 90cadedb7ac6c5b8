//! The server's state, and how input reaches it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};
use std::{fmt, io};

use tracing::warn;
use xtr_model::Eid;
use xtr_model::config::MapServerConfig;
use xtr_model::lisp::{Route, Timed, TokenBucket};
use xtr_wire::control::Message;

use crate::notices::{Contact, MAX_NOTICES, Notice};
use crate::registry::Registry;
use crate::sites::Sites;
use crate::waiters::Waiters;

const MAX_LAST_OWNERS: usize = 65_536;
/// Timers served in one call, so that a mass expiry does not hold up requests.
pub(crate) const TIMER_BATCH: usize = 1024;

pub struct Server {
    pub(crate) listen: Vec<IpAddr>,
    pub(crate) registration_timeout: Duration,
    pub(crate) sites: Sites,
    pub(crate) registry: Registry,
    /// Who withdrew a host. ITRs still send there, so it is told when the host turns up.
    pub(crate) last_owners: Timed<Eid, Contact>,
    pub(crate) notices: Timed<(Eid, IpAddr), Notice>,
    pub(crate) waiters: Waiters,
    transmits: VecDeque<(Route, Vec<u8>)>,
    counters: BTreeMap<&'static str, u64>,
    warnings: TokenBucket,
}

impl Server {
    pub fn new(config: MapServerConfig, now: Instant) -> Self {
        Self {
            listen: config.listen,
            registration_timeout: config.registration_timeout,
            sites: Sites::new(config.sites),
            registry: Registry::new(),
            last_owners: Timed::with_limit(MAX_LAST_OWNERS),
            notices: Timed::with_limit(MAX_NOTICES),
            waiters: Waiters::new(),
            transmits: VecDeque::new(),
            counters: BTreeMap::new(),
            warnings: TokenBucket::per_second(now, 1, 10),
        }
    }

    pub fn handle_datagram(&mut self, now: Instant, route: Route, bytes: &[u8]) {
        match Message::parse(bytes) {
            Ok(Message::Encapsulated(ecm)) => self.handle_request(now, route, &ecm, bytes),
            Ok(Message::Register(register)) => self.handle_register(now, route, register, bytes),
            Ok(Message::NotifyAck(ack)) => self.handle_ack(route, &ack, bytes),
            Ok(_) => self.count("ignored-unexpected"),
            Err(error) => {
                self.count("ignored-malformed");
                self.warn(now, format_args!("ignored a message from {}: {error}", route.peer.ip()));
            }
        }
    }

    /// Does what is due. Call it after each batch of datagrams too.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.last_owners.expire(now);
        self.waiters.expire(now);
        self.expire_registrations(now);
        self.send_notices(now);
    }

    pub fn handle_send_error(&mut self, now: Instant, route: Route, error: &io::Error) {
        self.count("send-errors");
        self.warn(now, format_args!("cannot send to {}: {error}", route.peer.ip()));
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, Vec<u8>)> {
        self.transmits.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.registry.next_expiry().into_iter().chain(self.notices.next_deadline()).min()
    }

    /// Messages and records, by what became of them.
    pub fn counters(&self) -> &BTreeMap<&'static str, u64> {
        &self.counters
    }

    pub(crate) fn count(&mut self, name: &'static str) {
        *self.counters.entry(name).or_default() += 1;
    }

    pub(crate) fn send(&mut self, counter: &'static str, route: Route, bytes: Vec<u8>) {
        self.count(counter);
        self.transmits.push_back((route, bytes));
    }

    /// Anyone can cause these lines, so they are rate-limited.
    pub(crate) fn warn(&mut self, now: Instant, message: fmt::Arguments) {
        if self.warnings.take(now) {
            warn!("{message}");
        }
    }
}
