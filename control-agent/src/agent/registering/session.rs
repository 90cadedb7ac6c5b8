//! Registration over TCP (draft-kouvelas-lisp-map-server-reliable-transport).
//!
//! We connect once the server has confirmed something over UDP. Its first Refresh shows that it
//! speaks this transport, and only that ends the periodic Map-Registers.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::{debug, info};
use xtr_lisp::{decode_eid, source_for};
use xtr_model::config::Transport;
use xtr_model::{Eid, Iid};
use xtr_wire::control::reliable::{
    Body, Deframer, EVERYTHING, Frame, INSIDE_PREFIX, ONE_FAMILY, ONE_INSTANCE, ONE_PREFIX,
};
use xtr_wire::control::{Address, Prefix};

use crate::agent::Agent;
use crate::agent::counters::Counter;
use crate::agent::outbox::StreamOrder;

/// For the first Refresh, and for any sign of life after a registration.
const PATIENCE: Duration = Duration::from_secs(20);
/// The wait before connecting again doubles from the first to the second.
const RECONNECT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_mins(1));
const LONGEST_KEEPALIVE: Duration = Duration::from_secs(15);
/// A Refresh of everything is obeyed once in this time; one that comes sooner waits.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

pub struct Session {
    connection: Option<Connection>,
    /// The next connection needs a Map-Notify that came at or after this.
    closed: Instant,
    back_off: Duration,
    /// When to connect, once there has been such a Map-Notify.
    connect_at: Option<Instant>,
}

struct Connection {
    local: IpAddr,
    opened: Instant,
    input: Deframer,
    next_id: u32,
    is_reliable: bool,
    /// It is given up if the server sends nothing until then.
    expects_by: Option<Instant>,
    refreshed: Option<Instant>,
    /// When to register everything again.
    refresh_at: Option<Instant>,
}

impl Session {
    pub fn new(now: Instant) -> Self {
        Self { connection: None, closed: now, back_off: Duration::ZERO, connect_at: None }
    }

    pub fn is_reliable(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.is_reliable)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.connection {
            Some(connection) => {
                connection.expects_by.into_iter().chain(connection.refresh_at).min()
            }
            None => self.connect_at,
        }
    }
}

impl Agent {
    pub(crate) fn tend_sessions(&mut self, now: Instant) {
        for index in 0..self.registrars.len() {
            let registrar = &mut self.registrars[index];
            let is_wanted = registrar.server.transport == Transport::Tcp;
            let Some(connection) = &mut registrar.session.connection else {
                self.connect_when_due(now, index, is_wanted);
                continue;
            };
            if !is_wanted || !self.rlocs.contains(&connection.local) {
                self.close_session(now, index, "the configuration has changed");
            } else if connection.expects_by.is_some_and(|limit| limit <= now) {
                self.close_session(now, index, "it does not answer");
            } else if connection.refresh_at.take_if(|due| *due <= now).is_some() {
                connection.refreshed = Some(now);
                registrar.repeat(|_, _| true);
            }
        }
    }

    fn connect_when_due(&mut self, now: Instant, index: usize, is_wanted: bool) {
        let registrar = &mut self.registrars[index];
        let (server, session) = (registrar.server.address, &mut registrar.session);
        let is_known = registrar.health.last_answer >= Some(session.closed);
        let local = source_for(&self.rlocs, server).filter(|_| is_wanted && is_known);
        session.connect_at = local.map(|_| session.closed + session.back_off);
        let Some(local) = local.filter(|_| session.connect_at <= Some(now)) else { return };
        session.connection = Some(Connection {
            local,
            opened: now,
            input: Deframer::default(),
            next_id: 0,
            is_reliable: false,
            expects_by: Some(now + PATIENCE),
            refreshed: None,
            refresh_at: None,
        });
        let keepalive = self.settings.register_interval.min(LONGEST_KEEPALIVE);
        self.out.stream_orders.push_back((server, StreamOrder::Connect { local, keepalive }));
    }

    /// The connection to `server` has failed or ended.
    pub fn handle_stream_end(&mut self, now: Instant, server: IpAddr, cause: impl Display) {
        if let Some(index) = self.registrar_at(server) {
            self.close_session(now, index, cause);
        }
    }

    pub(crate) fn close_session(&mut self, now: Instant, index: usize, cause: impl Display) {
        let registrar = &mut self.registrars[index];
        let (server, session) = (registrar.server.address, &mut registrar.session);
        let Some(connection) = session.connection.take() else { return };
        self.out.stream_orders.push_back((server, StreamOrder::Close));
        let (shortest, longest) = RECONNECT;
        let has_lasted = connection.is_reliable && now >= connection.opened + longest;
        let back_off = if has_lasted { shortest } else { 2 * session.back_off };
        *session = Session { back_off: back_off.clamp(shortest, longest), ..Session::new(now) };
        if connection.is_reliable {
            let message = format_args!("TCP to Map-Server {server} has ended ({cause}); using UDP");
            self.out.complain(now, Counter::SessionsLost, message);
            registrar.repeat(|_, _| true);
        } else {
            debug!("no TCP to Map-Server {server} ({cause}); staying on UDP");
        }
    }

    pub(super) fn send_on_stream(&mut self, now: Instant, index: usize, register: Vec<u8>) {
        let registrar = &mut self.registrars[index];
        let Some(connection) = &mut registrar.session.connection else { return };
        let frame = Frame { id: connection.next_id, body: Body::Registration(register) };
        connection.next_id = connection.next_id.wrapping_add(1);
        connection.expects_by.get_or_insert(now + PATIENCE);
        self.out.count(Counter::StreamRegistrationsSent);
        let order = StreamOrder::Send(frame.to_bytes());
        self.out.stream_orders.push_back((registrar.server.address, order));
    }

    pub fn handle_stream(&mut self, now: Instant, server: IpAddr, bytes: &[u8]) {
        let Some(index) = self.registrar_at(server) else { return };
        let mut bytes = Some(bytes);
        while let Some(connection) = &mut self.registrars[index].session.connection {
            bytes.take().into_iter().for_each(|bytes| connection.input.push(bytes));
            match connection.input.next_frame() {
                Ok(Some(frame)) => self.handle_frame(now, index, frame.body),
                Ok(None) => break,
                Err(error) => {
                    self.out.count(Counter::IgnoredMalformed);
                    self.close_session(now, index, error);
                }
            }
        }
    }

    fn handle_frame(&mut self, now: Instant, index: usize, body: Body) {
        self.out.count(Counter::StreamMessagesReceived);
        let (registrar, interval) = (&mut self.registrars[index], self.settings.register_interval);
        let server = registrar.server.address;
        let Some(connection) = &mut registrar.session.connection else { return };
        let refreshes_all =
            matches!(body, Body::Refresh { scope: EVERYTHING, rejected_only: false, .. });
        if refreshes_all {
            let earliest = connection.refreshed.map_or(now, |last| last + REFRESH_INTERVAL);
            connection.refresh_at = Some(earliest.max(now));
            if !std::mem::replace(&mut connection.is_reliable, true) {
                info!("registering with Map-Server {server} over TCP");
                self.out.count(Counter::SessionsOpened);
            }
        }
        if !connection.is_reliable {
            return self.out.count(Counter::IgnoredUnexpected);
        }
        connection.expects_by = None;
        registrar.note_answer(now, None);
        // Answers name no message, so one that crosses a newer registration must not count for it.
        let sent = |prefix: &Prefix| {
            let eid = decode_eid(prefix)?;
            Some((eid, registrar.registrations.get(&eid)?.tries > 0))
        };
        match body {
            Body::Refresh { .. } if refreshes_all => {}
            Body::Refresh { scope, rejected_only, prefix } => registrar.repeat(|eid, it| {
                (!rejected_only || it.rejection.is_some())
                    && is_refreshed(scope, prefix.as_ref(), eid)
            }),
            Body::Ack(prefix) => {
                if let Some((eid, true)) = sent(&prefix) {
                    self.confirm(now, index, eid);
                }
            }
            Body::Rejection { reason, prefix } => {
                if let Some((eid, _)) = sent(&prefix) {
                    registrar.reject(now, eid, reason, interval);
                }
            }
            Body::Mapping { record, .. } => match sent(&record.eid) {
                Some((eid, true)) if !eid.is_flood_list() => {}
                _ => self.handle_change(now, Some(index), &record, None),
            },
            Body::Error { code, kind, .. } => {
                let message = format_args!(
                    "Map-Server {server} reports error {code} for message type {kind}"
                );
                self.out.complain(now, Counter::IgnoredUnexpected, message);
            }
            Body::Registration(_) | Body::Other { .. } => {
                self.out.count(Counter::IgnoredUnexpected)
            }
        }
    }
}

/// Whether a Refresh of this scope is for `eid`. Where it cannot be told, it is.
fn is_refreshed(scope: u8, prefix: Option<&Prefix>, eid: Eid) -> bool {
    let Some(prefix) = prefix else { return true };
    let is_ipv4 = |eid: Eid| eid.ip_prefix().map(|prefix| prefix.addr().is_ipv4());
    match (scope, decode_eid(prefix), &prefix.address) {
        (ONE_FAMILY, Some(named), _) => named.iid == eid.iid && is_ipv4(named) == is_ipv4(eid),
        (INSIDE_PREFIX, Some(named), _) => named.covers(&eid),
        (ONE_PREFIX, Some(named), _) => named == eid,
        (ONE_INSTANCE.., _, Address::Instance { iid, .. }) => Iid(*iid) == eid.iid,
        _ => true,
    }
}
