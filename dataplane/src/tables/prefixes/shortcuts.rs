//! A hash table beside the trie, with an entry for each /24 or /48 that has prefixes of about its
//! own length or longer. Those are most prefixes, and one probe saves the walk down to them.

use super::{Below, Prefix};
use crate::tables::exact::Key;

/// A prefix this much shorter than a block is still entered in each block that it covers.
const MAX_SPREAD_BITS: u8 = 2;

/// A /24 or a /48 in one trie.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub root: usize,
    pub prefix: Prefix,
}

impl Block {
    /// Both are multiples of the stride, so no node straddles a block's edge.
    #[inline(always)]
    const fn len(is_v6: bool) -> u8 {
        if is_v6 { 48 } else { 24 }
    }

    /// The key of the block around an address that starts with the bits `high`.
    #[inline(always)]
    pub fn key(root: usize, high: u64, is_v6: bool) -> Key<1> {
        [1 << 63 | (root as u64) << 48 | high >> (64 - Self::len(is_v6))]
    }

    pub fn own_key(self) -> Key<1> {
        Self::key(self.root, (self.prefix.bits >> 64) as u64, self.root % 2 == 1)
    }

    /// The blocks whose entries depend on `prefix`.
    pub fn affected_by(root: usize, prefix: Prefix) -> impl Iterator<Item = Self> {
        let len = Self::len(root % 2 == 1);
        let spread = len.saturating_sub(prefix.len);
        let count = if spread <= MAX_SPREAD_BITS { 1 << spread } else { 0 };
        let first = prefix.bits >> (128 - len);
        (first..first + count)
            .map(move |number| Self { root, prefix: Prefix { bits: number << (128 - len), len } })
    }

    /// Whether a prefix that covers the block is named in its entry.
    pub fn takes(self, cover: Prefix) -> bool {
        (self.prefix.len - MAX_SPREAD_BITS..=self.prefix.len).contains(&cover.len)
    }
}

/// A block's entry. Where it is all zero, the walk starts at the root.
#[derive(Clone, Copy, Default)]
pub(super) struct Shortcut {
    /// Of the longest prefix that covers the block, if the block takes it; or 0.
    pub value: u32,
    /// The part of the trie with the block's longer prefixes.
    pub below: Below,
}

impl Shortcut {
    /// Whether `value` is the answer for the whole block.
    #[inline(always)]
    pub fn is_final(self) -> bool {
        (1..=u32::MAX.into()).contains(&u64::from(self))
    }
}

impl From<u64> for Shortcut {
    #[inline(always)]
    fn from(bits: u64) -> Self {
        Self { value: bits as u32, below: Below((bits >> 32) as u32) }
    }
}

impl From<Shortcut> for u64 {
    #[inline(always)]
    fn from(shortcut: Shortcut) -> Self {
        u64::from(shortcut.below.0) << 32 | u64::from(shortcut.value)
    }
}
