//! Adds up the threads' counters. Only its own thread may write one, so clearing a counter means
//! remembering where it stood.

use ahash::AHashMap;
use xtr_model::channel::View;
use xtr_model::config::{Instance, Policy};
use xtr_model::views::{self, Buffers, InstanceRow};

use crate::io::interface::Attached;
use crate::io::traffic::{Total, Totals};
use crate::keeper::Keeper;
use crate::pipeline::{Counters, DropReason};
use crate::tables::TableId;

/// What is taken off each counter.
#[derive(Default)]
pub struct Baseline {
    counters: views::Counters,
    /// For each rule, then the default. It wraps where a rule brought hits from another place.
    rule_hits: Vec<u64>,
    traffic: AHashMap<String, Totals>,
    /// For each table; it wraps likewise.
    tunnelled: Vec<[u64; 2]>,
    /// The most tables that earlier configurations had, whose counts are still in the totals.
    most_tables: usize,
    /// Of the interfaces that a reload has removed.
    past: Totals,
    /// Of all interfaces, when the counters were cleared.
    all_traffic: Totals,
}

impl Baseline {
    pub fn retire(&mut self, interface: &Attached) {
        self.traffic.remove(&interface.name);
        self.past = self.past + interface.totals();
    }
}

impl Keeper {
    pub(super) fn counter_totals(&self) -> views::Counters {
        self.counters_since(&self.baseline.counters)
    }

    pub(super) fn traffic(&self, interface: &Attached) -> Totals {
        interface
            .totals()
            .since(self.baseline.traffic.get(&interface.name).copied().unwrap_or_default())
    }

    fn all_traffic(&self) -> Totals {
        self.underlay.interfaces.iter().fold(self.baseline.past, |sum, it| sum + it.totals())
    }

    pub(super) fn rule_hits(&self, rule: usize) -> u64 {
        let base = self.baseline.rule_hits.get(rule).copied().unwrap_or(0);
        self.total(|it| it.rule_hits(rule).get()).wrapping_sub(base)
    }

    /// Zeroes the numbers of one view; for the counters, those of all.
    pub(super) fn zero(&mut self, view: View) {
        self.underlay.harvest();
        if view != View::Policy {
            let interfaces = self.underlay.interfaces.iter();
            self.baseline.traffic = interfaces.map(|it| (it.name.clone(), it.totals())).collect();
        }
        if view != View::Ports {
            self.set_rule_hits(&vec![0; self.config.policy.rules.len() + 1]);
        }
        if view == View::Counters {
            self.set_instance_traffic(Vec::new());
            let mut now = self.counters_since(&views::Counters::default());
            // The packets that are held have yet to leave, so they still count as having come.
            now.rx = now.rx.saturating_sub(now.held);
            (self.baseline.counters, self.baseline.all_traffic) = (now, self.all_traffic());
        }
    }

    /// The hits that each rule of `new` has had under the present policy, wherever it stood.
    pub(in crate::keeper) fn rule_hits_for(&self, new: &Policy) -> Vec<u64> {
        let old = &self.config.policy;
        let places = new.rules.iter().map(|rule| old.rules.iter().position(|same| same == rule));
        let default = (old.default == new.default).then_some(old.rules.len());
        places.chain([default]).map(|place| place.map_or(0, |at| self.rule_hits(at))).collect()
    }

    pub(in crate::keeper) fn set_rule_hits(&mut self, hits: &[u64]) {
        let base = |(rule, &hits)| self.total(|it| it.rule_hits(rule).get()).wrapping_sub(hits);
        self.baseline.rule_hits = hits.iter().enumerate().map(base).collect();
    }

    pub(in crate::keeper) fn instances(&self) -> Vec<InstanceRow> {
        let topology = &self.tables.topology;
        let routed = topology.vrfs.iter().map(|vrf| (vrf.id, &vrf.config.name, "routed"));
        let bridged = topology.segments.iter().map(|it| (it.id, &it.config.name, "bridged"));
        let row = |(table, name, kind): (TableId, &String, &str)| {
            let Instance { iid, vni, .. } = topology.instance(table)?;
            let (whole, base) = (
                self.tunnelled(table),
                self.baseline.tunnelled.get(table.index()).unwrap_or(&[0; 2]),
            );
            let [encapsulated, decapsulated] = [0, 1].map(|way| whole[way].wrapping_sub(base[way]));
            Some(InstanceRow {
                iid,
                vni: vni.get(),
                name: name.clone(),
                kind: kind.to_owned(),
                encapsulated,
                decapsulated,
            })
        };
        routed.chain(bridged).filter_map(row).collect()
    }

    /// Makes each instance's counts those of its row, or zero.
    pub(in crate::keeper) fn set_instance_traffic(&mut self, rows: Vec<InstanceRow>) {
        let topology = &self.tables.topology;
        let mut bases: Vec<_> = (0..topology.table_count())
            .map(|index| self.tunnelled(TableId(index as u16)))
            .collect();
        for row in rows {
            if let Some([sent, received]) =
                topology.table_of_iid(row.iid).map(|table| &mut bases[table.index()])
            {
                (*sent, *received) =
                    (sent.wrapping_sub(row.encapsulated), received.wrapping_sub(row.decapsulated));
            }
        }
        self.baseline.tunnelled = bases;
    }

    /// Call before the tables are replaced.
    pub(in crate::keeper) fn remember_table_count(&mut self) {
        self.baseline.most_tables =
            self.baseline.most_tables.max(self.tables.topology.table_count());
    }

    fn tunnelled(&self, table: TableId) -> [u64; 2] {
        [
            self.total(|it| it.encapsulated(table).get()),
            self.total(|it| it.decapsulated(table).get()),
        ]
    }

    fn total(&self, read: impl Fn(&Counters) -> u64) -> u64 {
        self.workers.counters.iter().map(|worker| read(worker)).sum::<u64>() + read(&self.counters)
    }

    fn counters_since(&self, base: &views::Counters) -> views::Counters {
        let drops = DropReason::ALL.iter().map(|&reason| {
            let base = base.drops.get(reason.name()).copied().unwrap_or(0);
            (reason.name().to_owned(), self.total(|it| it.drops(reason).get()) - base)
        });
        let traffic = self.all_traffic().since(self.baseline.all_traffic);
        let worker_rx = (self.workers.counters.iter().enumerate())
            .map(|(index, worker)| worker.rx.get() - base.worker_rx.get(index).unwrap_or(&0));
        let pool = &self.workers.pool;
        let tables = || {
            (0..self.baseline.most_tables.max(self.tables.topology.table_count()))
                .map(|index| TableId(index as u16))
        };
        views::Counters {
            rx: self.total(|it| it.rx.get()) - base.rx,
            tx: self.total(|it| it.tx.get()) - base.tx,
            drops: drops.collect(),
            generated: self.total(|it| it.generated.get()) - base.generated,
            consumed: self.total(|it| it.consumed.get()) - base.consumed,
            held: self.total(|it| it.held.get()),
            encapsulated: tables().map(|table| self.tunnelled(table)[0]).sum::<u64>()
                - base.encapsulated,
            decapsulated: tables().map(|table| self.tunnelled(table)[1]).sum::<u64>()
                - base.decapsulated,
            answered: self.total(|it| it.answered.get()) - base.answered,
            ring_drops: traffic[Total::RingFull],
            early_drops: traffic.early_drops(),
            fill_ring_empty: traffic[Total::FillRingEmpty],
            worker_rx: worker_rx.collect(),
            buffers: Buffers {
                total: pool.total() as u64,
                free: pool.stored() as u64 + self.total(|it| it.buffers_cached.get()),
                receiving: self.total(|it| it.buffers_receiving.get()),
                sending: self.total(|it| it.buffers_sending.get()),
            },
        }
    }
}
