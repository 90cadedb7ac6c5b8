//! Indexes into a shared array, reused only after every reader has let go of them.

use crate::rcu::Grace;

pub struct IdPool {
    /// Starts at 1: the tables use 0 for "none".
    next: u32,
    limit: u32,
    free: Vec<u32>,
    retired: Grace<u32>,
}

impl IdPool {
    pub fn new(limit: usize) -> Self {
        Self { next: 1, limit: limit as u32, free: Vec::new(), retired: Grace::default() }
    }

    pub fn is_exhausted(&self) -> bool {
        self.free.is_empty() && self.next == self.limit
    }

    pub fn take(&mut self) -> Option<u32> {
        if self.is_exhausted() {
            return None;
        }
        self.free.pop().or_else(|| {
            self.next += 1;
            Some(self.next - 1)
        })
    }

    pub fn retire(&mut self, id: u32) {
        self.retired.defer(id);
    }

    pub fn reclaim(&mut self, mut freed: impl FnMut(u32)) {
        self.retired.expire(|id| {
            freed(id);
            self.free.push(id);
        });
    }
}
