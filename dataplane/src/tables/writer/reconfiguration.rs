//! What a new configuration changes in the tables. Working that out costs as much as the files are
//! long, and touches no table, so any thread may do it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use xtr_model::config::Config;
use xtr_model::{EidAddress, TunnelMapping};

use super::TableError;
use crate::tables::{OwnerId, TableId, Topology};

pub struct Reconfiguration {
    pub topology: Arc<Topology>,
    /// In the order in which to make them.
    pub(super) changes: VecDeque<Change>,
    pub(super) stale: BTreeMap<TableId, Stale>,
    /// The tables whose tunnels have other headers now.
    pub(super) retunnelled: BTreeSet<TableId>,
}

/// An entry that the configuration fixes, and its new value. `None` removes it.
pub(super) type Change = (Key, Option<Value>);

/// In the order in which they are added.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Gateway(TableId, IpAddr),
    Subnet(TableId, IpNet),
    Outside(OwnerId, TableId, IpNet),
    Static(TableId, EidAddress),
}

#[derive(PartialEq, Eq)]
pub(super) enum Value {
    Gateway,
    Segment(TableId),
    Routers(Vec<IpAddr>),
    Mapping(TunnelMapping),
}

/// Which of a table's entries hold something that was worked out from the old configuration.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Stale {
    /// The table is no longer configured, and must be emptied.
    pub is_gone: bool,
    /// Its hosts' groups, or their gateway's MAC.
    pub hosts: bool,
    /// The groups behind its mappings.
    pub groups: bool,
    /// Mappings in these have come to lie in another segment, or in none.
    pub subnets: Vec<IpNet>,
}

impl Reconfiguration {
    pub fn new(old: Option<(&Config, &Topology)>, config: &Config) -> Result<Self, TableError> {
        let topology = Topology::new(config, old.map(|(_, topology)| topology))?;
        let mut gone = old.map(|(config, topology)| fixed(config, topology)).unwrap_or_default();
        let new = fixed(config, &topology).into_iter();
        let changed = new.filter(|(key, value)| gone.remove(key).as_ref() != Some(value));
        // What is added comes first, so that a prefix that replaces another leaves no gap.
        let mut changes: VecDeque<_> = changed.map(|(key, value)| (key, Some(value))).collect();
        for key in gone.into_keys() {
            match key {
                Key::Gateway(..) | Key::Subnet(..) => changes.push_front((key, None)),
                Key::Outside(..) | Key::Static(..) => changes.push_back((key, None)),
            }
        }
        let (stale, retunnelled) = old
            .map(|(_, old)| (stale_entries(old, &topology), retunnelled(old, &topology)))
            .unwrap_or_default();
        Ok(Self { topology: Arc::new(topology), changes, stale, retunnelled })
    }
}

fn fixed(config: &Config, topology: &Topology) -> BTreeMap<Key, Value> {
    let mut all = BTreeMap::new();
    for vrf in topology.vrfs.iter() {
        let relays = vrf.config.relay_addresses();
        all.extend(relays.map(|address| (Key::Gateway(vrf.id, address), Value::Gateway)));
        for segment in topology.segments_in(vrf.id) {
            for gateway in segment.gateways() {
                all.insert(Key::Gateway(vrf.id, gateway.addr()), Value::Gateway);
                let anycast = segment.router_anycast(*gateway);
                all.extend(anycast.map(|it| (Key::Gateway(vrf.id, it), Value::Gateway)));
                all.insert(Key::Subnet(vrf.id, gateway.trunc()), Value::Segment(segment.id));
            }
        }
        for prefix in topology.fabric_prefixes(vrf).filter(|_| vrf.is_border) {
            all.insert(
                Key::Outside(OwnerId::CONNECTED, vrf.id, prefix),
                Value::Routers(Vec::new()),
            );
        }
        for route in &vrf.config.routes {
            let key = Key::Outside(OwnerId::STATIC, vrf.id, route.prefix);
            all.insert(key, Value::Routers(route.via.clone()));
        }
    }
    all.extend(config.static_mappings().filter_map(|mapping| {
        let table = topology.table_of_iid(mapping.eid.iid)?;
        Some((Key::Static(table, mapping.eid.address), Value::Mapping(mapping)))
    }));
    all
}

fn stale_entries(old: &Topology, new: &Topology) -> BTreeMap<TableId, Stale> {
    let has_other_tags = old.groups.differences(&new.groups);
    let has_groups = !(old.groups.is_empty() && new.groups.is_empty());
    let subnets = |topology: &Topology, vrf| -> BTreeSet<_> {
        let of_each = topology.segments_in(vrf).flat_map(|segment| {
            segment.gateways().iter().map(|it| (it.trunc(), segment.id, segment.owns_subnets()))
        });
        of_each.collect()
    };
    let of_table = |table| {
        if !new.has_table(table) {
            return Stale { is_gone: true, ..Stale::default() };
        }
        let iids = new.iids_of(table);
        let is_regrouped = has_other_tags(iids) || has_groups && iids != old.iids_of(table);
        let (before, after) = (subnets(old, table), subnets(new, table));
        Stale {
            is_gone: false,
            hosts: is_regrouped,
            groups: is_regrouped || has_groups && old.rules.active != new.rules.active,
            subnets: before.symmetric_difference(&after).map(|&(subnet, ..)| subnet).collect(),
        }
    };
    let mut stale: BTreeMap<_, _> = old.tables().map(|table| (table, of_table(table))).collect();
    for (before, port) in old.ports.iter().filter_map(|it| Some((it, new.port(it.id)?))) {
        let iids = new.iids_of(port.segment);
        if (before.sgt, before.own_mac) != (port.sgt, port.own_mac)
            || has_other_tags(iids)
            || has_groups && iids != old.iids_of(before.segment)
        {
            for table in port.vrf.into_iter().chain([port.segment]) {
                stale.entry(table).and_modify(|it| it.hosts = true);
            }
        }
    }
    stale.retain(|_, it| *it != Stale::default());
    stale
}

fn retunnelled(old: &Topology, new: &Topology) -> BTreeSet<TableId> {
    let tunnels = |topology: &Topology, table| {
        let vrf = topology.vrf(table).map(|vrf| (vrf.carrier, vrf.config.check_previous_hop));
        let underlay = &topology.underlay;
        (topology.instance(table), vrf, underlay.udp_ports, underlay.ipv6_send_zero_checksum)
    };
    let kept = old.tables().filter(|&table| new.has_table(table));
    kept.filter(|&table| tunnels(old, table) != tunnels(new, table)).collect()
}
