//! The server's state, and how input reaches it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};
use std::{fmt, io};

use tracing::warn;
use xtr_lisp::{Route, Timed, TokenBucket, source_for};
use xtr_model::Eid;
use xtr_model::config::MapServerConfig;
use xtr_wire::control::{MapNotify, Message, Record, verify};

use crate::limiter::Limiter;
use crate::mapping_changes::notifications::{MAX_NOTIFICATIONS, Notification};
use crate::mapping_changes::watchers::Watchers;
use crate::mappings::contact::Contact;
use crate::mappings::registry::Registry;
use crate::mappings::sites::Sites;
use crate::registering::replay::Replays;
use crate::registering::sessions::Sessions;
use crate::silent_hosts::SilentHosts;

const MAX_LAST_OWNERS: usize = 65_536;
const MAX_NODES: usize = 65_536;
/// Timers served in one call, so that a mass expiry does not hold up requests.
pub(crate) const TIMER_BATCH: usize = 1024;
/// How long a notification waits when its receiver's rate is used up.
pub(crate) const RATE_PAUSE: Duration = Duration::from_millis(250);

pub struct Server {
    pub(crate) listen: Vec<IpAddr>,
    pub(crate) registration_timeout: Duration,
    pub(crate) reliable_transport: bool,
    pub(crate) sites: Sites,
    pub(crate) registry: Registry,
    /// The addresses that have registered over UDP lately.
    pub(crate) nodes: Timed<IpAddr, Contact>,
    pub(crate) sessions: Sessions,
    pub(crate) replays: Replays,
    /// Who withdrew a host. ITRs still send there, so it is told when the host turns up.
    pub(crate) last_owners: Timed<Eid, Contact>,
    pub(crate) notifications: Timed<(Eid, IpAddr), Notification>,
    pub(crate) watchers: Watchers,
    pub(crate) silent: SilentHosts,
    pub(crate) limiter: Limiter,
    /// The time of the last input.
    now: Instant,
    transmits: VecDeque<(Route, Vec<u8>)>,
    counters: BTreeMap<&'static str, u64>,
    warnings: TokenBucket,
}

impl Server {
    pub fn new(config: MapServerConfig, now: Instant) -> Self {
        Self {
            listen: config.listen,
            registration_timeout: config.registration_timeout,
            reliable_transport: config.reliable_transport,
            sites: Sites::default().succeeded_by(config.sites, config.resolver),
            registry: Registry::new(),
            nodes: Timed::with_limit(MAX_NODES),
            sessions: Sessions::default(),
            replays: Replays::new(),
            last_owners: Timed::with_limit(MAX_LAST_OWNERS),
            notifications: Timed::with_limit(MAX_NOTIFICATIONS),
            watchers: Watchers::new(),
            silent: SilentHosts::new(now),
            limiter: Limiter::new(now, config.reply_rate),
            now,
            transmits: VecDeque::new(),
            counters: BTreeMap::new(),
            warnings: TokenBucket::per_second(now, 1, 10),
        }
    }

    pub fn handle_datagram(&mut self, now: Instant, route: Route, bytes: &[u8]) {
        self.advance(now);
        match Message::parse(bytes) {
            Ok(Message::Encapsulated(ecm)) => self.handle_request(now, route, (&ecm, bytes), false),
            Ok(Message::Register(register)) => self.handle_register(now, route, register, bytes),
            Ok(Message::NotifyAck(ack)) => self.handle_ack(now, route, &ack, bytes),
            Ok(_) => self.count("ignored-unexpected"),
            Err(error) => {
                self.count("ignored-malformed");
                self.warn(now, format_args!("ignored a message from {}: {error}", route.peer.ip()));
            }
        }
    }

    /// Does what is due. Call it after each batch of input too.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.advance(now);
        self.expire_registrations(now);
        self.end_searches(now);
        self.send_notifications(now);
        self.serve_watchers(now);
    }

    pub fn handle_send_error(&mut self, now: Instant, route: Route, error: &io::Error) {
        self.count("send-errors");
        self.warn(now, format_args!("cannot send to {}: {error}", route.peer.ip()));
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, Vec<u8>)> {
        self.transmits.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = [
            self.registry.next_expiry(),
            self.silent.next_deadline(),
            self.notifications.next_deadline(),
            self.watchers.next_transmission(),
            self.watchers.has_reviews().then_some(self.now),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Messages and records, by what became of them.
    pub fn counters(&self) -> &BTreeMap<&'static str, u64> {
        &self.counters
    }

    /// Forgets what has run out, which needs no timer of its own.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = now;
        self.nodes.expire(now);
        self.replays.expire(now);
        self.last_owners.expire(now);
        self.watchers.expire(now);
    }

    /// The node at `address`, if it is registering with a key that we still have.
    pub(crate) fn node(&self, address: IpAddr) -> Option<Contact> {
        let contact = self.sessions.contact(address).or_else(|| self.nodes.get(&address).copied());
        contact.filter(|&contact| self.key_of(contact).is_some())
    }

    /// Which of our addresses can write to `peer`. None can write to one of our own.
    pub(crate) fn address_toward(&self, peer: IpAddr, preferred: IpAddr) -> Option<IpAddr> {
        let local = source_for(&[preferred], peer).or_else(|| source_for(&self.listen, peer));
        local.filter(|_| !self.listen.contains(&peer))
    }

    fn key_of(&self, contact: Contact) -> Option<&[u8]> {
        self.sites.key(contact.keys, contact.authentication.key_id)
    }

    pub(crate) fn is_signed_by(&self, contact: Contact, bytes: &[u8]) -> bool {
        self.key_of(contact).is_some_and(|key| verify(bytes, key))
    }

    pub(crate) fn count(&mut self, name: &'static str) {
        *self.counters.entry(name).or_default() += 1;
    }

    pub(crate) fn send(&mut self, counter: &'static str, route: Route, bytes: Vec<u8>) {
        self.count(counter);
        self.transmits.push_back((route, bytes));
    }

    pub(crate) fn send_signed(&mut self, counter: &'static str, to: Contact, message: &Message) {
        match self.key_of(to).map(|key| message.to_signed_bytes(key)) {
            Some(bytes) => self.send(counter, to.route, bytes),
            None => self.count("dropped-no-key"),
        }
    }

    pub(crate) fn send_notify(
        &mut self,
        counter: &'static str,
        to: Contact,
        nonce: u64,
        records: Vec<Record>,
    ) {
        let notify =
            MapNotify { nonce, authentication: to.authentication, records, identity: None };
        self.send_signed(counter, to, &Message::Notify(notify));
    }

    /// Anyone can cause these lines, so they are rate-limited.
    pub(crate) fn warn(&mut self, now: Instant, message: fmt::Arguments) {
        if self.warnings.take(now) {
            warn!("{message}");
        }
    }
}
