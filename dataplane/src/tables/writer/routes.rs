//! The one way by which routes reach the FIB: each is offered to the RIB, and the best is written.

use std::net::IpAddr;

use ipnet::IpNet;
use xtr_model::config::Encap;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, EidAddress, Locator, MacAddr, Mapping, Rloc, TunnelLocator, TunnelMapping};

use super::{TableError, TableWriter};
use crate::tables::entry::{from_trie_key, outside_trie_key, trie_key};
use crate::tables::next_hops::{GroupKey, Kind};
use crate::tables::prefixes::Prefix;
use crate::tables::rib::Destination;
use crate::tables::{Address, Entry, MAX_MAPPINGS, OwnerId, Route, TableId};

/// One owner's mapping for an EID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub mapping: TunnelMapping,
    pub owner: OwnerId,
    pub is_best: bool,
    /// Why it won or lost, where it has a rival.
    pub why: Option<String>,
}

fn has_sound_path(locator: &Locator) -> bool {
    locator.path.len() <= Locator::MAX_HOPS
        && locator.path.last().is_none_or(|hop| hop.address == locator.address)
}

/// Which structure of the FIB holds a destination.
enum Slot {
    Exact(TableId, Address),
    Trie(usize, Prefix),
    Flow(TableId, xtr_model::Flow),
}

impl From<Destination> for Slot {
    fn from(at: Destination) -> Self {
        let in_trie =
            |(root, bits), it: IpNet| Self::Trie(root, Prefix { bits, len: it.prefix_len() });
        match at {
            Destination::Outside(vrf, it) => in_trie(outside_trie_key(vrf, it.network()), it),
            Destination::Eid(table, EidAddress::Flow(flow)) => Self::Flow(table, flow),
            Destination::Eid(table, eid) => match Address::of(eid) {
                Ok(address) => Self::Exact(table, address),
                Err(prefix) => in_trie(trie_key(table, prefix.network()), prefix),
            },
        }
    }
}

impl TableWriter {
    /// The EIDs that have one.
    pub fn mapping_count(&self) -> usize {
        self.mapping_count
    }

    /// Adds or replaces a source's mapping. Packets use it while no other for its EID is better.
    pub fn install(&mut self, mapping: Mapping, source: MappingSource) -> Result<(), TableError> {
        self.install_for(source.into(), mapping.into())
    }

    /// Removes a source's mapping, if there is one. The next best takes over.
    pub fn remove(&mut self, eid: Eid, source: MappingSource) -> Result<(), TableError> {
        self.remove_for(source.into(), eid)
    }

    pub(crate) fn install_for(
        &mut self,
        owner: OwnerId,
        mapping: TunnelMapping,
    ) -> Result<(), TableError> {
        let (eid, table) = (mapping.eid, self.table_for(mapping.eid)?);
        for TunnelLocator { locator, tunnel } in &mapping.locators {
            if !has_sound_path(locator) {
                return Err(TableError::BadPath);
            } else if tunnel.encap == Some(Encap::Lisp) && self.topology.vrf(table).is_none() {
                return Err(TableError::LispInSegment(eid.iid));
            } else if tunnel.mac.is_some_and(|mac| !mac.is_station()) {
                return Err(TableError::BadLocatorMac);
            }
        }
        let key = GroupKey::of_mapping(&self.topology, table, owner, mapping);
        self.offer(Destination::Eid(table, eid.address), key)
    }

    /// Installs a binding whose address is an IPv6 router's.
    pub(crate) fn install_router(
        &mut self,
        owner: OwnerId,
        eid: Eid,
        mac: MacAddr,
    ) -> Result<(), TableError> {
        let table = self.table_for(eid)?;
        if self.topology.segment(table).is_none() || eid.ip_prefix().is_none() {
            return Err(TableError::NoBinding(eid));
        }
        let mapping = Mapping { mac: Some(mac), ..Mapping::positive(eid, Vec::new()) };
        let key = GroupKey::of_mapping(&self.topology, table, owner, mapping.into());
        self.offer(Destination::Eid(table, eid.address), GroupKey { is_router: true, ..key })
    }

    /// The other nodes that the mapping of exactly this address names. `None` if it has no mapping.
    pub(crate) fn peers_of(&self, table: TableId, address: Address) -> Option<Vec<Rloc>> {
        let key = self.next_hops.key(self.entry(table, address).route)?;
        let ends =
            key.locators.iter().map(|it| it.locator.address).filter(|_| key.action.is_none());
        Some(
            ends.filter(|it| !it.is_multicast() && !self.next_hops.peers.own.contains(it))
                .collect(),
        )
    }

    /// The MAC of a remote host of a bridged segment.
    pub(crate) fn bound_mac(&self, segment: TableId, address: IpAddr) -> Option<MacAddr> {
        self.next_hops.key(self.entry(segment, address.into()).route)?.mac
    }

    pub(crate) fn remove_for(&mut self, owner: OwnerId, eid: Eid) -> Result<(), TableError> {
        self.withdraw(Destination::Eid(self.table_for(eid)?, eid.address), owner);
        Ok(())
    }

    /// Adds, replaces or, with `None`, removes a route to outside routers. One with no next hop
    /// keeps shorter routes from taking a prefix of the fabric.
    pub(crate) fn set_outside(
        &mut self,
        owner: OwnerId,
        (vrf, prefix): (TableId, IpNet),
        routers: Option<&[IpAddr]>,
    ) -> Result<(), TableError> {
        let (at, kind) = (
            Destination::Outside(vrf, prefix),
            Kind::Outside { is_default: prefix.prefix_len() == 0 },
        );
        match routers {
            Some(routers) => self.offer(at, GroupKey::of_routers(vrf, owner, kind, routers))?,
            None => self.withdraw(at, owner),
        }
        Ok(())
    }

    /// Makes the next packet that uses an owner's mapping be reported, or not.
    pub(crate) fn watch(&mut self, owner: OwnerId, table: TableId, eid: EidAddress, watched: bool) {
        let at = Destination::Eid(table, eid);
        let installed = self.route(at);
        let route = self.rib.candidate((at, installed), owner, &self.next_hops);
        if route != Route::NONE && route.is_watched() != watched {
            self.elect((at, installed), (owner, route.watched(watched)));
        }
    }

    /// The EID of the mapping that a packet would use now; with a source, of one that names it.
    pub(crate) fn matching_eid(
        &self,
        table: TableId,
        source: Option<IpAddr>,
        address: Address,
    ) -> Option<EidAddress> {
        match (source, address) {
            (Some(source), Address::Ip(to)) => {
                Some(EidAddress::Flow(self.flows.next.longest_match(table, source, to)?.0))
            }
            (_, Address::Ip(to)) if self.entry(table, address).route == Route::NONE => {
                let (root, bits) = trie_key(table, to);
                let (prefix, _) = self.tables.prefixes.lookup(root, bits)?;
                Some(EidAddress::Ip(from_trie_key(root, prefix).1))
            }
            _ => Some(address.into()),
        }
    }

    /// Who is waiting to hear that the mapping in use for this EID was used.
    pub(crate) fn watcher(&self, table: TableId, eid: EidAddress) -> Option<OwnerId> {
        let route = Some(self.route(Destination::Eid(table, eid))).filter(|it| it.is_watched())?;
        Some(self.next_hops.key(route)?.owner)
    }

    /// Each owner's mapping for an EID, the best first.
    pub(crate) fn candidates(&self, table: TableId, address: EidAddress) -> Vec<Candidate> {
        let Some(eid) = self.topology.eid(table, address) else { return Vec::new() };
        let keys = self.routes(Destination::Eid(table, address));
        let keys = keys.filter_map(|route| self.next_hops.key(route));
        let mut keys = keys.filter(|key| key.is_mapping());
        let Some(best) = keys.next() else { return Vec::new() };
        let candidate = |key: &GroupKey, why| Candidate {
            mapping: key.mapping(eid),
            owner: key.owner,
            is_best: key.owner == best.owner,
            why,
        };
        let mut all = vec![candidate(best, None)];
        for loser in keys {
            let (name, reason) = (|it| &self.rib.owners.get(it).name, self.rib.reason(best, loser));
            all[0].why.get_or_insert_with(|| format!("won over {}: {reason}", name(loser.owner)));
            all.push(candidate(loser, Some(format!("lost to {}: {reason}", name(best.owner)))));
        }
        all
    }

    pub(crate) fn table_for(&self, eid: Eid) -> Result<TableId, TableError> {
        let topology = &self.topology;
        let table = topology.table_of_iid(eid.iid).ok_or(TableError::UnknownInstance(eid.iid))?;
        match eid.address {
            EidAddress::Mac(_) if topology.vrf(table).is_some() => {
                Err(TableError::MacInVrf(eid.iid))
            }
            EidAddress::Flow(_) if topology.vrf(table).is_none() => {
                Err(TableError::FlowInSegment(eid.iid))
            }
            _ => Ok(table),
        }
    }

    /// Makes `key` its owner's candidate.
    pub(super) fn offer(&mut self, at: Destination, key: GroupKey) -> Result<(), TableError> {
        let (installed, owner) = (self.route(at), key.owner);
        let old = self.rib.candidate((at, installed), owner, &self.next_hops);
        // The file's own have a lower limit, and must fit however full the cache is.
        let is_one_more = old == Route::NONE && key.is_mapping() && owner != OwnerId::STATIC;
        if is_one_more && self.candidate_count >= MAX_MAPPINGS || !self.prefixes.has_room() {
            return Err(TableError::TooManyMappings);
        }
        let is_flow = matches!(at, Destination::Eid(_, EidAddress::Flow(_)));
        if is_flow && installed == Route::NONE && self.flows.next.is_full() {
            return Err(TableError::TooManyFlows);
        }
        let route = self.next_hops.acquire(key).ok_or(TableError::TooManyNextHopGroups)?;
        self.replace((at, installed), owner, [old, route]);
        Ok(())
    }

    pub(super) fn withdraw(&mut self, at: Destination, owner: OwnerId) {
        let installed = self.route(at);
        let old = self.rib.candidate((at, installed), owner, &self.next_hops);
        if old != Route::NONE {
            self.replace((at, installed), owner, [old, Route::NONE]);
        }
    }

    fn replace(&mut self, place: (Destination, Route), owner: OwnerId, [old, new]: [Route; 2]) {
        self.elect(place, (owner, new));
        let growth = self.mapping_growth(old, new);
        for count in [&mut self.candidate_count, &mut self.rib.owners.get_mut(owner).mappings] {
            *count = count.wrapping_add_signed(growth);
        }
        match place.0 {
            Destination::Eid(_, EidAddress::Flow(_)) => self.flows.replaced.push(old),
            _ => self.next_hops.release(old),
        }
    }

    /// Tells the RIB of an owner's route, and writes the winner to the FIB.
    pub(super) fn elect(&mut self, (at, installed): (Destination, Route), offer: (OwnerId, Route)) {
        let best = self.rib.elect((at, installed), offer, &self.next_hops);
        if best == installed {
            return;
        }
        self.mapping_count =
            self.mapping_count.wrapping_add_signed(self.mapping_growth(installed, best));
        match Slot::from(at) {
            Slot::Exact(table, address) => {
                self.set_entry(table, address, Entry { route: best, ..self.entry(table, address) })
            }
            Slot::Trie(root, prefix) => self.set_prefix(root, prefix, best),
            Slot::Flow(table, flow) => self.changing_flows(table).set_route(table, flow, best),
        }
    }

    fn mapping_growth(&self, old: Route, new: Route) -> isize {
        let count =
            |route| isize::from(self.next_hops.key(route).is_some_and(GroupKey::is_mapping));
        count(new) - count(old)
    }

    /// What the FIB has.
    pub(super) fn route(&self, at: Destination) -> Route {
        match Slot::from(at) {
            Slot::Exact(table, address) => self.entry(table, address).route,
            Slot::Trie(root, prefix) => {
                Route(self.prefixes.get(&self.tables.prefixes, root, prefix))
            }
            Slot::Flow(table, flow) => self.flows.next.route(table, flow),
        }
    }

    /// Each candidate, the best first.
    pub(super) fn routes(&self, at: Destination) -> impl Iterator<Item = Route> {
        let best = Some(self.route(at)).filter(|&route| route != Route::NONE);
        best.into_iter().chain(self.rib.losers(at).map(|(_, route)| route))
    }
}
