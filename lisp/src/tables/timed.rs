//! A bounded map whose entries each have a deadline.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Instant;

use ahash::RandomState;
use indexmap::IndexMap;

/// Every operation but iteration takes logarithmic time at most.
pub struct Timed<K, V = ()> {
    /// Dense, so that a large table grows without moving its values or leaving gaps between them.
    entries: IndexMap<K, (Instant, V), RandomState>,
    deadlines: BTreeSet<(Instant, K)>,
    limit: usize,
}

impl<K: Copy + Ord + Hash, V> Timed<K, V> {
    pub fn with_limit(limit: usize) -> Self {
        Self { entries: IndexMap::default(), deadlines: BTreeSet::new(), limit }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether `key` can be inserted without evicting another.
    pub fn has_room_for(&self, key: &K) -> bool {
        self.len() < self.limit || self.contains(key)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    pub fn deadline(&self, key: &K) -> Option<Instant> {
        self.entries.get(key).map(|&(deadline, _)| deadline)
    }

    /// Adds or replaces an entry. At the limit, the one due soonest is evicted and returned.
    pub fn insert(&mut self, key: K, deadline: Instant, value: V) -> Option<(K, V)> {
        let evicted = if self.has_room_for(&key) { None } else { self.pop_first() };
        if let Some((old, _)) = self.entries.insert(key, (deadline, value)) {
            self.deadlines.remove(&(old, key));
        }
        self.deadlines.insert((deadline, key));
        evicted
    }

    pub fn reschedule(&mut self, key: &K, deadline: Instant) {
        if let Some((old, _)) = self.entries.get_mut(key).filter(|(old, _)| *old != deadline) {
            self.deadlines.remove(&(*old, *key));
            self.deadlines.insert((deadline, *key));
            *old = deadline;
        }
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (deadline, value) = self.entries.swap_remove(key)?;
        self.deadlines.remove(&(deadline, *key));
        Some(value)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// The entry that has been due longest. It stays until it is removed or rescheduled.
    pub fn due(&self, now: Instant) -> Option<K> {
        self.deadlines.first().filter(|&&(deadline, _)| deadline <= now).map(|&(_, key)| key)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(K, V)> {
        self.due(now).and_then(|_| self.pop_first())
    }

    /// Forgets every entry that is due.
    pub fn expire(&mut self, now: Instant) {
        while self.pop_due(now).is_some() {}
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (*key, value))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.values_mut().map(|(_, value)| value)
    }

    pub fn keys(&self) -> Vec<K> {
        self.entries.keys().copied().collect()
    }

    fn pop_first(&mut self) -> Option<(K, V)> {
        let (_, key) = self.deadlines.pop_first()?;
        self.entries.swap_remove(&key).map(|(_, value)| (key, value))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_the_latest_deadline_fires_and_the_soonest_entry_is_evicted() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut timed = Timed::with_limit(2);
        timed.insert('a', at(1), 1);
        timed.insert('b', at(2), 2);
        assert_eq!(timed.insert('a', at(5), 3), None);
        timed.reschedule(&'b', at(4));
        assert_eq!(timed.pop_due(at(3)), None);
        assert_eq!(timed.insert('c', at(9), 4), Some(('b', 2)));
        assert_eq!(timed.pop_due(at(5)), Some(('a', 3)));
        assert_eq!((timed.len(), timed.next_deadline()), (1, Some(at(9))));
    }
}
