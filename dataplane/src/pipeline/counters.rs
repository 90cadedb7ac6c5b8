//! One thread's counters. Only that thread writes them, so counting needs no locked instruction.

use std::sync::atomic::{AtomicU64, Ordering};

use xtr_model::config::{Config, Policy};
use zerocopy::FromZeros;

use super::DropReason;
use crate::tables::{Cause, TableId};

#[derive(FromZeros)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn add(&self, count: usize) {
        self.set(self.get() + count as u64);
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// See [`xtr_model::views::Counters`] for what each means.
#[derive(FromZeros)]
#[repr(align(128))]
pub struct Counters {
    pub rx: Counter,
    pub tx: Counter,
    pub generated: Counter,
    pub consumed: Counter,
    pub held: Counter,
    pub answered: Counter,
    /// Of the thread's loop. It shows that the thread lives.
    pub iterations: Counter,
    /// Free buffers in this thread's cache, and those lent to its sockets in each direction.
    pub buffers_cached: Counter,
    pub buffers_receiving: Counter,
    pub buffers_sending: Counter,
    /// These two are for each table.
    encapsulated: [Counter; Config::MAX_INSTANCES],
    decapsulated: [Counter; Config::MAX_INSTANCES],
    drops: [Counter; DropReason::ALL.len()],
    rule_hits: [Counter; Policy::MAX_RULES + 1],
    slow_path: [Counter; Cause::ALL.len()],
}

impl Counters {
    #[inline(always)]
    pub fn encapsulated(&self, table: TableId) -> &Counter {
        &self.encapsulated[table.index() % Config::MAX_INSTANCES]
    }

    #[inline(always)]
    pub fn decapsulated(&self, table: TableId) -> &Counter {
        &self.decapsulated[table.index() % Config::MAX_INSTANCES]
    }

    #[inline(always)]
    pub fn drops(&self, reason: DropReason) -> &Counter {
        &self.drops[reason as usize]
    }

    /// Counts a packet that has done its job here, or could not.
    pub fn count_ended(&self, outcome: Result<(), DropReason>) {
        outcome.map_or_else(|reason| self.drops(reason), |()| &self.consumed).add(1);
    }

    pub fn slow_path(&self, cause: Cause) -> &Counter {
        &self.slow_path[cause as usize]
    }

    /// The index after the last rule is the default.
    #[inline(always)]
    pub fn rule_hits(&self, rule: usize) -> &Counter {
        &self.rule_hits[rule]
    }
}
