//! Probes saved hosts by ARP or ND after a restart or when their link is back, so that silent ones
//! are registered again.
//!
//! They are not simply entered again, since one that has moved meanwhile must not be taken from
//! its new node. One that answers is learned as from any other packet.

use std::collections::BTreeMap;
use std::time::Duration;

use super::hosts::{Hosts, Whereabouts};
use crate::control::frames::{self, Frame};
use crate::tables::{InterfaceId, MAX_HOSTS, Topology};

/// The pauses between them double from one second, and so outlast a switch's spanning tree.
const ROUNDS: u32 = 7;
const STEP: Duration = Duration::from_millis(50);
const PROBES_PER_STEP: usize = 100;

#[derive(Default)]
struct Probing {
    hosts: Vec<Whereabouts>,
    /// How many of them this round has asked.
    asked: usize,
    round: u32,
    /// Absent while the interface is down.
    due: Option<Duration>,
}

#[derive(Default)]
pub struct HostRestore {
    interfaces: BTreeMap<InterfaceId, Probing>,
    next_step: Duration,
    /// Rises when hosts are given up.
    pub changes: u64,
}

impl HostRestore {
    /// Keeps those that have an address to be asked by, until [`Self::begin`].
    pub fn remember(&mut self, topology: &Topology, hosts: impl IntoIterator<Item = Whereabouts>) {
        let room =
            MAX_HOSTS - self.interfaces.values().map(|probing| probing.hosts.len()).sum::<usize>();
        for host in hosts.into_iter().filter(|host| host.address.is_some()).take(room) {
            self.interfaces.entry(topology[host.port].interface).or_default().hosts.push(host);
        }
    }

    pub fn begin(&mut self, interface: InterfaceId, now: Duration) {
        if let Some(probing) = self.interfaces.get_mut(&interface) {
            probing.hosts.sort_unstable();
            probing.hosts.dedup();
            (probing.asked, probing.round, probing.due) = (0, 0, Some(now));
        }
    }

    pub fn suspend(&mut self, interface: InterfaceId) {
        self.interfaces.entry(interface).and_modify(|probing| probing.due = None);
    }

    pub fn hosts(&self) -> impl Iterator<Item = Whereabouts> {
        self.interfaces.values().flat_map(|probing| &probing.hosts).copied()
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.interfaces.values().filter_map(|probing| probing.due).min()?.max(self.next_step))
    }

    /// Adds the probes that are due to `out`.
    pub fn probe(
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
        self.interfaces.retain(|_, probing| {
            if allowance == 0 || probing.due.is_none_or(|due| now < due) {
                return true;
            }
            if probing.asked == 0 {
                probing.hosts.retain(|host| !present.has(host));
            }
            for host in probing.hosts[probing.asked..].iter().take(allowance) {
                let segment = topology.segment_of(&topology[host.port]);
                out.extend(host.address.map(|ip| frames::probe(segment, host.port, host.mac, ip)));
                (probing.asked, allowance) = (probing.asked + 1, allowance - 1);
            }
            if probing.asked == probing.hosts.len() {
                probing.due = Some(now + Duration::from_secs(1 << probing.round));
                (probing.asked, probing.round) = (0, probing.round + 1);
            }
            self.changes += u64::from(probing.round == ROUNDS);
            probing.round < ROUNDS && !probing.hosts.is_empty()
        });
    }

    pub fn forget_removed_ports(&mut self, topology: &Topology) {
        self.interfaces.retain(|_, probing| {
            let before = probing.hosts.len();
            probing.hosts.retain(|host| topology.port(host.port).is_some());
            if probing.hosts.len() != before {
                (probing.asked, self.changes) = (0, self.changes + 1);
            }
            !probing.hosts.is_empty()
        });
    }
}
