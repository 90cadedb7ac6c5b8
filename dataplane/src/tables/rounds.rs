//! Tells a reader when its longest-prefix match may have missed two nested prefixes.
//!
//! A lookup reads several places: the exact table, a shortcut, each level of the trie. One change
//! meanwhile gives it the old answer or the new one. But if a prefix arrives where it has looked,
//! and another leaves where it has yet to look, it finds neither and takes a wider route.
//!
//! So changes come in numbered rounds, within which no changed prefix contains another. A lookup
//! that begins and ends in one round is right, and any other is repeated. Nobody waits, and since
//! rounds are long, the number stays in the readers' caches.

use std::collections::BTreeMap;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, Ordering, fence};

/// The most prefixes in one round. Each new round sends a batch or so down the slow path.
const MAX_CHANGES: usize = 2048;

#[derive(Default)]
pub struct Round(CachePadded<AtomicU64>);

impl Round {
    /// Call before the first read of a lookup.
    #[inline(always)]
    pub fn number(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// Call after the last read of a lookup.
    #[inline(always)]
    pub fn is_still(&self, number: u64) -> bool {
        fence(Ordering::Acquire);
        self.0.load(Ordering::Relaxed) == number
    }
}

#[derive(Default)]
pub struct RoundWriter {
    /// The last address of each prefix changed in this round, by its trie and first address.
    changed: BTreeMap<(usize, u128), u128>,
}

impl RoundWriter {
    /// Call before adding, changing or removing a prefix or a host's entry.
    pub fn admit(&mut self, round: &Round, (root, first): (usize, u128), len: u8) {
        let last = first | u128::MAX.unbounded_shr(len.into());
        // They are disjoint, so if any overlaps this one, the last that starts by its end does.
        let is_nested = match self.changed.range(..=(root, last)).next_back() {
            Some(same) if same == (&(root, first), &last) => return,
            Some((&(other_root, _), &other_last)) => other_root == root && other_last >= first,
            None => false,
        };
        if is_nested || self.changed.len() == MAX_CHANGES {
            self.changed.clear();
            // Whoever sees the number sees the changes before it, and whoever sees the next change
            // sees the number.
            round.0.fetch_add(1, Ordering::Release);
            fence(Ordering::Release);
        }
        self.changed.insert((root, first), last);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn rounds_begun_by(changes: impl IntoIterator<Item = (usize, u32, u8)>) -> u64 {
        let (round, mut writer) = (Round::default(), RoundWriter::default());
        for (root, first, len) in changes {
            writer.admit(&round, (root, u128::from(first) << 96), len);
        }
        round.number()
    }

    #[test]
    fn only_nested_prefixes_or_a_full_round_disturb_the_readers() {
        let (wide, inside, beside) = ((0, 0x100, 24), (0, 0x180, 26), (0, 0x200, 24));
        assert_eq!(rounds_begun_by([wide, beside, wide, (2, 0x180, 26), (1, 0, 0)]), 0);
        assert_eq!(rounds_begun_by([wide, beside, inside]), 1);
        assert_eq!(rounds_begun_by([inside, beside, wide]), 1);
        assert_eq!(rounds_begun_by([wide, (0, 0x100, 32), (0, 0, 0)]), 2);
        let hosts = (0..=2 * MAX_CHANGES as u32).map(|host| (0, host, 32));
        assert_eq!(rounds_begun_by(hosts), 2);
    }
}
