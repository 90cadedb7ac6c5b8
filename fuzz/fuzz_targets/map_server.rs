//! The Map-Server's state machine: a few nodes that hold the key, over a small set of EIDs.
#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use xtr_lisp::*;
use xtr_map_server::{Server, StreamOutput};
use xtr_model::config::MapServerConfig;
use xtr_model::{Eid, Hop, Iid, Locator};
use xtr_wire::control::reliable::{Body, Deframer, Frame};
use xtr_wire::control::security::{OneTimeKey, SharedKey, protect_request};
use xtr_wire::control::*;

const KEY: &[u8] = b"k";
const NODES: [u8; 5] = [1, 2, 3, 4, 100];

static CONFIGS: LazyLock<[MapServerConfig; 3]> = LazyLock::new(|| {
    let routed = "{ iid = 1, prefix = '10.0.0.0/8' }, { iid = 1, prefix = '10.1.0.0/16' }";
    [
        ("resolver.key = 'k'", format!("{routed}, {{ iid = 2, prefix = 'any-mac' }}")),
        ("reply-rate = 2", format!("{routed}, {{ iid = 1, prefix = '::/0' }}")),
        ("reliable-transport = false", "{ iid = 1, prefix = '10.1.0.0/24' }".to_owned()),
    ]
    .map(|(keys, eids)| {
        let site = format!("site = [{{ name = 's', key = 'k', eids = [{eids}] }}]");
        MapServerConfig::parse(&format!("listen = ['198.18.0.100']\n{keys}\n{site}")).unwrap()
    })
});

static EIDS: LazyLock<Vec<Eid>> = LazyLock::new(|| {
    let routed = "0.0.0.0/0 10.0.0.0/8 10.1.0.0/16 10.1.0.0/24 10.1.0.0 10.1.0.7 10.2.0.7 11.0.0.1 \
        ::/0 2001:db8::1 10.2.0.0/24->10.1.0.0/16 10.2.0.7->10.1.0.7 10.3.0.7->10.1.0.7 \
        0.0.0.0/0->10.1.0.0/24 10.1.0.7->232.1.1.1 0.0.0.0/0->232.1.1.1 10.0.0.0/8->232.0.0.0/8";
    let bridged = "02:00:00:00:00:01 ff:ff:ff:ff:ff:ff 10.1.0.7";
    let within = |iid, texts: &'static str| {
        texts.split(' ').map(move |text| Eid { iid: Iid(iid), address: text.parse().unwrap() })
    };
    within(1, routed).chain(within(2, bridged)).collect()
});

struct World {
    server: Server,
    now: Instant,
    notifies: Vec<(Route, MapNotify)>,
    datagrams: Vec<Vec<u8>>,
}

fuzz_target!(|bytes: &[u8]| {
    let (mut input, now) = (Unstructured::new(bytes), Instant::now());
    let server = Server::new(CONFIGS[0].clone(), now);
    let mut world = World { server, now, notifies: Vec::new(), datagrams: Vec::new() };
    while !input.is_empty() && world.step(&mut input).is_ok() {
        world.run(Duration::ZERO);
    }
    NODES.into_iter().for_each(|node| world.server.handle_disconnect(world.now, route(node)));
    world.run(Duration::from_hours(48));
    assert_eq!(world.server.poll_timeout(), None, "something never ends");
});

fn rloc(node: u8) -> IpAddr {
    IpAddr::from([198, 18, 0, node])
}

fn route(node: u8) -> Route {
    Route { local: rloc(100), peer: SocketAddr::new(rloc(node), PORT) }
}

fn eid(input: &mut Unstructured) -> Result<Prefix> {
    Ok(encode_eid(*input.choose(&EIDS)?, MacAfi::default()))
}

fn identity(input: &mut Unstructured) -> Result<Option<XtrIdentity>> {
    let xtr_id = input.int_in_range(0..=3u8)?.into();
    Ok((xtr_id > 0).then_some(XtrIdentity { xtr_id, site_id: 0 }))
}

fn bits(input: &mut Unstructured) -> Result<[bool; 8]> {
    let byte: u8 = input.arbitrary()?;
    Ok(std::array::from_fn(|bit| byte >> bit & 1 == 1))
}

fn registration(input: &mut Unstructured) -> Result<Vec<u8>> {
    let [proxy_reply, security_capable, ttl_is_timeout, merge, want_notify, two, ..] = bits(input)?;
    let mut records = Vec::new();
    for _ in 0..1 + u8::from(two) {
        let hops =
            (0..input.int_in_range(1..=3)?).map(|_| Ok(Hop::new(rloc(*input.choose(&NODES)?))));
        let mut way = Locator::via(hops.collect::<Result<_>>()?).unwrap();
        if way.path.len() == 1 {
            way.path.clear();
        }
        let (ttl_minutes, locators) =
            (*input.choose(&[10, 0, u32::MAX])?, vec![encode_locator(&way)]);
        records.push(Record { eid: eid(input)?, ttl_minutes, locators, ..Record::default() });
    }
    let register = MapRegister {
        proxy_reply,
        security_capable,
        ttl_is_timeout,
        merge,
        want_notify,
        nonce: input.arbitrary::<u8>()?.into(),
        authentication: Authentication::HMAC_SHA_1,
        records,
        identity: identity(input)?,
    };
    let mut bytes = damaged(input, Message::Register(register).to_bytes())?;
    sign(&mut bytes, KEY);
    Ok(bytes)
}

fn request(input: &mut Unstructured, node: u8) -> Result<Vec<u8>> {
    let [subscribe, leaves, protected, two, last_nonce, ..] = bits(input)?;
    let nonce = if last_nonce { u64::MAX } else { 1 };
    let request = MapRequest {
        nonce,
        subscribe,
        identity: identity(input)?,
        source_eid: eid(input)?.address,
        itr_rlocs: vec![if leaves { Address::None } else { Address::Ip(rloc(node)) }],
        eids: (0..1 + u8::from(two)).map(|_| eid(input)).collect::<Result<_>>()?,
        ..MapRequest::default()
    };
    let key = SharedKey { id: 0, secret: KEY };
    let ecm = Encapsulated {
        want_referral: false,
        security: protected.then(|| protect_request(OneTimeKey([1; 16]), nonce, key)),
        source: route(node).peer,
        destination: route(node).peer,
        payload: Message::Request(request).to_bytes(),
    };
    damaged(input, Message::Encapsulated(ecm).to_bytes())
}

fn damaged(input: &mut Unstructured, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    while input.arbitrary::<u8>()? > 200 {
        let at = input.choose_index(bytes.len())?;
        bytes[at] = input.arbitrary()?;
    }
    Ok(bytes)
}

impl World {
    fn step(&mut self, input: &mut Unstructured) -> Result<()> {
        let (now, node) = (self.now, *input.choose(&NODES)?);
        match input.int_in_range(0..=10)? {
            0 | 1 => self.send(route(node), registration(input)?),
            2 | 3 => self.send(route(node), request(input, node)?),
            4 => self.send(route(node), input.choose(&self.datagrams)?.clone()),
            5 => {
                let (route, notify) = input.choose(&self.notifies)?.clone();
                self.send(route, Message::NotifyAck(notify).to_signed_bytes(KEY));
            }
            6 => self.run(Duration::from_secs(*input.choose(&[1, 10, 100, 4000])?)),
            7 => drop(self.server.handle_connect(now, route(node))),
            8 => {
                let frame = Frame { id: 0, body: Body::Registration(registration(input)?) };
                self.server.handle_stream(now, route(node), &damaged(input, frame.to_bytes())?);
            }
            9 => self.server.handle_disconnect(now, route(node)),
            _ => self.server.reload(now, input.choose(&*CONFIGS)?.clone()).unwrap(),
        }
        Ok(())
    }

    fn send(&mut self, route: Route, bytes: Vec<u8>) {
        self.server.handle_datagram(self.now, route, &bytes);
        self.datagrams.push(bytes);
    }

    fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..100_000 {
            self.server.handle_timeout(self.now);
            self.check_output();
            match self.server.poll_timeout().filter(|&next| next <= end) {
                Some(next) => self.now = self.now.max(next),
                None => return self.now = end,
            }
        }
        panic!("a timer spins");
    }

    fn check_output(&mut self) {
        while let Some((route, bytes)) = self.server.poll_transmit() {
            match Message::parse(&bytes).unwrap() {
                Message::Notify(notify) => {
                    assert!(verify(&bytes, KEY) && !notify.records.is_empty());
                    self.notifies.push((route, notify));
                }
                Message::Reply(reply) => {
                    assert!(reply.records.iter().all(|record| decode_mapping(record).is_some()));
                }
                Message::Encapsulated(_) => assert_ne!(route.peer.ip(), route.local, "a loop"),
                _ => {}
            }
        }
        while let Some((_, output)) = self.server.poll_stream() {
            let StreamOutput::Data(bytes) = output else { continue };
            let mut deframer = Deframer::default();
            deframer.push(&bytes);
            while let Some(frame) = deframer.next_frame().unwrap() {
                assert!(!matches!(frame.body, Body::Other { .. }));
            }
        }
    }
}
