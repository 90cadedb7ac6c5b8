//! Longest-prefix match: a path-compressed trie of 16-way nodes, read without locks.
//!
//! A slot names the longest prefix that covers all of it, and what lies below it: a node, or a
//! lone longer prefix. A walk skips the bits that no node tests, and checks the whole prefix once
//! at the end. Nothing is pushed down to the leaves, so an update touches one node however many
//! prefixes it covers. Most lookups skip the trie's upper levels, or all of it: see [`shortcuts`] and
//! [`PrefixTrie::by_first_byte`].

mod shortcuts;
mod walk;
mod writer;

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use zerocopy::FromZeros;

use self::shortcuts::{Block, Shortcut};
pub use self::walk::Walks;
pub use self::writer::PrefixWriter;
use super::MAX_MAPPINGS;
use super::exact::{ExactTable, ExactView};
use crate::memory::HugeArray;
use crate::rcu::{Guard, Shared};

/// A value has no more, so that two fit in a shortcut.
pub const VALUE_BITS: u32 = 20;
const STRIDE: u8 = 4;
const FANOUT: usize = 1 << STRIDE;
/// Twice the limit, to leave room for what waits out its grace period. Index 0 is never used.
const CAPACITY: usize = 2 * MAX_MAPPINGS;

/// A prefix with its bits at the top, so that IPv4 and IPv6 look alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub bits: u128,
    pub len: u8,
}

impl Prefix {
    #[inline(always)]
    fn contains(self, address: u128) -> bool {
        (self.bits ^ address) & Self::mask(self.len) == 0
    }

    #[inline(always)]
    pub fn mask(len: u8) -> u128 {
        static MASKS: [u128; 256] = {
            let (mut masks, mut len) = ([0; 256], 1);
            while len <= 128 {
                masks[len] = u128::MAX << (128 - len);
                len += 1;
            }
            masks
        };
        MASKS[usize::from(len)]
    }
}

#[derive(FromZeros)]
#[repr(C, align(32))]
struct Leaf {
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
struct Below(pub u32);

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
struct Slot {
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

/// Many tries in one pool of nodes. Even roots are for IPv4, and odd ones for IPv6.
pub struct PrefixTrie {
    roots: HugeArray<Slot>,
    /// For each root, the value for each /8 that holds no longer prefix, and otherwise 0.
    first_bytes: HugeArray<[AtomicU32; 256]>,
    nodes: HugeArray<[Slot; FANOUT]>,
    leaves: HugeArray<Leaf>,
    shortcuts: Shared<ExactTable<1>>,
}

impl PrefixTrie {
    pub fn new(roots: usize) -> Self {
        Self {
            roots: HugeArray::new(roots),
            first_bytes: HugeArray::new(roots),
            nodes: HugeArray::new(CAPACITY),
            leaves: HugeArray::new(CAPACITY),
            shortcuts: Shared::default(),
        }
    }

    #[inline(always)]
    fn leaf(&self, index: u32) -> &Leaf {
        &self.leaves[index as usize]
    }

    #[inline(always)]
    pub(super) fn shortcuts<'g>(&'g self, guard: &'g Guard<'_>) -> ExactView<'g, 1> {
        self.shortcuts.get(guard).expect("the writer publishes it when it is made").view()
    }

    /// The value of the longest match where the first byte decides it, as under a default route, or 0.
    #[inline(always)]
    pub fn by_first_byte(&self, (root, address): (usize, u128)) -> u32 {
        let values = self.first_bytes.get(root);
        values.map_or(0, |values| values[(address >> 120) as usize].load(Ordering::Acquire))
    }

    /// The value of the longest match for one address, or 0.
    #[inline(always)]
    pub fn value(&self, key: (usize, u128), guard: &Guard<'_>) -> u32 {
        match self.by_first_byte(key) {
            0 => self.by_all_bytes(key, guard),
            value => value,
        }
    }

    fn by_all_bytes(&self, (root, address): (usize, u128), guard: &Guard<'_>) -> u32 {
        let (high, is_v6) = (words(address)[0], root % 2 == 1);
        let shortcut = Shortcut(self.shortcuts(guard).get(Block::key(root, high, is_v6)));
        match shortcut.answer(high, is_v6) {
            (value, true) => value,
            _ => self.lookup(root, address).map_or(0, |(_, value)| value),
        }
    }

    /// The longest match for one address, by the trie alone.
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
}
