//! The hosts on this node's ports: their arrival and departure.

mod addresses;
mod ageing;
mod away;
mod leases;
mod migrate;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use tracing::{debug, warn};
use xtr_model::channel::{Event, HostPlace};
use xtr_model::{Eid, MacAddr};
use xtr_wire::peer::Evidence;

pub use addresses::Holder;
pub use ageing::{Phase, trusted_for};
pub use leases::{Lease, Leases, OnSegment};

use crate::control::Actions;
use crate::pipeline::RateLimit;
use crate::tables::{
    Address, Local, MAX_HOSTS, OwnerId, Port, PortId, TableError, TableId, TableWriter, Topology,
};

/// The last entries of the table, of which each port has an equal share that no other can take.
const RESERVE: usize = MAX_HOSTS / 8;

/// An IP host in a VRF's table; a station or a binding in a segment's.
pub type Key = (TableId, Address);

/// All that is needed to find a host again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Whereabouts {
    pub port: PortId,
    pub mac: MacAddr,
    pub address: Option<IpAddr>,
}

#[derive(Clone, Copy)]
pub struct Resident {
    pub port: PortId,
    pub mac: MacAddr,
    /// What to probe it by: its own address, or for a station the last one seen.
    address: Option<IpAddr>,
    pub phase: Phase,
    until: Duration,
    /// What its own frames have shown.
    evidence: Evidence,
    is_router: bool,
    /// When this MAC got the address, and when it was last known to have it.
    pub since: Duration,
    heard: Duration,
}

impl Resident {
    fn whereabouts(&self) -> Whereabouts {
        Whereabouts { port: self.port, mac: self.mac, address: self.address }
    }
}

pub struct Hosts {
    topology: Arc<Topology>,
    pub residents: AHashMap<Key, Resident>,
    /// Each resident, after its segment and MAC.
    by_station: BTreeSet<(TableId, MacAddr, Key)>,
    per_port: AHashMap<PortId, u32>,
    /// Each with the owner that says so.
    away: AHashMap<Key, OwnerId>,
    pub leases: Leases,
    /// The segments that have a subnet in common with another node.
    shared: AHashSet<TableId>,
    complaint_limit: RateLimit,
    /// Rises when a host comes, goes or moves.
    pub changes: u64,
}

impl Hosts {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self {
            topology,
            residents: AHashMap::new(),
            by_station: BTreeSet::new(),
            per_port: AHashMap::new(),
            away: AHashMap::new(),
            leases: Leases::default(),
            shared: AHashSet::new(),
            complaint_limit: RateLimit::default(),
            changes: 0,
        }
    }

    /// Enters the sender of a switched frame. One that has changed its port takes its addresses along.
    pub fn see_station(
        &mut self,
        port: PortId,
        mac: MacAddr,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let newcomer = self.newcomer(Whereabouts { port, mac, address: None }, now);
        let key = (self.topology[port].segment, Address::Mac(mac));
        let has_moved = self.residents.get(&key).is_some_and(|station| station.port != port);
        let mut its_own = if has_moved { self.keys_of_station(key.0, mac) } else { Vec::new() };
        its_own.retain(|&its| its != key);
        self.settle_or_complain(key, newcomer, now, tables, out);
        for key in its_own {
            let Resident { address, evidence, is_router, since, .. } = self.residents[&key];
            let moved = Resident { address, evidence, is_router, since, ..newcomer };
            self.settle_or_complain(key, moved, now, tables, out);
        }
    }

    pub fn station(&self, segment: TableId, mac: MacAddr) -> Option<&Resident> {
        self.residents.get(&(segment, Address::Mac(mac)))
    }

    fn newcomer(&self, Whereabouts { port, mac, address }: Whereabouts, now: Duration) -> Resident {
        let until = now + trusted_for(self.topology.segment_of(&self.topology[port]).config.ageing);
        let (phase, evidence) = (Phase::Trusted, Evidence::Data);
        Resident {
            port,
            mac,
            address,
            phase,
            until,
            evidence,
            is_router: false,
            since: now,
            heard: now,
        }
    }

    fn settle_or_complain(
        &mut self,
        key: Key,
        new: Resident,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        if let Err(error) = self.settle(key, new, tables, out)
            && self.complaint_limit.allows(1, now)
        {
            let topology = &self.topology;
            let interface = &topology[topology[new.port].interface].name;
            warn!("{} on {interface} was not learned: {error}", new.mac);
        }
    }

    /// Writes a MAC's entries again, with its present group.
    pub fn regroup(&mut self, mac: MacAddr, tables: &mut TableWriter) -> Result<(), TableError> {
        for key in self.topology.segments.iter().flat_map(|it| self.keys_of_station(it.id, mac)) {
            let Resident { port, is_router, phase, .. } = self.residents[&key];
            tables.set_host(key.0, key.1, port, mac, is_router)?;
            tables.watch_host(key.0, key.1, phase != Phase::Trusted);
        }
        Ok(())
    }

    /// What a sender is entered as, where its segment has such entries: a station, a binding and
    /// a routed host.
    fn keys(&self, &Whereabouts { port, mac, address }: &Whereabouts) -> [Option<Key>; 3] {
        let segment = self.topology.segment_of(&self.topology[port]);
        let switched = segment.switches.then_some(segment.id);
        [
            switched.map(|table| (table, Address::Mac(mac))),
            switched.zip(address.map(Address::Ip)),
            segment.vrf.zip(address.filter(|&address| segment.admits(address)).map(Address::Ip)),
        ]
    }

    fn keys_of_station(&self, segment: TableId, mac: MacAddr) -> Vec<Key> {
        let lowest = (TableId(0), Address::from(Ipv4Addr::UNSPECIFIED));
        let later = self.by_station.range((segment, mac, lowest)..);
        later
            .take_while(|entry| (entry.0, entry.1) == (segment, mac))
            .map(|entry| entry.2)
            .collect()
    }

    /// Whether this address is here, on any port.
    pub fn has(&self, host: &Whereabouts) -> bool {
        self.keys(host)[1..].iter().flatten().any(|key| self.residents.contains_key(key))
    }

    /// The same may come more than once.
    pub fn whereabouts(&self) -> impl Iterator<Item = Whereabouts> {
        self.residents.values().map(Resident::whereabouts)
    }

    fn settle(
        &mut self,
        key @ (table, address): Key,
        mut new: Resident,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) -> Result<(), TableError> {
        // A relay's address may lie in a subnet.
        if tables.local(table, address) == Local::GATEWAY {
            return Ok(());
        }
        let old = self.residents.get(&key).copied();
        if old.is_none_or(|old| {
            (old.port, old.mac, old.is_router) != (new.port, new.mac, new.is_router)
        }) {
            if old.is_none_or(|old| old.port != new.port) {
                self.check_room(new.port)?;
            }
            tables.set_host(table, address, new.port, new.mac, new.is_router)?;
            self.away.remove(&key);
            old.inspect(|old| self.uncount(key, old));
            *self.per_port.entry(new.port).or_default() += 1;
            self.by_station.insert((self.topology[new.port].segment, new.mac, key));
            self.changes += 1;
            let is_new = old.is_none_or(|old| old.mac != new.mac);
            if is_new {
                debug!(?address, mac = %new.mac, "a host has appeared");
            }
            out.events.extend(self.announcement(key, &new).skip(usize::from(!is_new)));
            if let (false, true, Some((eid, Some(_)))) =
                (new.is_router, old.is_some_and(|it| it.is_router), self.registration(key, &new))
            {
                out.events.push(Event::Router { eid, router: false });
            }
        }
        tables.watch_host(table, address, new.phase != Phase::Trusted);
        new.address = new.address.or(old.and_then(|old| old.address));
        self.residents.insert(key, new);
        Ok(())
    }

    fn count_on(&self, port: PortId) -> u32 {
        self.per_port.get(&port).copied().unwrap_or(0)
    }

    /// Nothing is ever pushed out to make room.
    fn check_room(&self, port: PortId) -> Result<(), TableError> {
        let (used, limit) = (self.count_on(port), self.topology[port].max_hosts);
        if used >= limit {
            return Err(TableError::TooManyHostsOnPort(limit));
        }
        let is_nearly_full = self.residents.len() >= MAX_HOSTS - RESERVE - 1;
        if is_nearly_full && used as usize >= RESERVE / self.topology.ports.len() {
            return Err(TableError::TooManyHosts);
        }
        Ok(())
    }

    fn uncount(&mut self, key: Key, resident: &Resident) {
        self.per_port.entry(resident.port).and_modify(|count| *count -= 1);
        let segment = self.topology[resident.port].segment;
        self.by_station.remove(&(segment, resident.mac, key));
    }

    /// Its EID, and its MAC if it is a binding. `None` for what is not registered: a host inside a
    /// registered subnet, or on a local bridge.
    fn registration(
        &self,
        (table, address): Key,
        resident: &Resident,
    ) -> Option<(Eid, Option<MacAddr>)> {
        let topology = &self.topology;
        let segment = topology.segment_of(&topology[resident.port]);
        let is_binding = table == segment.id && matches!(address, Address::Ip(_));
        let eid = topology.eid(table, address).filter(|_| self.registers(segment.id, table))?;
        Some((eid, is_binding.then_some(resident.mac)))
    }

    /// Whether a segment's entries in this table are registered each.
    pub fn registers(&self, segment: TableId, table: TableId) -> bool {
        table == segment
            || self.shared.contains(&segment)
            || self.topology.segment(segment).is_some_and(|segment| !segment.owns_subnets())
    }

    /// `eid-up`, `host-at` and perhaps `router`, if it is registered.
    pub fn announcement(
        &self,
        key: Key,
        resident: &Resident,
    ) -> impl Iterator<Item = Event> + use<> {
        let (topology, port) = (&self.topology, &self.topology[resident.port]);
        let events = self.registration(key, resident).map(|(eid, mac)| {
            let interface = topology[port.interface].name.clone();
            let place = HostPlace { eid, mac: resident.mac, interface, vlan: port.vlan };
            let router = (resident.is_router && mac.is_some())
                .then_some(Event::Router { eid, router: true });
            [Event::EidUp { eid, mac }, Event::HostAt(place)].into_iter().chain(router)
        });
        events.into_iter().flatten()
    }

    /// Returns the hosts that were withdrawn.
    pub fn withdraw_where(
        &mut self,
        is_lost: impl Fn(&Port, &Resident) -> bool,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) -> Vec<Whereabouts> {
        let (keys, lost): (Vec<Key>, _) = (self.residents.iter())
            .filter(|(_, resident)| is_lost(&self.topology[resident.port], resident))
            .map(|(&key, resident)| (key, resident.whereabouts()))
            .unzip();
        keys.into_iter().for_each(|key| self.withdraw(key, tables, out));
        lost
    }

    /// A station has turned up behind another node, and its addresses have gone with it.
    pub fn lose_station(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        if self.residents.contains_key(&(segment, Address::Mac(mac))) {
            self.lose_addresses(segment, mac, tables, out);
        }
    }

    fn lose_addresses(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        for key in self.keys_of_station(segment, mac) {
            self.withdraw(key, tables, out);
        }
    }

    pub fn withdraw(&mut self, key: Key, tables: &mut TableWriter, out: &mut Actions) {
        let gone = self.remove(key, tables).and_then(|resident| self.registration(key, &resident));
        out.events.extend(gone.map(|(eid, _)| Event::EidDown(eid)));
    }

    fn remove(
        &mut self,
        key @ (table, address): Key,
        tables: &mut TableWriter,
    ) -> Option<Resident> {
        let resident = self.residents.remove(&key)?;
        debug!(?address, mac = %resident.mac, "a host has gone");
        self.uncount(key, &resident);
        self.changes += 1;
        // A reload may have made it the gateway's address.
        if tables.local(table, address) != Local::GATEWAY {
            tables.set_local(table, address, Local::NONE);
        }
        Some(resident)
    }
}
