//! The rows of the forwarder's views.

mod access;
mod totals;

use std::time::Duration;

use ahash::AHashMap;
use xtr_model::channel::Filter;
use xtr_model::config::{Instance, RuleGroups};
use xtr_model::views::{
    CandidateRow, ForwarderStatus, InstanceRow, NeighborKind, NeighborRow, OwnerStatus, PolicyRow,
    PortRow, PortSegment,
};
use xtr_model::{Eid, EidAddress, Iid, Sgt};

pub use self::access::*;
pub use self::totals::CounterTotals;
use super::tenants::hosts::{Key, Phase, Resident};
use super::{InterfaceReport, Machine, Node};
use crate::io::traffic::Total;
use crate::tables::{Candidate, OwnerId, TableId};

pub fn status(node: &Node, now: Duration, machine: &dyn Machine) -> ForwarderStatus {
    let residents = node.tenants.hosts.residents.iter();
    let owners = node.tables.owners().on_channel().filter(|it| it.is_connected || it.mappings > 0);
    let owners = owners.map(|owner| OwnerStatus {
        name: owner.name.clone(),
        distance: owner.distance,
        connected: owner.is_connected,
        mappings: owner.mappings as u64,
    });
    ForwarderStatus {
        pid: std::process::id(),
        uptime_seconds: now.as_secs(),
        agent_connected: node.tables.owners().get(OwnerId::LISP).is_connected,
        rlocs: node.underlay.rlocs().to_vec(),
        workers: node.totals.workers() as u32,
        interfaces: machine.interfaces().into_iter().map(|it| it.status).collect(),
        mappings: node.tables.mapping_count() as u64,
        hosts: residents.filter(|&(&key, it)| is_listed(node, key, it)).count() as u64,
        owners: Some(owners.collect()),
        duplicates: node.tenants.ownership.duplicates().count() as u64,
        blocked_ports: node.tenants.loops.blocked.len() as u64,
        leases: node.tenants.hosts.leases.len() as u64,
    }
}

/// With an instance in the filter, only the interfaces that have a port in it.
pub fn ports(node: &Node, filter: Filter, machine: &dyn Machine) -> Vec<PortRow> {
    let (topology, mut segments) = (node.tables.topology(), AHashMap::<_, Vec<_>>::new());
    for port in topology.ports.iter() {
        if port_passes(topology, filter, port.id) {
            let segment = topology.segment_of(port).config.name.clone();
            let (trusted, blocked) =
                (port.is_trusted, node.tenants.loops.blocked.contains_key(&port.id));
            let entry = PortSegment { vlan: port.vlan, segment, sgt: port.sgt, trusted, blocked };
            segments.entry(port.interface).or_default().push(entry);
        }
    }
    let row = |interface: InterfaceReport| {
        let traffic = node.totals.traffic(&interface);
        PortRow {
            interface: interface.status,
            mac: interface.mac,
            segments: segments.remove(&interface.id).unwrap_or_default(),
            rx_packets: traffic[Total::RxPackets],
            rx_bytes: traffic[Total::RxBytes],
            tx_packets: traffic[Total::TxPackets],
            tx_bytes: traffic[Total::TxBytes],
            ring_drops: traffic[Total::RingFull],
            early_drops: traffic.early_drops(),
            fill_ring_empty: traffic[Total::FillRingEmpty],
        }
    };
    let rows = machine.interfaces().into_iter().map(row);
    rows.filter(|row| filter.iid.is_none() || !row.segments.is_empty()).collect()
}

/// `owners_of` gives the connected owners that get an instance's events.
pub fn instances(node: &Node, owners_of: impl Fn(Iid) -> Vec<OwnerId>) -> Vec<InstanceRow> {
    let topology = node.tables.topology();
    let routed = topology.vrfs.iter().map(|vrf| (vrf.id, &vrf.config.name, "routed"));
    let bridged = topology.segments.iter().map(|it| (it.id, &it.config.name, "bridged"));
    let row = |(table, name, kind): (TableId, &String, &str)| {
        let Instance { iid, vni, control, .. } = topology.instance(table)?;
        let [encapsulated, decapsulated] = node.totals.tunnelled(table);
        let owners = owners_of(iid).into_iter().map(|it| node.tables.owners().get(it).name.clone());
        Some(InstanceRow {
            iid,
            vni: vni.get(),
            name: name.clone(),
            kind: kind.to_owned(),
            encapsulated,
            decapsulated,
            control: control.names().map(str::to_owned).collect(),
            owners: owners.collect(),
            needs: topology.needs(table).iter().map(|need| need.name().to_owned()).collect(),
        })
    };
    routed.chain(bridged).filter_map(row).collect()
}

pub fn candidate(
    node: &Node,
    Candidate { mapping, owner, is_best, why }: Candidate,
) -> CandidateRow {
    let owner = node.tables.owners().get(owner);
    let mut row = CandidateRow::new(mapping, owner.id.source(), &owner.name, owner.distance);
    (row.best, row.why) = (is_best, why);
    row
}

/// Each host and station has one row: a binding is left out where the same host is routed too.
pub fn is_listed(node: &Node, (table, address): Key, resident: &Resident) -> bool {
    let vrf = node.tables.topology()[resident.port].vrf;
    vrf.is_none_or(|vrf| {
        vrf == table || !node.tenants.hosts.residents.contains_key(&(vrf, address))
    })
}

/// A host passes by its MAC too.
pub fn host_passes(
    node: &Node,
    filter: Filter,
    (table, address): Key,
    resident: &Resident,
) -> bool {
    passes(
        filter,
        node.tables.topology().iid(table),
        [address.into(), EidAddress::Mac(resident.mac)],
    )
}

/// Whether a row that may have no instance passes the filter, by any of its addresses.
fn passes(
    filter: Filter,
    iid: Option<Iid>,
    addresses: impl IntoIterator<Item = EidAddress>,
) -> bool {
    let passes = |address| filter.keeps(Eid { iid: iid.unwrap_or(Iid(0)), address });
    (iid.is_some() || filter.iid.is_none()) && addresses.into_iter().any(passes)
}

pub fn host(node: &Node, (table, address): Key, resident: &Resident) -> NeighborRow {
    let (topology, address) = (node.tables.topology(), address.ip());
    let (port, is_probed) = (&topology[resident.port], matches!(resident.phase, Phase::Probed(_)));
    NeighborRow {
        kind: if address.is_some() { NeighborKind::Host } else { NeighborKind::Station },
        iid: topology.iid(table),
        address,
        mac: Some(resident.mac),
        interface: topology[port.interface].name.clone(),
        vlan: port.vlan,
        segment: Some(topology.segment_of(port).config.name.clone()),
        sgt: Some(node.tables.group_of(port, resident.mac, address).0),
        evidence: address
            .map(|it| node.tenants.hosts.as_holder(it, resident).evidence.name().to_owned()),
        state: if is_probed { "probing" } else { "reachable" }.to_owned(),
    }
}

pub fn next_hops(node: &Node, filter: Filter) -> Vec<NeighborRow> {
    let wanted = node.underlay.peers.next_hops().filter(|&(key, mac)| {
        let address = EidAddress::Ip(key.address.into());
        passes(filter, None, mac.map(EidAddress::Mac).into_iter().chain([address]))
    });
    let rows = wanted.filter_map(|(key, mac)| {
        Some(NeighborRow {
            kind: NeighborKind::NextHop,
            iid: None,
            address: Some(key.address),
            mac,
            interface: node.underlay.links.uplink(key.interface_index)?.name.clone(),
            vlan: None,
            segment: None,
            sgt: None,
            evidence: None,
            state: if mac.is_some() { "reachable" } else { "unresolved" }.to_owned(),
        })
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| row.address);
    rows
}

pub fn policy(node: &Node) -> Vec<PolicyRow> {
    let rules = &node.tables.topology().rules;
    let name = |sgt: Sgt| group_name(node, sgt).unwrap_or_else(|| sgt.to_string());
    let lists = rules.list.iter().enumerate().map(|(index, rule)| {
        (
            index,
            rule,
            node.config.rule_groups.get(&index).cloned().unwrap_or_else(|| RuleGroups::of(rule)),
        )
    });
    let listed = lists.map(|(index, rule, groups)| PolicyRow {
        rule: Some(index as u32 + 1),
        from_groups: groups.from.into_iter().map(name).collect(),
        to_groups: groups.to.into_iter().map(name).collect(),
        from: rule.from,
        to: rule.to,
        protocol: rule.protocol,
        ports: rule.ports.iter().map(|range| (*range.start(), *range.end())).collect(),
        action: rule.action,
        hits: node.totals.rule_hits(index),
    });
    let default = PolicyRow {
        rule: None,
        from: None,
        to: None,
        from_groups: Vec::new(),
        to_groups: Vec::new(),
        protocol: None,
        ports: Vec::new(),
        action: rules.default,
        hits: node.totals.rule_hits(rules.list.len()),
    };
    listed.chain([default]).collect()
}
