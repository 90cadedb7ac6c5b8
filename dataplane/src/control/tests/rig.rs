//! What stands in for the event loop, the kernel and a worker.

use std::io;
use std::sync::Arc;

use etherparse::PacketBuilder;
use xtr_model::config::Config;
use xtr_model::{MacAddr, Rloc};
use zerocopy::FromZeros;

use super::*;
use crate::control::{Beneath, ClientId, Control, Input, InterfaceReport, LinkState, Machine};
use crate::io::netlink::{InterfaceAddress, Neighbor, NeighborKey, Path};
use crate::pipeline::{Counters, HEADROOM, Packet, Pipeline, Verdict};
use crate::rcu::wait_for_readers;
use crate::tables::{InterfaceId, Reconfiguration, TableWriter};

const UPLINK_INDEX: u32 = 7;
const GATEWAY: [u8; 6] = [0, 0, 0x5e, 0, 1, 1];

/// Every locator is on the uplink's own subnet.
#[derive(Default)]
pub struct FakeMachine {
    pub has_no_routes: bool,
}

impl Machine for FakeMachine {
    fn read_totals(&mut self) {}

    fn interfaces(&self) -> Vec<InterfaceReport> {
        Vec::new()
    }

    fn has_carrier(&mut self, _: InterfaceId) -> bool {
        false
    }

    fn beneath(&self, _: InterfaceId) -> Option<Beneath> {
        None
    }

    fn buffers(&self) -> (usize, usize) {
        (0, 0)
    }

    fn paths(&mut self, address: Rloc, _: Option<Rloc>) -> io::Result<Vec<Path>> {
        let via = NeighborKey { interface_index: UPLINK_INDEX, address };
        Ok(Vec::from_iter((!self.has_no_routes).then_some(Path { via, weight: 1, mtu: None })))
    }

    fn neighbor(&mut self, _: NeighborKey) -> Neighbor {
        Neighbor::Confirmed(MacAddr([2, 0, 0, 0, 0, 2]))
    }

    fn use_neighbor(&mut self, _: NeighborKey) -> io::Result<()> {
        Ok(())
    }

    fn path_mtu_lifetime(&self, _: Rloc) -> Duration {
        Duration::from_mins(10)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    /// To the peer with this number.
    Tunnelled(u8),
    Delivered,
    /// Its sender has been told so.
    Unreachable,
    Held,
    Flooded,
    Dropped(DropReason),
}

pub struct Rig {
    pub control: Control,
    pub machine: FakeMachine,
    pipeline: Pipeline,
    now: Duration,
    number: u8,
    /// The last packet, as it left.
    pub sent: Vec<u8>,
}

impl Rig {
    pub fn new(text: &str) -> Self {
        Self::numbered(text, 1)
    }

    /// Its RLOC is the peer's with this number.
    pub fn numbered(text: &str, number: u8) -> Self {
        let config = Arc::new(Config::parse(text).unwrap());
        let tables = TableWriter::new(&config).unwrap();
        let pipeline = Pipeline::new(tables.tables().clone());
        let counters = (vec![pipeline.counters().clone()], Arc::new(Counters::new_zeroed()));
        let control = Control::new(config, tables, counters, Default::default());
        let (machine, now) = (FakeMachine::default(), Duration::ZERO);
        let mut rig = Self { control, machine, pipeline, now, number, sent: Vec::new() };
        rig.set_links(&[]);
        rig
    }

    /// All but these are up.
    pub fn set_links(&mut self, down: &[&str]) {
        let links = self.control.topology().interfaces.iter().map(|interface| LinkState {
            id: interface.id,
            name: interface.name.clone(),
            index: if interface.name == "up" { UPLINK_INDEX } else { 100 },
            is_underlay: interface.name == "up",
            is_taken: true,
            is_up: !down.contains(&interface.name.as_str()),
            mac: Some(MacAddr([2, 0, 0, 0, 0, 1])),
            mtu: 1600,
            usable_mtu: 1600,
            ..LinkState::default()
        });
        let (interface_index, address) = (UPLINK_INDEX, peer(self.number));
        let own =
            InterfaceAddress { interface_index, address, is_global: true, is_tentative: false };
        let links = Vec::from_iter(links);
        self.control.describe_links(&links);
        self.give(Input::Links(links, vec![own]));
    }

    pub fn give(&mut self, input: Input<'_>) {
        self.control.handle(self.now, input, &mut self.machine);
        self.settle();
    }

    /// Polls until nothing more is due, and returns how many slices of work that took.
    pub fn settle(&mut self) -> usize {
        let mut polls = 0;
        wait_for_readers(|| {
            self.control.poll(self.now, &mut self.machine);
            let has_more = self.control.deadline(self.now) <= self.now;
            polls += usize::from(has_more);
            !has_more && self.control.is_settled()
        });
        polls
    }

    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.control.deadline(self.now).min(end);
            self.settle();
        }
    }

    /// Leaves the long part undone.
    pub fn begin_reload(&mut self, text: &str) {
        let config = Arc::new(Config::parse(text).unwrap());
        let old = (&*self.control.node.config, &**self.control.topology());
        let change = Reconfiguration::new(Some(old), &config).unwrap();
        self.control.reconfigure(self.now, (config, change), &mut self.machine);
    }

    pub fn reload(&mut self, text: &str) {
        self.begin_reload(text);
        self.set_links(&[]);
    }

    pub fn open(&mut self, line: Value) -> ClientId {
        let client = self.control.channel.connect(self.now).unwrap();
        self.tell(client, line);
        client
    }

    /// A connected owner, whose replay is still unread.
    pub fn owner(&mut self, name: &str, distance: u32) -> ClientId {
        self.open(json!({ "type": "hello", "version": 1, "owner": name, "distance": distance }))
    }

    pub fn tell(&mut self, client: ClientId, line: Value) {
        self.give(Input::Received(client, format!("{line}\n").as_bytes()));
    }

    /// All that waits for a client.
    pub fn read(&mut self, client: ClientId) -> Vec<Value> {
        let mut bytes = Vec::new();
        while let Some((_, output @ [_, ..])) = self.control.channel.interest(client) {
            let len = output.len();
            bytes.extend_from_slice(output);
            self.control.channel.note_written(client, len, self.now);
            self.settle();
        }
        serde_json::Deserializer::from_slice(&bytes).into_iter().map(Result::unwrap).collect()
    }

    pub fn rows(&mut self, view: &str) -> Vec<Value> {
        let client = self.open(json!({ "type": "query", "version": 1, "view": view }));
        let mut replies = self.read(client);
        assert_eq!(replies.pop(), Some(json!({ "end": replies.len() })));
        replies.into_iter().map(|mut reply| reply["row"].take()).collect()
    }

    /// From the host `10.1.0.10` to its gateway.
    pub fn route(&mut self, interface: &str, to: &str) -> Fate {
        self.send(interface, GATEWAY, to)
    }

    /// From the same host to `02:00:00:00:00:14`.
    pub fn bridge(&mut self, interface: &str, to: &str) -> Fate {
        self.send(interface, [2, 0, 0, 0, 0, 0x14], to)
    }

    /// A second passes first, so that no punt is left out as a repeat.
    fn send(&mut self, interface: &str, mac: [u8; 6], to: &str) -> Fate {
        self.wait(Duration::from_secs(1));
        let fate = self.forward(interface, mac, to);
        while let Some(punt) = self.pipeline.punt_queue.pop() {
            self.give(Input::Punt(punt));
        }
        fate
    }

    /// Like [`Self::route`], with no turn of the control thread.
    pub fn route_at_once(&mut self, interface: &str, to: &str) -> Fate {
        self.forward(interface, GATEWAY, to)
    }

    fn forward(&mut self, interface: &str, mac: [u8; 6], to: &str) -> Fate {
        let id =
            |name| self.control.topology().interfaces.iter().find(|it| it.name == name).unwrap().id;
        let (interface, uplink) = (id(interface), id("up"));
        let to: std::net::Ipv4Addr = to.parse().unwrap();
        let headers = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 10], mac);
        let mut buffer = vec![0; HEADROOM];
        headers
            .ipv4([10, 1, 0, 10], to.octets(), 64)
            .udp(9, 9)
            .write(&mut buffer, &[0; 40])
            .unwrap();
        let len = buffer.len() - HEADROOM;
        buffer.resize(4096, 0);
        let mut batch = [Packet::received(&mut buffer, len, interface)];
        self.pipeline.process(&mut batch, self.now);
        self.sent = batch[0].bytes().to_vec();
        match batch[0].verdict() {
            Verdict::Send(out) if out == uplink => Fate::Tunnelled(self.sent[33]),
            Verdict::Send(_) if self.sent[23] == 1 && self.sent[34] == 3 => Fate::Unreachable,
            Verdict::Send(_) => Fate::Delivered,
            Verdict::Hold { .. } => Fate::Held,
            Verdict::Flood => Fate::Flooded,
            Verdict::Drop(reason) => Fate::Dropped(reason),
            other => panic!("{other:?}"),
        }
    }
}
