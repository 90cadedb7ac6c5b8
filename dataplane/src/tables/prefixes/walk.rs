//! Many lookups at once, a step a round, so that their cache misses overlap.

use std::hint::select_unpredictable;

use super::shortcuts::{Block, Shortcut};
use super::{CAPACITY, FANOUT, PrefixTrie, words};
use crate::memory::prefetch;
use crate::rcu::Guard;

/// One lookup in progress.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Walk {
    address: [u64; 2],
    root: u16,
    label: u16,
    cover: u32,
    /// Its block's entry at first. Then `below` follows the walk.
    at: Shortcut,
}

/// Up to `N` lookups, and at most 256, that wait for [`PrefixTrie::resolve`].
pub struct Walks<const N: usize> {
    list: [Walk; N],
    len: usize,
}

impl<const N: usize> Default for Walks<N> {
    fn default() -> Self {
        Self { list: [Walk::default(); N], len: 0 }
    }
}

impl<const N: usize> Walks<N> {
    #[inline(always)]
    pub fn start(&mut self, label: usize, (root, address): (usize, u128)) {
        let walk = &mut self.list[self.len % N];
        (walk.address, walk.root, walk.label) = (words(address), root as u16, label as u16);
        self.len += 1;
    }
}

impl Walk {
    #[inline(always)]
    fn slot(&self) -> usize {
        self.at.below.node_index() * FANOUT + self.at.below.branch(&self.address)
    }

    #[inline(always)]
    fn deepest_leaf(&self) -> u32 {
        select_unpredictable(self.at.below.0 != 0, self.at.below.0, self.cover)
    }
}

/// The numbers of some walks. It is filled by counting, not branching: which ones go on is random.
struct Selection<const N: usize> {
    numbers: [u8; N],
    len: usize,
}

impl<const N: usize> Selection<N> {
    const EMPTY: Self = Self { numbers: [0; N], len: 0 };

    #[inline(always)]
    fn push_if(&mut self, number: usize, condition: bool) {
        self.numbers[self.len % N] = number as u8;
        self.len += usize::from(condition);
    }

    #[inline(always)]
    fn get(&self, at: usize) -> usize {
        usize::from(self.numbers[at % N]) % N
    }
}

impl PrefixTrie {
    /// Ends the walks, and gives each one's label and value, or 0.
    #[inline(always)]
    pub fn resolve<const N: usize>(
        &self,
        walks: &mut Walks<N>,
        is_v6: bool,
        guard: &Guard<'_>,
        mut found: impl FnMut(usize, u32),
    ) {
        let (count, walks) = (std::mem::take(&mut walks.len), &mut walks.list);
        if count == 0 {
            return;
        }
        let shortcuts = self.shortcuts(guard);
        let key = |walk: &Walk| Block::key(walk.root.into(), walk.address[0], is_v6);
        if shortcuts.is_large() {
            walks[..count].iter().for_each(|walk| shortcuts.touch(key(walk)));
        }
        let mut open = Selection::EMPTY;
        for (number, walk) in walks[..count].iter_mut().enumerate() {
            walk.at = shortcuts.get(key(walk)).into();
            open.push_if(number, !walk.at.is_final());
        }
        self.descend(walks, &open);
        walks[..count].iter().for_each(|walk| found(walk.label.into(), walk.at.value));
    }

    #[inline(never)]
    fn descend<const N: usize>(&self, walks: &mut [Walk; N], open: &Selection<N>) {
        let (slots, leaves) = (&self.nodes.as_flattened()[..CAPACITY * FANOUT], &*self.leaves);
        let goes_on = |walk: &Walk| {
            prefetch::<u8>(select_unpredictable(
                walk.at.below.is_node(),
                slots.as_ptr().wrapping_add(walk.slot()).cast(),
                leaves.as_ptr().wrapping_add(walk.deepest_leaf() as usize).cast(),
            ));
            walk.at.below.is_node()
        };
        let mut active = Selection::<N>::EMPTY;
        for number in (0..open.len).map(|at| open.get(at)) {
            let walk = &mut walks[number];
            let (root, has_shortcut) = (&self.roots[walk.root as usize], walk.at.below.0 != 0);
            walk.cover = select_unpredictable(has_shortcut, 0, root.cover());
            walk.at.below = select_unpredictable(has_shortcut, walk.at.below, root.below());
            active.push_if(number, goes_on(walk));
        }
        while active.len > 0 {
            for at in 0..std::mem::take(&mut active.len) {
                let number = active.get(at);
                let walk = &mut walks[number];
                let slot = &slots[walk.slot()];
                let cover = slot.cover();
                walk.cover = select_unpredictable(cover != 0, cover, walk.cover);
                walk.at.below = slot.below();
                active.push_if(number, goes_on(walk));
            }
        }
        for number in (0..open.len).map(|at| open.get(at)) {
            let walk = &mut walks[number];
            let address = u128::from(walk.address[0]) << 64 | u128::from(walk.address[1]);
            walk.at.value = match self.matching(walk.deepest_leaf(), address) {
                Some((_, value)) => value,
                None => self.fall_back(walk, address),
            };
        }
    }

    #[inline(never)]
    fn fall_back(&self, walk: &Walk, address: u128) -> u32 {
        if walk.cover == 0 && walk.at.value != 0 {
            return walk.at.value;
        }
        // If the cover fails too the address differs in skipped bits, but a prefix above may match.
        let above = || self.lookup(walk.root as usize, address);
        self.matching(walk.cover, address).or_else(above).map_or(0, |(_, value)| value)
    }
}
