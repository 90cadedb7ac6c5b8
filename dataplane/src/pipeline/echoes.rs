//! Remembers the frames that were just flooded, so that a loop's first lap is noticed. All workers
//! share it, since the two ends of a loop may be different workers' ports.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use xtr_model::config::Config;

use crate::tables::{PortId, TableId};

const SLOTS: usize = 4096;
const MEMORY_MILLISECONDS: u16 = 40;
const HASHED_LEN: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Heard {
    First,
    /// It has just come by the same way.
    Repeat,
    /// It has just come by another way.
    Echo,
}

/// Each slot: 32 bits of a frame's hash, its port, and the low bits of the time.
#[derive(Clone)]
pub struct Echoes(Arc<[AtomicU64]>, ahash::RandomState);

impl Echoes {
    pub fn new() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect(), ahash::RandomState::new())
    }

    /// `from` is `None` for the fabric. An echo is not remembered, so it ends when its original does.
    pub fn hear(
        &self,
        segment: TableId,
        from: Option<PortId>,
        frame: &[u8],
        now: Duration,
    ) -> Heard {
        // With zeros after a short frame, which is padded on its way.
        let (mut start, len) = ([0; HASHED_LEN], frame.len().min(HASHED_LEN));
        start[..len].copy_from_slice(&frame[..len]);
        let hash = self.1.hash_one((segment, start));
        let (slot, now) = (&self.0[hash as usize % SLOTS], now.as_millis() as u16);
        let (old, way) = (slot.load(Relaxed), from.map_or(Config::MAX_PORTS as u16, |it| it.0));
        // Another worker's clock may be a little ahead.
        let age = now.wrapping_sub(old as u16).cast_signed().unsigned_abs();
        let is_recent = old >> 32 == hash >> 32 && age < MEMORY_MILLISECONDS;
        if is_recent && (old >> 16) as u16 != way {
            return Heard::Echo;
        }
        slot.store(hash >> 32 << 32 | u64::from(way) << 16 | u64::from(now), Relaxed);
        if is_recent { Heard::Repeat } else { Heard::First }
    }
}
