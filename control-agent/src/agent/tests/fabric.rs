//! Nodes and servers on one network, and what tests do with them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;
use xtr_map_server::Server;
use xtr_model::channel::Filter;
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::views::{LocatorRow, ServerRow};

use super::*;
use crate::query::Query;

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;
pub const D: usize = 3;
pub const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 100));
pub const SECOND_SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 101));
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

pub const SERVER_FILE: &str = r#"
    listen = ["198.18.0.100", "2001:db8:ff::100"]
    resolver.key = "resolver-key"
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

/// The nodes' file, with each setting added after the first line that is its anchor.
pub fn file_with(settings: &[(&str, &str)]) -> String {
    settings.iter().fold(NODE_FILE.to_owned(), |file, (anchor, setting)| match *anchor {
        "" => format!("{file}\n{setting}"),
        _ => file.replacen(anchor, &format!("{anchor}\n{setting}"), 1),
    })
}

pub const IN_MAPPING: &str = "[mapping]";
pub const IN_SERVER: &str = r#"key = "lab-key""#;
pub const IN_VRF: &str = r#"name = "red""#;
pub const AT_END: &str = "";

pub struct Fabric {
    pub start: Instant,
    pub now: Instant,
    pub nodes: Vec<Node>,
    pub server: Server,
    pub second_server: Server,
    /// All that was sent, lost or not, but for probes and their replies.
    pub wire: Vec<Packet>,
    pub probes: Vec<Packet>,
    pub loses: fn(&Packet) -> bool,
    /// Otherwise the server is as any other, and hears nothing of subnets.
    pub seeks_silent_hosts: bool,
    pub network: Network,
}

impl Fabric {
    pub fn new() -> Self {
        Self::with_file(NODE_FILE)
    }

    pub fn with(anchor: &str, setting: &str) -> Self {
        Self::with_file(&file_with(&[(anchor, setting)]))
    }

    pub fn with_file(file: &str) -> Self {
        let (now, config) = (Instant::now(), Config::parse(file).unwrap());
        let mut fabric = Self {
            start: now,
            now,
            nodes: [A, B, C, D].map(|index| Node::new(index, &config, now)).into(),
            server: new_server(SERVER_FILE, now),
            second_server: new_server(&SERVER_FILE.replace("0.100", "0.101"), now),
            wire: Vec::new(),
            seeks_silent_hosts: false,
            probes: Vec::new(),
            loses: |_| false,
            network: Network::new(),
        };
        [A, B, C, D].into_iter().for_each(|node| fabric.connect(node));
        fabric
    }

    /// The test plays the server.
    pub fn without_server(mut self) -> Self {
        self.loses = |packet| packet.to.ip() == SERVER;
        self
    }

    pub fn connect(&mut self, node: usize) {
        self.nodes[node].replay(self.now);
        self.event(node, Event::Synced);
    }

    pub fn reload(&mut self, node: usize, settings: &[(&str, &str)]) {
        self.reload_file(node, &file_with(settings));
    }

    pub fn reload_file(&mut self, node: usize, file: &str) {
        let Node { agent, config, .. } = &mut self.nodes[node];
        *config = Config::parse(file).unwrap();
        agent.reload(self.now, config);
        self.settle();
    }

    pub fn restart_agent(&mut self, node: usize) {
        let first_nonce = 1_000_000 + (self.now - self.start).as_nanos() as u64;
        let restarted = &mut self.nodes[node];
        restarted.agent = new_agent(node, &restarted.config, self.now, first_nonce);
        restarted.agent.random = StdRng::seed_from_u64(first_nonce);
        self.connect(node);
    }

    pub fn restart_server(&mut self) {
        self.server = new_server(SERVER_FILE, self.now);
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

    /// Answers the last Map-Request on the wire.
    pub fn answer(&mut self, records: Vec<Record>) {
        let (packet, request) = self.requests().pop().unwrap();
        let reply = MapReply { nonce: request.nonce, records, ..MapReply::default() };
        self.inject(SERVER, packet.from, &Message::Reply(reply).to_bytes());
    }

    /// The lookups and SMRs that nodes sent.
    pub fn requests(&self) -> Vec<(&Packet, &MapRequest)> {
        let from_nodes =
            self.wire.iter().filter(|packet| ![SERVER, SECOND_SERVER].contains(&packet.from));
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
        let query = Query::new(eid, 7);
        let stranger = SocketAddr::new(ip("198.18.0.77"), 50_000);
        self.inject(stranger.ip(), SERVER, &query.encapsulate(stranger, None, SERVER));
        let Packet { to, message: Message::Reply(reply), .. } = self.wire.pop().unwrap() else {
            panic!("no reply");
        };
        assert_eq!((to, reply.nonce, reply.records.len()), (stranger, 7, 1));
        (xtr_lisp::decode_mapping(&reply.records[0]).unwrap(), reply.records[0].ttl_minutes)
    }

    pub fn registered_at(&mut self, eid: Eid) -> Vec<IpAddr> {
        self.server_says(eid).0.locators.iter().map(|locator| locator.address).collect()
    }

    pub fn cached(&self, node: usize) -> Vec<Eid> {
        let mut eids = self.nodes[node].agent.cached_eids(Filter::default());
        eids.sort_unstable();
        eids
    }

    /// Where the forwarder would send: the first usable hop of each best locator.
    pub fn in_use(&self, node: usize, eid: Eid) -> Vec<IpAddr> {
        let Node { rlocs, avoided, .. } = &self.nodes[node];
        let usable = |locator: &Locator| {
            let hop =
                locator.hops_after(rlocs).into_iter().find(|it| !avoided.contains(&it.address));
            Some((locator.priority, hop?.address)).filter(|_| locator.priority != Locator::UNUSABLE)
        };
        let ways: Vec<_> =
            self.lookup(node, eid).unwrap().locators.iter().filter_map(usable).collect();
        let best = ways.iter().map(|(priority, _)| *priority).min();
        ways.iter().filter(|(priority, _)| Some(*priority) == best).map(|(_, hop)| *hop).collect()
    }

    pub fn locator(&self, node: usize, peer: IpAddr) -> LocatorRow {
        self.nodes[node].agent.locator_row(self.now, peer).unwrap()
    }

    pub fn server_row(&self, node: usize, role: &str, address: IpAddr) -> ServerRow {
        let rows = self.nodes[node].agent.server_rows(self.now);
        rows.into_iter().find(|row| row.role == role && row.address == address).unwrap()
    }
}

pub fn new_server(file: &str, now: Instant) -> Server {
    Server::new(MapServerConfig::parse(file).unwrap(), now)
}
