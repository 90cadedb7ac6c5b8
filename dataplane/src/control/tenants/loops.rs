//! Finds loops by probes that come back, and blocks one end of each.
//!
//! A blocked port goes on sending and hearing probes, and returns when it hears no more. Each node
//! blocks only its own ports, and both ends of a loop choose the same one.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use ahash::AHashMap;
use tracing::{info, warn};
use xtr_model::views::Place;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::peer::LoopProbe;
use xtr_wire::tunnel::GroupTag;

use super::place_on;
use crate::control::frames::Frame;
use crate::pipeline::{Flood, Origin, Sighting};
use crate::tables::{InterfaceId, Port, PortId, PortState, TableId, TableWriter, Topology};

const INTERVAL: Duration = Duration::from_millis(500);
/// With more ports than this, a round goes in steps, and with over five times as many takes longer.
const PROBES_PER_STEP: usize = 200;
const STEP: Duration = Duration::from_millis(100);
/// Between two probes that something has prompted.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
/// Without a probe for this long, a loop is gone.
const SILENCE: Duration = Duration::from_secs(2);
/// How long probes get to show that an echo is a loop's, before its sender is believed.
const ECHO_WAIT: Duration = Duration::from_millis(20);
const MAX_ECHOES: usize = 1024;

pub struct Block {
    pub since: Duration,
    pub other_end: Place,
    until: Duration,
}

/// A port that is no longer what it was.
pub enum LoopEvent {
    Blocked(PortId),
    Looped(PortId),
    Unblocked(PortId),
}

#[derive(Default)]
pub struct Loops {
    pub blocked: BTreeMap<PortId, Block>,
    /// The ends that stay open, and until when.
    looped: BTreeMap<PortId, Duration>,
    /// Of the interfaces that are up.
    pub macs: AHashMap<InterfaceId, MacAddr>,
    pub rloc: Option<Rloc>,
    prompted: AHashMap<PortId, Duration>,
    /// Those that this round has yet to probe.
    round: Vec<PortId>,
    next_round: Option<Duration>,
    next_step: Duration,
    echoes: VecDeque<(Duration, Sighting)>,
    /// Its keys are random.
    secret: ahash::RandomState,
}

/// Of two ends, the greater is blocked.
fn rank(probe: &LoopProbe) -> impl Ord + use<> {
    (!probe.is_trusted, probe.node, probe.port)
}

impl Loops {
    fn probe_of(&self, topology: &Topology, port: &Port) -> LoopProbe {
        LoopProbe {
            node: self.secret.hash_one("node"),
            port: port.id.0,
            token: self.secret.hash_one(topology.port_name(port.id)) as u32,
            is_trusted: port.is_trusted,
            iid: topology.iid(port.segment).map(|iid| iid.0),
            rloc: self.rloc.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            name: topology.port_name(port.id),
        }
    }

    fn send(&self, topology: &Topology, port: &Port, out: &mut Vec<Frame>) {
        let source = self
            .macs
            .get(&port.interface)
            .filter(|_| topology.segment_of(port).config.loop_detection);
        out.extend(
            source.map(|&mac| (Origin::ToPort(port.id), self.probe_of(topology, port).frame(mac))),
        );
    }

    /// Probes a port ahead of its turn.
    pub fn prompt(
        &mut self,
        topology: &Topology,
        port: &Port,
        now: Duration,
        out: &mut Vec<Frame>,
    ) {
        let next = self.prompted.entry(port.id).or_default();
        if now >= *next {
            *next = now + SHORTEST_PAUSE;
            self.send(topology, port, out);
        }
    }

    pub fn defer(&mut self, echo: Sighting, now: Duration) {
        if self.echoes.len() < MAX_ECHOES {
            self.echoes.push_back((now + ECHO_WAIT, echo));
        }
    }

    /// The next echo that no probe has explained.
    pub fn pop_echo(&mut self, now: Duration) -> Option<Sighting> {
        let due = std::iter::from_fn(|| self.echoes.pop_front_if(|(due, _)| *due <= now));
        due.map(|(_, echo)| echo).find(|echo| !self.looped.contains_key(&echo.port))
    }

    /// `at` is `None` for a probe that came by a tunnel.
    pub fn hear(
        &mut self,
        (segment, at): (TableId, Option<&Port>),
        probe: LoopProbe,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Vec<Frame>,
    ) -> Vec<LoopEvent> {
        let topology = &*tables.topology().clone();
        let is_own = |port: &&Port| {
            let own = self.probe_of(topology, port);
            (own.node, own.token) == (probe.node, probe.token)
        };
        let sender = topology.port(PortId(probe.port)).filter(is_own);
        let is_of_segment = match sender {
            Some(sender) => sender.segment == segment,
            None => probe.iid.is_some() && probe.iid == topology.iid(segment).map(|iid| iid.0),
        };
        if !is_of_segment {
            // One cable between two segments is no loop. With a second, the probe finds its way home.
            let from = at.map(|port| port.id);
            let flood = Flood {
                segment,
                from,
                to_fabric: from.is_some(),
                tag: GroupTag { group: 0, applied: true },
            };
            let source = topology.segment(segment);
            out.extend(source.map(|it| (Origin::Flood(flood), probe.frame(it.own_mac))));
            return Vec::new();
        }
        let far = Place {
            interface: Some(probe.name.interface()),
            vlan: probe.name.vlan(),
            rloc: Some(probe.rloc),
            ..Place::default()
        };
        let is_greater = |port: &Port| rank(&self.probe_of(topology, port)) >= rank(&probe);
        let (blocked, open) = match (sender, at) {
            (Some(sender), None) => (Some((sender.id, Place::default())), None),
            (Some(sender), Some(at)) => {
                let [blocked, open] =
                    if is_greater(at) { [at.id, sender.id] } else { [sender.id, at.id] };
                (
                    Some((blocked, place_on(topology, open, None))),
                    Some(open).filter(|&it| it != blocked),
                )
            }
            (None, Some(at)) if is_greater(at) => (Some((at.id, far)), None),
            (None, Some(at)) => {
                // The other node blocks its end when it hears from this one.
                self.prompt(topology, at, now, out);
                (None, Some(at.id))
            }
            (None, None) => (None, None),
        };
        let mut events = Vec::new();
        if let Some((port, other_end)) = blocked {
            let block = self.blocked.entry(port).or_insert_with(|| {
                let (name, way) = (topology.port_name(port), way_to(topology, port, &other_end));
                warn!("{name} is blocked: it is in a loop {way}. It returns when the loop is gone");
                events.push(LoopEvent::Blocked(port));
                Block { since: now, other_end, until: now }
            });
            block.until = now + SILENCE;
            self.publish(port, tables);
        }
        if let Some(port) = open {
            events.extend(
                self.looped
                    .insert(port, now + SILENCE)
                    .is_none()
                    .then_some(LoopEvent::Looped(port)),
            );
            self.publish(port, tables);
        }
        events
    }

    fn publish(&self, port: PortId, tables: &mut TableWriter) {
        let state = match (self.blocked.contains_key(&port), self.looped.contains_key(&port)) {
            (true, _) => PortState::Blocked,
            (_, true) => PortState::Looped,
            _ => PortState::Normal,
        };
        if tables.port_state(port) != state {
            tables.set_port_state(port, state);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let step = (!self.round.is_empty()).then_some(self.next_step);
        [step.or(self.next_round), self.echoes.front().map(|&(due, _)| due)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Sends the probes that are due, and lets go of the ports whose loops are gone.
    pub fn poll(
        &mut self,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Vec<Frame>,
    ) -> Vec<LoopEvent> {
        let (topology, mut events) = (&*tables.topology().clone(), Vec::new());
        if self.round.is_empty() && self.next_round.is_some_and(|due| due <= now) {
            let ports =
                topology.ports.iter().filter(|it| topology.segment_of(it).config.loop_detection);
            self.round.extend(ports.map(|port| port.id));
            self.next_round = (!self.round.is_empty()).then_some(now + INTERVAL);
            self.next_step = now;
        }
        if self.round.is_empty() || now < self.next_step {
            return events;
        }
        self.next_step = now + STEP;
        let rest = self.round.len().saturating_sub(PROBES_PER_STEP);
        // A round may be longer than the silence that ends a block.
        let blocked = self.blocked.keys().filter(|_| rest > 0).take(PROBES_PER_STEP).copied();
        for port in Vec::from_iter(self.round.drain(rest..).chain(blocked)) {
            self.send(topology, &topology[port], out);
        }
        for (port, _) in Vec::from_iter(self.looped.extract_if(.., |_, until| *until <= now)) {
            self.publish(port, tables);
        }
        events.extend(self.unblock(|_, block| block.until <= now, tables));
        events
    }

    pub fn unblock(
        &mut self,
        is_over: impl Fn(PortId, &Block) -> bool,
        tables: &mut TableWriter,
    ) -> Vec<LoopEvent> {
        let ports =
            Vec::from_iter(self.blocked.extract_if(.., |&port, block| is_over(port, block)));
        let unblock = |(port, _)| {
            info!("{} is no longer blocked", tables.topology().port_name(port));
            self.publish(port, tables);
            LoopEvent::Unblocked(port)
        };
        ports.into_iter().map(unblock).collect()
    }

    /// Call at the start, and when the tables have a new topology.
    pub fn reconfigure(&mut self, now: Duration, tables: &mut TableWriter) -> Vec<LoopEvent> {
        let topology = &*tables.topology().clone();
        let detects = |port| topology.segment_of(&topology[port]).config.loop_detection;
        self.blocked.retain(|&port, _| topology.port(port).is_some());
        self.prompted.clear();
        self.echoes.clear();
        self.round.clear();
        self.next_round = Some(now);
        let open =
            self.looped.extract_if(.., |&port, _| topology.port(port).is_none() || !detects(port));
        Vec::from_iter(open).into_iter().for_each(|(port, _)| self.publish(port, tables));
        self.unblock(|port, _| !detects(port), tables)
    }
}

fn way_to(topology: &Topology, port: PortId, other_end: &Place) -> String {
    match other_end {
        _ if *other_end == place_on(topology, port, None) => "inside a switch below it".to_owned(),
        Place { interface: None, .. } => "through another node".to_owned(),
        _ => format!("with {other_end}"),
    }
}
