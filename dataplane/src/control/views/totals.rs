//! Adds up the threads' counters. Only its own thread may write one, so clearing a counter means
//! remembering where it stood.

use std::sync::Arc;

use ahash::AHashMap;
use xtr_model::channel::View;
use xtr_model::config::Config;
use xtr_model::views::{self, Buffers};

use crate::control::{InterfaceReport, Machine};
use crate::io::traffic::{Total, Totals};
use crate::pipeline::{Counters, DropReason};
use crate::tables::{Cause, InterfaceId, TableId, Topology};

pub struct CounterTotals {
    workers: Vec<Arc<Counters>>,
    /// The control thread's.
    pub own: Arc<Counters>,
    /// From here on, the baselines that `xtr clear` set, which are subtracted from the counters.
    counters: views::Counters,
    /// For each rule, then the default. It is negative, by wrapping, for a rule that a reload moved.
    rule_hits: Vec<u64>,
    /// What each rule's hits are to be set to again, once no worker counts by the old rules.
    migrated_hits: Option<Vec<u64>>,
    traffic: AHashMap<InterfaceId, Totals>,
    tunnelled: AHashMap<TableId, [u64; 2]>,
    /// Of all interfaces, when the counters were cleared.
    all_traffic: Totals,
    /// The traffic of interfaces that a reload has removed, which is added to the node's.
    removed: Totals,
}

impl CounterTotals {
    pub fn new(workers: Vec<Arc<Counters>>, own: Arc<Counters>) -> Self {
        Self {
            workers,
            own,
            counters: views::Counters::default(),
            rule_hits: Vec::new(),
            migrated_hits: None,
            traffic: AHashMap::new(),
            tunnelled: AHashMap::new(),
            all_traffic: Totals::default(),
            removed: Totals::default(),
        }
    }

    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    pub fn counters(&self, machine: &dyn Machine) -> views::Counters {
        self.counters_since(&self.counters, machine)
    }

    pub fn traffic(&self, interface: &InterfaceReport) -> Totals {
        interface.totals.since(self.traffic.get(&interface.id).copied().unwrap_or_default())
    }

    pub fn rule_hits(&self, rule: usize) -> u64 {
        let base = self.rule_hits.get(rule).copied().unwrap_or(0);
        self.total(|it| it.rule_hits(rule).get()).wrapping_sub(base)
    }

    /// Packets into an instance's tunnels, and out of them.
    pub fn tunnelled(&self, table: TableId) -> [u64; 2] {
        let (whole, base) =
            (self.ever_tunnelled(table), self.tunnelled.get(&table).unwrap_or(&[0; 2]));
        [0, 1].map(|way| whole[way] - base[way])
    }

    /// Zeroes the numbers of one view; for the counters, those of all.
    pub fn zero(&mut self, view: View, topology: &Topology, machine: &mut dyn Machine) {
        machine.read_totals();
        if view != View::Policy {
            self.traffic = machine.interfaces().iter().map(|it| (it.id, it.totals)).collect();
        }
        if view != View::Ports {
            self.migrated_hits = None;
            self.set_rule_hits(&vec![0; topology.rules.list.len() + 1]);
        }
        if view == View::Counters {
            self.tunnelled = topology.tables().map(|it| (it, self.ever_tunnelled(it))).collect();
            let mut now = self.counters_since(&views::Counters::default(), machine);
            // The packets that are held have yet to leave, so they still count as having come.
            now.rx = now.rx.saturating_sub(now.held);
            (self.counters, self.all_traffic) = (now, self.ever_carried(machine));
        }
    }

    /// Call before the workers have the new topology, and while `machine` has the old interfaces.
    pub fn reconfigure(&mut self, (old, new): (&Topology, &Topology), machine: &mut dyn Machine) {
        if old.interfaces.iter().any(|it| new.interface(it.id).is_none()) {
            machine.read_totals();
            for gone in machine.interfaces().iter().filter(|it| new.interface(it.id).is_none()) {
                self.traffic.remove(&gone.id);
                self.removed = self.removed + gone.totals;
            }
        }
        // Its number may have been another's.
        for table in new.tables().filter(|&table| !old.has_table(table)) {
            self.tunnelled.insert(table, self.ever_tunnelled(table));
        }
        let (old, new) = (&old.rules, &new.rules);
        if (&old.list, old.default) != (&new.list, new.default) {
            // A rule keeps its hits wherever it stands.
            let places = new.list.iter().map(|rule| old.list.iter().position(|same| same == rule));
            let places = places.chain([(old.default == new.default).then_some(old.list.len())]);
            let hits: Vec<_> = places.map(|at| at.map_or(0, |at| self.rule_hits(at))).collect();
            self.set_rule_hits(&hits);
            self.migrated_hits = Some(hits);
        }
    }

    pub fn settle_rule_hits(&mut self) {
        self.migrated_hits.take().into_iter().for_each(|hits| self.set_rule_hits(&hits));
    }

    fn set_rule_hits(&mut self, hits: &[u64]) {
        let base = |(rule, &hits)| self.total(|it| it.rule_hits(rule).get()).wrapping_sub(hits);
        self.rule_hits = hits.iter().enumerate().map(base).collect();
    }

    fn ever_carried(&self, machine: &dyn Machine) -> Totals {
        machine.interfaces().iter().fold(self.removed, |sum, it| sum + it.totals)
    }

    fn ever_tunnelled(&self, table: TableId) -> [u64; 2] {
        [
            self.total(|it| it.encapsulated(table).get()),
            self.total(|it| it.decapsulated(table).get()),
        ]
    }

    fn total(&self, read: impl Fn(&Counters) -> u64) -> u64 {
        self.workers.iter().map(|worker| read(worker)).sum::<u64>() + read(&self.own)
    }

    fn counters_since(&self, base: &views::Counters, machine: &dyn Machine) -> views::Counters {
        let drops = DropReason::ALL.iter().map(|&reason| {
            let base = base.drops.get(reason.name()).unwrap_or(&0);
            (reason.name().to_owned(), self.total(|it| it.drops(reason).get()) - base)
        });
        let slow_path = Cause::ALL.iter().map(|&cause| {
            let base = base.slow_path.get(cause.name()).unwrap_or(&0);
            (cause.name().to_owned(), self.total(|it| it.slow_path(cause).get()) - base)
        });
        let traffic = self.ever_carried(machine).since(self.all_traffic);
        let worker_rx = (self.workers.iter().enumerate())
            .map(|(index, worker)| worker.rx.get() - base.worker_rx.get(index).unwrap_or(&0));
        // Over all numbers, since what a removed instance has counted stays in the totals.
        let [encapsulated, decapsulated] = (0..Config::MAX_INSTANCES as u16)
            .map(|table| self.ever_tunnelled(TableId(table)))
            .fold([0; 2], |[sent, received], more| [sent + more[0], received + more[1]]);
        let (total, stored) = machine.buffers();
        views::Counters {
            rx: self.total(|it| it.rx.get()) - base.rx,
            tx: self.total(|it| it.tx.get()) - base.tx,
            drops: drops.collect(),
            generated: self.total(|it| it.generated.get()) - base.generated,
            consumed: self.total(|it| it.consumed.get()) - base.consumed,
            held: self.total(|it| it.held.get()),
            encapsulated: encapsulated - base.encapsulated,
            decapsulated: decapsulated - base.decapsulated,
            answered: self.total(|it| it.answered.get()) - base.answered,
            ring_drops: traffic[Total::RingFull],
            early_drops: traffic.early_drops(),
            fill_ring_empty: traffic[Total::FillRingEmpty],
            slow_path: slow_path.collect(),
            worker_rx: worker_rx.collect(),
            buffers: Buffers {
                total: total as u64,
                free: stored as u64 + self.total(|it| it.buffers_cached.get()),
                receiving: self.total(|it| it.buffers_receiving.get()),
                sending: self.total(|it| it.buffers_sending.get()),
            },
        }
    }
}
