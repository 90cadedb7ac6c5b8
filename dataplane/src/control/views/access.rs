//! The rows of duplicates, loops, leases, groups and multicast members.

use std::time::Duration;

use xtr_model::channel::Filter;
use xtr_model::views::{
    DuplicateRow, GroupRow, LeaseRow, LoopRow, MulticastRow, NeighborKind, NeighborRow,
};
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

use super::passes;
use crate::control::Node;
use crate::control::tenants::hosts::{Lease, OnSegment};
use crate::control::tenants::ownership::{self, Contest, Key, Rival};
use crate::tables::{PortId, SegmentFlag, TableId, Topology};

/// Its VRF's, or else its own.
fn iid_of(topology: &Topology, segment: TableId) -> Option<Iid> {
    topology.iids_of(segment).into_iter().flatten().last()
}

fn name_of(topology: &Topology, segment: TableId) -> String {
    topology.segment(segment).map(|it| it.config.name.clone()).unwrap_or_default()
}

fn address_passes(
    topology: &Topology,
    filter: Filter,
    (segment, address): OnSegment,
    macs: [Option<MacAddr>; 2],
) -> bool {
    let addresses =
        || macs.into_iter().flatten().map(EidAddress::Mac).chain([EidAddress::Ip(address.into())]);
    topology.iids_of(segment).into_iter().any(|iid| passes(filter, iid, addresses()))
}

pub fn contest_passes(
    topology: &Topology,
    filter: Filter,
    (at, rival): Key,
    contest: &Contest,
) -> bool {
    address_passes(topology, filter, at, [contest.owner_mac(), contest.rival_mac(rival)])
}

pub fn lease_passes(topology: &Topology, filter: Filter, at: OnSegment, lease: Lease) -> bool {
    address_passes(topology, filter, at, [Some(lease.mac), None])
}

pub fn port_passes(topology: &Topology, filter: Filter, port: PortId) -> bool {
    filter.iid.is_none() || topology.iids_of(topology[port].segment).contains(&filter.iid)
}

pub fn duplicates(node: &Node, filter: Filter, now: Duration) -> Vec<DuplicateRow> {
    let topology = node.tables.topology();
    let wanted = node
        .tenants
        .ownership
        .duplicates()
        .filter(|&(key, it)| contest_passes(topology, filter, key, it));
    let row = |(((segment, address), rival), contest): (Key, &Contest)| {
        let ([owner, rival], seconds) =
            (ownership::places(topology, rival, contest), (now - contest.began).as_secs());
        DuplicateRow {
            iid: iid_of(topology, segment),
            segment: name_of(topology, segment),
            address,
            owner,
            rival,
            seconds,
        }
    };
    wanted.map(row).collect()
}

/// The local hosts that are refused their address.
pub fn refused_hosts(node: &Node, filter: Filter) -> impl Iterator<Item = NeighborRow> {
    let topology = node.tables.topology();
    node.tenants.ownership.duplicates().filter_map(
        move |(key @ ((segment, address), rival), contest)| {
            let Rival::Here(port, mac) = rival else { return None };
            let port = &topology[port];
            contest_passes(topology, filter, key, contest).then(|| NeighborRow {
                kind: NeighborKind::Host,
                iid: iid_of(topology, segment),
                address: Some(address),
                mac: Some(mac),
                interface: topology[port.interface].name.clone(),
                vlan: port.vlan,
                segment: Some(name_of(topology, segment)),
                sgt: Some(node.tables.group_of(port, mac, Some(address)).0),
                state: "duplicate".to_owned(),
                evidence: Some(contest.claim.evidence.name().to_owned()),
            })
        },
    )
}

pub fn loops(node: &Node, filter: Filter, now: Duration) -> Vec<LoopRow> {
    let topology = node.tables.topology();
    let wanted =
        node.tenants.loops.blocked.iter().filter(|&(&port, _)| port_passes(topology, filter, port));
    let rows = wanted.map(|(&port, block)| LoopRow {
        interface: topology[topology[port].interface].name.clone(),
        vlan: topology[port].vlan,
        segment: name_of(topology, topology[port].segment),
        other_end: block.other_end.clone(),
        seconds: (now - block.since).as_secs(),
    });
    rows.collect()
}

pub fn leases(node: &Node, filter: Filter, now: Duration) -> Vec<LeaseRow> {
    let topology = node.tables.topology();
    let wanted =
        node.tenants.hosts.leases.iter().filter(|&(at, it)| lease_passes(topology, filter, at, it));
    let mut wanted = Vec::from_iter(wanted);
    wanted.sort_unstable_by_key(|&(at, _)| at);
    let row = |((segment, address), Lease { mac, until })| LeaseRow {
        iid: iid_of(topology, segment),
        segment: name_of(topology, segment),
        address,
        mac,
        expires_in: until.saturating_sub(now).as_secs(),
    };
    wanted.into_iter().map(row).collect()
}

pub fn group_name(node: &Node, sgt: Sgt) -> Option<String> {
    node.config.group_names.iter().find(|&(_, &it)| it == sgt).map(|(name, _)| name.clone())
}

/// They hold in every instance.
pub fn groups(node: &Node, filter: Filter) -> Vec<GroupRow> {
    let all = node.tables.assigned_groups().iter();
    let wanted = all.filter(|&(&mac, _)| passes(filter, filter.iid, [EidAddress::Mac(mac)]));
    let mut rows = Vec::from_iter(wanted.map(|(&mac, &sgt)| GroupRow {
        mac,
        sgt,
        name: group_name(node, sgt),
    }));
    rows.sort_unstable_by_key(|row| row.mac);
    rows
}

pub fn multicast(node: &Node, filter: Filter, now: Duration) -> Vec<MulticastRow> {
    let topology = node.tables.topology();
    let rows = node.tenants.memberships.iter().filter_map(|(flow, port, until)| {
        let (port, group) = (&topology[port], flow.destination.addr());
        let state = match topology.segment_of(port).switches {
            false => "routed",
            true if node.tables.has_flag(port.segment, SegmentFlag::snoops(group.is_ipv6())) => {
                "snooped"
            }
            true => "flooded",
        };
        address_passes(topology, filter, (port.segment, group), [None; 2]).then(|| MulticastRow {
            segment: name_of(topology, port.segment),
            group,
            source: (flow.source.prefix_len() > 0).then(|| flow.source.addr()),
            interface: topology[port.interface].name.clone(),
            vlan: port.vlan,
            state: state.to_owned(),
            expires_in: until.saturating_sub(now).as_secs(),
        })
    });
    let mut rows = Vec::from_iter(rows);
    rows.sort_unstable();
    rows
}
