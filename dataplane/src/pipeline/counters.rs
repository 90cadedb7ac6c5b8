//! One thread's counters. Only that thread writes them, so counting needs no locked instruction.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;

use super::DropReason;

#[derive(Default)]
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
#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    pub rx: Counter,
    pub tx: Counter,
    pub generated: Counter,
    pub consumed: Counter,
    pub held: Counter,
    pub encapsulated: Counter,
    pub decapsulated: Counter,
    pub answered: Counter,
    drops: [Counter; DropReason::ALL.len()],
    /// In whole cache lines, so that no line is shared with another worker's.
    rule_hits: Box<[CachePadded<[Counter; 16]>]>,
}

impl Counters {
    pub fn new(rules: usize) -> Self {
        Self {
            rule_hits: (0..=rules / 16).map(|_| CachePadded::default()).collect(),
            ..Self::default()
        }
    }

    #[inline(always)]
    pub fn drops(&self, reason: DropReason) -> &Counter {
        &self.drops[reason as usize]
    }

    /// The index after the last rule is the default.
    #[inline(always)]
    pub fn rule_hits(&self, rule: usize) -> &Counter {
        &self.rule_hits[rule / 16][rule % 16]
    }
}
