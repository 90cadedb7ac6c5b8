//! Calls back the hosts that were here before a restart, or before their link went down.
//!
//! They are asked, and not simply believed in: one that has moved meanwhile must not be taken from
//! its new node. One that answers is learned as from any other packet.

use std::collections::BTreeMap;
use std::time::Duration;

use super::hosts::{Hosts, Whereabouts};
use crate::keeper::frames::{self, Frame};
use crate::tables::{InterfaceId, MAX_HOSTS, Renumbering, Topology};

/// The pauses between them double from one second, and so outlast a switch's spanning tree.
const ROUNDS: u32 = 7;
const STEP: Duration = Duration::from_millis(50);
const PROBES_PER_STEP: usize = 100;

#[derive(Default)]
struct Call {
    hosts: Vec<Whereabouts>,
    /// How many of them this round has asked.
    asked: usize,
    round: u32,
    /// Absent while the interface is down.
    due: Option<Duration>,
}

#[derive(Default)]
pub struct Recall {
    calls: BTreeMap<InterfaceId, Call>,
    next_step: Duration,
    /// Rises when hosts are given up.
    pub changes: u64,
}

impl Recall {
    /// Keeps those that have an address to be asked by, until [`Self::begin`].
    pub fn remember(&mut self, topology: &Topology, hosts: impl IntoIterator<Item = Whereabouts>) {
        let room = MAX_HOSTS - self.calls.values().map(|call| call.hosts.len()).sum::<usize>();
        for host in hosts.into_iter().filter(|host| host.address.is_some()).take(room) {
            self.calls.entry(topology.port(host.port).interface).or_default().hosts.push(host);
        }
    }

    pub fn begin(&mut self, interface: InterfaceId, now: Duration) {
        if let Some(call) = self.calls.get_mut(&interface) {
            call.hosts.sort_unstable();
            call.hosts.dedup();
            (call.asked, call.round, call.due) = (0, 0, Some(now));
        }
    }

    pub fn suspend(&mut self, interface: InterfaceId) {
        self.calls.entry(interface).and_modify(|call| call.due = None);
    }

    pub fn hosts(&self) -> impl Iterator<Item = Whereabouts> {
        self.calls.values().flat_map(|call| &call.hosts).copied()
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.calls.values().filter_map(|call| call.due).min()?.max(self.next_step))
    }

    /// Adds the probes that are due to `out`.
    pub fn ask(
        &mut self,
        topology: &Topology,
        present: &Hosts,
        now: Duration,
        out: &mut Vec<Frame>,
    ) {
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        self.next_step = now + STEP;
        let mut allowance = PROBES_PER_STEP;
        self.calls.retain(|_, call| {
            if allowance == 0 || call.due.is_none_or(|due| now < due) {
                return true;
            }
            if call.asked == 0 {
                call.hosts.retain(|host| !present.has(host));
            }
            for host in call.hosts[call.asked..].iter().take(allowance) {
                let segment = topology.segment_of(topology.port(host.port));
                out.extend(host.address.map(|ip| frames::probe(segment, host.port, host.mac, ip)));
                (call.asked, allowance) = (call.asked + 1, allowance - 1);
            }
            if call.asked == call.hosts.len() {
                call.due = Some(now + Duration::from_secs(1 << call.round));
                (call.asked, call.round) = (0, call.round + 1);
            }
            self.changes += u64::from(call.round == ROUNDS);
            call.round < ROUNDS && !call.hosts.is_empty()
        });
    }

    pub fn renumber(&mut self, renumbering: &Renumbering) {
        let renumbered = |(interface, mut call): (InterfaceId, Call)| {
            call.hosts
                .retain_mut(|host| renumbering.port(host.port).map(|it| host.port = it).is_some());
            call.asked = 0;
            Some((renumbering.interface(interface)?, call))
        };
        self.calls = std::mem::take(&mut self.calls).into_iter().filter_map(renumbered).collect();
    }
}
