//! The addresses that DHCP servers have given to this node's hosts.

use std::net::IpAddr;
use std::time::Duration;

use ahash::AHashMap;
use xtr_model::MacAddr;

use crate::tables::{MAX_HOSTS, TableId};

/// A segment, and an address on it.
pub type OnSegment = (TableId, IpAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub mac: MacAddr,
    pub until: Duration,
}

#[derive(Default)]
pub struct Leases {
    all: AHashMap<OnSegment, Lease>,
    /// None ends before this.
    next_end: Duration,
    pub changes: u64,
}

impl Leases {
    pub fn get(&self, at: OnSegment) -> Option<Lease> {
        self.all.get(&at).copied()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (OnSegment, Lease)> {
        self.all.iter().map(|(&at, &lease)| (at, lease))
    }

    /// False if there is no room.
    pub fn insert(&mut self, at: OnSegment, lease: Lease) -> bool {
        let has_room = self.all.len() < MAX_HOSTS || self.all.contains_key(&at);
        if has_room {
            self.all.insert(at, lease);
            (self.next_end, self.changes) = (self.next_end.min(lease.until), self.changes + 1);
        }
        has_room
    }

    pub fn remove(&mut self, at: OnSegment) {
        self.changes += u64::from(self.all.remove(&at).is_some());
    }

    pub fn ended(&mut self, now: Duration) -> Vec<(OnSegment, Lease)> {
        if now < self.next_end {
            return Vec::new();
        }
        let later = self.all.values().map(|lease| lease.until).filter(|&until| until > now);
        self.next_end = later.min().unwrap_or(Duration::MAX);
        self.iter().filter(|(_, lease)| lease.until <= now).collect()
    }
}
