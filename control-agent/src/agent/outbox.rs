//! What the state machines have to say, until the shell collects it.

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::warn;
use xtr_lisp::{Route, TokenBucket, source_for};
use xtr_model::Rloc;
use xtr_model::channel::Command;

use super::counters::{Counter, NAMES};

const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
const COMPLAINT_BURST: u32 = 3;

pub struct Transmit {
    pub route: Route,
    pub bytes: Vec<u8>,
    /// Counted only once the datagram has really left.
    pub(super) counter: Counter,
}

/// What to do with the TCP connection to a Map-Server.
#[derive(Debug, PartialEq, Eq)]
pub enum StreamOrder {
    /// The connection is to fail after about twice `keepalive` without a sign of life.
    Connect {
        local: IpAddr,
        keepalive: Duration,
    },
    Send(Vec<u8>),
    Close,
}

pub struct Outbox {
    pub stream_orders: VecDeque<(IpAddr, StreamOrder)>,
    pub transmits: VecDeque<Transmit>,
    pub commands: VecDeque<Command>,
    pub counts: [u64; NAMES.len()],
    complaints: [TokenBucket; NAMES.len()],
}

impl Outbox {
    pub fn new(now: Instant) -> Self {
        Self {
            stream_orders: VecDeque::new(),
            transmits: VecDeque::new(),
            commands: VecDeque::new(),
            counts: [0; _],
            complaints: [TokenBucket::new(now, COMPLAINT_INTERVAL, COMPLAINT_BURST); _],
        }
    }

    pub fn count(&mut self, counter: Counter) {
        self.counts[counter as usize] += 1;
    }

    /// Counts a fault, and logs it unless its kind was logged often of late.
    pub fn complain(&mut self, now: Instant, counter: Counter, message: fmt::Arguments) {
        self.count(counter);
        if self.complaints[counter as usize].take(now) {
            warn!("{message}");
        }
    }

    pub fn send(&mut self, counter: Counter, route: Route, bytes: Vec<u8>) {
        self.transmits.push_back(Transmit { route, bytes, counter });
    }

    pub fn command(&mut self, command: Command) {
        self.commands.push_back(command);
    }

    /// The way to `peer`'s control port. Having none is a send error.
    pub fn route(&mut self, now: Instant, rlocs: &[Rloc], peer: IpAddr) -> Option<Route> {
        let local = source_for(rlocs, peer);
        if local.is_none() {
            let message = format_args!("cannot send to {peer}: no RLOC here is of its family");
            self.complain(now, Counter::SendErrors, message);
        }
        Some(Route::between(local?, peer))
    }
}
