//! The agent's state machines. Input and the time go in by `handle_*`; datagrams, commands for
//! the forwarder and the next deadline come out by `poll_*`.

mod answers;
mod cache;
mod counters;
mod database;
mod etr;
mod mobility;
mod notify;
mod outbox;
mod registration;
mod replication;
mod requests;
mod settings;
mod sync;
#[cfg(test)]
mod tests;
mod views;

use std::net::IpAddr;
use std::time::Instant;

use xtr_model::channel::{Command, Event};
use xtr_model::config::Config;
use xtr_model::lisp::{Route, Timed, TokenBucket};
use xtr_model::{Eid, Rloc};
use xtr_wire::control::Message;

use cache::Cache;
use counters::Counter;
use database::Database;
use mobility::Mobility;
use outbox::Outbox;
pub use outbox::Transmit;
use registration::Registrar;
use replication::Followed;
use requests::Requests;
use settings::Settings;
use sync::Link;

/// Timers of one kind served in one call, so that a mass expiry does not hold up messages.
const TIMER_BATCH: usize = 1024;

pub struct Agent {
    settings: Settings,
    started: Instant,
    link: Link,
    rlocs: Vec<Rloc>,
    cache: Cache,
    requests: Requests,
    database: Database,
    /// One for each Map-Server.
    registrars: Vec<Registrar>,
    /// The replication lists that we follow, each due when it is next asked for.
    lists: Timed<Eid, Followed>,
    mobility: Mobility,
    reply_rate: TokenBucket,
    out: Outbox,
}

impl Agent {
    /// Map-Register nonces rise from `first_nonce`, which must be above those of earlier runs.
    pub fn new(config: &Config, now: Instant, first_nonce: u64) -> Self {
        let settings = Settings::new(config);
        let servers = config.mapping.iter().flat_map(|mapping| &mapping.servers);
        let reply_rate = settings.request_rate.max(etr::LEAST_REPLY_RATE);
        Self {
            started: now,
            link: Link::Down,
            rlocs: Vec::new(),
            cache: Cache::new(),
            requests: Requests::new(now, settings.request_rate),
            database: Database::default(),
            registrars: servers.map(|server| Registrar::new(server, now, first_nonce)).collect(),
            lists: Timed::with_limit(Config::MAX_INSTANCES),
            mobility: Mobility::new(now),
            reply_rate: TokenBucket::per_second(now, reply_rate, reply_rate),
            out: Outbox::new(now),
            settings,
        }
    }

    pub fn handle_event(&mut self, now: Instant, event: Event) {
        match event {
            Event::Hello { .. } => self.begin_replay(),
            Event::Synced => self.end_replay(),
            Event::Rlocs { rlocs } => self.set_rlocs(rlocs),
            Event::Cached(mapping) => self.handle_cached(now, mapping),
            Event::EidUp { eid, mac } => self.handle_eid_up(now, eid, mac),
            Event::EidDown(eid) => self.handle_eid_down(eid),
            Event::Miss { eid, source } => self.handle_miss(now, eid, source),
            Event::Used(eid) => self.handle_used(now, eid),
            Event::AwayHit { eid, from } => self.handle_away_hit(now, eid, from),
            Event::Error { message } => {
                let counter = Counter::ForwarderErrors;
                self.out.complain(now, counter, format_args!("the forwarder says: {message}"));
            }
            _ => self.out.count(Counter::IgnoredEvent),
        }
    }

    /// A line from the forwarder that is no event.
    pub fn handle_unreadable(&mut self, now: Instant, error: &serde_json::Error) {
        let message = format_args!("skipped a line from the forwarder: {error}");
        self.out.complain(now, Counter::IgnoredEvent, message);
    }

    pub fn handle_datagram(&mut self, now: Instant, route: Route, bytes: &[u8]) {
        let (message, reply_port) = match Message::parse(bytes) {
            Ok(Message::Encapsulated(ecm)) => {
                (Message::parse(&ecm.payload), Some(ecm.source.port()))
            }
            other => (other, None),
        };
        match (message, reply_port) {
            (Ok(Message::Request(request)), port) => {
                self.handle_request(now, route, &request, port.unwrap_or(route.peer.port()));
            }
            (Ok(Message::Reply(reply)), None) => self.handle_reply(now, route.peer.ip(), &reply),
            (Ok(Message::Notify(notify)), None) => self.handle_notify(now, route, notify, bytes),
            (Ok(_), _) => self.out.count(Counter::IgnoredUnexpected),
            (Err(error), _) => {
                let message = format_args!("ignored a message from {}: {error}", route.peer.ip());
                self.out.complain(now, Counter::IgnoredMalformed, message);
            }
        }
    }

    /// Does what is due. Call it after each batch of input too: that is when requests and
    /// registrations leave, so that those of one batch share messages.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.age_cache(now);
        self.age_mobility(now);
        self.send_registrations(now);
        self.poll_lists(now);
        self.send_requests(now);
    }

    /// Says what became of a datagram from [`Self::poll_transmit`].
    pub fn handle_sent(&mut self, now: Instant, transmit: &Transmit, result: std::io::Result<()>) {
        match result {
            Ok(()) => self.out.count(transmit.counter),
            Err(error) => {
                let Route { local, peer } = transmit.route;
                let message = format_args!("cannot send from {local} to {}: {error}", peer.ip());
                self.out.complain(now, Counter::SendErrors, message);
            }
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.out.transmits.pop_front()
    }

    pub fn poll_command(&mut self) -> Option<Command> {
        self.out.commands.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let tables = [
            self.cache.next_deadline(),
            self.requests.next_deadline(self.started),
            self.lists.next_deadline(),
            self.mobility.next_deadline(),
        ];
        tables
            .into_iter()
            .chain(self.registrars.iter().map(Registrar::next_deadline))
            .flatten()
            .min()
    }

    /// The addresses on which the control port should be open.
    pub fn listen_addresses(&self) -> &[IpAddr] {
        if self.settings.has_mapping_system { &self.rlocs } else { &[] }
    }
}
