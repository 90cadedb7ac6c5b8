//! Hosts that come from an earlier configuration, or from an earlier process, and not from a packet.

use std::time::Duration;

use ahash::AHashSet;
use xtr_model::MacAddr;
use xtr_model::channel::Event;

use super::{Hosts, Key, Phase, Resident, Whereabouts};
use crate::control::Actions;
use crate::tables::{Address, Local, Port, PortId, PortState, TableError, TableWriter, Topology};

/// All that decides whether a port's hosts are entered, under what, and whether they are registered.
fn terms<'t>(topology: &'t Topology, port: &Port) -> impl PartialEq + use<'t> {
    let segment = topology.segment_of(port);
    let relay = port
        .vrf
        .and_then(|vrf| topology.vrf(vrf))
        .map(|it| (it.config.relay_address, it.config.relay_address_v6));
    let of_segment = (segment.switches, segment.gateways(), segment.owns_subnets());
    (port.segment, port.vrf, port.max_hosts, relay, of_segment)
}

impl Hosts {
    /// Call before workers get `new`. Otherwise, until [`Self::migrate`], a port that changes its VRF
    /// or segment would carry the packets of the old one.
    pub fn hide_those_that_change_tables(&self, new: &Topology, tables: &mut TableWriter) {
        let tables_of = |port: &Port| [Some(port.segment), port.vrf];
        let is_moved =
            |old: &Port| new.port(old.id).is_some_and(|it| tables_of(it) != tables_of(old));
        if !self.topology.ports.iter().any(is_moved) {
            return;
        }
        for (&(table, address), resident) in &self.residents {
            if new.port(resident.port).is_some_and(|port| !tables_of(port).contains(&Some(table))) {
                tables.set_local(table, address, Local::NONE);
            }
        }
    }

    /// Follows the tables to their new topology. A host stays, with its timers, wherever its port
    /// still admits it; those of ports that have not changed are not looked at.
    pub fn migrate(&mut self, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology().clone();
        self.shared.retain(|&segment| topology.segment(segment).is_some());
        let new = Self { shared: self.shared.clone(), ..Self::new(topology) };
        let has_changed = |old: &&Port| {
            let port = new.topology.port(old.id);
            port.is_none_or(|port| terms(&new.topology, port) != terms(&self.topology, old))
        };
        let changed: AHashSet<_> =
            self.topology.ports.iter().filter(has_changed).map(|it| it.id).collect();
        let affected = self.residents.iter().filter(|(_, it)| changed.contains(&it.port));
        let affected: Vec<_> = match changed.is_empty() {
            true => Vec::new(),
            false => affected.map(|(&key, &resident)| (key, resident)).collect(),
        };
        let mut moved = Vec::new();
        for (key, resident) in affected {
            let (host, registered) = (resident.whereabouts(), self.registration(key, &resident));
            let port =
                new.topology.port(host.port).filter(|it| self.count_on(it.id) <= it.max_hosts);
            let kind = self.keys(&host).iter().position(|&it| it == Some(key));
            let new_key = port.and(kind).and_then(|kind| new.keys(&host)[kind]);
            let new_key = new_key.filter(|&(table, it)| tables.local(table, it) != Local::GATEWAY);
            let is_in_place = new_key == Some(key)
                && port.is_some_and(|port| port.segment == self.topology[port.id].segment);
            if !is_in_place {
                self.remove(key, tables);
            }
            let stays_registered =
                registered == new_key.and_then(|it| new.registration(it, &resident));
            if !stays_registered {
                out.events.extend(registered.map(|(eid, _)| Event::EidDown(eid)));
            }
            moved.extend(new_key.map(|key| (key, resident, is_in_place, stays_registered)));
        }
        if self.topology.tables().any(|table| !new.topology.has_table(table)) {
            self.away.retain(|&(table, _), _| new.topology.has_table(table));
        }
        self.topology = new.topology;
        self.per_port.retain(|_, count| *count > 0);
        for (key, resident, is_in_place, was_registered) in moved {
            let is_here =
                is_in_place || self.settle(key, resident, tables, &mut Actions::default()).is_ok();
            match (is_here, was_registered) {
                (true, false) => out.events.extend(self.announcement(key, &resident)),
                (false, true) => out
                    .events
                    .extend(self.registration(key, &resident).map(|it| Event::EidDown(it.0))),
                _ => {}
            }
        }
    }

    /// Takes an owner's word for a host, until it fails to answer.
    pub fn restore(
        &mut self,
        key: Key,
        port: PortId,
        mac: MacAddr,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) -> Result<(), TableError> {
        let segment = self.topology.segment_of(&self.topology[port]);
        let (address, phase, until) = match key.1 {
            Address::Ip(address) => (Some(address), Phase::Probed(0), now),
            // There is nothing to probe it by.
            Address::Mac(_) => (None, Phase::Watched, now + segment.config.ageing),
        };
        let host = Whereabouts { port, mac, address };
        let is_possible = self.keys(&host).contains(&Some(key))
            && address.is_none_or(|address| self.may_have(port, mac, address))
            && tables.port_state(port) != PortState::Blocked;
        if !is_possible || !mac.is_station() || tables.local(key.0, key.1) != Local::NONE {
            return Ok(());
        }
        self.settle(key, Resident { phase, until, ..self.newcomer(host, now) }, tables, out)
    }
}
