//! The control port on each RLOC.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::task::Context;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::net::UdpSocket;
use tracing::{error, info};
use xtr_lisp::{MAX_DATAGRAM, Route, bind_control_port};
use xtr_wire::control::PORT;

use crate::agent::{Agent, Transmit};

/// More than one read from the forwarder can cause, so that answers never pile up behind misses.
const BATCH: usize = 2048;
const REBIND: Duration = Duration::from_secs(1);

pub struct Sockets {
    bound: Vec<(IpAddr, UdpSocket)>,
    /// Addresses that could not be bound, and when each is tried again.
    failed: Vec<(IpAddr, Instant)>,
    buffer: Vec<u8>,
}

impl Sockets {
    pub fn new() -> Self {
        Self { bound: Vec::new(), failed: Vec::new(), buffer: vec![0; MAX_DATAGRAM] }
    }

    /// Opens and closes sockets until there is one on each of `wanted`.
    pub fn follow(&mut self, now: Instant, wanted: &[IpAddr]) {
        self.bound.retain(|(address, _)| wanted.contains(address));
        self.failed.retain(|(address, _)| wanted.contains(address));
        for &address in wanted {
            let failed = self.failed.iter().position(|&(failed, _)| failed == address);
            if self.socket(address).is_some() || failed.is_some_and(|at| now < self.failed[at].1) {
                continue;
            }
            let retried = failed.map(|at| self.failed.swap_remove(at)).is_some();
            match bind_control_port(address, true).and_then(UdpSocket::from_std) {
                Ok(socket) => {
                    info!("control messages use UDP port {PORT} on {address}");
                    self.bound.push((address, socket));
                }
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
        self.failed.iter().map(|&(_, retry)| retry).min()
    }

    pub fn is_ready(&self, context: &mut Context) -> bool {
        self.bound.iter().any(|(_, socket)| socket.poll_recv_ready(context).is_ready())
    }

    pub fn receive(&mut self, now: Instant, agent: &mut Agent) {
        for &(local, ref socket) in &self.bound {
            for _ in 0..BATCH {
                let Ok((length, peer)) = socket.try_recv_from(&mut self.buffer) else { break };
                agent.handle_datagram(now, Route { local, peer }, &self.buffer[..length]);
            }
        }
    }

    pub fn send(&self, now: Instant, agent: &mut Agent) {
        while let Some(transmit) = agent.poll_transmit() {
            agent.handle_sent(now, &transmit, self.send_one(&transmit));
        }
    }

    fn send_one(&self, Transmit { route, bytes, .. }: &Transmit) -> io::Result<()> {
        let socket = self.socket(route.local).ok_or(ErrorKind::AddrNotAvailable)?;
        // Past tokio, which would refuse until it has polled a new socket once.
        SockRef::from(socket).send_to(bytes, &route.peer.into()).map(drop)
    }

    fn socket(&self, address: IpAddr) -> Option<&UdpSocket> {
        self.bound.iter().find(|(bound, _)| *bound == address).map(|(_, socket)| socket)
    }
}
