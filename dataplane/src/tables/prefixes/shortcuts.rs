//! A hash table beside the trie, with an entry for each /24 or /48 that has prefixes of about its
//! own length or longer. Those are most prefixes, and one probe saves the walk down to them.

use std::hint::select_unpredictable;

use super::{Below, Prefix, VALUE_BITS};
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
        // It is never zero, and a table has four roots.
        const { assert!(4 * xtr_model::config::Config::MAX_INSTANCES <= 1 << 15) };
        [high & u64::MAX << (64 - Self::len(is_v6)) | 1 << 15 | root as u64]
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

/// A block's entry, in one word. Where it is zero, the walk starts at the root.
///
/// It has the value of the longest prefix that covers the block, if the block takes it. Beside that
/// it has either the part of the trie with the block's longer prefixes, or the only such prefix.
#[derive(Clone, Copy)]
pub(super) struct Shortcut(pub u64);

impl Shortcut {
    // From the bottom: a shift that leaves only the lone prefix's bits of a word, the cover, a flag,
    // and then either the lone prefix's value and bits, or what is below.
    const COVER_AT: u32 = 6;
    /// It makes the cover read as [`Self::WALK`] or more.
    const HAS_BELOW: u64 = (Self::WALK as u64) << Self::COVER_AT;
    const LONE_AT: u32 = Self::COVER_AT + VALUE_BITS + 1;
    const WALK: u32 = 1 << VALUE_BITS;
    /// The top of the word has this many bits of the lone prefix: those after the block's own.
    const LONE_BITS: u8 = (u64::BITS - Self::LONE_AT - VALUE_BITS - 1) as u8;

    pub fn covered(cover: u32) -> Self {
        Self(u64::from(cover) << Self::COVER_AT)
    }

    pub fn above(cover: u32, below: Below) -> Self {
        Self(Self::covered(cover).0 | Self::HAS_BELOW | u64::from(below.0) << 32)
    }

    /// `None` if the prefix is too long to fit.
    pub fn with_lone(cover: u32, block: Block, (lone, value): (Prefix, u32)) -> Option<Self> {
        let len = Some(lone.len - block.prefix.len).filter(|&len| len <= Self::LONE_BITS)?;
        let bits = (lone.bits << block.prefix.len >> 64) as u64;
        let values = Self::covered(cover).0 | u64::from(value) << Self::LONE_AT;
        Some(Self(bits | values | u64::from(64 - len)))
    }

    /// The value for an address of the block that starts with `high`, and whether that is final.
    /// If not it means nothing, and the lookup takes a walk.
    #[inline(always)]
    pub fn answer(self, high: u64, is_v6: bool) -> (u32, bool) {
        let is_lone = (high << Block::len(is_v6) ^ self.0).wrapping_shr(self.0 as u32) == 0;
        let field = self.0 >> select_unpredictable(is_lone, Self::LONE_AT, Self::COVER_AT);
        let value = field as u32 % (2 * Self::WALK);
        (value, (1..Self::WALK).contains(&value))
    }

    #[inline(always)]
    pub fn cover(self) -> u32 {
        (self.0 >> Self::COVER_AT) as u32 % Self::WALK
    }

    #[inline(always)]
    pub fn below(self) -> Below {
        Below(select_unpredictable(self.0 & Self::HAS_BELOW == 0, 0, (self.0 >> 32) as u32))
    }
}
