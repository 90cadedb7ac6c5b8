//! The remote half of the tables: the map-cache, and the connected subnets that compete with it.

use ipnet::IpNet;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, EidAddress, Locator, MacAddr, Mapping};
use xtr_wire::ip::is_routable;

use super::{TableError, TableWriter};
use crate::tables::entry::{from_trie_key, trie_key};
use crate::tables::prefixes::Prefix;
use crate::tables::target_writer::{Kind, Recipe};
use crate::tables::{Address, Entry, MAX_MAPPINGS, RemoteGroup, Route, TableId};

/// Of two mappings for one EID, the one that ranks higher stays.
fn rank(recipe: &Recipe) -> u8 {
    let needs_lookup =
        || recipe.locators.iter().flat_map(|locator| &locator.path).any(|hop| hop.lookup);
    match recipe.source {
        None => 0,
        // The control plane installs it again, with those hops looked up.
        Some(MappingSource::Static) if needs_lookup() => 1,
        Some(MappingSource::Resolved) if recipe.action.is_some() => 2,
        Some(MappingSource::Learned) => 3,
        Some(MappingSource::Resolved) => 4,
        Some(MappingSource::Static) => 5,
    }
}

fn has_sound_path(locator: &Locator) -> bool {
    locator.path.len() <= Locator::MAX_HOPS
        && locator.path.last().is_none_or(|hop| hop.address == locator.address)
}

fn trie_prefix(table: TableId, prefix: IpNet) -> (usize, Prefix) {
    let (root, bits) = trie_key(table, prefix.network());
    (root, Prefix { bits, len: prefix.prefix_len() })
}

impl TableWriter {
    pub fn mapping_count(&self) -> usize {
        self.mapping_count
    }

    /// Adds or replaces a mapping, unless one from a source that ranks higher is there.
    pub fn install(&mut self, mapping: Mapping, source: MappingSource) -> Result<(), TableError> {
        let Mapping { eid, locators, action, mac, version } = mapping;
        let table = self.table_for(eid)?;
        let old = self.route(table, eid.address);
        if !locators.iter().all(has_sound_path) {
            return Err(TableError::BadPath);
        }
        let kind = self.kind_of(table, eid.address);
        let topology = &self.tables.topology;
        let remote_group = match eid.address {
            // Lanes check only the addresses that a prefix matches. This makes them leave its packets.
            eid if let Ok(Address::Ip(host)) = Address::of(eid)
                && !is_routable(host) =>
            {
                RemoteGroup::Mixed
            }
            _ if !topology.rules.active || topology.groups.is_empty() => RemoteGroup::Unknown,
            EidAddress::Flow(flow) if flow.is_multicast() => RemoteGroup::Unknown,
            EidAddress::Flow(flow) => topology.groups.of_mapping(eid.iid, flow.destination),
            EidAddress::Ip(prefix) => topology.groups.of_mapping(eid.iid, prefix),
            EidAddress::Mac(mac) => (topology.segment(table))
                .and_then(|segment| topology.group_rule(segment, Some(mac), None))
                .map_or(RemoteGroup::Unknown, RemoteGroup::All),
        };
        let source = Some(source);
        let recipe = Recipe { table, kind, source, locators, action, mac, remote_group, version };
        if self
            .targets
            .recipe(old)
            .is_some_and(|old| old.source != source && rank(old) > rank(&recipe))
        {
            return Ok(());
        }
        self.replace(eid.address, old, recipe)
    }

    /// Removes a mapping if it came from `source`.
    pub fn remove(&mut self, eid: Eid, source: MappingSource) -> Result<(), TableError> {
        let table = self.table_for(eid)?;
        let old = self.route(table, eid.address);
        if self.source_of(old) != Some(source) {
            return Ok(());
        }
        if let EidAddress::Ip(prefix) = eid.address {
            let is_subnet = |gateway: &IpNet| gateway.trunc() == prefix;
            let segment = self
                .tables
                .topology
                .segments_in(table)
                .find(|segment| segment.gateways().iter().any(is_subnet));
            if let Some(segment) = segment.map(|segment| segment.id) {
                return self.connect(table, segment, prefix);
            }
        }
        self.set_route(table, eid.address, Route::NONE);
        self.release(eid.address, old);
        self.mapping_count -= 1;
        Ok(())
    }

    /// Makes the mapping's next packet be reported, or not, if it came from `source`.
    pub(crate) fn watch(
        &mut self,
        table: TableId,
        eid: EidAddress,
        source: MappingSource,
        watched: bool,
    ) {
        let route = self.route(table, eid);
        if self.source_of(route) == Some(source) && route.is_watched() != watched {
            self.set_route(table, eid, route.watched(watched));
        }
    }

    /// The EID and source of the watched mapping that `address` uses, if it is still watched.
    pub(crate) fn watched_mapping(
        &self,
        table: TableId,
        address: Address,
    ) -> Option<(EidAddress, MappingSource)> {
        let (eid, route) = self.longest_match(table, address)?;
        Some((eid, self.source_of(route).filter(|_| route.is_watched())?))
    }

    pub(super) fn longest_match(
        &self,
        table: TableId,
        address: Address,
    ) -> Option<(EidAddress, Route)> {
        Some(match (self.entry(table, address).route, address) {
            (Route::NONE, Address::Ip(address)) => {
                let (root, bits) = trie_key(table, address);
                let (prefix, route) = self.tables.prefixes.lookup(root, bits)?;
                (EidAddress::Ip(from_trie_key(root, prefix).1), Route(route))
            }
            (route, _) => (address.into(), route),
        })
    }

    pub(crate) fn table_for(&self, eid: Eid) -> Result<TableId, TableError> {
        let topology = &self.tables.topology;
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

    pub(super) fn connect(
        &mut self,
        table: TableId,
        segment: TableId,
        subnet: IpNet,
    ) -> Result<(), TableError> {
        let (eid, kind) = (EidAddress::Ip(subnet), Kind::Connected(segment));
        self.replace(eid, self.route(table, eid), Recipe::own(table, kind, Vec::new()))
    }

    fn replace(&mut self, eid: EidAddress, old: Route, recipe: Recipe) -> Result<(), TableError> {
        let (table, is_mapping) = (recipe.table, recipe.source.is_some());
        let count = self.mapping_count + usize::from(is_mapping)
            - usize::from(self.source_of(old).is_some());
        if count > MAX_MAPPINGS || !self.prefixes.has_room() {
            return Err(TableError::TooManyMappings);
        }
        if matches!(eid, EidAddress::Flow(_)) && old == Route::NONE && self.flows.next.is_full() {
            return Err(TableError::TooManyFlows);
        }
        let route = self.targets.acquire(&self.tables, recipe).ok_or(TableError::TooManyTargets)?;
        if route != old {
            self.set_route(table, eid, route);
        }
        self.release(eid, old);
        self.mapping_count = count;
        Ok(())
    }

    fn release(&mut self, eid: EidAddress, route: Route) {
        match eid {
            EidAddress::Flow(_) => self.flows.replaced.push(route),
            _ => self.targets.release(route),
        }
    }

    pub(super) fn source_of(&self, route: Route) -> Option<MappingSource> {
        self.targets.recipe(route)?.source
    }

    fn kind_of(&self, table: TableId, eid: EidAddress) -> Kind {
        let topology = &self.tables.topology;
        let prefix = match eid {
            EidAddress::Mac(MacAddr::BROADCAST) => return Kind::Replicate,
            EidAddress::Flow(flow) if flow.is_multicast() => return Kind::Tree,
            EidAddress::Flow(flow) => flow.destination,
            EidAddress::Mac(_) => return Kind::Unicast,
            EidAddress::Ip(_) if topology.segment(table).is_some() => return Kind::Binding,
            EidAddress::Ip(prefix) => prefix,
        };
        for segment in topology.segments_in(table) {
            if let Some(subnet) = segment.gateways().iter().find(|subnet| subnet.contains(&prefix))
            {
                let is_all_ours =
                    segment.owns_subnets() && subnet.prefix_len() == prefix.prefix_len();
                return if is_all_ours {
                    Kind::Connected(segment.id)
                } else {
                    Kind::InSubnet(segment.id)
                };
            }
        }
        Kind::Unicast
    }

    pub(super) fn route(&self, table: TableId, eid: EidAddress) -> Route {
        if let EidAddress::Flow(flow) = eid {
            return self.flows.next.route(table, flow);
        }
        match Address::of(eid) {
            Ok(address) => self.entry(table, address).route,
            Err(prefix) => {
                let (root, prefix) = trie_prefix(table, prefix);
                Route(self.prefixes.get(&self.tables.prefixes, root, prefix))
            }
        }
    }

    pub(super) fn set_route(&mut self, table: TableId, eid: EidAddress, route: Route) {
        if let EidAddress::Flow(flow) = eid {
            return self.changing_flows().set_route(table, flow, route);
        }
        match Address::of(eid) {
            Ok(address) => {
                self.set_entry(table, address, Entry { route, ..self.entry(table, address) })
            }
            Err(prefix) => {
                let (root, prefix) = trie_prefix(table, prefix);
                self.set_prefix(root, prefix, route);
            }
        }
    }
}
