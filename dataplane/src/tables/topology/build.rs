//! Makes a [`Topology`] from a configuration.

use std::sync::atomic::{AtomicBool, AtomicU32};

use ahash::AHashMap;
use xtr_model::config::{self, Config};
use xtr_model::{Iid, MacAddr};
use zerocopy::FromZeros;

use super::ids::{ById, Numbering};
use super::{AllowList, Interface, InterfaceId, Port, PortId, Segment, TableId, Topology, Vrf};
use crate::tables::groups::Groups;
use crate::tables::rules::Rules;
use crate::tables::{Cause, Needs, TableError};

/// The source of the node's own frames on a segment that has no gateway.
const PROBE_MAC: MacAddr = MacAddr([0x02, b'x', b't', b'r', 0, 1]);
/// Misses a second, where no `[mapping]` says how many the agent can ask about.
const DEFAULT_REQUEST_RATE: u32 = 1000;

/// Twice the limit, so that one reload can replace them all.
pub const INTERFACE_IDS: usize = 2 * Config::MAX_INTERFACES;

/// What makes a table the same one in the next configuration.
#[derive(Clone, PartialEq, Eq, Hash)]
enum TableName {
    Vrf(Iid),
    Bridged(Iid),
    Unbridged(String),
}

impl TableName {
    fn of_vrf(vrf: &config::Vrf) -> Self {
        Self::Vrf(vrf.instance.iid)
    }

    fn of_segment(segment: &config::Segment) -> Self {
        let bridged =
            segment.bridging.as_ref().map(|bridging| Self::Bridged(bridging.instance.iid));
        bridged.unwrap_or_else(|| Self::Unbridged(segment.name.clone()))
    }
}

fn port_name(port: &config::Port) -> (String, Option<u16>) {
    (port.interface.clone(), port.vlan)
}

pub struct Ids {
    interfaces: Numbering<String>,
    ports: Numbering<(String, Option<u16>)>,
    tables: Numbering<TableName>,
}

impl Default for Ids {
    fn default() -> Self {
        Self {
            interfaces: Numbering::new(INTERFACE_IDS),
            ports: Numbering::new(Config::MAX_PORTS),
            tables: Numbering::new(Config::MAX_INSTANCES),
        }
    }
}

impl Ids {
    fn successor(&self, config: &Config) -> Option<Self> {
        let tenants = config.ports.iter().map(|port| &port.interface);
        let (segments, vrfs) = (config.segments.iter(), config.vrfs.iter());
        let tables = segments.map(TableName::of_segment).chain(vrfs.map(TableName::of_vrf));
        let interfaces = config.underlay.interfaces.iter().chain(tenants).cloned();
        Some(Self {
            interfaces: self.interfaces.successor(interfaces)?,
            ports: self.ports.successor(config.ports.iter().map(port_name))?,
            tables: self.tables.successor(tables)?,
        })
    }

    fn vrf(&self, config: &Config, index: usize) -> TableId {
        TableId(self.tables.of(&TableName::of_vrf(&config.vrfs[index])))
    }

    fn segment(&self, segment: &config::Segment) -> TableId {
        TableId(self.tables.of(&TableName::of_segment(segment)))
    }
}

impl Topology {
    /// What `earlier` has too keeps its id.
    pub fn new(config: &Config, earlier: Option<&Self>) -> Result<Self, TableError> {
        let ids = earlier.map_or(&Ids::default(), |it| &it.ids).successor(config);
        let ids = ids.ok_or(TableError::TooManyChanges)?;
        let mut topology = Self {
            underlay: config.underlay.clone(),
            first_uplink: InterfaceId(ids.interfaces.of(&config.underlay.interfaces[0])),
            allowed: AllowList::new(&config.underlay.allow),
            request_rate: config
                .mapping
                .as_ref()
                .map_or(DEFAULT_REQUEST_RATE, |it| it.request_rate),
            interfaces: ById::default(),
            ports: ById::default(),
            segments: ById::default(),
            vrfs: ById::default(),
            rules: Rules::new(&config.policy, &config.rule_groups),
            pins: AHashMap::new(),
            groups: Groups::new(&config.policy.groups),
            mtus: std::array::from_fn(|_| AtomicU32::new(1500)),
            summaries: FromZeros::new_zeroed(),
            by_vni: FromZeros::new_box_zeroed().expect("zeroed memory is only reserved"),
            by_iid: AHashMap::new(),
            ids,
        };
        for name in &config.underlay.interfaces {
            topology.add_interface(name, true);
        }
        topology.add_vrfs(config);
        config.segments.iter().for_each(|segment| topology.add_segment(config, segment));
        for segment in topology.segments.iter() {
            let config::Segment { guard, source_guard, .. } = segment.config;
            *topology.summaries[segment.id.index()].get_mut() =
                super::TableSummary::of_segment(segment).0;
            topology.set_need(segment.id, Cause::Guard, guard || source_guard);
            // A server may renew a lease by a routed packet, which passes no relay.
            if let Some(vrf) = segment.vrf.filter(|_| source_guard) {
                topology.set_need(vrf, Cause::Guard, true);
            }
        }
        config.ports.iter().for_each(|port| topology.add_port(config, port));
        for host in &config.hosts {
            let port =
                topology[PortId(topology.ids.ports.of(&port_name(&config.ports[host.port])))];
            topology.pins.insert((port.segment, host.address), (port.id, host.mac));
        }
        for table in Vec::from_iter(topology.tables()) {
            let has_prefixes = topology.groups.has_prefixes_for(topology.iids_of(table));
            topology.set_need(table, Cause::GroupByPrefix, has_prefixes);
            if let Some(instance) = topology.instance(table) {
                topology.by_vni[instance.vni.get() as usize] = table.0 + 1;
                topology.by_iid.insert(instance.iid, table);
            }
        }
        Ok(topology)
    }

    fn add_interface(&mut self, name: &String, is_underlay: bool) -> &mut Interface {
        let id = InterfaceId(self.ids.interfaces.of(name));
        self.interfaces.get_or_add(id.0, || Interface {
            id,
            name: name.clone(),
            is_underlay,
            untagged: None,
            tagged: Box::default(),
            is_guarded: false,
            unfinished_checksums: AtomicBool::new(false),
        })
    }

    fn add_vrfs(&mut self, config: &Config) {
        let carriers = Vec::from_iter(config.vrfs.iter().filter_map(|vrf| vrf.carrier));
        for (index, vrf) in config.vrfs.iter().enumerate() {
            let id = self.ids.vrf(config, index);
            self.vrfs.get_or_add(id.0, || Vrf {
                id,
                config: vrf.clone(),
                segments: Vec::new(),
                is_border: false,
                carrier: vrf.carrier.map(|index| self.ids.vrf(config, index)),
                is_carrier: carriers.contains(&index),
            });
        }
    }

    fn add_segment(&mut self, config: &Config, segment: &config::Segment) {
        let (id, routing) = (self.ids.segment(segment), segment.routing.as_ref());
        let vrf = routing.map(|routing| self.ids.vrf(config, routing.vrf));
        if let Some((vrf, routing)) = vrf.and_then(|vrf| self.vrfs.get_mut(vrf.0)).zip(routing) {
            vrf.segments.push(id);
            vrf.is_border |= routing.handoff;
        }
        self.segments.get_or_add(id.0, || Segment {
            id,
            config: segment.clone(),
            vrf,
            dhcp_vrf: routing.map(|routing| self.ids.vrf(config, routing.dhcp_vrf)),
            own_mac: routing.map_or(PROBE_MAC, |routing| routing.gateway_mac),
            switches: segment.bridging.is_some() || routing.is_none(),
            is_mapped: segment.bridging.as_ref().is_some_and(|it| !it.instance.control.is_static()),
            ports: Vec::new(),
        });
    }

    fn add_port(&mut self, config: &Config, port: &config::Port) {
        let id = PortId(self.ids.ports.of(&port_name(port)));
        let table = self.ids.segment(&config.segments[port.segment]);
        let mut tables = self.segment(table).and_then(|it| it.vrf).into_iter().chain([table]);
        let is_guarded = tables.any(|table| self.needs(table).has(Cause::Guard));
        let interface = self.add_interface(&port.interface, false);
        interface.is_guarded |= is_guarded;
        match port.vlan {
            None => interface.untagged = Some(id),
            Some(vlan) => {
                if interface.tagged.is_empty() {
                    interface.tagged = vec![None; 4096].into();
                }
                interface.tagged[usize::from(vlan)] = Some(id);
            }
        }
        let interface = interface.id;
        let has_mac_rules = self.groups.has_macs_for(self.iids_of(table));
        let segment = self.segments.get_mut(table.0).expect("segments are added first");
        segment.ports.push(id);
        self.ports.get_or_add(id.0, || Port {
            id,
            interface,
            vlan: port.vlan,
            segment: segment.id,
            vrf: segment.vrf,
            own_mac: segment.own_mac,
            sgt: port.sgt,
            storm_limit: port.storm_limit,
            max_hosts: port.max_hosts,
            is_handoff: segment.is_handoff(),
            is_trusted: port.trusted,
            guards: segment.config.guard && !port.trusted,
            guards_source: segment.config.source_guard && !port.trusted,
            // An outside router's packets are from no known host, whose entry would have the tag.
            needs: Needs::when(Cause::GroupByMac, has_mac_rules && segment.is_handoff())
                | Needs::when(Cause::Guard, is_guarded),
        });
    }
}
