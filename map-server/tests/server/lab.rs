//! A server, a clock, and messages to and from nodes, which are numbered.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

pub use xtr_lisp::*;
use xtr_map_server::Server;
use xtr_model::config::MapServerConfig;
pub use xtr_model::{Eid, Hop, Iid, Locator};
pub use xtr_wire::control::*;

pub const KEY: &[u8] = b"lab-key";
pub const SITE: &str = "[[site]]\nname = 'campus'\nkey = 'lab-key'
    eids = [{ iid = 100, prefix = '10.0.0.0/8' }, { iid = 100, prefix = '172.16.0.0/12' }]\n";

pub fn rloc(node: u8) -> IpAddr {
    IpAddr::from([198, 18, 0, node])
}

pub fn route(node: u8) -> Route {
    Route { local: rloc(100), peer: SocketAddr::new(rloc(node), PORT) }
}

pub fn eid(text: &str) -> Eid {
    Eid { iid: Iid(100), address: text.parse().unwrap() }
}

pub fn at(node: u8) -> Locator {
    Locator::new(rloc(node))
}

pub fn via(nodes: &[u8]) -> Locator {
    Locator::via(nodes.iter().map(|&node| Hop::new(rloc(node))).collect()).unwrap()
}

pub fn config(rest: &str) -> MapServerConfig {
    MapServerConfig::parse(&format!("listen = ['{}']\n{rest}", rloc(100))).unwrap()
}

/// A registration with nonce 0, which is never taken for a replay. No locators withdraws.
pub fn registration(node: u8, text: &str, locators: &[Locator]) -> MapRegister {
    let record = Record {
        eid: encode_eid(eid(text), MacAfi::default()),
        ttl_minutes: if locators.is_empty() { 0 } else { 10 },
        locators: locators.iter().map(encode_locator).collect(),
        ..Record::default()
    };
    MapRegister {
        proxy_reply: true,
        authentication: Authentication::HMAC_SHA_256,
        records: vec![record],
        identity: Some(XtrIdentity { xtr_id: node.into(), site_id: 0 }),
        ..MapRegister::default()
    }
}

pub fn request(node: u8, text: &str) -> MapRequest {
    MapRequest {
        nonce: 7000,
        itr_rlocs: vec![Address::Ip(rloc(node))],
        eids: vec![encode_eid(eid(text), MacAfi::default())],
        ..MapRequest::default()
    }
}

pub fn ecm(request: MapRequest, security: Option<Vec<u8>>) -> Vec<u8> {
    let (end, payload) = (route(1).peer, Message::Request(request).to_bytes());
    let ecm =
        Encapsulated { want_referral: false, security, source: end, destination: end, payload };
    Message::Encapsulated(ecm).to_bytes()
}

/// As in `10.1.0.0/24 at 2 9>3`, with each node's number, or `... gone`, or `... negative`.
pub fn spell(record: &Record) -> String {
    let mapping = decode_mapping(record).unwrap();
    let number = |hop: Hop| hop.address.to_string().replace("198.18.0.", "");
    let way = |locator: &Locator| locator.hops().map(number).collect::<Vec<_>>().join(">");
    let state = match mapping.action {
        _ if record.ttl_minutes == 0 => "gone".to_owned(),
        Some(_) => "negative".to_owned(),
        None => format!("at {}", mapping.locators.iter().map(way).collect::<Vec<_>>().join(" ")),
    };
    format!("{} {state}", mapping.eid.address).replace("/32", "")
}

pub struct Sent {
    pub to: IpAddr,
    pub second: u64,
    pub bytes: Vec<u8>,
    pub message: Message,
}

impl Sent {
    pub fn records(&self) -> &[Record] {
        match &self.message {
            Message::Reply(reply) => &reply.records,
            Message::Notify(notify) => &notify.records,
            _ => &[],
        }
    }

    /// As in `1: notify 10.1.0.7 at 2`.
    pub fn spell(&self) -> String {
        let records = self.records().iter().map(spell).collect::<Vec<_>>().join(", ");
        let what = match &self.message {
            Message::Reply(_) => format!("reply {records}"),
            Message::Notify(_) => format!("notify {records}"),
            Message::Request(smr) if smr.solicit => {
                format!("SMR {}", decode_eid(&smr.eids[0]).unwrap().address).replace("/32", "")
            }
            Message::Encapsulated(_) => "request".to_owned(),
            other => panic!("a server sends no {other:?}"),
        };
        format!("{}: {what}", self.to).replace("198.18.0.", "")
    }
}

pub fn spelled(sent: &[Sent]) -> Vec<String> {
    sent.iter().map(Sent::spell).collect()
}

pub struct Lab {
    start: Instant,
    pub now: Instant,
    pub server: Server,
}

impl Lab {
    pub fn new() -> Self {
        Self::with(SITE)
    }

    pub fn with(file: &str) -> Self {
        let now = Instant::now();
        Self { start: now, now, server: Server::new(config(file), now) }
    }

    /// Returns what the server sends at once.
    pub fn send(&mut self, node: u8, bytes: &[u8]) -> Vec<Sent> {
        self.server.handle_datagram(self.now, route(node), bytes);
        self.run(0)
    }

    pub fn send_register(&mut self, node: u8, register: MapRegister) -> Vec<Sent> {
        self.send(node, &Message::Register(register).to_signed_bytes(KEY))
    }

    pub fn register(&mut self, node: u8, text: &str, locators: &[Locator]) -> Vec<Sent> {
        self.send_register(node, registration(node, text, locators))
    }

    pub fn acknowledge(&mut self, node: u8, sent: &Sent, key: &[u8]) -> Vec<Sent> {
        let Message::Notify(notify) = sent.message.clone() else { panic!("{}", sent.spell()) };
        self.send(node, &Message::NotifyAck(notify).to_signed_bytes(key))
    }

    /// The record that `node` gets for an EID.
    pub fn record(&mut self, node: u8, text: &str) -> Record {
        let sent = self.send(node, &ecm(request(node, text), None));
        assert_eq!((sent.len(), sent[0].to, sent[0].records().len()), (1, rloc(node), 1));
        sent[0].records()[0].clone()
    }

    pub fn ask(&mut self, node: u8, text: &str) -> String {
        spell(&self.record(node, text))
    }

    /// Asks as `xtr lig` does, from a port that is not told of changes.
    pub fn lig(&mut self, text: &str) -> String {
        let Ok(Message::Encapsulated(mut query)) = Message::parse(&ecm(request(77, text), None))
        else {
            unreachable!()
        };
        query.source.set_port(50_000);
        spell(&self.send(77, &Message::Encapsulated(query).to_bytes())[0].records()[0])
    }

    pub fn run(&mut self, seconds: u64) -> Vec<Sent> {
        let (end, mut sent) = (self.now + Duration::from_secs(seconds), Vec::new());
        for _ in 0..100_000 {
            self.server.handle_timeout(self.now);
            let second = (self.now - self.start).as_secs();
            while let Some((route, bytes)) = self.server.poll_transmit() {
                let message = Message::parse(&bytes).unwrap();
                sent.push(Sent { to: route.peer.ip(), second, bytes, message });
            }
            let Some(next) = self.server.poll_timeout().filter(|&next| next <= end) else {
                self.now = end;
                return sent;
            };
            self.now = self.now.max(next);
        }
        panic!("a timer spins");
    }

    pub fn count(&self, name: &str) -> u64 {
        self.server.counters().get(name).copied().unwrap_or(0)
    }
}
