//! The hosts by address. One address may have two entries, a binding and a routed host, which come
//! and go together here.

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::{Eid, MacAddr};
use xtr_wire::peer::Evidence;

use super::{Hosts, Key, OnSegment, Phase, Resident, Whereabouts};
use crate::control::Actions;
use crate::tables::{Address, PortId, SegmentFlag, TableId, TableWriter};

/// A binding that was confirmed this lately is not doubted.
const FRESH: Duration = Duration::from_secs(2);

/// The host that has an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub port: PortId,
    pub mac: MacAddr,
    pub evidence: Evidence,
    pub is_router: bool,
    pub since: Duration,
}

impl Hosts {
    /// The binding's and the routed host's.
    pub fn keys_of(&self, (segment, address): OnSegment) -> impl Iterator<Item = Key> + use<> {
        let segment = self.topology.segment(segment);
        let binding = segment.filter(|it| it.switches).map(|it| it.id);
        let routed = segment.filter(|it| it.admits(address)).and_then(|it| it.vrf);
        [binding, routed].into_iter().flatten().map(move |table| (table, Address::Ip(address)))
    }

    /// The EIDs that an address is registered under.
    pub fn eids_of(&self, at: OnSegment) -> impl Iterator<Item = Eid> {
        let keys = self.keys_of(at).filter(move |&(table, _)| self.registers(at.0, table));
        keys.filter_map(|(table, address)| self.topology.eid(table, address))
    }

    pub fn holder(&self, at: OnSegment) -> Option<Holder> {
        let resident = self.keys_of(at).find_map(|key| self.residents.get(&key))?;
        Some(self.as_holder(at.1, resident))
    }

    pub fn as_holder(&self, address: IpAddr, resident: &Resident) -> Holder {
        let Resident { port, mac, evidence, is_router, since, .. } = *resident;
        let evidence = self.granted(port, mac, address).unwrap_or(evidence);
        Holder { port, mac, evidence, is_router, since }
    }

    /// What the file or a DHCP server says for this host's having the address.
    pub fn granted(&self, port: PortId, mac: MacAddr, address: IpAddr) -> Option<Evidence> {
        let at = (self.topology[port].segment, address);
        match self.topology.pins.get(&at) {
            Some(&pin) => (pin == (port, mac)).then_some(Evidence::Configuration),
            None => self.leases.get(at).filter(|lease| lease.mac == mac).map(|_| Evidence::Lease),
        }
    }

    /// Whether `source-guard` lets this host have the address.
    pub fn may_have(&self, port: PortId, mac: MacAddr, address: IpAddr) -> bool {
        !self.topology[port].guards_source || self.granted(port, mac, address).is_some()
    }

    /// Gives a host the address, whoever had it, or notes that it has been heard again.
    pub fn enter(
        &mut self,
        address: IpAddr,
        holder: Holder,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let Holder { port, mac, evidence, is_router, since } = holder;
        let resident = Resident {
            // A lease or a pin may end, and is looked up each time.
            evidence: evidence.min(Evidence::Neighbor),
            is_router,
            since,
            ..self.newcomer(Whereabouts { port, mac, address: Some(address) }, now)
        };
        let segment = self.topology[port].segment;
        for key in self.keys_of((segment, address)) {
            self.settle_or_complain(key, resident, now, tables, out);
        }
        let station = self.residents.get_mut(&(segment, Address::Mac(mac)));
        station.into_iter().for_each(|station| station.address = Some(address));
    }

    pub fn withdraw_address(&mut self, at: OnSegment, tables: &mut TableWriter, out: &mut Actions) {
        self.keys_of(at).for_each(|key| self.withdraw(key, tables, out));
    }

    /// Withdraws the addresses that `source-guard` does not allow.
    pub fn withdraw_unproven(&mut self, tables: &mut TableWriter, out: &mut Actions) {
        let unproven = self
            .residents
            .iter()
            .filter(|(key, it)| key.1.ip().is_some_and(|ip| !self.may_have(it.port, it.mac, ip)));
        for key in Vec::from_iter(unproven.map(|(&key, _)| key)) {
            self.withdraw(key, tables, out);
        }
    }

    /// Has its host probed soon, unless it is heard from first.
    pub fn doubt(&mut self, at: OnSegment, tables: &mut TableWriter) {
        for key in self.keys_of(at) {
            if let Some(resident) =
                self.residents.get_mut(&key).filter(|it| !matches!(it.phase, Phase::Probed(_)))
            {
                (resident.phase, resident.until) = (Phase::Watched, resident.heard + FRESH);
                tables.watch_host(key.0, key.1, true);
            }
        }
    }

    /// Each address of a MAC, once.
    pub fn addresses_of(&self, segment: TableId, mac: MacAddr) -> Vec<(IpAddr, Holder)> {
        let keys = self.keys_of_station(segment, mac).into_iter();
        let mut all = Vec::from_iter(keys.filter_map(|key| {
            key.1.ip().map(|address| (address, self.as_holder(address, &self.residents[&key])))
        }));
        all.sort_by_key(|&(address, _)| address);
        all.dedup_by_key(|&mut (address, _)| address);
        all
    }

    /// Where a registered subnet is on other nodes too, its hosts must be registered each.
    pub fn set_shared(
        &mut self,
        segment: TableId,
        is_shared: bool,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        tables.set_flag(segment, SegmentFlag::Shared, is_shared);
        let changed =
            if is_shared { self.shared.insert(segment) } else { self.shared.remove(&segment) };
        if !changed || self.topology.segment(segment).is_none_or(|it| !it.owns_subnets()) {
            return;
        }
        for (&key, resident) in &self.residents {
            match (self.topology[resident.port].segment == segment && key.0 != segment, is_shared) {
                (true, true) => out.events.extend(self.announcement(key, resident)),
                (true, false) => {
                    out.events.extend(self.topology.eid(key.0, key.1).map(Event::EidDown))
                }
                (false, _) => {}
            }
        }
    }
}
