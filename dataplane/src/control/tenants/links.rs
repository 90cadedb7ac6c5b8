//! Ports that come and go: with their link, or with a loop.

use std::time::Duration;

use xtr_model::{MacAddr, Rloc};
use xtr_wire::peer::LoopProbe;

use super::loops::LoopEvent;
use super::{Tenants, Turn};
use crate::control::{LinkState, frames};
use crate::tables::{InterfaceId, Port, PortId, TableId};

/// What a looped port has learned this lately may have come round the loop.
const LATELY: Duration = Duration::from_secs(1);
/// Of a blocked port's hosts, so many are looked for on the other ports. The rest must speak first.
const MAX_SEARCHES: usize = 256;

impl Tenants {
    /// Call before the links' events.
    pub(in crate::control) fn set_links<'l>(
        &mut self,
        links: impl Iterator<Item = &'l LinkState>,
        rlocs: &[Rloc],
        turn: &mut Turn<'_>,
    ) {
        let up = links.filter(|link| link.is_up);
        self.loops.macs = up.map(|link| (link.id, link.mac.unwrap_or(MacAddr::ZERO))).collect();
        (self.loops.rloc, self.ownership.rlocs) = (rlocs.first().copied(), rlocs.to_vec());
        self.dhcp.v6.make_up_addresses(self.loops.rloc, turn.tables, turn.out);
    }

    pub(in crate::control) fn link_up(&mut self, interface: InterfaceId, turn: &mut Turn<'_>) {
        let topology = &*self.topology;
        for port in topology.ports.iter().filter(|port| port.interface == interface) {
            self.advertisements.begin(topology, port, turn.now, &mut turn.out.frames);
            self.loops.prompt(topology, port, turn.now, &mut turn.out.frames);
            self.memberships.ask_soon(port.id, turn.now);
        }
        self.restore.begin(interface, turn.now);
    }

    pub(in crate::control) fn link_down(&mut self, interface: InterfaceId, turn: &mut Turn<'_>) {
        self.lose_ports(|port| port.interface == interface, turn);
        self.restore.suspend(interface);
    }

    /// Returns their hosts, which are probed for when they are back.
    fn lose_ports(
        &mut self,
        is_lost: impl Fn(&Port) -> bool,
        turn: &mut Turn<'_>,
    ) -> Vec<super::Whereabouts> {
        let topology = &*self.topology.clone();
        let lost = self.hosts.withdraw_where(|port, _| is_lost(port), turn.tables, turn.out);
        self.restore.remember(topology, lost.iter().copied());
        self.arbiter(turn).lose_ports(|port| is_lost(&topology[port]));
        lost
    }

    pub(in crate::control) fn hear_probe(
        &mut self,
        at: (TableId, Option<&Port>),
        probe: LoopProbe,
        turn: &mut Turn<'_>,
    ) {
        let events = self.loops.hear(at, probe, turn.now, turn.tables, &mut turn.out.frames);
        self.follow_loops(events, turn);
    }

    /// Returns how many ports were blocked. One that is still in a loop is blocked again at once.
    pub(in crate::control) fn clear_loops(
        &mut self,
        is_wanted: impl Fn(PortId) -> bool,
        turn: &mut Turn<'_>,
    ) -> usize {
        let events = self.loops.unblock(|port, _| is_wanted(port), turn.tables);
        let count = events.len();
        self.follow_loops(events, turn);
        count
    }

    pub(super) fn follow_loops(&mut self, events: Vec<LoopEvent>, turn: &mut Turn<'_>) {
        let (topology, now) = (&*self.topology.clone(), turn.now);
        for event in events {
            let mut lost = match event {
                LoopEvent::Blocked(port) => self.lose_ports(|it| it.id == port, turn),
                LoopEvent::Looped(port) => {
                    let is_new = |it: &Port, host: &super::hosts::Resident| {
                        it.id == port && now < host.since + LATELY
                    };
                    self.hosts.withdraw_where(is_new, turn.tables, turn.out)
                }
                LoopEvent::Unblocked(port) => {
                    self.loops.prompt(topology, &topology[port], now, &mut turn.out.frames);
                    self.memberships.ask_soon(port, now);
                    self.restore.begin(topology[port].interface, now);
                    Vec::new()
                }
            };
            // They may be behind the end that stays open, or have only seemed to be here.
            lost.sort_unstable();
            lost.dedup();
            let searches = lost.iter().filter_map(|host| {
                let segment = topology.segment_of(&topology[host.port]);
                Some((
                    frames::to_segment(segment, true),
                    frames::request(segment, host.address?, None),
                ))
            });
            turn.out.frames.extend(searches.take(MAX_SEARCHES));
        }
    }
}
