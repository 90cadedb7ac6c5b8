//! The agent's state machines, between a forwarder that says anything and a real Map-Server whose
//! messages are lost, repeated and damaged.
#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use xtr_control_agent::{Agent, Continuity, StreamOrder};
use xtr_lisp::*;
use xtr_map_server::{Server, StreamOutput};
use xtr_model::channel::Event;
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::{Eid, Hop, Iid, Locator, MacAddr, Mapping};
use xtr_wire::control::*;

const KEY: &[u8] = b"k";
const OWN: u8 = 1;
const SERVER: u8 = 100;
const NODES: [u8; 4] = [2, 3, OWN, SERVER];

static CONFIGS: LazyLock<[Config; 3]> = LazyLock::new(|| {
    [
        ("", "", ""),
        ("subscribe = true", "transport = 'tcp'", "petr = ['198.18.0.3']\nrtr = true"),
        ("request-rate = 2", "", "control = 'channel'"),
    ]
    .map(|(mapping, server, vrf)| {
        let text = format!(
            "underlay.interfaces = ['up']
             segment = [{{ name = 's', iid = 2, vrf = 'v', gateways = ['10.1.0.1/24'] }}]
             [mapping]\n{mapping}
             [[mapping.server]]\naddress = '198.18.0.100'\nkey = 'k'\n{server}
             [[vrf]]\nname = 'v'\niid = 1\nencap = 'lisp'\n{vrf}"
        );
        Config::parse(&text).unwrap()
    })
});

static SERVER_CONFIG: LazyLock<MapServerConfig> = LazyLock::new(|| {
    let eids = "{ iid = 1, prefix = '10.0.0.0/8' }, { iid = 2, prefix = 'any-mac' }";
    let site = format!("site = [{{ name = 's', key = 'k', eids = [{eids}] }}]");
    MapServerConfig::parse(&format!("listen = ['198.18.0.100']\n{site}")).unwrap()
});

static EIDS: LazyLock<Vec<Eid>> = LazyLock::new(|| {
    let routed = "10.2.0.7 10.1.0.7 10.2.0.0/24 10.1.0.0/24 0.0.0.0/0 11.0.0.1 2001:db8::1 \
        198.18.0.2 10.1.0.0/24->10.2.0.0/16 10.1.0.7->232.1.1.1 0.0.0.0/0->232.1.1.1";
    let bridged = "02:00:00:00:00:01 ff:ff:ff:ff:ff:ff 10.1.0.7";
    let within = |iid, texts: &'static str| {
        texts.split(' ').map(move |text| Eid { iid: Iid(iid), address: text.parse().unwrap() })
    };
    within(1, routed).chain(within(2, bridged)).chain(within(9, "10.2.0.7")).collect()
});

struct World {
    agent: Agent,
    server: Server,
    now: Instant,
    /// What the server sent to the agent. The input decides whether and when it arrives.
    datagrams: Vec<Vec<u8>>,
    stream: Vec<u8>,
    /// Of the agent's requests and probes.
    nonces: Vec<u64>,
}

fuzz_target!(|bytes: &[u8]| {
    let (mut input, now) = (Unstructured::new(bytes), Instant::now());
    let mut world = World {
        agent: Agent::new(&CONFIGS[0], now, Continuity { first_nonce: 1, xtr_id: 1 }),
        server: Server::new(SERVER_CONFIG.clone(), now),
        now,
        datagrams: Vec::new(),
        stream: Vec::new(),
        nonces: vec![0],
    };
    world.connect(None);
    while !input.is_empty() && world.step(&mut input).is_ok() {
        world.run(Duration::ZERO);
    }
});

fn rloc(node: u8) -> IpAddr {
    IpAddr::from([198, 18, 0, node])
}

fn route(local: u8, peer: u8) -> Route {
    Route { local: rloc(local), peer: SocketAddr::new(rloc(peer), PORT) }
}

fn locator(input: &mut Unstructured) -> Result<Locator> {
    let mut hops = Vec::new();
    for _ in 0..input.int_in_range(1..=3)? {
        let lookup = input.ratio(1, 4)?;
        hops.push(Hop { lookup, ..Hop::new(rloc(*input.choose(&NODES)?)) });
    }
    Ok(if let [hop] = hops[..] { Locator::new(hop.address) } else { Locator::via(hops).unwrap() })
}

fn records(input: &mut Unstructured) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for _ in 0..input.int_in_range(1..=2)? {
        let eid = encode_eid(*input.choose(&EIDS)?, MacAfi::default());
        let ttl_minutes = *input.choose(&[1, 0, u32::MAX])?;
        let locators =
            (0..input.int_in_range(0..=2)?).map(|_| Ok(encode_locator(&locator(input)?)));
        let locators = locators.collect::<Result<_>>()?;
        records.push(Record { eid, ttl_minutes, locators, ..Record::default() });
    }
    Ok(records)
}

fn damaged(input: &mut Unstructured, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    while input.arbitrary::<u8>()? > 200 {
        let at = input.choose_index(bytes.len())?;
        bytes[at] = input.arbitrary()?;
    }
    Ok(bytes)
}

fn event(input: &mut Unstructured) -> Result<Event> {
    let (eid, peer) = (*input.choose(&EIDS)?, rloc(*input.choose(&NODES)?));
    Ok(match input.int_in_range(0..=7)? {
        0 => Event::Miss { eid, source: Some(IpAddr::from([10, 1, 0, 7])) },
        1 => Event::EidUp { eid, mac: input.arbitrary::<bool>()?.then_some(MacAddr([2; 6])) },
        2 => Event::EidDown(eid),
        3 => Event::Used(eid),
        4 => Event::AwayHit { eid, from: peer },
        5 => Event::RouteDown { rloc: peer },
        6 => Event::RouteUp { rloc: peer },
        _ => Event::Rlocs { rlocs: Vec::from_iter((peer != rloc(SERVER)).then_some(peer)) },
    })
}

impl World {
    fn connect(&mut self, cached: Option<Mapping>) {
        self.agent.handle_disconnect();
        let start = [Event::Hello { version: 1 }, Event::Rlocs { rlocs: vec![rloc(OWN)] }];
        for event in start.into_iter().chain(cached.map(Event::Cached)).chain([Event::Synced]) {
            self.agent.handle_event(self.now, event);
        }
    }

    fn step(&mut self, input: &mut Unstructured) -> Result<()> {
        let now = self.now;
        match input.int_in_range(0..=9)? {
            0..=2 => self.agent.handle_event(now, event(input)?),
            3..=5 => {
                let message = self.message(input)?;
                let mut bytes = damaged(input, message)?;
                if input.arbitrary()? {
                    sign(&mut bytes, KEY);
                }
                let from = if input.ratio(1, 4)? { *input.choose(&NODES)? } else { SERVER };
                self.agent.handle_datagram(now, route(OWN, from), &bytes);
            }
            6 => {
                let bytes = damaged(input, std::mem::take(&mut self.stream))?;
                self.agent.handle_stream(now, rloc(SERVER), &bytes);
            }
            7 => self.run(Duration::from_secs(*input.choose(&[1, 10, 70])?)),
            8 => {
                self.connect(Some(Mapping::positive(*input.choose(&EIDS)?, vec![locator(input)?])))
            }
            _ => self.agent.reload(now, input.choose(&*CONFIGS)?),
        }
        Ok(())
    }

    fn message(&self, input: &mut Unstructured) -> Result<Vec<u8>> {
        let nonce = self.nonces[self.nonces.len() - 1 - input.choose_index(self.nonces.len())?];
        let message = match input.int_in_range(0..=3)? {
            0 if !self.datagrams.is_empty() => return Ok(input.choose(&self.datagrams)?.clone()),
            0 | 1 => {
                let (probe, records) = (input.ratio(1, 4)?, records(input)?);
                Message::Reply(MapReply { nonce, probe, records, ..MapReply::default() })
            }
            2 => {
                let (authentication, records) = (Authentication::HMAC_SHA_256, records(input)?);
                Message::Notify(MapNotify { nonce, authentication, records, identity: None })
            }
            _ => Message::Request(MapRequest {
                nonce,
                probe: input.arbitrary()?,
                solicit: input.arbitrary()?,
                source_eid: records(input)?.remove(0).eid.address,
                itr_rlocs: vec![Address::Ip(rloc(2))],
                eids: records(input)?.into_iter().map(|record| record.eid).collect(),
                ..MapRequest::default()
            }),
        };
        Ok(message.to_bytes())
    }

    fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..100_000 {
            self.agent.handle_timeout(self.now);
            self.pass_on();
            match self.agent.poll_timeout().filter(|&next| next <= end) {
                Some(next) => self.now = self.now.max(next),
                None => return self.now = end,
            }
        }
        panic!("a timer spins");
    }

    fn pass_on(&mut self) {
        let (now, to_server) = (self.now, route(SERVER, OWN));
        while self.agent.poll_command().is_some() {}
        while let Some(transmit) = self.agent.poll_transmit() {
            let mut message = Message::parse(&transmit.bytes).expect("it sent nonsense");
            if let Message::Encapsulated(ecm) = &message {
                message = Message::parse(&ecm.payload).expect("it sent nonsense");
            }
            if let Message::Request(request) = message {
                self.nonces.push(request.nonce);
            }
            if transmit.route.peer.ip() == rloc(SERVER) {
                self.server.handle_datagram(now, to_server, &transmit.bytes);
            }
            self.agent.handle_sent(now, &transmit, Ok(()));
        }
        while let Some((_, order)) = self.agent.poll_stream() {
            match order {
                StreamOrder::Connect { .. } => _ = self.server.handle_connect(now, to_server),
                StreamOrder::Send(bytes) => self.server.handle_stream(now, to_server, &bytes),
                StreamOrder::Close => self.server.handle_disconnect(now, to_server),
            }
        }
        self.server.handle_timeout(now);
        self.datagrams.extend(std::iter::from_fn(|| self.server.poll_transmit()).map(|it| it.1));
        while let Some((_, output)) = self.server.poll_stream() {
            if let StreamOutput::Data(bytes) = output {
                self.stream.extend(bytes);
            }
        }
    }
}
