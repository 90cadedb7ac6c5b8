//! Answers the queries behind `xtr show`.

use std::os::fd::AsFd;

use serde::Serialize;
use xtr_model::channel::{Reply, View};
use xtr_model::views::{
    self, ForwarderStatus, InterfaceStatus, MapCacheRow, MappingSource, NeighborKind, NeighborRow,
    PolicyRow,
};

use super::Keeper;
use super::clients::Client;
use super::hosts::Phase;
use crate::io::socket::ring_drops;
use crate::pipeline::{Counters, DropReason};
use crate::tables::Address;

fn send_rows<Row: Serialize>(client: &mut Client, rows: impl IntoIterator<Item = Row>) {
    let count = rows.into_iter().map(|row| client.send(&Reply::Row(row))).count();
    client.send(&Reply::<()>::End(count as u64));
}

impl Keeper {
    pub(super) fn answer_query(&mut self, index: usize, view: View) {
        match view {
            View::Status => {
                let status = self.status();
                send_rows(&mut self.clients.all[index], [status]);
            }
            View::Counters => {
                let counters = self.counter_totals();
                send_rows(&mut self.clients.all[index], [counters]);
            }
            View::Neighbors => {
                let neighbors = self.neighbors();
                send_rows(&mut self.clients.all[index], neighbors);
            }
            View::Policy => {
                let rules = self.policy();
                send_rows(&mut self.clients.all[index], rules);
            }
            View::MapCache | View::OwnMappings => {
                let (client, mut count) = (&mut self.clients.all[index], 0);
                self.writer.for_each_mapping(|mapping, source| {
                    if view == View::MapCache || source != MappingSource::Resolved {
                        client.send(&Reply::Row(MapCacheRow {
                            mapping,
                            source,
                            expires_in: None,
                            stale: false,
                        }));
                        count += 1;
                    }
                });
                client.send(&Reply::<()>::End(count));
            }
            View::Database | View::Away | View::Locators | View::Servers | View::Ports => {
                self.clients.all[index]
                    .send(&Reply::<()>::Error("the agent has this view".to_owned()))
            }
        }
    }

    fn status(&self) -> ForwarderStatus {
        let interfaces = self.underlay.interfaces.iter().map(|interface| InterfaceStatus {
            name: interface.name.clone(),
            role: interface.role.to_string(),
            up: interface.link.is_up,
            mtu: interface.link.mtu,
            queues: interface.rx_queues,
            xdp_mode: interface.mode.to_string(),
            zero_copy: interface.zero_copy,
        });
        ForwarderStatus {
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            agent_connected: self.clients.has_control_plane(),
            rlocs: self.underlay.rlocs.clone(),
            workers: self.workers.counters.len() as u32,
            interfaces: interfaces.collect(),
            mappings: self.writer.mapping_count() as u64,
            hosts: self.host_rows().count() as u64,
        }
    }

    fn counter_totals(&self) -> views::Counters {
        let total = |read: &dyn Fn(&Counters) -> u64| {
            self.workers.counters.iter().map(|worker| read(worker)).sum::<u64>()
                + read(&self.counters)
        };
        let drops = DropReason::ALL.iter().map(|&reason| {
            (reason.name().to_owned(), total(&|counters| counters.drops(reason).get()))
        });
        let sockets = self.underlay.interfaces.iter().flat_map(|interface| &interface.sockets);
        views::Counters {
            rx: total(&|counters| counters.rx.get()),
            tx: total(&|counters| counters.tx.get()),
            drops: drops.collect(),
            generated: total(&|counters| counters.generated.get()),
            consumed: total(&|counters| counters.consumed.get()),
            held: total(&|counters| counters.held.get()),
            encapsulated: total(&|counters| counters.encapsulated.get()),
            decapsulated: total(&|counters| counters.decapsulated.get()),
            answered: total(&|counters| counters.answered.get()),
            ring_drops: sockets.map(|socket| ring_drops(socket.as_fd())).sum(),
            worker_rx: self.workers.counters.iter().map(|worker| worker.rx.get()).collect(),
        }
    }

    /// Each host and station once: a binding is left out where the same host is routed too.
    fn host_rows(&self) -> impl Iterator<Item = NeighborRow> {
        let topology = &self.tables.topology;
        self.hosts.residents.iter().filter_map(|(&(table, address), resident)| {
            let port = topology.port(resident.port);
            if port.vrf.is_some_and(|vrf| {
                vrf != table && self.hosts.residents.contains_key(&(vrf, address))
            }) {
                return None;
            }
            let (kind, address) = match address {
                Address::Ip(address) => (NeighborKind::Host, Some(address)),
                Address::Mac(_) => (NeighborKind::Station, None),
            };
            Some(NeighborRow {
                kind,
                iid: topology.instance(table).map(|instance| instance.iid),
                address,
                mac: Some(resident.mac),
                interface: topology.interface(port.interface).name.clone(),
                vlan: port.vlan,
                segment: Some(topology.segment_of(port).config.name.clone()),
                sgt: Some(topology.group_of(port, resident.mac, address)),
                state: if matches!(resident.phase, Phase::Probed(_)) {
                    "probing"
                } else {
                    "reachable"
                }
                .to_owned(),
            })
        })
    }

    fn neighbors(&self) -> Vec<NeighborRow> {
        let next_hops = self.underlay.next_hops().filter_map(|(key, mac)| {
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
        let mut rows: Vec<_> = self.host_rows().chain(next_hops).collect();
        rows.sort_by_key(|row| (row.kind as u8, row.iid, row.address, row.mac));
        rows
    }

    fn policy(&self) -> Vec<PolicyRow> {
        let rules = &self.tables.topology.rules;
        let hits = |index: usize| {
            self.workers.counters.iter().map(|worker| worker.rule_hits(index).get()).sum()
        };
        let listed = rules.list.iter().enumerate().map(|(index, rule)| PolicyRow {
            rule: Some(index as u32 + 1),
            from: rule.from,
            to: rule.to,
            protocol: rule.protocol,
            ports: rule.ports.iter().map(|range| (*range.start(), *range.end())).collect(),
            action: rule.action,
            hits: hits(index),
        });
        let (action, hits) = (rules.default, hits(rules.list.len()));
        listed
            .chain([PolicyRow {
                rule: None,
                from: None,
                to: None,
                protocol: None,
                ports: Vec::new(),
                action,
                hits,
            }])
            .collect()
    }
}
