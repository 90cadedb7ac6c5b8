//! The hosts on this node's ports: their arrival, ageing and departure.
//!
//! Workers stamp no time on packets. A host is left alone for a while, then watched, so that its
//! next packet is reported. If none comes for the segment's ageing time it is probed, then dropped.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use tracing::{debug, warn};
use xtr_model::MacAddr;
use xtr_model::channel::Event;

use super::{Outbox, frames};
use crate::pipeline::RateLimit;
use crate::tables::{
    Address, InterfaceId, Local, MAX_HOSTS, PortId, TableError, TableId, TableWriter, Tables,
};

/// Hosts, stations and bindings together.
pub const MAX_PER_PORT: u32 = 131_072;
/// Sent one a tick.
const PROBES: u8 = 3;

/// An IP host in a VRF's table; a station or a binding in a segment's.
type Key = (TableId, Address);

/// How long a sender is trusted to be there before it is watched again.
pub fn trusted_for(ageing: Duration) -> Duration {
    ageing / 4
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Trusted,
    Watched,
    /// With the number of probes sent.
    Probed(u8),
}

pub struct Resident {
    pub port: PortId,
    pub mac: MacAddr,
    /// What to probe it by: its own address, or for a station the last one seen.
    address: Option<IpAddr>,
    pub phase: Phase,
    until: Duration,
}

pub struct Hosts {
    tables: Arc<Tables>,
    pub residents: AHashMap<Key, Resident>,
    per_port: Vec<u32>,
    away: AHashSet<Key>,
    complaint_limit: RateLimit,
}

impl Hosts {
    pub fn new(tables: Arc<Tables>) -> Self {
        let per_port = vec![0; tables.topology.ports.len()];
        Self {
            tables,
            residents: AHashMap::new(),
            per_port,
            away: AHashSet::new(),
            complaint_limit: RateLimit::default(),
        }
    }

    pub fn seen(
        &mut self,
        port: PortId,
        mac: MacAddr,
        address: Option<IpAddr>,
        now: Duration,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let segment = self.tables.topology.segment_of(self.tables.topology.port(port));
        let switched = segment.switches.then_some(segment.id);
        let keys = [
            switched.map(|table| (table, Address::Mac(mac))),
            switched.zip(address.map(Address::Ip)),
            segment.vrf.zip(address.filter(|&address| segment.admits(address)).map(Address::Ip)),
        ];
        let until = now + trusted_for(segment.config.ageing);
        let mut keys: Vec<_> = keys.into_iter().flatten().map(|key| (key, address)).collect();
        if self
            .residents
            .get(&(segment.id, Address::Mac(mac)))
            .is_some_and(|station| station.port != port)
        {
            // A station takes its addresses to its new port, also if its first frame shows none.
            let its_own = self.residents.iter().filter(|(_, resident)| {
                resident.mac == mac && segment.ports.contains(&resident.port)
            });
            keys.extend(its_own.map(|(&key, resident)| (key, resident.address)));
        }
        for (key, address) in keys {
            let resident = Resident { port, mac, address, phase: Phase::Trusted, until };
            if let Err(error) = self.settle(key, resident, writer, out)
                && self.complaint_limit.allows(1, now)
            {
                warn!("{mac} was not learned: {error}");
            }
        }
    }

    fn settle(
        &mut self,
        key @ (table, address): Key,
        mut new: Resident,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) -> Result<(), TableError> {
        let old = self.residents.get(&key).map(|old| (old.port, old.mac, old.address));
        if old.is_some_and(|(port, mac, _)| (port, mac) == (new.port, new.mac)) {
            writer.watch_host(table, address, false);
        } else {
            if self.per_port[new.port.index()] >= MAX_PER_PORT {
                return Err(TableError::TooManyHostsOnPort(MAX_PER_PORT));
            }
            writer.set_host(table, address, new.port, new.mac)?;
            self.away.remove(&key);
            self.per_port[new.port.index()] += 1;
            if let Some((port, ..)) = old {
                self.per_port[port.index()] -= 1;
            }
            if old.is_none_or(|(_, mac, _)| mac != new.mac) {
                debug!(?address, mac = %new.mac, "a host has appeared");
                out.events.extend(self.announcement(key, &new));
            }
        }
        new.address = new.address.or(old.and_then(|(.., address)| address));
        self.residents.insert(key, new);
        Ok(())
    }

    /// `None` for what is not registered: a host inside a registered subnet, or on a local bridge.
    fn announcement(&self, (table, address): Key, resident: &Resident) -> Option<Event> {
        let topology = &self.tables.topology;
        let segment = topology.segment_of(topology.port(resident.port));
        let is_binding = table == segment.id && matches!(address, Address::Ip(_));
        let eid = topology
            .eid(table, address)
            .filter(|_| table == segment.id || !segment.owns_subnets())?;
        Some(Event::EidUp { eid, mac: is_binding.then_some(resident.mac) })
    }

    pub fn announcements(&self) -> impl Iterator<Item = Event> {
        self.residents.iter().filter_map(|(&key, resident)| self.announcement(key, resident))
    }

    pub fn age(&mut self, now: Duration, writer: &mut TableWriter, out: &mut Outbox) {
        let topology = &self.tables.topology;
        let (mut gone, mut probed) = (Vec::new(), AHashSet::new());
        for (&(table, address), resident) in
            self.residents.iter_mut().filter(|(_, resident)| resident.until <= now)
        {
            let segment = topology.segment_of(topology.port(resident.port));
            let probes = match resident.phase {
                Phase::Trusted => {
                    writer.watch_host(table, address, true);
                    (resident.phase, resident.until) =
                        (Phase::Watched, now + segment.config.ageing);
                    continue;
                }
                Phase::Watched => 0,
                Phase::Probed(probes) => probes,
            };
            match resident.address.filter(|_| probes < PROBES) {
                // The rest wait for the next tick, rather than overflow the worker's inbox.
                Some(_) if probed.len() >= crate::worker::INBOX_LEN / 2 => {}
                Some(ip) => {
                    resident.phase = Phase::Probed(probes + 1);
                    if probed.insert((resident.port, ip)) {
                        out.frames.push(frames::probe(segment, resident.port, resident.mac, ip));
                    }
                }
                None => gone.push((table, address)),
            }
        }
        gone.into_iter().for_each(|key| self.withdraw(key, writer, out));
    }

    pub fn lose_interface(
        &mut self,
        interface: InterfaceId,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let tables = self.tables.clone();
        self.withdraw_all(
            |resident| tables.topology.port(resident.port).interface == interface,
            writer,
            out,
        );
    }

    /// A station has turned up behind another node, and its addresses have gone with it.
    pub fn lose_station(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        if self.residents.contains_key(&(segment, Address::Mac(mac))) {
            self.lose_addresses(segment, mac, writer, out);
        }
    }

    fn lose_addresses(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let tables = self.tables.clone();
        self.withdraw_all(
            |resident| {
                resident.mac == mac && tables.topology.port(resident.port).segment == segment
            },
            writer,
            out,
        );
    }

    pub fn mark_away(
        &mut self,
        table: TableId,
        address: Address,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) -> Result<(), TableError> {
        if writer.local(table, address) == Local::GATEWAY {
            return Ok(());
        }
        let was_here = self.remove((table, address), writer).is_some();
        let tables = self.tables.clone();
        match (address, tables.topology.segment(table)) {
            // A binding carries no traffic, so there is nothing to relay.
            (Address::Ip(_), Some(_)) => return Ok(()),
            (Address::Mac(mac), _) if was_here => self.lose_addresses(table, mac, writer, out),
            (Address::Mac(_), _) => {}
            (Address::Ip(ip), None) => {
                let routed = tables
                    .topology
                    .segments_in(table)
                    .find(|segment| !segment.switches && segment.admits(ip));
                out.frames.extend(routed.map(|segment| frames::redirect(segment, ip)));
            }
        }
        if self.away.len() >= MAX_HOSTS {
            return Err(TableError::TooManyHosts);
        }
        self.away.insert((table, address));
        writer.set_local(table, address, Local::AWAY);
        Ok(())
    }

    pub fn clear_away(&mut self, table: TableId, address: Address, writer: &mut TableWriter) {
        if self.away.remove(&(table, address)) {
            writer.set_local(table, address, Local::NONE);
        }
    }

    pub fn clear_all_away(&mut self, writer: &mut TableWriter) {
        self.away
            .drain()
            .for_each(|(table, address)| writer.set_local(table, address, Local::NONE));
    }

    fn withdraw_all(
        &mut self,
        is_gone: impl Fn(&Resident) -> bool,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) {
        let gone: Vec<Key> = self
            .residents
            .iter()
            .filter(|(_, resident)| is_gone(resident))
            .map(|(&key, _)| key)
            .collect();
        gone.into_iter().for_each(|key| self.withdraw(key, writer, out));
    }

    fn withdraw(&mut self, key: Key, writer: &mut TableWriter, out: &mut Outbox) {
        if let Some(Event::EidUp { eid, .. }) =
            self.remove(key, writer).and_then(|resident| self.announcement(key, &resident))
        {
            out.events.push(Event::EidDown(eid));
        }
    }

    fn remove(
        &mut self,
        key @ (table, address): Key,
        writer: &mut TableWriter,
    ) -> Option<Resident> {
        let resident = self.residents.remove(&key)?;
        debug!(?address, mac = %resident.mac, "a host has gone");
        self.per_port[resident.port.index()] -= 1;
        writer.set_local(table, address, Local::NONE);
        Some(resident)
    }
}

#[cfg(test)]
mod tests {
    use xtr_model::config::Config;

    use super::*;

    #[test]
    fn a_station_that_changes_port_takes_its_addresses_along() {
        let config = r#"
            underlay = { interfaces = ["up"] }
            vrf = [{ name = "red", iid = 1 }]
            segment = [{ name = "lan", vrf = "red", iid = 2, gateways = ["10.1.0.1/24"] }]
            port = [{ interface = "p", segment = "lan" }, { interface = "q", segment = "lan" }]
        "#;
        let mut writer = TableWriter::new(&Config::parse(config).unwrap()).unwrap();
        let (mut hosts, mut out) = (Hosts::new(writer.tables().clone()), Outbox::default());
        let mac = MacAddr([2, 0, 0, 0, 0, 7]);
        hosts.seen(
            PortId(0),
            mac,
            Some([10, 1, 0, 7].into()),
            Duration::ZERO,
            &mut writer,
            &mut out,
        );
        hosts.seen(PortId(1), mac, None, Duration::ZERO, &mut writer, &mut out);
        assert_eq!(
            hosts.residents.values().map(|resident| resident.port).collect::<Vec<_>>(),
            [PortId(1); 3]
        );
        assert_eq!((&hosts.per_port[..], out.events.len()), (&[0, 3][..], 3));
    }
}
