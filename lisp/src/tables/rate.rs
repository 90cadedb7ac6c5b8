//! Rate limiting on a clock that the caller owns.

use std::hash::Hash;
use std::time::{Duration, Instant};

use super::Timed;

/// Kept as the time at which the next token is ready, so no tick has to refill it.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    interval: Duration,
    /// How far ahead of the steady rate a burst may run.
    slack: Duration,
    /// When all that was taken so far is paid for.
    paid_until: Instant,
}

impl TokenBucket {
    /// Starts full, with `burst` tokens, and gains one each `interval`.
    pub fn new(now: Instant, interval: Duration, burst: u32) -> Self {
        Self { interval, slack: interval * burst.saturating_sub(1), paid_until: now }
    }

    pub fn per_second(now: Instant, rate: u32, burst: u32) -> Self {
        Self::new(now, Duration::from_secs(1) / rate.max(1), burst)
    }

    pub fn take(&mut self, now: Instant) -> bool {
        let ready = self.paid_until <= now + self.slack;
        if ready {
            self.paid_until = self.paid_until.max(now) + self.interval;
        }
        ready
    }

    /// Whether it is as good as new.
    pub fn is_full(&self, now: Instant) -> bool {
        self.paid_until <= now
    }

    /// The first moment, from `wanted` on, at which there is a token.
    pub fn ready_at(&self, wanted: Instant) -> Instant {
        wanted + self.paid_until.saturating_duration_since(wanted + self.slack)
    }
}

/// A [`TokenBucket`] for each key. One that has filled up again is forgotten.
pub struct TokenBuckets<K> {
    /// What each key starts with.
    full: TokenBucket,
    in_use: Timed<K, TokenBucket>,
}

impl<K: Copy + Ord + Hash> TokenBuckets<K> {
    /// With over `limit` in use, the fullest is forgotten early.
    pub fn new(full: TokenBucket, limit: usize) -> Self {
        Self { full, in_use: Timed::with_limit(limit) }
    }

    pub fn take(&mut self, now: Instant, key: K) -> bool {
        self.in_use.expire(now);
        let mut bucket = self.in_use.remove(&key).unwrap_or(self.full);
        let allowed = bucket.take(now);
        self.in_use.insert(key, bucket.paid_until, bucket);
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_followed_by_the_steady_rate() {
        let start = Instant::now();
        let mut bucket = TokenBucket::per_second(start, 10, 3);
        assert_eq!((0..9).filter(|_| bucket.take(start)).count(), 3);
        let next = bucket.ready_at(start);
        assert_eq!(next, start + Duration::from_millis(100));
        assert_eq!((0..9).filter(|_| bucket.take(next)).count(), 1);
        let later = start + Duration::from_secs(60);
        assert_eq!((0..9).filter(|_| bucket.take(later)).count(), 3);
    }

    #[test]
    fn each_key_has_its_own_bucket_until_that_is_full_again() {
        let start = Instant::now();
        let mut buckets = TokenBuckets::new(TokenBucket::per_second(start, 10, 3), 8);
        let mut taken = |after, key| {
            (0..9).filter(|_| buckets.take(start + Duration::from_millis(after), key)).count()
        };
        assert_eq!([taken(0, 'a'), taken(0, 'b'), taken(100, 'a'), taken(400, 'a')], [3, 3, 1, 3]);
        assert_eq!(buckets.in_use.keys(), ['a']);
    }
}
