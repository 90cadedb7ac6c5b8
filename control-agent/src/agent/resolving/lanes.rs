//! Requests that wait for the rate limit. Each source has a lane, and the lanes take turns, so
//! that one host's sweep does not hold up the others.

use std::collections::VecDeque;
use std::net::IpAddr;

use ahash::AHashMap;
use xtr_model::Iid;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Misses(Iid, Option<IpAddr>),
    Refreshes,
    Solicited,
}

/// Holds nonces. Those of requests that have ended stay until their turn, or a [`Self::retain`].
#[derive(Default)]
pub struct Lanes {
    waiting: AHashMap<Lane, VecDeque<u64>>,
    turns: VecDeque<Lane>,
    queued: usize,
    /// How many requests are pending for each lane, waiting or sent.
    pending: AHashMap<Lane, usize>,
}

impl Lanes {
    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn pending(&self, lane: Lane) -> usize {
        self.pending.get(&lane).copied().unwrap_or(0)
    }

    pub fn open(&mut self, lane: Lane) {
        *self.pending.entry(lane).or_default() += 1;
    }

    pub fn close(&mut self, lane: Lane) {
        match self.pending.get_mut(&lane) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.pending.remove(&lane)),
        }
    }

    pub fn push(&mut self, lane: Lane, nonce: u64) {
        let waiting = self.waiting.entry(lane).or_default();
        if waiting.is_empty() {
            self.turns.push_back(lane);
        }
        waiting.push_back(nonce);
        self.queued += 1;
    }

    pub fn pop(&mut self) -> Option<u64> {
        let lane = self.turns.pop_front()?;
        let waiting = self.waiting.get_mut(&lane)?;
        let nonce = waiting.pop_front()?;
        if waiting.is_empty() {
            self.waiting.remove(&lane);
        } else {
            self.turns.push_back(lane);
        }
        self.queued -= 1;
        Some(nonce)
    }

    pub fn retain(&mut self, keep: impl Fn(&u64) -> bool) {
        self.waiting.values_mut().for_each(|waiting| waiting.retain(&keep));
        self.waiting.retain(|_, waiting| !waiting.is_empty());
        self.turns.retain(|lane| self.waiting.contains_key(lane));
        self.queued = self.waiting.values().map(VecDeque::len).sum();
    }
}
