//! What has passed through a queue, and the sums of that.

use std::collections::BTreeMap;
use std::ops::{Add, Index, IndexMut};
use std::sync::Arc;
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

/// What an interface or a device has carried, and lost before a worker saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals([u64; Total::FillRingEmpty as usize + 1]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Total {
    RxPackets,
    RxBytes,
    TxPackets,
    TxBytes,
    RingFull,
    TooLong,
    NicMissed,
    NicErrors,
    OnStandby,
    FillRingEmpty,
}

impl Total {
    pub const CARRIED: [Self; 4] = [Self::RxPackets, Self::RxBytes, Self::TxPackets, Self::TxBytes];
    const LOST: [(Self, &str); 5] = [
        (Self::RingFull, "ring-full"),
        (Self::TooLong, "too-long"),
        (Self::NicMissed, "nic-missed"),
        (Self::NicErrors, "nic-errors"),
        (Self::OnStandby, "standby"),
    ];
}

impl Totals {
    pub fn of(queues: &[Arc<Traffic>]) -> Self {
        let mut totals = Self::default();
        for Traffic { received, sent } in queues.iter().map(Arc::as_ref) {
            let counts = [received.packets(), received.bytes(), sent.packets(), sent.bytes()];
            Total::CARRIED
                .into_iter()
                .zip(counts)
                .for_each(|(total, count)| totals[total] += count);
        }
        totals
    }

    /// A count that has gone back, as a driver's may when it resets, has not grown.
    pub fn since(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].saturating_sub(earlier.0[index])))
    }

    pub fn early_drops(self) -> BTreeMap<String, u64> {
        Total::LOST.into_iter().map(|(total, name)| (name.to_owned(), self[total])).collect()
    }
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] + other.0[index]))
    }
}

impl Index<Total> for Totals {
    type Output = u64;

    fn index(&self, total: Total) -> &u64 {
        &self.0[total as usize]
    }
}

impl IndexMut<Total> for Totals {
    fn index_mut(&mut self, total: Total) -> &mut u64 {
        &mut self.0[total as usize]
    }
}
