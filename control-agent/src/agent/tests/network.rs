//! What carries the messages, and the clock. It has no delay and no faults unless a test adds them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use xtr_lisp::Route;
use xtr_map_server::StreamOutput;

use super::*;
use crate::agent::StreamOrder;

pub struct Packet {
    pub at: Duration,
    pub from: IpAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
    /// With any ECM taken off.
    pub message: Message,
}

pub struct Network {
    pub delay: Duration,
    /// The chance for each datagram to be lost, and as much to be doubled and to be late.
    pub fault_rate: f64,
    pub random: StdRng,
    /// By their arrival, and then in the order sent.
    in_flight: BTreeMap<(Instant, usize), (IpAddr, SocketAddr, Vec<u8>)>,
    /// The nodes that have a TCP connection to the first server.
    pub connected: BTreeSet<usize>,
    pub connection_attempts: Vec<Duration>,
    /// Each write of a node to its connection.
    pub segments: Vec<Vec<u8>>,
    /// The test plays the server's end of each connection.
    pub mutes_streams: bool,
}

impl Network {
    pub fn new() -> Self {
        Self {
            delay: Duration::ZERO,
            fault_rate: 0.0,
            random: StdRng::seed_from_u64(0),
            in_flight: BTreeMap::new(),
            connected: BTreeSet::new(),
            connection_attempts: Vec::new(),
            segments: Vec::new(),
            mutes_streams: false,
        }
    }

    /// The delay of each copy that arrives.
    fn fate(&mut self) -> Vec<Duration> {
        let mut strikes = || self.random.random_bool(self.fault_rate);
        let copies = if strikes() { 0 } else { 1 + usize::from(strikes()) };
        let mut delay = || match self.random.random_bool(self.fault_rate) {
            true => self.delay + milliseconds(self.random.random_range(1..2500)),
            false => self.delay,
        };
        (0..copies).map(|_| delay()).collect()
    }
}

fn stream_route(node: usize) -> Route {
    Route { local: SERVER, peer: SocketAddr::new(rloc(node), 50_000) }
}

impl Fabric {
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        self.settle();
        while self.now < end {
            let next = self.next_deadline();
            assert!(next.is_none_or(|next| next > self.now), "a timer would spin");
            self.now = next.unwrap_or(end).min(end);
            self.settle();
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        let agents = self.nodes.iter().map(|node| node.agent.poll_timeout());
        let arrival = self.network.in_flight.keys().next().map(|(arrival, _)| *arrival);
        let servers = [self.server.poll_timeout(), self.second_server.poll_timeout()];
        agents.chain(servers).chain([arrival]).flatten().min()
    }

    /// Delivers a datagram from outside.
    pub fn inject(&mut self, from: IpAddr, to: IpAddr, bytes: &[u8]) {
        self.deliver(from, SocketAddr::new(to, PORT), bytes);
        self.settle();
    }

    /// Runs all that is due, until nothing more is sent.
    pub fn settle(&mut self) {
        for _ in 0..1000 {
            let mut sent = Vec::new();
            for node in &mut self.nodes {
                node.agent.handle_timeout(self.now);
                node.obey(self.now);
                while let Some(transmit) = node.agent.poll_transmit() {
                    let no_route = Err(ErrorKind::NetworkUnreachable.into());
                    let result = if node.has_route { Ok(()) } else { no_route };
                    node.agent.handle_sent(self.now, &transmit, result);
                    sent.extend(node.has_route.then_some((transmit.route, transmit.bytes)));
                }
            }
            for server in [&mut self.server, &mut self.second_server] {
                server.handle_timeout(self.now);
                sent.extend(std::iter::from_fn(|| server.poll_transmit()));
            }
            let streamed = self.carry_streams();
            let is_due = self.next_deadline().is_some_and(|next| next <= self.now);
            if sent.is_empty() && !streamed && !is_due {
                return;
            }
            sent.into_iter().for_each(|(route, bytes)| self.carry(route, bytes));
            while let Some(first) = self.network.in_flight.first_entry()
                && first.key().0 <= self.now
            {
                let (from, to, bytes) = first.remove();
                self.deliver(from, to, &bytes);
            }
        }
        panic!("the fabric does not come to rest");
    }

    fn carry(&mut self, Route { local: from, peer: to }: Route, bytes: Vec<u8>) {
        if to.port() == xtr_lisp::SUBNET_PORT {
            let route = Route { local: to.ip(), peer: SocketAddr::new(from, PORT) };
            let is_heard = self.seeks_silent_hosts && to.ip() == SERVER;
            return if is_heard {
                self.server.handle_subnet_query(self.now, route, &bytes)
            };
        }
        let message = match Message::parse(&bytes).unwrap() {
            Message::Encapsulated(ecm) => Message::parse(&ecm.payload).unwrap(),
            bare => bare,
        };
        let packet = Packet { at: self.now - self.start, from, to, bytes, message };
        if !(self.loses)(&packet) {
            for delay in self.network.fate() {
                let turn = (self.now + delay, self.wire.len() + self.probes.len());
                self.network.in_flight.insert(turn, (from, to, packet.bytes.clone()));
            }
        }
        match packet.message {
            Message::Request(MapRequest { probe: true, .. })
            | Message::Reply(MapReply { probe: true, .. }) => self.probes.push(packet),
            _ => self.wire.push(packet),
        }
    }

    fn deliver(&mut self, from: IpAddr, to: SocketAddr, bytes: &[u8]) {
        let (local, peer) = (to.ip(), SocketAddr::new(from, PORT));
        if local == SERVER || local == ip("2001:db8:ff::100") {
            self.server.handle_datagram(self.now, Route { local, peer }, bytes);
        } else if local == SECOND_SERVER {
            self.second_server.handle_datagram(self.now, Route { local, peer }, bytes);
        } else if let Some(node) = self.nodes.iter_mut().find(|node| node.rlocs.contains(&local)) {
            node.agent.handle_datagram(self.now, Route { local, peer }, bytes);
        }
    }

    /// Returns whether anything happened.
    fn carry_streams(&mut self) -> bool {
        let mut happened = false;
        for node in 0..self.nodes.len() {
            while let Some((_, order)) = self.nodes[node].agent.poll_stream() {
                happened = true;
                self.obey_stream_order(node, order);
            }
        }
        while let Some((route, output)) = self.server.poll_stream() {
            happened = true;
            let node = self.network.connected.iter().find(|&&node| stream_route(node) == route);
            match (node.copied(), output) {
                (Some(node), StreamOutput::Data(bytes)) => self.stream_to(node, &bytes),
                (Some(node), StreamOutput::Close) => self.reset_stream(node),
                (None, _) => {}
            }
        }
        happened
    }

    fn obey_stream_order(&mut self, node: usize, order: StreamOrder) {
        let (route, is_real) = (stream_route(node), !self.network.mutes_streams);
        match order {
            StreamOrder::Connect { .. } => {
                self.network.connection_attempts.push(self.now - self.start);
                self.network.connected.insert(node);
                if is_real && !self.server.handle_connect(self.now, route) {
                    self.reset_stream(node);
                }
            }
            StreamOrder::Send(bytes) => {
                if is_real && self.network.connected.contains(&node) {
                    self.server.handle_stream(self.now, route, &bytes);
                }
                self.network.segments.push(bytes);
            }
            StreamOrder::Close => {
                self.network.connected.remove(&node);
                self.server.handle_disconnect(self.now, route);
            }
        }
    }

    /// In small pieces, as TCP may deliver it.
    pub fn stream_to(&mut self, node: usize, bytes: &[u8]) {
        for piece in bytes.chunks(37) {
            self.nodes[node].agent.handle_stream(self.now, SERVER, piece);
        }
    }

    pub fn reset_stream(&mut self, node: usize) {
        self.network.connected.remove(&node);
        self.nodes[node].agent.handle_stream_end(self.now, SERVER, "reset");
    }
}
