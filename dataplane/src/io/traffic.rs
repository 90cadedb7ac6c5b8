//! What has passed through one queue of an interface.

use std::sync::atomic::{AtomicU64, Ordering};

/// Only the queue's worker writes it, once a batch.
#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    pub received: Volume,
    pub sent: Volume,
}

#[derive(Default)]
pub struct Volume {
    packets: AtomicU64,
    bytes: AtomicU64,
}

impl Volume {
    #[inline(always)]
    pub fn add(&self, packets: usize, bytes: usize) {
        self.packets.store(self.packets() + packets as u64, Ordering::Relaxed);
        self.bytes.store(self.bytes() + bytes as u64, Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn packets(&self) -> u64 {
        self.packets.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}
