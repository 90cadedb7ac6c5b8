//! The pipeline: frames that are built to reach its tables and then damaged, while mappings change.
#![no_main]

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use xtr_dataplane::pipeline::{HEADROOM, Packet, Pipeline, Verdict};
use xtr_dataplane::tables::{InterfaceId, NextHop, PortId, Reachability, TableWriter};
use xtr_model::config::Config;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, Hop, Iid, Locator, MacAddr, Mapping, NegativeAction};
use xtr_wire::checksum;
use xtr_wire::ip::udp_datagram;

const MTU: u16 = 1500;
/// A buffer is half a page.
const LONGEST_FRAME: usize = 2048 - HEADROOM;
const UNDERLAY: InterfaceId = InterfaceId(0);

const MACS: [[u8; 6]; 7] = [
    [0, 0, 0x5e, 0, 1, 1],
    [2, 0, 0, 0, 0, 10],
    [2, 0, 0, 0, 0, 11],
    [2, 0, 0, 0, 0, 20],
    [2, 0, 0, 0, 0, 1],
    [1, 0, 0x5e, 1, 1, 1],
    [0xff; 6],
];
/// By family: the gateway, local hosts, remote hosts, an outside router and groups.
const HOSTS: [&str; 2] = [
    "10.1.0.1 10.1.0.10 10.1.0.11 10.1.0.12 10.2.0.9 10.3.0.7 172.31.0.2 232.1.1.1 224.0.0.22 0.0.0.0 255.255.255.255",
    "fd01::1 fd01::10 fd01::11 fd01::12 fd02::9 fd03::7 fd31::2 ff3e::1 ff02::1:ff00:1 :: fe80::1",
];
/// This node's are first.
const RLOCS: [&str; 2] = ["198.18.0.1 198.18.0.2 198.18.0.3", "fdff::1 fdff::2 fdff::3"];
const EIDS: &str = "0.0.0.0/0 10.2.0.0/24 10.3.0.7 10.1.0.12 10.1.0.10 ::/0 fd02::/64 fd03::7 \
    198.18.0.3 02:00:00:00:00:14 ff:ff:ff:ff:ff:ff 10.1.0.0/24->10.2.0.0/16 \
    10.1.0.10->232.1.1.1 ::/0->ff3e::1";

fn configs() -> Vec<Config> {
    let config = |(encap, bridged, plain): (&str, &str, bool)| {
        let (extras, policy) = match plain {
            true => ("", ""),
            false => (
                "rtr = true, multicast = true, source-lookup = true, ",
                "policy.rule = [{ from = 10, to = 0, action = 'deny', protocol = 'tcp', ports = [22] }]",
            ),
        };
        Config::parse(&format!(
            "underlay = {{ interfaces = ['up'], rlocs = ['198.18.0.1', 'fdff::1'], mss-clamp = {} }}
            mapping.resolvers = ['198.18.0.100']
            vrf = [{{ {extras}name = 'red', iid = 100, encap = '{encap}' }}]
            segment = [
                {{ name = 'lan', vrf = 'red', iid = 200, encap = '{bridged}', gateways = ['10.1.0.1/24', 'fd01::1/64'] }},
                {{ name = 'out', vrf = 'red', handoff = true, gateways = ['172.31.0.1/24', 'fd31::1/64'] }},
            ]
            port = [
                {{ interface = 'access', segment = 'lan', sgt = 10 }},
                {{ interface = 'trunk', vlan = 5, segment = 'lan' }},
                {{ interface = 'trunk', vlan = 6, segment = 'out' }},
            ]
            route = [{{ vrf = 'red', prefix = '10.3.0.0/16', via = '172.31.0.2' }}]
            {policy}",
            !plain
        ))
        .unwrap()
    };
    let encaps = [("vxlan-gbp", "vxlan-gbp"), ("vxlan-gpe", "vxlan"), ("lisp", "lisp-gpe")];
    encaps.into_iter().flat_map(|(a, b)| [(a, b, true), (a, b, false)]).map(config).collect()
}

/// Making the tables takes far longer than a run, so each is kept, and emptied of its mappings.
struct Node {
    writer: TableWriter,
    pipeline: Pipeline,
    now: Duration,
    installed: Vec<Eid>,
}

thread_local! {
    static NODES: RefCell<Vec<Node>> = RefCell::new(configs().iter().map(Node::new).collect());
}

fuzz_target!(|bytes: &[u8]| {
    let Some((&number, rest)) = bytes.split_first() else { return };
    NODES.with_borrow_mut(|nodes| {
        let count = nodes.len();
        let node = &mut nodes[usize::from(number) % count];
        let _ = node.play(&mut Unstructured::new(rest));
        for eid in node.installed.drain(..) {
            let _ = node.writer.remove(eid, MappingSource::Resolved);
        }
        node.writer.commit();
        assert_eq!(node.writer.mapping_count(), 0);
    });
});

impl Node {
    fn new(config: &Config) -> Self {
        let mut writer = TableWriter::new(config).unwrap();
        for (port, number) in [(PortId(0), 10), (PortId(1), 11)] {
            let mac = MacAddr([2, 0, 0, 0, 0, number]);
            writer.add_station(port, mac).unwrap();
            for address in [format!("10.1.0.{number}"), format!("fd01::{number}")] {
                writer.add_host(port, mac, address.parse().unwrap()).unwrap();
            }
        }
        (0..3).for_each(|link| writer.set_link(InterfaceId(link), MTU.into(), link == 1));
        let pipeline = Pipeline::new(writer.tables().clone());
        Self { writer, pipeline, now: Duration::ZERO, installed: Vec::new() }
    }

    fn play(&mut self, input: &mut Unstructured) -> Result<()> {
        // Long enough for every rate limit to refill.
        self.now += Duration::from_secs(10);
        while !input.is_empty() {
            if input.ratio(1, 3)? {
                self.installed.push(change_mapping(input, &mut self.writer)?);
            }
            self.writer.commit();
            let from = InterfaceId(input.int_in_range(0..=2)?);
            let frames = (0..input.int_in_range(1..=3)?).map(|_| arrival(input, from));
            process(&mut self.pipeline, self.now, from, &frames.collect::<Result<Vec<_>>>()?);
        }
        Ok(())
    }
}

fn process(pipeline: &mut Pipeline, now: Duration, from: InterfaceId, frames: &[Vec<u8>]) {
    let mut buffers = vec![[0xa5; HEADROOM + LONGEST_FRAME]; frames.len()];
    let mut batch = Vec::new();
    for (buffer, frame) in buffers.iter_mut().zip(frames) {
        buffer[HEADROOM..][..frame.len()].copy_from_slice(frame);
        batch.push(Packet::received(buffer, frame.len(), from));
    }
    pipeline.process(&mut batch, now);
    for (packet, frame) in batch.iter().zip(frames) {
        assert_ne!(packet.verdict(), Verdict::Undecided);
        let Verdict::Send(to) = packet.verdict() else { continue };
        let sent = packet.bytes();
        let junk = |bytes: &[u8]| bytes.windows(8).any(|run| run == [0xa5; 8]);
        assert!(!junk(sent) || frame.contains(&0xa5), "old bytes of the buffer were sent");
        assert!(sent.len() >= 14, "a frame without a header");
        assert!(to != UNDERLAY || sent.len() <= 14 + usize::from(MTU), "over the underlay's MTU");
    }
}

fn pick<T: std::str::FromStr<Err: std::fmt::Debug>>(
    input: &mut Unstructured,
    words: &str,
) -> Result<T> {
    Ok(input.choose(&words.split(' ').collect::<Vec<_>>())?.parse().unwrap())
}

fn change_mapping(input: &mut Unstructured, writer: &mut TableWriter) -> Result<Eid> {
    let eid = Eid { iid: Iid(*input.choose(&[100, 200])?), address: pick(input, EIDS)? };
    let mut locators = Vec::new();
    for _ in 0..input.int_in_range(0..=2)? {
        let mut path = Vec::new();
        for _ in 0..input.int_in_range(1..=3)? {
            let family = *input.choose(&RLOCS)?;
            let (address, lookup) = (pick(input, family)?, input.ratio(1, 5)?);
            path.push(Hop { lookup, strict: input.arbitrary()?, ..Hop::new(address) });
        }
        let way = if path.len() == 1 {
            Locator::new(path[0].address)
        } else {
            Locator::via(path).unwrap()
        };
        let [priority, weight] = [*input.choose(&[1, 2, 255])?, *input.choose(&[100, 0, 1])?];
        locators.push(Locator { priority, weight, ..way });
    }
    let action = *input.choose(&[
        None,
        None,
        Some(NegativeAction::NativeForward),
        Some(NegativeAction::Drop),
    ])?;
    // Either may be refused, as a MAC in a VRF is.
    let _ = match input.ratio(1, 5)? {
        true => writer.remove(eid, MappingSource::Resolved),
        false => writer.install(
            Mapping { action, ..Mapping::positive(eid, locators) },
            MappingSource::Resolved,
        ),
    };
    for (peer, _) in writer.take_changed_peers() {
        let source = if peer.is_ipv4() { "198.18.0.1" } else { "fdff::1" }.parse().unwrap();
        let (own_mac, neighbor_mac) = (MacAddr(MACS[4]), MacAddr([2, 0, 0, 0, 0, 2]));
        let hop =
            NextHop { interface: UNDERLAY, own_mac, neighbor_mac, source, mtu: MTU, weight: 1 };
        writer.set_reachability(peer, Reachability::Via(vec![hop]));
    }
    Ok(eid)
}

fn arrival(input: &mut Unstructured, from: InterfaceId) -> Result<Vec<u8>> {
    let mut bytes = if from == UNDERLAY { tunnelled(input)? } else { frame(input)? };
    while input.arbitrary::<u8>()? > 200 {
        let at = input.choose_index(bytes.len().min(160))?;
        bytes[at] = input.arbitrary()?;
    }
    let cut = if input.ratio(1, 20)? { input.int_in_range(14..=200)? } else { LONGEST_FRAME };
    bytes.truncate(cut);
    Ok(bytes)
}

fn ether_type(packet: &[u8]) -> &'static [u8] {
    match packet[0] >> 4 {
        4 => &[0x08, 0x00],
        6 => &[0x86, 0xdd],
        _ => &[0x08, 0x06],
    }
}

fn tunnelled(input: &mut Unstructured) -> Result<Vec<u8>> {
    let vni = *input.choose(&[100, 200])?;
    let (port, header, inner): (u16, &[u8], _) = match input.int_in_range(0..=4)? {
        0 => (4789, &[0x88, 0, 0, 10, 0, 0, vni, 0], frame(input)?),
        1 => (4790, &[0x0c, 0, 0, 3, 0, 0, vni, 0], frame(input)?),
        2 => (4790, &[0x0c, 0, 0, 0x80, 0, 0, vni, 0, 0, 1, 0, 1, 0, 0, 0, 10], packet(input)?),
        3 => (4341, &[0x08, 0, 0, 0, 0, 0, vni, 0], packet(input)?),
        _ => (4341, &[input.arbitrary()?, 0, 0x10, 1, 0, 0, vni, 1], packet(input)?),
    };
    let rlocs = *input.choose(&RLOCS)?;
    let [from, to]: [IpAddr; 2] =
        [pick(input, rlocs)?, rlocs.split(' ').next().unwrap().parse().unwrap()];
    let outer =
        udp_datagram((from, 50_000).into(), (to, port).into(), &[header, &inner].concat()).unwrap();
    Ok([&MACS[4][..], &[2, 0, 0, 0, 0, 2], ether_type(&outer), &outer].concat())
}

fn frame(input: &mut Unstructured) -> Result<Vec<u8>> {
    let (to, from) = (input.choose(&MACS)?, input.choose(&MACS)?);
    let tag: &[u8] = input.choose(&[&[][..], &[0x81, 0, 0, 5], &[0x81, 0, 0, 6]])?;
    let payload = if input.ratio(1, 6)? {
        let operation = [0, 1, 8, 0, 6, 4, 0, input.int_in_range(1..=2)?];
        [&operation[..], from, &address(input, 0)?, to, &address(input, 0)?].concat()
    } else {
        packet(input)?
    };
    Ok([to, from, tag, ether_type(&payload), &payload].concat())
}

fn address(input: &mut Unstructured, family: usize) -> Result<Vec<u8>> {
    Ok(match pick(input, HOSTS[family])? {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    })
}

/// An IP packet whose own checksum is right, as is that of ICMP, IGMP and MLD.
fn packet(input: &mut Unstructured) -> Result<Vec<u8>> {
    let family = input.int_in_range(0..=1)?;
    let addresses = [address(input, family)?, address(input, family)?].concat();
    let protocol = *input.choose(&[17, 6, 1, 2, 58, 0, 44, 60])?;
    let ttl = *input.choose(&[64, 255, 1, 2, 0])?;
    let length = input.int_in_range(0..=48)?.min(input.len());
    let mut body = input.bytes(length)?.to_vec();
    match input.int_in_range(0..=3)? {
        0 => body.extend(address(input, family)?),
        1 => body.resize(input.int_in_range(1350..=1600)?, 0),
        _ => {}
    }
    if let (1 | 2 | 58, [_, _, high, low, ..]) = (protocol, &mut body[..]) {
        (*high, *low) = (0, 0);
        let pseudo = checksum::sum(&addresses) + checksum::word(body.len() as u16 + 58);
        let field =
            checksum::finish(checksum::sum(&body) + if protocol == 58 { pseudo } else { 0 });
        body[2..4].copy_from_slice(&field);
    }
    if family == 1 {
        let [high, low] = (body.len() as u16).to_be_bytes();
        return Ok([&[0x60, 0, 0, 0, high, low, protocol, ttl], &addresses[..], &body].concat());
    }
    let options: &[u8] = input.choose(&[&[][..], &[0x94, 4, 0, 0]])?;
    let [high, low] = ((20 + options.len() + body.len()) as u16).to_be_bytes();
    let (first, flags) = (0x45 + options.len() as u8 / 4, *input.choose(&[0x40, 0, 0x20, 1])?);
    let mut header =
        [&[first, 0, high, low, 0, 0, flags, 0, ttl, protocol, 0, 0], &addresses[..], options]
            .concat();
    let field = checksum::finish(checksum::sum(&header));
    header[10..12].copy_from_slice(&field);
    Ok([header, body].concat())
}
