//! The pipeline in memory, on frames that etherparse builds and reads.

mod behaviour;
mod fast_path;
mod flows;
mod overload;
mod properties;
mod sizes;

use std::net::IpAddr;
use std::time::Duration;

use etherparse::PacketBuilder;
use xtr_model::MacAddr;
use xtr_model::config::Config;
use zerocopy::FromZeros;

use super::*;
use crate::tables::{InterfaceId, NextHop, PortId, Reachability, TableWriter};

const UNDERLAY: InterfaceId = InterfaceId(0);
const ACCESS: InterfaceId = InterfaceId(1);
const TRUNK: InterfaceId = InterfaceId(2);
const GATEWAY: [u8; 6] = [0, 0, 0x5e, 0, 1, 1];

/// Hosts `.10` are on the access port and `.11` on the trunk, in a segment both bridged and routed.
fn config(encap: &str, rloc: &str, more: &str) -> String {
    let bridged_encap = if encap == "lisp" { "lisp-gpe" } else { encap };
    format!(
        r#"
        underlay = {{ interfaces = ["up"] }}
        vrf = [{{ name = "red", iid = 100, encap = "{encap}" }}]
        segment = [{{ name = "lan", vrf = "red", iid = 200, encap = "{bridged_encap}", flood = ["{rloc}2"], gateways = ["10.1.0.1/24", "2001:db8:1::1/64"] }}]
        port = [{{ interface = "access", segment = "lan", sgt = 10 }}, {{ interface = "trunk", vlan = 5, segment = "lan" }}]
        static = [
            {{ iid = 100, eid = "10.2.0.0/24", rlocs = ["{rloc}2", "{rloc}3"] }},
            {{ iid = 100, eid = "10.3.0.7", rlocs = ["{rloc}2"] }},
            {{ iid = 100, eid = "2001:db8:2::/64", rlocs = ["{rloc}2"] }},
            {{ iid = 100, eid = "2001:db8:3::7", rlocs = ["{rloc}2"] }},
            {{ iid = 200, eid = "02:00:00:00:00:14", rlocs = ["{rloc}2"] }},
        ]
        {more}
        "#
    )
}

fn mac(number: u8) -> [u8; 6] {
    [2, 0, 0, 0, 0, number]
}

fn node(config: &str) -> TableWriter {
    node_with_mtu(config, 1500)
}

fn node_with_mtu(config: &str, mtu: u16) -> TableWriter {
    let mut writer = TableWriter::new(&Config::parse(config).unwrap()).unwrap();
    for (port, number) in [(PortId(0), 10), (PortId(1), 11)] {
        writer.add_station(port, MacAddr(mac(number))).unwrap();
        for address in [format!("10.1.0.{number}"), format!("2001:db8:1::{number}")] {
            let address: IpAddr = address.parse().unwrap();
            writer.add_host(port, MacAddr(mac(number)), address).unwrap();
            writer
                .set_host(
                    crate::tables::TableId(0),
                    address.into(),
                    port,
                    MacAddr(mac(number)),
                    false,
                )
                .unwrap();
        }
    }
    for (peer, _) in writer.take_changed_peers() {
        writer.set_reachability(peer, by_way_of(2, peer, mtu));
    }
    writer.commit();
    writer
}

fn by_way_of(neighbor: u8, peer: IpAddr, mtu: u16) -> Reachability {
    Reachability::Via(vec![NextHop {
        interface: UNDERLAY,
        own_mac: MacAddr(mac(1)),
        neighbor_mac: MacAddr(mac(neighbor)),
        source: if peer.is_ipv4() { "198.18.0.1" } else { "2001:db8:f::1" }.parse().unwrap(),
        mtu,
        weight: 1,
    }])
}

fn pipeline(encap: &str, rloc: &str, more: &str) -> Pipeline {
    Pipeline::new(node(&config(encap, rloc, more)).tables().clone())
}

/// With more keys in `[underlay]`.
fn with_keys(config: &str, keys: &str) -> String {
    config.replace(r#"["up"]"#, &format!(r#"["up"], {keys}"#))
}

fn pipeline_with(encap: &str, rloc: &str, keys: &str) -> Pipeline {
    Pipeline::new(node(&with_keys(&config(encap, rloc, ""), keys)).tables().clone())
}

fn routed(to: &str, port: u16, payload: &[u8]) -> Vec<u8> {
    udp((mac(10), GATEWAY), "10.1.0.10", to, port, payload)
}

fn udp(macs: ([u8; 6], [u8; 6]), from: &str, to: &str, port: u16, payload: &[u8]) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2(macs.0, macs.1);
    let ip = match (from.parse().unwrap(), to.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("mixed families"),
    };
    let mut frame = Vec::new();
    ip.udp(40000, port).write(&mut frame, payload).unwrap();
    frame
}

fn tunnelled(rloc: &str, port: u16, header: &str, inner: &[u8]) -> Vec<u8> {
    udp(
        (mac(2), mac(1)),
        &format!("{rloc}2"),
        &format!("{rloc}1"),
        port,
        &[&hex::decode(header).unwrap(), inner].concat(),
    )
}

/// An untagged IPv4 frame with DF cleared.
fn fragmentable(mut frame: Vec<u8>) -> Vec<u8> {
    let (mut ip, _) = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap();
    ip.dont_fragment = false;
    ip.write(&mut &mut frame[14..]).unwrap();
    frame
}

fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat()
}

/// A buffer of junk, so that a forgotten field shows, with `frame` after the headroom.
fn buffer_with(frame: &[u8]) -> Vec<u8> {
    let mut buffer = vec![0xa5; 4096];
    buffer[HEADROOM..][..frame.len()].copy_from_slice(frame);
    buffer
}

/// Gives `work` the frames as a batch that has just arrived.
fn with_batch<T>(
    interface: InterfaceId,
    frames: &[Vec<u8>],
    work: impl FnOnce(&mut [Packet<'_>]) -> T,
) -> T {
    let mut buffers: Vec<_> = frames.iter().map(|frame| buffer_with(frame)).collect();
    let mut batch: Vec<_> = (buffers.iter_mut().zip(frames))
        .map(|(buffer, frame)| Packet::received(buffer, frame.len(), interface))
        .collect();
    work(&mut batch)
}

fn run(pipeline: &mut Pipeline, interface: InterfaceId, frame: &[u8]) -> (Verdict, Vec<u8>) {
    with_batch(interface, &[frame.to_vec()], |batch| {
        pipeline.process(batch, Duration::ZERO);
        (batch[0].verdict(), batch[0].bytes().to_vec())
    })
}

/// What becomes of a frame: the frame itself, or else each of its copies.
fn outcomes(
    pipeline: &mut Pipeline,
    interface: InterfaceId,
    frame: &[u8],
) -> Vec<(Verdict, Vec<u8>)> {
    with_batch(interface, &[frame.to_vec()], |batch| {
        pipeline.process(batch, Duration::ZERO);
        let mut copies = Spare::new(Some(Vec::new()));
        let verdict = copies.finish(pipeline, &batch[0]);
        let all = copies.made.into_iter().flatten().chain([(verdict, batch[0].bytes().to_vec())]);
        all.filter(|(verdict, _)| *verdict != Verdict::Consumed).collect()
    })
}

#[track_caller]
fn assert_drops<const N: usize>(
    pipeline: &mut Pipeline,
    cases: [(InterfaceId, Vec<u8>, DropReason); N],
) {
    for (interface, frame, reason) in cases {
        let verdict = run(pipeline, interface, &frame).0;
        assert_eq!(verdict, Verdict::Drop(reason), "{}", hex::encode(frame));
    }
}

/// Buffers for copies. It allocates only if it keeps what is `made`.
struct Spare {
    buffers: Vec<&'static mut [u8]>,
    counters: Arc<Counters>,
    made: Option<Vec<(Verdict, Vec<u8>)>>,
}

impl Spare {
    fn new(made: Option<Vec<(Verdict, Vec<u8>)>>) -> Self {
        let buffers = vec![buffer_with(&[]).leak(), buffer_with(&[]).leak()];
        Self { buffers, counters: Arc::new(Counters::new_zeroed()), made }
    }

    /// Makes the copies that a packet's verdict calls for, and returns its last verdict.
    fn finish(&mut self, pipeline: &mut Pipeline, packet: &Packet<'_>) -> Verdict {
        match packet.verdict() {
            Verdict::Flood => pipeline.flood(packet, self, Duration::ZERO),
            verdict => self.cut(packet, verdict),
        }
    }

    fn cut(&mut self, packet: &Packet<'_>, verdict: Verdict) -> Verdict {
        let Verdict::Fragment(interface, oversize) = verdict else { return verdict };
        oversize.cut(packet, interface, &self.counters.clone(), self)
    }
}

impl Copies<'static> for Spare {
    fn buffer(&mut self, _: usize) -> Option<&'static mut [u8]> {
        self.buffers.pop()
    }

    fn dispose(&mut self, copy: Packet<'static>, verdict: Verdict) {
        let verdict = self.cut(&copy, verdict);
        if let Some(made) = &mut self.made {
            made.push((verdict, copy.bytes().to_vec()));
        }
        self.buffers.push(copy.into_buffer());
    }
}
