//! A limit on the messages to each address, since a forged request can name any.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_lisp::TokenBucket;

const MAX_ADDRESSES: usize = 65_536;

pub struct Limiter {
    rate: u32,
    buckets: AHashMap<IpAddr, TokenBucket>,
    /// Shared by the addresses for which there is no room.
    overflow: TokenBucket,
    sweeps: TokenBucket,
}

impl Limiter {
    /// Each address gets `rate` messages a second, with a burst of as many.
    pub fn new(now: Instant, rate: u32) -> Self {
        Self {
            rate,
            buckets: AHashMap::new(),
            overflow: TokenBucket::per_second(now, rate, rate),
            sweeps: TokenBucket::new(now, Duration::from_secs(1), 1),
        }
    }

    pub fn take(&mut self, now: Instant, address: IpAddr) -> bool {
        if self.buckets.len() == MAX_ADDRESSES && !self.buckets.contains_key(&address) {
            if self.sweeps.take(now) {
                self.buckets.retain(|_, bucket| !bucket.is_full(now));
            }
            return self.overflow.take(now);
        }
        let full = || TokenBucket::per_second(now, self.rate, self.rate);
        self.buckets.entry(address).or_insert_with(full).take(now)
    }
}
