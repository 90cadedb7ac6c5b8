//! From one set of tables to the next: how their numbers correspond, and the mappings that move.

use std::net::IpAddr;
use std::ops::ControlFlow;

use ahash::AHashMap;
use xtr_model::views::MappingSource;
use xtr_model::{EidAddress, Mapping};

use super::TableWriter;
use crate::tables::entry::{self, from_trie_key};
use crate::tables::{Address, Interface, InterfaceId, PortId, TableId, Topology};

/// For each number in one topology, that of the same thing in the next, if it is still there.
#[derive(Default)]
pub struct Renumbering {
    interfaces: Vec<Option<InterfaceId>>,
    ports: Vec<Option<PortId>>,
    tables: Vec<Option<TableId>>,
}

impl Renumbering {
    /// An interface is known by its name, a port by its interface and VLAN, and a table by its
    /// kind and IID. A segment that has no IID is known by its name.
    pub fn between(old: &Topology, new: &Topology) -> Self {
        let interfaces: Vec<_> = (old.interfaces.iter())
            .map(|old| new.interfaces.iter().position(|new| new.name == old.name))
            .map(|index| Some(InterfaceId(index? as u16)))
            .collect();
        let ports = (old.ports.iter())
            .map(|port| new.interface(interfaces[port.interface.index()]?).port(port.vlan))
            .collect();
        let by_name: AHashMap<_, _> =
            new.segments.iter().map(|segment| (&segment.config.name, segment.id)).collect();
        let table = |table: TableId| match old.iid(table) {
            Some(iid) => (new.table_of_iid(iid))
                .filter(|&same| new.vrf(same).is_some() == old.vrf(table).is_some()),
            None => by_name.get(&old.segment(table)?.config.name).copied(),
        };
        let tables = (0..old.table_count()).map(|index| table(TableId(index as u16))).collect();
        Self { interfaces, ports, tables }
    }

    pub fn interface(&self, old: InterfaceId) -> Option<InterfaceId> {
        *self.interfaces.get(old.index())?
    }

    pub fn port(&self, old: PortId) -> Option<PortId> {
        *self.ports.get(old.index())?
    }

    pub fn table(&self, old: TableId) -> Option<TableId> {
        *self.tables.get(old.index())?
    }
}

impl Topology {
    pub fn port_named(&self, interface: &str, vlan: Option<u16>) -> Option<PortId> {
        self.interfaces.iter().find(|known| known.name == interface)?.port(vlan)
    }
}

impl Interface {
    fn port(&self, vlan: Option<u16>) -> Option<PortId> {
        vlan.map_or(self.untagged, |vlan| *self.tagged.get(usize::from(vlan))?)
    }
}

/// A place in a walk over all mappings, which may pause while they change. A mapping that is there
/// from start to end is met exactly once.
pub struct MappingWalk {
    /// The trie's root, and the address from which its prefixes are still to come.
    root: usize,
    from: u128,
    addresses: Box<dyn Iterator<Item = (TableId, EidAddress)>>,
}

impl TableWriter {
    pub(crate) fn walk_mappings(&self) -> MappingWalk {
        let (narrow, wide) = (self.narrow.keys(), self.wide.keys());
        let addresses = narrow.map(entry::from_narrow_key).chain(wide.map(entry::from_wide_key));
        let flows: Vec<_> =
            self.flows.next.keys().map(|(table, flow)| (table, EidAddress::Flow(flow))).collect();
        let addresses = addresses.map(|(table, address)| (table, address.into())).chain(flows);
        MappingWalk { root: 0, from: 0, addresses: Box::new(addresses) }
    }

    /// The mappings among the walk's next `steps` entries or so; `None` at its end.
    pub(crate) fn next_mappings(
        &self,
        walk: &mut MappingWalk,
        steps: usize,
    ) -> Option<Vec<(Mapping, MappingSource)>> {
        let places = self.next_places(walk, steps)?;
        Some(places.into_iter().filter_map(|(table, eid)| self.mapping_at(table, eid)).collect())
    }

    /// Installs the mappings of `old` that no configuration fixes, where they still have a place.
    /// Returns how many did not fit.
    pub(crate) fn carry_mappings(&mut self, old: &Self, renumbering: &Renumbering) -> usize {
        self.inherit_peers(old);
        let (mut walk, mut refused) = (old.walk_mappings(), 0);
        while let Some(places) = old.next_places(&mut walk, 1024) {
            for (table, eid) in places {
                let (Some(new_table), Some((mapping, source))) =
                    (renumbering.table(table), old.mapping_at(table, eid))
                else {
                    continue;
                };
                let learns = self.tables.topology.segment(new_table).is_some_and(|it| it.learns());
                if source == MappingSource::Resolved || source == MappingSource::Learned && learns {
                    refused += usize::from(self.install(mapping, source).is_err());
                    if old.route(table, eid).is_watched() {
                        self.watch(new_table, eid, source, true);
                    }
                }
            }
        }
        refused
    }

    fn next_places(
        &self,
        walk: &mut MappingWalk,
        steps: usize,
    ) -> Option<Vec<(TableId, EidAddress)>> {
        let mut places = Vec::new();
        while walk.root < self.tables.topology.table_count() * 2 {
            let (root, mut last) = (walk.root, None);
            let paused =
                self.prefixes.visit_from(&self.tables.prefixes, root, walk.from, &mut |prefix| {
                    // Prefixes that start at one address stay together, so that an address marks the place.
                    if last.replace(prefix.bits) != Some(prefix.bits) && places.len() >= steps {
                        return ControlFlow::Break(prefix.bits);
                    }
                    let (table, prefix) = from_trie_key(root, prefix);
                    places.push((table, EidAddress::Ip(prefix)));
                    ControlFlow::Continue(())
                });
            if let ControlFlow::Break(from) = paused {
                walk.from = from;
                return Some(places);
            }
            (walk.root, walk.from) = (root + 1, 0);
        }
        places.extend(walk.addresses.by_ref().take(steps));
        (!places.is_empty()).then_some(places)
    }

    /// The mapping that a packet to `address` would use now; with a source, only one that names it.
    pub(crate) fn mapping_for(
        &self,
        table: TableId,
        source: Option<IpAddr>,
        address: Address,
    ) -> Option<(Mapping, MappingSource)> {
        let eid = match (source, address) {
            (Some(source), Address::Ip(to)) => {
                EidAddress::Flow(self.flows.next.longest_match(table, source, to)?.0)
            }
            _ => self.longest_match(table, address)?.0,
        };
        self.mapping_at(table, eid)
    }

    fn mapping_at(&self, table: TableId, eid: EidAddress) -> Option<(Mapping, MappingSource)> {
        let recipe = self.targets.recipe(self.route(table, eid))?;
        let mapping = Mapping {
            eid: self.tables.topology.eid(table, eid)?,
            locators: recipe.locators.clone(),
            action: recipe.action,
            mac: recipe.mac,
            version: recipe.version,
        };
        Some((mapping, recipe.source?))
    }
}
