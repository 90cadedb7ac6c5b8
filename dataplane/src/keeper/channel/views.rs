//! Answers the queries behind `xtr show` and `xtr clear`.

use serde::Serialize;
use xtr_model::channel::{Filter, View};
use xtr_model::views::{
    ForwarderStatus, NeighborKind, NeighborRow, PolicyRow, PortRow, PortSegment,
};
use xtr_model::{Eid, EidAddress, Iid};

use super::listing::Purpose;
use crate::io::interface::Attached;
use crate::io::traffic::Total;
use crate::keeper::Keeper;
use crate::keeper::tenants::hosts::{Key, Phase, Resident};
use crate::tables::Address;

/// Whether a row that may have no instance passes the filter, by any of its addresses.
fn passes(
    filter: Filter,
    iid: Option<Iid>,
    addresses: impl IntoIterator<Item = EidAddress>,
) -> bool {
    let passes = |address| filter.keeps(Eid { iid: iid.unwrap_or(Iid(0)), address });
    (iid.is_some() || filter.iid.is_none()) && addresses.into_iter().any(passes)
}

impl Keeper {
    pub(super) fn answer_query(&mut self, index: usize, view: View, filter: Filter) {
        if matches!(view, View::Counters | View::Ports) {
            self.underlay.harvest();
        }
        let purpose = match view {
            View::Status => return self.answer(index, &[self.status()]),
            View::Counters => return self.answer(index, &[self.counter_totals()]),
            View::Policy => return self.answer(index, &self.policy()),
            View::Ports => return self.answer(index, &self.ports(filter)),
            View::Instances => return self.answer(index, &self.instances()),
            View::Neighbors => Purpose::Neighbors,
            View::MapCache => Purpose::Mappings { with_resolved: true },
            View::OwnMappings => Purpose::Mappings { with_resolved: false },
            View::Database | View::Away | View::Locators | View::Servers => {
                return self.clients.all[index].refuse("the agent has this view");
            }
        };
        self.clients.all[index].listing = Some(self.listing(purpose, filter));
    }

    pub(super) fn clear(&mut self, index: usize, view: View, filter: Filter) {
        let purpose = match view {
            View::Counters | View::Policy | View::Ports => {
                self.zero(view);
                return self.clients.all[index].send_rows::<()>(&[]);
            }
            View::Neighbors => Purpose::ClearHosts,
            // A control plane would go on believing in its mappings, so it has to remove them itself.
            View::MapCache => {
                Purpose::ClearMappings { with_resolved: !self.clients.has_control_plane() }
            }
            View::OwnMappings => Purpose::ClearMappings { with_resolved: false },
            View::Status | View::Instances => {
                return self.clients.all[index].refuse("this view cannot be cleared");
            }
            View::Database | View::Away | View::Locators | View::Servers => {
                return self.clients.all[index].refuse("the agent has this view");
            }
        };
        self.clients.all[index].listing = Some(self.listing(purpose, filter));
    }

    fn answer(&mut self, index: usize, rows: &[impl Serialize]) {
        self.clients.all[index].send_rows(rows);
    }

    fn status(&self) -> ForwarderStatus {
        let listed = self.hosts.residents.iter().filter(|&(&key, it)| self.is_listed(key, it));
        ForwarderStatus {
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            agent_connected: self.clients.has_control_plane(),
            rlocs: self.underlay.rlocs.clone(),
            workers: self.workers.counters.len() as u32,
            interfaces: self
                .underlay
                .interfaces
                .iter()
                .map(|it| it.status(&self.underlay.devices))
                .collect(),
            mappings: self.writer.mapping_count() as u64,
            hosts: listed.count() as u64,
        }
    }

    /// With an instance in the filter, only the interfaces that have a port in it.
    fn ports(&self, filter: Filter) -> Vec<PortRow> {
        let topology = &self.tables.topology;
        let mut segments = vec![Vec::new(); topology.interfaces.len()];
        for port in &topology.ports {
            let mut tables = port.vrf.into_iter().chain([port.segment]);
            if filter.iid.is_none() || tables.any(|table| topology.iid(table) == filter.iid) {
                let segment = topology.segment_of(port).config.name.clone();
                let entry = PortSegment { vlan: port.vlan, segment, sgt: port.sgt };
                segments[port.interface.index()].push(entry);
            }
        }
        let row = |(interface, segments): (&Attached, _)| {
            let traffic = self.traffic(interface);
            PortRow {
                interface: interface.status(&self.underlay.devices),
                mac: interface.link.mac.unwrap_or_default(),
                segments,
                rx_packets: traffic[Total::RxPackets],
                rx_bytes: traffic[Total::RxBytes],
                tx_packets: traffic[Total::TxPackets],
                tx_bytes: traffic[Total::TxBytes],
                ring_drops: traffic[Total::RingFull],
                early_drops: traffic.early_drops(),
                fill_ring_empty: traffic[Total::FillRingEmpty],
            }
        };
        let rows = self.underlay.interfaces.iter().zip(segments).map(row);
        rows.filter(|row| filter.iid.is_none() || !row.segments.is_empty()).collect()
    }

    /// Each host and station has one row: a binding is left out where the same host is routed too.
    pub(super) fn is_listed(&self, (table, address): Key, resident: &Resident) -> bool {
        let vrf = self.tables.topology.port(resident.port).vrf;
        vrf.is_none_or(|vrf| vrf == table || !self.hosts.residents.contains_key(&(vrf, address)))
    }

    /// A host passes by its MAC too.
    pub(super) fn host_passes(&self, filter: Filter, key: Key, resident: &Resident) -> bool {
        passes(
            filter,
            self.tables.topology.iid(key.0),
            [key.1.into(), EidAddress::Mac(resident.mac)],
        )
    }

    pub(super) fn host_row(&self, (table, address): Key, resident: &Resident) -> NeighborRow {
        let topology = &self.tables.topology;
        let port = topology.port(resident.port);
        let (kind, address) = match address {
            Address::Ip(address) => (NeighborKind::Host, Some(address)),
            Address::Mac(_) => (NeighborKind::Station, None),
        };
        let is_probed = matches!(resident.phase, Phase::Probed(_));
        NeighborRow {
            kind,
            iid: topology.iid(table),
            address,
            mac: Some(resident.mac),
            interface: topology.interface(port.interface).name.clone(),
            vlan: port.vlan,
            segment: Some(topology.segment_of(port).config.name.clone()),
            sgt: Some(topology.group_of(port, resident.mac, address)),
            state: if is_probed { "probing" } else { "reachable" }.to_owned(),
        }
    }

    pub(super) fn next_hop_rows(&self, filter: Filter) -> Vec<NeighborRow> {
        let wanted = self.underlay.next_hops().filter(|&(key, mac)| {
            let address = EidAddress::Ip(key.address.into());
            passes(filter, None, mac.map(EidAddress::Mac).into_iter().chain([address]))
        });
        let rows = wanted.filter_map(|(key, mac)| {
            Some(NeighborRow {
                kind: NeighborKind::NextHop,
                iid: None,
                address: Some(key.address),
                mac,
                interface: self.underlay.underlay_interface(key.interface_index)?.name.clone(),
                vlan: None,
                segment: None,
                sgt: None,
                state: if mac.is_some() { "reachable" } else { "unresolved" }.to_owned(),
            })
        });
        let mut rows: Vec<_> = rows.collect();
        rows.sort_by_key(|row| row.address);
        rows
    }

    fn policy(&self) -> Vec<PolicyRow> {
        let rules = &self.tables.topology.rules;
        let listed = rules.list.iter().enumerate().map(|(index, rule)| PolicyRow {
            rule: Some(index as u32 + 1),
            from: rule.from,
            to: rule.to,
            protocol: rule.protocol,
            ports: rule.ports.iter().map(|range| (*range.start(), *range.end())).collect(),
            action: rule.action,
            hits: self.rule_hits(index),
        });
        let default = PolicyRow {
            rule: None,
            from: None,
            to: None,
            protocol: None,
            ports: Vec::new(),
            action: rules.default,
            hits: self.rule_hits(rules.list.len()),
        };
        listed.chain([default]).collect()
    }
}
