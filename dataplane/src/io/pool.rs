//! Free buffers: one shared store, and a cache for each thread so that the store is seldom touched.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use super::umem::{Buffer, CHUNK, JUMBO};
use crate::pipeline::HEADROOM;

struct Store {
    standard: ArrayQueue<Buffer>,
    jumbo: ArrayQueue<Buffer>,
    total: usize,
}

pub struct Pool {
    store: Arc<Store>,
    cache: Vec<Buffer>,
    cache_limit: usize,
}

impl Pool {
    /// The most that a worker's cache holds.
    pub const WORKER_CACHE: usize = 1024;

    /// A pool with no cache.
    pub fn new(buffers: Vec<Buffer>) -> Self {
        let jumbos = buffers.iter().filter(|buffer| buffer.len() == JUMBO).count();
        let store = Store {
            standard: ArrayQueue::new(buffers.len() - jumbos),
            jumbo: ArrayQueue::new(jumbos.max(1)),
            total: buffers.len(),
        };
        let mut pool = Self { store: Arc::new(store), cache: Vec::new(), cache_limit: 0 };
        buffers.into_iter().for_each(|buffer| pool.put(buffer));
        pool
    }

    pub fn uncached(&self) -> Self {
        Self { store: self.store.clone(), cache: Vec::new(), cache_limit: 0 }
    }

    pub fn for_worker(&self) -> Self {
        Self {
            store: self.store.clone(),
            cache: Vec::with_capacity(Self::WORKER_CACHE),
            cache_limit: Self::WORKER_CACHE,
        }
    }

    pub fn cached(&self) -> usize {
        self.cache.len()
    }

    pub fn stored(&self) -> usize {
        self.store.standard.len() + self.store.jumbo.len()
    }

    pub fn total(&self) -> usize {
        self.store.total
    }

    #[inline(always)]
    pub fn take(&mut self) -> Option<Buffer> {
        self.cache.pop().or_else(|| self.store.standard.pop())
    }

    pub fn take_jumbo(&mut self) -> Option<Buffer> {
        self.store.jumbo.pop()
    }

    /// A buffer with room for `len` bytes after the headroom.
    pub fn take_for(&mut self, len: usize) -> Option<Buffer> {
        match HEADROOM + len {
            needed if needed <= CHUNK => self.take(),
            needed if needed <= JUMBO => self.take_jumbo(),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn put(&mut self, buffer: Buffer) {
        if buffer.len() == CHUNK && self.cache.len() < self.cache_limit {
            self.cache.push(buffer);
        } else {
            self.put_in_store(buffer);
        }
    }

    #[inline(never)]
    fn put_in_store(&self, buffer: Buffer) {
        let queue = if buffer.len() == CHUNK { &self.store.standard } else { &self.store.jumbo };
        // Each queue has room for every buffer of its size.
        let _ = queue.push(buffer);
    }
}
