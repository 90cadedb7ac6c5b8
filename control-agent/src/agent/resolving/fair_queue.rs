//! Requests that wait for the rate limit. Each source is a class, and the classes take turns, so
//! that one host's sweep does not hold up the others.

use std::collections::VecDeque;
use std::net::IpAddr;

use ahash::AHashMap;
use xtr_model::Iid;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    Misses(Iid, Option<IpAddr>),
    Refreshes,
    Solicited,
}

/// Holds nonces. Those of requests that have ended stay until their turn, or a [`Self::retain`].
#[derive(Default)]
pub struct FairQueue {
    waiting: AHashMap<Class, VecDeque<u64>>,
    turns: VecDeque<Class>,
    queued: usize,
    /// How many requests are pending for each class, waiting or sent.
    pending: AHashMap<Class, usize>,
}

impl FairQueue {
    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn pending(&self, class: Class) -> usize {
        self.pending.get(&class).copied().unwrap_or(0)
    }

    pub fn open(&mut self, class: Class) {
        *self.pending.entry(class).or_default() += 1;
    }

    pub fn close(&mut self, class: Class) {
        match self.pending.get_mut(&class) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.pending.remove(&class)),
        }
    }

    pub fn push(&mut self, class: Class, nonce: u64) {
        let waiting = self.waiting.entry(class).or_default();
        if waiting.is_empty() {
            self.turns.push_back(class);
        }
        waiting.push_back(nonce);
        self.queued += 1;
    }

    pub fn pop(&mut self) -> Option<u64> {
        let class = self.turns.pop_front()?;
        let waiting = self.waiting.get_mut(&class)?;
        let nonce = waiting.pop_front()?;
        if waiting.is_empty() {
            self.waiting.remove(&class);
        } else {
            self.turns.push_back(class);
        }
        self.queued -= 1;
        Some(nonce)
    }

    pub fn retain(&mut self, keep: impl Fn(&u64) -> bool) {
        self.waiting.values_mut().for_each(|waiting| waiting.retain(&keep));
        self.waiting.retain(|_, waiting| !waiting.is_empty());
        self.turns.retain(|class| self.waiting.contains_key(class));
        self.queued = self.waiting.values().map(VecDeque::len).sum();
    }
}
