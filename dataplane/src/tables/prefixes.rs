//! Longest-prefix match: a path-compressed trie of 16-way nodes, read without locks.
//!
//! A slot names the longest prefix that covers all of it, and what lies below it: a node, or a
//! lone longer prefix. A walk skips the bits that no node tests, and checks the whole prefix once
//! at the end. Nothing is pushed down to the leaves, so an update touches one node however many
//! prefixes it covers.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use zerocopy::FromZeros;

use super::MAX_MAPPINGS;
use crate::memory::{HugeArray, prefetch};

pub(super) const STRIDE: u8 = 4;
pub(super) const FANOUT: usize = 1 << STRIDE;
/// Twice the limit, to leave room for what waits out its grace period. Index 0 is never used.
pub(super) const CAPACITY: usize = 2 * MAX_MAPPINGS;

/// A prefix with its bits at the top, so that IPv4 and IPv6 look alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub bits: u128,
    pub len: u8,
}

impl Prefix {
    #[inline(always)]
    fn contains(self, address: u128) -> bool {
        static MASKS: [u128; 256] = {
            let (mut masks, mut len) = ([0; 256], 1);
            while len <= 128 {
                masks[len] = u128::MAX << (128 - len);
                len += 1;
            }
            masks
        };
        (self.bits ^ address) & MASKS[usize::from(self.len)] == 0
    }
}

#[derive(FromZeros)]
#[repr(C, align(32))]
pub(super) struct Leaf {
    pub high: AtomicU64,
    pub low: AtomicU64,
    pub len: AtomicU32,
    pub value: AtomicU32,
    /// For the writer: the next prefix that ends in the same node.
    pub sibling: AtomicU32,
}

impl Leaf {
    #[inline(always)]
    pub fn prefix(&self) -> Prefix {
        let (high, low) = (self.high.load(Ordering::Relaxed), self.low.load(Ordering::Relaxed));
        Prefix {
            bits: u128::from(high) << 64 | u128::from(low),
            len: self.len.load(Ordering::Relaxed) as u8,
        }
    }
}

/// What is below a slot: nothing (0), a leaf's index, or a node's index and depth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Below(pub u32);

impl Below {
    const NODE: u32 = 1 << 31;
    const DEPTH_BITS: u32 = 7;

    pub fn node(index: u32, depth: u8) -> Self {
        Self(Self::NODE | index << Self::DEPTH_BITS | u32::from(depth))
    }

    #[inline(always)]
    pub fn is_node(self) -> bool {
        self.0 & Self::NODE != 0
    }

    #[inline(always)]
    pub fn node_index(self) -> usize {
        (self.0 >> Self::DEPTH_BITS) as usize % CAPACITY
    }

    /// How many leading bits all prefixes under the node share.
    #[inline(always)]
    pub fn depth(self) -> u8 {
        (self.0 % (1 << Self::DEPTH_BITS)) as u8
    }

    /// Which of the node's slots an address, as its high and low word, falls in.
    #[inline(always)]
    fn branch(self, words: &[u64; 2]) -> usize {
        let word = words[usize::from(self.depth() / 64)];
        (word.wrapping_shl(self.0) >> (64 - STRIDE)) as usize
    }

    pub fn branch_of(self, bits: u128) -> usize {
        self.branch(&words(bits))
    }
}

#[inline(always)]
fn words(bits: u128) -> [u64; 2] {
    [(bits >> 64) as u64, bits as u64]
}

#[derive(FromZeros)]
#[repr(C)]
pub(super) struct Slot {
    /// A leaf's index, or 0.
    pub cover: AtomicU32,
    pub below: AtomicU32,
}

impl Slot {
    #[inline(always)]
    pub fn cover(&self) -> u32 {
        self.cover.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub fn below(&self) -> Below {
        Below(self.below.load(Ordering::Acquire))
    }
}

pub struct PrefixTrie {
    pub(super) roots: HugeArray<Slot>,
    pub(super) nodes: HugeArray<[Slot; FANOUT]>,
    pub(super) leaves: HugeArray<Leaf>,
}

/// One lookup in progress.
#[derive(Clone, Copy, Default)]
pub struct Walk {
    address: [u64; 2],
    root: u32,
    cover: u32,
    below: Below,
    slot: u32,
}

impl Walk {
    #[inline(always)]
    pub fn start(&mut self, (root, address): (usize, u128)) {
        (self.address, self.root, self.cover) = (words(address), root as u32, 0);
    }
}

impl PrefixTrie {
    pub fn new(roots: usize) -> Self {
        Self {
            roots: HugeArray::new(roots),
            nodes: HugeArray::new(CAPACITY),
            leaves: HugeArray::new(CAPACITY),
        }
    }

    #[inline(always)]
    pub(super) fn leaf(&self, index: u32) -> &Leaf {
        &self.leaves[index as usize]
    }

    /// The longest match for one address.
    pub fn lookup(&self, root: usize, address: u128) -> Option<(Prefix, u32)> {
        let (mut slot, mut best) = (&self.roots[root], None);
        loop {
            best = self.matching(slot.cover(), address).or(best);
            let below = slot.below();
            if !below.is_node() {
                return self.matching(below.0, address).or(best);
            }
            slot = &self.nodes[below.node_index()][below.branch_of(address)];
        }
    }

    #[inline(always)]
    fn matching(&self, index: u32, address: u128) -> Option<(Prefix, u32)> {
        let leaf = self.leaf(index);
        let prefix = leaf.prefix();
        (index != 0 && prefix.contains(address))
            .then(|| (prefix, leaf.value.load(Ordering::Acquire)))
    }

    /// Takes all walks down together, a level a round, so that their cache misses overlap.
    #[inline]
    pub fn descend<const N: usize>(&self, walks: &mut [Walk; N], count: usize) {
        let slots = &self.nodes.as_flattened()[..CAPACITY * FANOUT];
        let leaves = self.leaves.as_ptr();
        let step = |walk: &mut Walk, slot: &Slot| {
            let (cover, below) = (slot.cover(), slot.below());
            walk.cover = std::hint::select_unpredictable(cover != 0, cover, walk.cover);
            walk.below = below;
            let next = below.node_index() * FANOUT + below.branch(&walk.address);
            walk.slot = next as u32;
            let leaf = std::hint::select_unpredictable(below.0 != 0, below.0, walk.cover);
            prefetch::<u8>(std::hint::select_unpredictable(
                below.is_node(),
                slots.as_ptr().wrapping_add(next).cast(),
                leaves.wrapping_add(leaf as usize).cast(),
            ));
            usize::from(below.is_node())
        };
        // Each round keeps the unfinished walks by counting, not branching: depths are random.
        let (mut active, mut unfinished) = ([0u8; N], 0);
        for (index, walk) in walks[..count].iter_mut().enumerate() {
            active[unfinished % N] = index as u8;
            unfinished += step(walk, &self.roots[walk.root as usize]);
        }
        while unfinished > 0 {
            for at in 0..std::mem::take(&mut unfinished) {
                let index = active[at % N];
                let walk = &mut walks[usize::from(index) % N];
                active[unfinished % N] = index;
                unfinished += step(walk, &slots[walk.slot as usize % slots.len()]);
            }
        }
    }

    /// The value that a walk found, or 0, once [`Self::descend`] is done.
    #[inline(always)]
    pub fn finish(&self, walk: &Walk) -> u32 {
        let address = u128::from(walk.address[0]) << 64 | u128::from(walk.address[1]);
        let deepest = std::hint::select_unpredictable(walk.below.0 != 0, walk.below.0, walk.cover);
        match self.matching(deepest, address) {
            Some((_, value)) => value,
            None => self.fall_back(walk.root, walk.cover, address),
        }
    }

    #[inline(never)]
    fn fall_back(&self, root: u32, cover: u32, address: u128) -> u32 {
        // If the cover fails too the address differs in skipped bits, but a prefix above may match.
        let above = || if cover == 0 { None } else { self.lookup(root as usize, address) };
        self.matching(cover, address).or_else(above).map_or(0, |(_, value)| value)
    }
}
