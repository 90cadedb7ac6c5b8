//! Three nodes and a server on a network without delay.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use xtr_map_server::Server;
use xtr_model::channel::Command;
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::lisp::Route;

use super::*;
use crate::agent::Agent;

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;
pub const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 100));
pub const KEY: &[u8] = b"lab-key";

pub const NODE_FILE: &str = r#"
    [underlay]
    interfaces = ["eth0"]
    [mapping]
    resolvers = ["198.18.0.100"]
    [[mapping.server]]
    address = "198.18.0.100"
    key = "lab-key"
    [[vrf]]
    name = "red"
    iid = 100
    [[segment]]
    name = "office"
    vrf = "red"
    gateways = ["10.1.0.1/24"]
    iid = 8010
    [[port]]
    interface = "eth1"
    segment = "office"
"#;

const SERVER_FILE: &str = r#"
    listen = ["198.18.0.100", "2001:db8:ff::100"]
    [[site]]
    name = "campus"
    key = "lab-key"
    eids = [
        { iid = 100, prefix = "10.1.0.0/16" },
        { iid = 100, prefix = "2001:db8:1::/48" },
        { iid = 0, prefix = "10.1.0.0/16" },
        { iid = 8010, prefix = "any-mac" },
    ]
    [[site]]
    name = "border"
    key = "border-key"
    eids = [{ iid = 100, prefix = "10.0.0.0/8" }]
"#;

pub fn rloc(node: usize) -> IpAddr {
    IpAddr::from([198, 18, 0, 1 + node as u8])
}

/// An agent, and as much of a forwarder as the channel shows.
pub struct Node {
    pub agent: Agent,
    config: Config,
    pub rlocs: Vec<IpAddr>,
    pub local: BTreeMap<Eid, Option<MacAddr>>,
    pub installed: BTreeMap<Eid, Mapping>,
    pub watched: BTreeSet<Eid>,
    pub away: BTreeSet<Eid>,
    pub commands: Vec<Command>,
    pub has_route: bool,
}

pub struct Packet {
    pub at: Duration,
    pub from: IpAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
    /// With any ECM taken off.
    pub message: Message,
}

pub struct Fabric {
    start: Instant,
    pub now: Instant,
    pub nodes: Vec<Node>,
    pub server: Server,
    /// All that was sent, lost or not.
    pub wire: Vec<Packet>,
    pub loses: fn(&Packet) -> bool,
}

impl Fabric {
    pub fn new() -> Self {
        Self::with_file(NODE_FILE)
    }

    /// With a setting added to the nodes' file after the line `anchor`.
    pub fn with(anchor: &str, setting: &str) -> Self {
        Self::with_file(&NODE_FILE.replacen(anchor, &format!("{anchor}\n{setting}"), 1))
    }

    pub fn with_file(file: &str) -> Self {
        let (now, config) = (Instant::now(), Config::parse(file).unwrap());
        let node = |index| Node {
            agent: Agent::new(&config, now, 1),
            config: config.clone(),
            rlocs: vec![rloc(index)],
            local: BTreeMap::new(),
            installed: BTreeMap::new(),
            watched: BTreeSet::new(),
            away: BTreeSet::new(),
            commands: Vec::new(),
            has_route: true,
        };
        let (nodes, server) = ([A, B, C].map(node).into(), new_server(now));
        let mut fabric =
            Self { start: now, now, nodes, server, wire: Vec::new(), loses: |_| false };
        [A, B, C].into_iter().for_each(|node| fabric.connect(node));
        fabric
    }

    /// The test plays the server.
    pub fn without_server(mut self) -> Self {
        self.loses = |packet| packet.to.ip() == SERVER;
        self
    }

    pub fn connect(&mut self, node: usize) {
        let Node { agent, rlocs, local, installed, .. } = &mut self.nodes[node];
        agent.handle_disconnect();
        let events = [Event::Hello { version: 1 }, Event::Rlocs { rlocs: rlocs.clone() }]
            .into_iter()
            .chain(local.iter().map(|(&eid, &mac)| Event::EidUp { eid, mac }))
            .chain(installed.values().cloned().map(Event::Cached));
        events.for_each(|event| agent.handle_event(self.now, event));
        self.event(node, Event::Synced);
    }

    pub fn restart_agent(&mut self, node: usize) {
        let first_nonce = 1_000_000 + (self.now - self.start).as_nanos() as u64;
        self.nodes[node].agent = Agent::new(&self.nodes[node].config, self.now, first_nonce);
        self.connect(node);
    }

    pub fn restart_server(&mut self) {
        self.server = new_server(self.now);
    }

    pub fn event(&mut self, node: usize, event: Event) {
        self.nodes[node].agent.handle_event(self.now, event);
        self.settle();
    }

    pub fn up(&mut self, node: usize, eid: Eid) {
        self.bind(node, eid, None);
    }

    pub fn bind(&mut self, node: usize, eid: Eid, mac: Option<MacAddr>) {
        self.nodes[node].local.insert(eid, mac);
        self.event(node, Event::EidUp { eid, mac });
    }

    pub fn down(&mut self, node: usize, eid: Eid) {
        self.nodes[node].local.remove(&eid);
        self.event(node, Event::EidDown(eid));
    }

    pub fn miss(&mut self, node: usize, eid: Eid) {
        self.event(node, Event::Miss { eid, source: None });
    }

    /// Misses as a forwarder repeats them, four a second.
    pub fn keep_missing(&mut self, node: usize, eid: Eid, seconds: u32) {
        for _ in 0..4 * seconds {
            self.miss(node, eid);
            self.run(Duration::from_millis(250));
        }
    }

    /// A packet uses each watched mapping, once a second.
    pub fn keep_using(&mut self, node: usize, duration: u64) {
        for _ in 0..duration {
            for eid in std::mem::take(&mut self.nodes[node].watched) {
                self.event(node, Event::Used(eid));
            }
            self.run(seconds(1));
        }
    }

    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            let agents = self.nodes.iter().map(|node| node.agent.poll_timeout());
            let next = agents.chain([self.server.poll_timeout()]).flatten().min();
            assert!(next.is_none_or(|next| next > self.now), "a timer would spin");
            self.now = next.unwrap_or(end).min(end);
            self.settle();
        }
    }

    /// Delivers a datagram from outside.
    pub fn inject(&mut self, from: IpAddr, to: IpAddr, bytes: &[u8]) {
        self.deliver(from, SocketAddr::new(to, PORT), bytes);
        self.settle();
    }

    /// Answers the last Map-Request on the wire.
    pub fn answer(&mut self, records: Vec<Record>) {
        let (packet, request) = self.requests().pop().unwrap();
        let reply = MapReply { nonce: request.nonce, records, ..MapReply::default() };
        self.inject(SERVER, packet.from, &Message::Reply(reply).to_bytes());
    }

    /// The lookups and SMRs that nodes sent.
    pub fn requests(&self) -> Vec<(&Packet, &MapRequest)> {
        let from_nodes = self.wire.iter().filter(|packet| packet.from != SERVER);
        from_nodes
            .filter_map(|packet| match &packet.message {
                Message::Request(request) => Some((packet, request)),
                _ => None,
            })
            .collect()
    }

    pub fn request_seconds(&self) -> Vec<u64> {
        self.requests().iter().map(|(packet, _)| packet.at.as_secs()).collect()
    }

    pub fn registers(&self) -> Vec<(&Packet, &MapRegister)> {
        (self.wire.iter())
            .filter_map(|packet| match &packet.message {
                Message::Register(register) => Some((packet, register)),
                _ => None,
            })
            .collect()
    }

    /// The mapping that the forwarder would use.
    pub fn lookup(&self, node: usize, eid: Eid) -> Option<&Mapping> {
        self.nodes[node].installed.values().rfind(|mapping| mapping.eid.covers(&eid))
    }

    pub fn next_hops(&self, node: usize, eid: Eid) -> Vec<IpAddr> {
        let locators = self.lookup(node, eid).into_iter().flat_map(|mapping| &mapping.locators);
        locators.map(|locator| locator.address).collect()
    }

    pub fn state(&self, node: usize, eid: Eid) -> Option<RegistrationState> {
        self.nodes[node].agent.database_row(self.now, eid).map(|row| row.state)
    }

    pub fn counter(&self, node: usize, name: &str) -> u64 {
        self.nodes[node].agent.counters()[name]
    }

    /// What the server tells a stranger.
    pub fn server_says(&mut self, eid: Eid) -> (Mapping, u32) {
        let mac_afi = MacAfi::Ieee802;
        let query = crate::query::Query { eid, source: None, nonce: 7, solicited: false, mac_afi };
        let stranger = SocketAddr::new(ip("198.18.0.77"), 50_000);
        self.inject(stranger.ip(), SERVER, &query.encapsulate(stranger, None, SERVER));
        let Packet { to, message: Message::Reply(reply), .. } = self.wire.pop().unwrap() else {
            panic!("no reply");
        };
        assert_eq!((to, reply.nonce, reply.records.len()), (stranger, 7, 1));
        (xtr_model::lisp::decode_mapping(&reply.records[0]).unwrap(), reply.records[0].ttl_minutes)
    }

    pub fn registered_at(&mut self, eid: Eid) -> Vec<IpAddr> {
        self.server_says(eid).0.locators.iter().map(|locator| locator.address).collect()
    }

    /// Runs all that is due, until nothing more is sent.
    pub fn settle(&mut self) {
        for _ in 0..1000 {
            let mut sent = Vec::new();
            let mut busy = false;
            for node in &mut self.nodes {
                node.agent.handle_timeout(self.now);
                node.obey(self.now);
                while let Some(transmit) = node.agent.poll_transmit() {
                    let no_route = Err(ErrorKind::NetworkUnreachable.into());
                    let result = if node.has_route { Ok(()) } else { no_route };
                    node.agent.handle_sent(self.now, &transmit, result);
                    sent.extend(node.has_route.then_some((transmit.route, transmit.bytes)));
                }
                busy |= node.agent.poll_timeout().is_some_and(|next| next <= self.now);
            }
            self.server.handle_timeout(self.now);
            sent.extend(std::iter::from_fn(|| self.server.poll_transmit()));
            busy |= self.server.poll_timeout().is_some_and(|next| next <= self.now);
            if sent.is_empty() && !busy {
                return;
            }
            sent.into_iter().for_each(|(route, bytes)| self.carry(route, bytes));
        }
        panic!("the fabric does not come to rest");
    }

    fn carry(&mut self, Route { local: from, peer: to }: Route, bytes: Vec<u8>) {
        let message = match Message::parse(&bytes).unwrap() {
            Message::Encapsulated(ecm) => Message::parse(&ecm.payload).unwrap(),
            bare => bare,
        };
        let packet = Packet { at: self.now - self.start, from, to, bytes, message };
        if !(self.loses)(&packet) {
            self.deliver(from, to, &packet.bytes);
        }
        self.wire.push(packet);
    }

    fn deliver(&mut self, from: IpAddr, to: SocketAddr, bytes: &[u8]) {
        let route = Route { local: to.ip(), peer: SocketAddr::new(from, PORT) };
        if to.ip() == SERVER || to.ip() == ip("2001:db8:ff::100") {
            self.server.handle_datagram(self.now, route, bytes);
        } else if let Some(node) = self.nodes.iter_mut().find(|node| node.rlocs.contains(&to.ip()))
        {
            node.agent.handle_datagram(self.now, route, bytes);
        }
    }
}

impl Node {
    fn obey(&mut self, now: Instant) {
        while let Some(command) = self.agent.poll_command() {
            match command.clone() {
                Command::Install(mapping) => drop(self.installed.insert(mapping.eid, mapping)),
                Command::Remove(eid) => drop(self.installed.remove(&eid)),
                Command::Watch(eid) => drop(self.watched.insert(eid)),
                Command::ClearAway(eid) => drop(self.away.remove(&eid)),
                Command::Away(gone) => {
                    self.away.insert(gone);
                    self.local.remove(&gone);
                    let bound = |eid: &Eid, mac: &mut Option<MacAddr>| {
                        mac.is_some_and(|mac| Eid::mac(eid.iid, mac) == gone)
                    };
                    for (binding, _) in self.local.extract_if(.., bound) {
                        self.agent.handle_event(now, Event::EidDown(binding));
                    }
                }
                _ => panic!("the agent sent no command"),
            }
            self.commands.push(command);
        }
    }
}

fn new_server(now: Instant) -> Server {
    Server::new(MapServerConfig::parse(SERVER_FILE).unwrap(), now)
}
