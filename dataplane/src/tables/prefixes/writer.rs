//! Changes to the prefix trie. A lookup during one finds the old answer or the new one.
//!
//! Every node holds at least two things, so there are fewer nodes than prefixes.

use std::iter::successors;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use super::shortcuts::{Block, Shortcut};
use super::{Below, CAPACITY, FANOUT, Prefix, PrefixTrie, STRIDE, Slot};
use crate::rcu::Garbage;
use crate::tables::exact::{ExactWriter, SMALL_SLOTS};
use crate::tables::ids::IdPool;

/// What only the writer needs to know of a node.
#[derive(Clone, Copy, Default)]
struct NodeRecord {
    /// Any address under the node, as bytes so that the record has no padding.
    sample: [u8; 16],
    /// The first of the prefixes that end in it.
    first_leaf: u32,
}

pub struct PrefixWriter {
    records: Vec<NodeRecord>,
    node_ids: IdPool,
    leaf_ids: IdPool,
    shortcuts: ExactWriter<1>,
    garbage: Garbage,
}

/// The depth of the node where `prefix` and the address `other` part, or where `prefix` ends.
fn fork_depth(prefix: Prefix, other: u128) -> u8 {
    ((prefix.bits ^ other).leading_zeros() as u8).min(prefix.len - 1) / STRIDE * STRIDE
}

fn ends_in(node: Below, prefix: Prefix) -> bool {
    prefix.len <= node.depth() + STRIDE
}

impl PrefixWriter {
    pub fn new(trie: &PrefixTrie) -> Self {
        let mut garbage = Garbage::default();
        Self {
            records: Vec::new(),
            node_ids: IdPool::new(CAPACITY),
            leaf_ids: IdPool::new(CAPACITY),
            shortcuts: ExactWriter::new(&trie.shortcuts, SMALL_SLOTS, &mut garbage),
            garbage,
        }
    }

    pub fn reclaim(&mut self) {
        self.node_ids.reclaim(|_| ());
        self.leaf_ids.reclaim(|_| ());
        self.garbage.expire(drop);
    }

    /// Carries on the growth of the shortcuts' table, by up to `slots`.
    pub fn tidy(&mut self, trie: &PrefixTrie, slots: usize) {
        self.shortcuts.advance(slots, &trie.shortcuts, &mut self.garbage);
    }

    /// Whether a new prefix would find a leaf and a node.
    pub fn has_room(&self) -> bool {
        !(self.node_ids.is_exhausted() || self.leaf_ids.is_exhausted())
    }

    pub fn get(&self, trie: &PrefixTrie, root: usize, prefix: Prefix) -> u32 {
        self.locate(trie, root, prefix)
            .map_or(0, |found| trie.leaf(found.leaf).value.load(Ordering::Relaxed))
    }

    /// A value of 0 removes the prefix. Adding one needs [`Self::has_room`].
    pub fn set(&mut self, trie: &PrefixTrie, root: usize, prefix: Prefix, value: u32) {
        match (self.locate(trie, root, prefix), value) {
            (None, 0) => return,
            (None, _) => self.insert(trie, root, prefix, value),
            (Some(found), 0) => return self.remove(trie, root, found),
            (Some(found), _) => trie.leaf(found.leaf).value.store(value, Ordering::Release),
        }
        self.refresh_shortcuts(trie, root, prefix);
    }

    fn refresh_shortcuts(&mut self, trie: &PrefixTrie, root: usize, changed: Prefix) {
        for block in Block::affected_by(root, changed) {
            let shortcut = self.shortcut(trie, block).0;
            self.shortcuts.set(block.own_key(), shortcut, &trie.shortcuts, &mut self.garbage);
        }
        let first = (changed.bits >> 120) as usize;
        for byte in first..first + (1 << 8u8.saturating_sub(changed.len)) {
            let value =
                self.value_of_all(trie, root, Prefix { bits: (byte as u128) << 120, len: 8 });
            // Storing the same value would still take the line from the workers' caches.
            if trie.first_bytes[root][byte].load(Ordering::Relaxed) != value {
                trie.first_bytes[root][byte].store(value, Ordering::Release);
            }
        }
    }

    /// The value that all addresses of `block` have, or 0 if it holds a longer prefix.
    fn value_of_all(&self, trie: &PrefixTrie, root: usize, block: Prefix) -> u32 {
        let mut below = trie.roots[root].below();
        while below.is_node() && below.depth() < block.len {
            below = trie.nodes[below.node_index()][below.branch_of(block.bits)].below();
        }
        let is_divided = if below.is_node() {
            block.contains(u128::from_ne_bytes(self.records[below.node_index()].sample))
        } else {
            let lone = trie.leaf(below.0).prefix();
            below.0 != 0 && lone.len > block.len && block.contains(lone.bits)
        };
        if is_divided { 0 } else { trie.lookup(root, block.bits).map_or(0, |(_, value)| value) }
    }

    fn shortcut(&self, trie: &PrefixTrie, block: Block) -> Shortcut {
        let Prefix { bits, len } = block.prefix;
        let value_of = |leaf| {
            trie.matching(leaf, bits)
                .filter(|&(cover, _)| block.takes(cover))
                .map(|(_, value)| value)
        };
        let (mut below, mut cover) = (trie.roots[block.root].below(), 0);
        while below.is_node() && below.depth() < len {
            let slot = &trie.nodes[below.node_index()][below.branch_of(bits)];
            // Only the last node above the block can hold a prefix that it takes.
            (below, cover) = (slot.below(), slot.cover());
        }
        let cover = value_of(cover).unwrap_or(0);
        if below.is_node() {
            let sample = u128::from_ne_bytes(self.records[below.node_index()].sample);
            return match block.prefix.contains(sample) {
                true => Shortcut::above(cover, below),
                false => Shortcut::covered(cover),
            };
        }
        let leaf = trie.leaf(below.0);
        let (lone, value) = (leaf.prefix(), leaf.value.load(Ordering::Relaxed));
        if below.0 != 0 && lone.len > len && block.prefix.contains(lone.bits) {
            return Shortcut::with_lone(cover, block, (lone, value))
                .unwrap_or(Shortcut::above(cover, below));
        }
        Shortcut::covered(value_of(below.0).unwrap_or(cover))
    }

    /// Offers the prefixes that start at `from` or later, lowest first, until `visit` breaks.
    pub fn visit_from(
        &self,
        trie: &PrefixTrie,
        root: usize,
        from: u128,
        visit: &mut impl FnMut(Prefix) -> ControlFlow<u128>,
    ) -> ControlFlow<u128> {
        self.visit_below(trie, Below(trie.roots[root].cover()), from, visit)?;
        self.visit_below(trie, trie.roots[root].below(), from, visit)
    }

    fn visit_below(
        &self,
        trie: &PrefixTrie,
        below: Below,
        from: u128,
        visit: &mut impl FnMut(Prefix) -> ControlFlow<u128>,
    ) -> ControlFlow<u128> {
        if !below.is_node() {
            let prefix = (below.0 != 0).then(|| trie.leaf(below.0).prefix());
            return prefix
                .filter(|prefix| prefix.bits >= from)
                .map_or(ControlFlow::Continue(()), visit);
        }
        let sample = u128::from_ne_bytes(self.records[below.node_index()].sample);
        if sample | u128::MAX >> below.depth() < from {
            return ControlFlow::Continue(());
        }
        for (branch, slot) in trie.nodes[below.node_index()].iter().enumerate() {
            let starts_here =
                |&leaf: &u32| below.branch_of(trie.leaf(leaf).prefix().bits) == branch;
            for next in
                self.own_leaves(trie, below).filter(starts_here).map(Below).chain([slot.below()])
            {
                self.visit_below(trie, next, from, visit)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn own_leaves(&self, trie: &PrefixTrie, node: Below) -> impl Iterator<Item = u32> {
        let first = self.records[node.node_index()].first_leaf;
        successors(Some(first), |&leaf| Some(trie.leaf(leaf).sibling.load(Ordering::Relaxed)))
            .take_while(|&leaf| leaf != 0)
    }

    fn contents(&self, trie: &PrefixTrie, node: Below) -> impl Iterator<Item = Below> {
        let below =
            trie.nodes[node.node_index()].iter().map(Slot::below).filter(|below| below.0 != 0);
        self.own_leaves(trie, node).map(Below).chain(below)
    }

    fn locate<'t>(&self, trie: &'t PrefixTrie, root: usize, prefix: Prefix) -> Option<Found<'t>> {
        let is_it = |&leaf: &u32| leaf != 0 && trie.leaf(leaf).prefix() == prefix;
        let (mut parent, mut slot) = (None, &trie.roots[root]);
        if prefix.len == 0 {
            return Some(slot.cover()).filter(is_it).map(|leaf| Found { leaf, parent });
        }
        loop {
            let below = slot.below();
            if !below.is_node() {
                return Some(below.0).filter(is_it).map(|leaf| Found { leaf, parent });
            }
            parent = Some(slot);
            if ends_in(below, prefix) {
                return self.own_leaves(trie, below).find(is_it).map(|leaf| Found { leaf, parent });
            }
            slot = &trie.nodes[below.node_index()][below.branch_of(prefix.bits)];
        }
    }

    fn insert(&mut self, trie: &PrefixTrie, root: usize, prefix: Prefix, value: u32) {
        let id = self.leaf_ids.take().expect("the caller checked for room");
        let leaf = trie.leaf(id);
        leaf.high.store((prefix.bits >> 64) as u64, Ordering::Relaxed);
        leaf.low.store(prefix.bits as u64, Ordering::Relaxed);
        leaf.len.store(prefix.len.into(), Ordering::Relaxed);
        leaf.value.store(value, Ordering::Relaxed);

        let mut slot = &trie.roots[root];
        if prefix.len == 0 {
            return slot.cover.store(id, Ordering::Release);
        }
        let fork = loop {
            let below = slot.below();
            if below.0 == 0 {
                break Below(id);
            }
            if !below.is_node() {
                let other = trie.leaf(below.0).prefix();
                let fork = self.new_node(
                    trie,
                    prefix,
                    fork_depth(prefix, other.bits).min(fork_depth(other, prefix.bits)),
                );
                self.place(trie, fork, below.0);
                self.place(trie, fork, id);
                break fork;
            }
            let sample = u128::from_ne_bytes(self.records[below.node_index()].sample);
            let depth = fork_depth(prefix, sample);
            if depth < below.depth() {
                let fork = self.new_node(trie, prefix, depth);
                trie.nodes[fork.node_index()][fork.branch_of(sample)]
                    .below
                    .store(below.0, Ordering::Relaxed);
                self.place(trie, fork, id);
                break fork;
            }
            if ends_in(below, prefix) {
                return self.place(trie, below, id);
            }
            slot = &trie.nodes[below.node_index()][below.branch_of(prefix.bits)];
        };
        slot.below.store(fork.0, Ordering::Release);
    }

    fn new_node(&mut self, trie: &PrefixTrie, inside: Prefix, depth: u8) -> Below {
        let node = Below::node(self.node_ids.take().expect("the caller checked for room"), depth);
        for slot in &trie.nodes[node.node_index()] {
            slot.cover.store(0, Ordering::Relaxed);
            slot.below.store(0, Ordering::Relaxed);
        }
        self.records.resize(self.records.len().max(node.node_index() + 1), NodeRecord::default());
        self.records[node.node_index()] =
            NodeRecord { sample: inside.bits.to_ne_bytes(), first_leaf: 0 };
        node
    }

    /// Puts a leaf in `node`: among its own prefixes, or below a slot that is free.
    fn place(&mut self, trie: &PrefixTrie, node: Below, leaf: u32) {
        let prefix = trie.leaf(leaf).prefix();
        if ends_in(node, prefix) {
            let next = std::mem::replace(&mut self.records[node.node_index()].first_leaf, leaf);
            trie.leaf(leaf).sibling.store(next, Ordering::Relaxed);
            self.refresh_covers(trie, node);
        } else {
            trie.nodes[node.node_index()][node.branch_of(prefix.bits)]
                .below
                .store(leaf, Ordering::Release);
        }
    }

    fn refresh_covers(&self, trie: &PrefixTrie, node: Below) {
        let mut longest = [(0, 0); FANOUT];
        for leaf in self.own_leaves(trie, node) {
            let prefix = trie.leaf(leaf).prefix();
            let span = 1 << (node.depth() + STRIDE - prefix.len);
            for best in &mut longest[node.branch_of(prefix.bits)..][..span] {
                *best = (prefix.len, leaf).max(*best);
            }
        }
        for (slot, (_, leaf)) in trie.nodes[node.node_index()].iter().zip(longest) {
            // Storing the same value would still take the line from the workers' caches.
            if slot.cover() != leaf {
                slot.cover.store(leaf, Ordering::Release);
            }
        }
    }

    fn remove(&mut self, trie: &PrefixTrie, root: usize, Found { leaf, parent }: Found<'_>) {
        let (prefix, mut emptied) = (trie.leaf(leaf).prefix(), None);
        match parent {
            None if prefix.len == 0 => trie.roots[root].cover.store(0, Ordering::Release),
            None => trie.roots[root].below.store(0, Ordering::Release),
            Some(parent) => {
                let node = parent.below();
                if ends_in(node, prefix) {
                    self.unlink(trie, node, leaf);
                } else {
                    trie.nodes[node.node_index()][node.branch_of(prefix.bits)]
                        .below
                        .store(0, Ordering::Release);
                }
                let mut contents = self.contents(trie, node);
                let left = (contents.next(), contents.next());
                drop(contents);
                if let (Some(only), None) = left {
                    parent.below.store(only.0, Ordering::Release);
                    emptied = Some(node.node_index() as u32);
                }
            }
        }
        // Their grace period must not start while a shortcut still leads to them.
        self.refresh_shortcuts(trie, root, prefix);
        emptied.into_iter().for_each(|node| self.node_ids.retire(node));
        self.leaf_ids.retire(leaf);
    }

    fn unlink(&mut self, trie: &PrefixTrie, node: Below, leaf: u32) {
        let after = trie.leaf(leaf).sibling.load(Ordering::Relaxed);
        let before = self.own_leaves(trie, node).take_while(|&other| other != leaf).last();
        match before {
            Some(before) => trie.leaf(before).sibling.store(after, Ordering::Relaxed),
            None => self.records[node.node_index()].first_leaf = after,
        }
        self.refresh_covers(trie, node);
    }
}

struct Found<'t> {
    leaf: u32,
    /// The slot above the node that holds the leaf; absent where the root holds it.
    parent: Option<&'t Slot>,
}
