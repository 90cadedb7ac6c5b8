//! A limit on the messages to each address, since a forged request can name any.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_lisp::TokenBucket;

const MAX_ADDRESSES: usize = 65_536;

/// Each address has three, so that one kind of message cannot crowd out another.
#[derive(Clone, Copy)]
pub enum Allowance {
    /// For what an address asks for itself.
    Own,
    /// For what one address asks us to send to another.
    ThirdParty,
    /// For what only a key's holder can cause.
    Signed,
}

impl Allowance {
    /// For what a request causes. `direct` if it came from the address that it names.
    pub fn for_request(direct: bool) -> Self {
        if direct { Self::Own } else { Self::ThirdParty }
    }
}

pub struct Limiter([PerAddress; 3]);

impl Limiter {
    /// Each allowance is `rate` messages a second, with a burst of as many.
    pub fn new(now: Instant, rate: u32) -> Self {
        Self(std::array::from_fn(|_| PerAddress::new(now, rate)))
    }

    pub fn take(&mut self, now: Instant, allowance: Allowance, address: IpAddr) -> bool {
        self.0[allowance as usize].take(now, address)
    }
}

struct PerAddress {
    rate: u32,
    buckets: AHashMap<IpAddr, TokenBucket>,
    /// Shared by the addresses for which there is no room.
    overflow: TokenBucket,
    sweeps: TokenBucket,
}

impl PerAddress {
    fn new(now: Instant, rate: u32) -> Self {
        Self {
            rate,
            buckets: AHashMap::new(),
            overflow: TokenBucket::per_second(now, rate, rate),
            sweeps: TokenBucket::new(now, Duration::from_secs(1), 1),
        }
    }

    fn take(&mut self, now: Instant, address: IpAddr) -> bool {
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
