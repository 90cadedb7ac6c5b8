//! The agent's state machines. Input and the time go in by `handle_*`; datagrams, commands for
//! the forwarder and the next deadline come out by `poll_*`.
//!
//! | folder | job |
//! |---|---|
//! | `resolving` | turns misses into mappings, and keeps them fresh |
//! | `registering` | tells servers and other nodes what is here |
//! | `reachability` | finds out which locators work |
//! | `mapping_changes` | moves and other changes, heard and told |
//! | `servers` | what the first two both keep about a server |
//!
//! A file there has one table or task, and the methods of [`Agent`] that work on it. Only the `pub`
//! ones are for the shell.

mod counters;
mod mapping_changes;
mod outbox;
mod reachability;
mod registering;
mod reload;
mod resolving;
mod servers;
mod settings;
mod sync;
#[cfg(test)]
mod tests;
mod views;

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;
use xtr_lisp::{Route, Timed};
use xtr_model::channel::{Command, Event};
use xtr_model::config::Config;
use xtr_model::{Eid, Iid, Rloc};
use xtr_wire::control::Message;

use counters::Counter;
use mapping_changes::changes::Changes;
use mapping_changes::mobility::Mobility;
use mapping_changes::solicitation::Solicitations;
use outbox::Outbox;
pub use outbox::{StreamOrder, Transmit};
use reachability::hints::Hinting;
use reachability::peers::Peers;
use registering::database::Database;
use registering::etr::ReplyRates;
use registering::registrar::Registrar;
use resolving::cache::Cache;
use resolving::flood_lists::Followed;
use resolving::paths::Paths;
use resolving::requests::Requests;
use resolving::resolvers::Resolvers;
use resolving::subnets::Subnets;
use resolving::subscriptions::Subscriptions;
use settings::Settings;

/// Timers of one kind served in one call, so that a mass expiry does not hold up messages.
const TIMER_BATCH: usize = 1024;
/// The wait of an entry that has no timer.
const NEVER: Duration = Duration::from_hours(10 * 365 * 24);

/// What ties this run of the agent to earlier ones.
#[derive(Clone, Copy)]
pub struct Continuity {
    /// Map-Register nonces rise from this, which must be above those of earlier runs.
    pub first_nonce: u64,
    /// Used unless the file names one.
    pub xtr_id: u128,
}

/// The state of the channel to the forwarder.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    Down,
    /// The forwarder is telling us what it has.
    Replaying,
    Synced,
}

impl Link {
    fn is_up(self) -> bool {
        self != Self::Down
    }
}

pub struct Agent {
    settings: Settings,
    continuity: Continuity,
    started: Instant,
    random: StdRng,
    link: Link,
    rlocs: Vec<Rloc>,
    cache: Cache,
    paths: Paths,
    peers: Peers,
    requests: Requests,
    resolvers: Resolvers,
    subscriptions: Subscriptions,
    database: Database,
    /// One for each Map-Server.
    registrars: Vec<Registrar>,
    changes: Changes,
    /// The flood lists that we follow, each due when it is next asked for.
    lists: Timed<Eid, Followed>,
    subnets: Subnets,
    mobility: Mobility,
    solicitations: Solicitations,
    hinting: Hinting,
    reply_rates: ReplyRates,
    out: Outbox,
}

impl Agent {
    pub fn new(config: &Config, now: Instant, continuity: Continuity) -> Self {
        let settings = Settings::new(config, continuity.xtr_id);
        let mut agent = Self {
            continuity,
            started: now,
            random: StdRng::from_rng(&mut rand::rng()),
            link: Link::Down,
            rlocs: Vec::new(),
            cache: Cache::new(),
            paths: Paths::new(),
            peers: Peers::new(now),
            requests: Requests::new(now, settings.request_rate),
            resolvers: Resolvers::default(),
            subscriptions: Subscriptions::new(),
            database: Database::new(),
            registrars: Vec::new(),
            changes: Changes::new(),
            lists: Timed::with_limit(Config::MAX_INSTANCES),
            subnets: Subnets::new(),
            mobility: Mobility::new(),
            solicitations: Solicitations::new(now),
            hinting: Hinting::new(now),
            reply_rates: ReplyRates::new(now, settings.request_rate),
            out: Outbox::new(now),
            settings,
        };
        agent.set_servers(now, config);
        agent
    }

    pub fn handle_event(&mut self, now: Instant, event: Event) {
        match event {
            Event::Hello { .. } => self.begin_replay(),
            Event::Synced => self.end_replay(now),
            Event::Rlocs { rlocs } => self.set_rlocs(now, rlocs),
            Event::Cached(mapping) => self.handle_cached(now, mapping),
            Event::EidUp { eid, mac } => self.handle_eid_up(now, eid, mac),
            Event::HostAt(place) => self.database.set_place(place),
            Event::EidDown(eid) => self.handle_eid_down(now, eid),
            Event::Router { eid, router } => self.handle_router(eid, router),
            Event::Defended(eid) => self.handle_defence(eid),
            Event::Duplicate(eid) => self.handle_duplicate(eid),
            Event::DuplicateGone(eid) => _ = self.mobility.duplicates.remove(&eid),
            Event::Miss { eid, source } => self.handle_miss(now, eid, source),
            Event::Used(eid) => self.handle_used(now, eid),
            Event::AwayHit { eid, from } => self.handle_away_hit(now, eid, from),
            Event::RouteDown { rloc } => self.handle_route(now, rloc, false),
            Event::RouteUp { rloc } => self.handle_route(now, rloc, true),
            Event::LocatorDown { rloc } => self.peers.note_avoided(rloc),
            Event::Hint(hint) => self.handle_hint(now, hint),
            Event::Error { message } => {
                let counter = Counter::ForwarderErrors;
                self.out.complain(now, counter, format_args!("the forwarder says: {message}"));
            }
            Event::Ack | Event::Unknown => self.out.count(Counter::IgnoredEvent),
        }
    }

    /// A line from the forwarder that is no event.
    pub fn handle_unreadable(&mut self, now: Instant, error: &serde_json::Error) {
        let message = format_args!("skipped a line from the forwarder: {error}");
        self.out.complain(now, Counter::IgnoredEvent, message);
    }

    pub fn handle_datagram(&mut self, now: Instant, route: Route, bytes: &[u8]) {
        let (message, ecm) = match Message::parse(bytes) {
            Ok(Message::Encapsulated(ecm)) => (Message::parse(&ecm.payload), Some(ecm)),
            other => (other, None),
        };
        let from = route.peer.ip();
        match (message, ecm) {
            (Ok(Message::Request(request)), None)
                if request.dont_reply
                    && !request.solicit
                    && !request.probe
                    && self.resolvers.get(from).is_some() =>
            {
                self.handle_search(&request);
            }
            (Ok(Message::Request(request)), ecm) => {
                self.handle_request(now, route, &request, ecm.as_ref());
            }
            (Ok(Message::Reply(reply)), None) if reply.probe => {
                self.handle_probe_reply(now, &reply);
            }
            (Ok(Message::Reply(reply)), None) if self.handle_subnet_reply(from, &reply) => {}
            (Ok(Message::Reply(reply)), None) => self.handle_reply(now, from, reply, bytes),
            (Ok(Message::Notify(notify)), None) => self.handle_notify(now, route, notify, bytes),
            (Ok(_), _) => self.out.count(Counter::IgnoredUnexpected),
            (Err(error), _) => {
                let message = format_args!("ignored a message from {from}: {error}");
                self.out.complain(now, Counter::IgnoredMalformed, message);
            }
        }
    }

    /// Does what is due. Call it after each batch of input too: that is when requests and
    /// registrations leave, so that those of one batch share messages.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.age_cache(now);
        self.age_mobility(now);
        self.give_up_awaited(now);
        self.tend_paths(now);
        self.send_probes(now);
        self.tend_hints(now);
        self.tend_sessions(now);
        self.send_registrations(now);
        self.announce_changes(now);
        self.poll_lists(now);
        self.send_requests(now);
        self.poll_subnets(now);
        self.end_subscriptions(now);
    }

    /// Says what became of a datagram from [`Self::poll_transmit`].
    pub fn handle_sent(&mut self, now: Instant, transmit: &Transmit, result: io::Result<()>) {
        let Route { local, peer } = transmit.route;
        let peer = peer.ip();
        let health = match transmit.counter {
            Counter::RegistersSent => {
                self.registrar_at(peer).map(|at| &mut self.registrars[at].health)
            }
            Counter::RequestsSent => self.resolvers.health_of(peer),
            _ => None,
        };
        if let Some(health) = health {
            health.send_error = result.as_ref().err().map(io::Error::kind);
        }
        match result {
            Ok(()) => self.out.count(transmit.counter),
            Err(_) if transmit.counter == Counter::SubnetQueriesSent => {}
            // The locator's going down says it better.
            Err(_) if transmit.counter == Counter::ProbesSent => {
                self.out.count(Counter::SendErrors);
            }
            Err(error) => {
                let message = format_args!("cannot send from {local} to {peer}: {error}");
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

    /// The Map-Server's address, and what to do with its connection.
    pub fn poll_stream(&mut self) -> Option<(IpAddr, StreamOrder)> {
        self.out.stream_orders.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let tables = [
            self.cache.entries.next_deadline(),
            self.requests.next_deadline(self.started),
            self.lists.next_deadline(),
            self.subnets.next_deadline(),
            self.mobility.next_deadline(),
            self.database.awaited.next_deadline().filter(|_| self.link == Link::Synced),
            self.paths.next_deadline(self.started),
            self.peers.next_deadline(),
            self.hinting.next_deadline(),
            self.changes.next_deadline(&self.solicitations.rate),
            self.subscriptions.next_deadline(&self.requests.rate),
        ];
        tables
            .into_iter()
            .chain(self.registrars.iter().map(Registrar::next_deadline))
            .flatten()
            .min()
    }

    /// The instances whose events we want, unless we want all.
    pub fn wanted_instances(&self) -> Option<&BTreeSet<Iid>> {
        self.settings.wanted.as_ref()
    }

    /// The addresses on which the control port should be open.
    pub fn listen_addresses(&self) -> &[IpAddr] {
        let speaks = self.settings.has_mapping_system || self.settings.probing.interval.is_some();
        if speaks { &self.rlocs } else { &[] }
    }

    fn registrar_at(&self, address: IpAddr) -> Option<usize> {
        self.registrars.iter().position(|registrar| registrar.server.address == address)
    }
}
