//! The control port on each RLOC.

use std::net::IpAddr;
use std::task::Context;
use std::time::{Duration, Instant};

use tracing::{error, info};
use xtr_lisp::ControlPorts;
use xtr_wire::control::PORT;

use crate::agent::Agent;

/// More than one read from the forwarder can cause, so that answers never pile up behind misses.
const BATCHES_PER_TURN: usize = 128 / ControlPorts::BATCH;
const REBIND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Sockets {
    ports: ControlPorts,
    /// Addresses that could not be bound, and when each is tried again.
    failed: Vec<(IpAddr, Instant)>,
    /// When to see whether an address has moved to another VRF, since sending has failed.
    doubted: Option<Instant>,
}

impl Sockets {
    /// Opens and closes sockets until there is one on each of `wanted`.
    pub fn follow(&mut self, now: Instant, wanted: &[IpAddr]) {
        self.ports.close_all_but(wanted);
        if self.doubted.take_if(|at| *at <= now).is_some() {
            self.ports.close_misplaced();
        }
        self.failed.retain(|(address, _)| wanted.contains(address));
        for &address in wanted {
            let failed = self.failed.iter().position(|&(failed, _)| failed == address);
            if self.ports.is_open(address) || failed.is_some_and(|at| now < self.failed[at].1) {
                continue;
            }
            let retried = failed.map(|at| self.failed.swap_remove(at)).is_some();
            match self.ports.open(address, true) {
                Ok(()) => info!("control messages use UDP port {PORT} on {address}"),
                Err(cause) => {
                    if !retried {
                        error!(
                            "cannot bind UDP port {PORT} on {address}, and will keep trying: \
                             {cause}; a Map-Server on this machine needs an address of its own"
                        );
                    }
                    self.failed.push((address, now + REBIND));
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.failed.iter().map(|&(_, retry)| retry).chain(self.doubted).min()
    }

    pub fn is_ready(&self, context: &mut Context) -> bool {
        self.ports.is_ready(context)
    }

    pub fn receive(&mut self, now: Instant, agent: &mut Agent) {
        for _ in 0..BATCHES_PER_TURN {
            if !self.ports.receive(|route, bytes| agent.handle_datagram(now, route, bytes)) {
                break;
            }
        }
    }

    pub fn send(&mut self, now: Instant, agent: &mut Agent) {
        while let Some(transmit) = agent.poll_transmit() {
            let sent = self.ports.send(transmit.route, &transmit.bytes);
            if sent.is_err() {
                self.doubted.get_or_insert(now + REBIND);
            }
            agent.handle_sent(now, &transmit, sent);
        }
    }
}
