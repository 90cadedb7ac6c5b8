//! Many lookups at once, a step a round, so that their cache misses overlap.

use std::hint::select_unpredictable;

use super::shortcuts::{Block, Shortcut};
use super::{Below, CAPACITY, FANOUT, PrefixTrie, words};
use crate::memory::prefetch;
use crate::tables::Selection;
use crate::tables::exact::ExactView;

/// One lookup in progress.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Walk {
    address: [u64; 2],
    root: u16,
    label: u16,
    below: Below,
    /// Where its block's entry is, and then that entry.
    block: u64,
}

/// Up to [`Selection::CAPACITY`] lookups that wait for [`PrefixTrie::resolve`].
pub struct Walks {
    list: [Walk; Selection::CAPACITY],
    len: usize,
}

impl Default for Walks {
    fn default() -> Self {
        Self { list: [Walk::default(); _], len: 0 }
    }
}

impl Walks {
    #[inline(always)]
    pub(in crate::tables) fn start(
        &mut self,
        shortcuts: ExactView<'_, 1>,
        (label, is_wanted): (usize, bool),
        (root, address): (usize, u128),
        is_v6: bool,
    ) {
        let walk = &mut self.list[self.len % Selection::CAPACITY];
        (walk.address, walk.root, walk.label) = (words(address), root as u16, label as u16);
        walk.block = shortcuts.prefetch(Block::key(root, words(address)[0], is_v6)) as u64;
        self.len += usize::from(is_wanted);
    }
}

impl Walk {
    #[inline(always)]
    fn bits(&self) -> u128 {
        u128::from(self.address[0]) << 64 | u128::from(self.address[1])
    }

    #[inline(always)]
    fn slot(&self) -> usize {
        self.below.node_index() * FANOUT + self.below.branch(&self.address)
    }

    #[inline(always)]
    fn deepest_leaf(&self, cover: u32) -> u32 {
        select_unpredictable(self.below.0 != 0, self.below.0, cover)
    }
}

impl PrefixTrie {
    /// Ends the walks, and gives each one's label and value, or 0. Of two values, the last counts.
    #[inline(always)]
    pub(in crate::tables) fn resolve(
        &self,
        shortcuts: ExactView<'_, 1>,
        walks: &mut Walks,
        is_v6: bool,
        mut found: impl FnMut(usize, u32),
    ) {
        let (count, walks) = (std::mem::take(&mut walks.len), &mut walks.list);
        if count == 0 {
            return;
        }
        let open = Selection::of(walks[..count].iter_mut().map(|walk| {
            let [high, _] = walk.address;
            let key = Block::key(walk.root.into(), high, is_v6);
            walk.block = shortcuts.get_from(walk.block as usize, key);
            let (value, is_final) = Shortcut(walk.block).answer(high, is_v6);
            found(walk.label.into(), value);
            !is_final
        }));
        if !open.is_empty() {
            let values = self.descend(walks, &open);
            open.iter().for_each(|number| found(walks[number].label.into(), values[number]));
        }
    }

    /// The values of the open walks, by their numbers.
    #[inline(never)]
    fn descend(
        &self,
        walks: &mut [Walk; Selection::CAPACITY],
        open: &Selection,
    ) -> [u32; Selection::CAPACITY] {
        let (slots, leaves) = (&self.nodes.as_flattened()[..CAPACITY * FANOUT], &*self.leaves);
        let goes_on = |walk: &Walk, cover| {
            prefetch::<u8>(select_unpredictable(
                walk.below.is_node(),
                slots.as_ptr().wrapping_add(walk.slot()).cast(),
                leaves.as_ptr().wrapping_add(walk.deepest_leaf(cover) as usize).cast(),
            ));
            walk.below.is_node()
        };
        // Each walk's longest cover so far, and in the end its value.
        let (mut best, mut active) = ([0; Selection::CAPACITY], Selection::EMPTY);
        for number in open.iter() {
            let walk = &mut walks[number];
            let (root, below) = (&self.roots[walk.root as usize], Shortcut(walk.block).below());
            best[number] = select_unpredictable(below.0 != 0, 0, root.cover());
            walk.below = select_unpredictable(below.0 != 0, below, root.below());
            active.push_if(number, goes_on(walk, best[number]));
        }
        while !active.is_empty() {
            active.retain(|number| {
                let walk = &mut walks[number];
                let slot = &slots[walk.slot()];
                let cover = slot.cover();
                best[number] = select_unpredictable(cover != 0, cover, best[number]);
                walk.below = slot.below();
                goes_on(walk, best[number])
            });
        }
        active = *open;
        active.retain(|number| {
            let (walk, cover) = (&walks[number], best[number]);
            let matched = self.matching(walk.deepest_leaf(cover), walk.bits());
            match matched {
                Some((_, value)) => best[number] = value,
                None => prefetch(self.leaf(cover)),
            }
            matched.is_none()
        });
        active
            .iter()
            .for_each(|number| best[number] = self.fall_back(&walks[number], best[number]));
        best
    }

    fn fall_back(&self, walk: &Walk, cover: u32) -> u32 {
        let of_block = Shortcut(walk.block).cover();
        if cover == 0 && of_block != 0 {
            return of_block;
        }
        // If the cover fails too the address differs in skipped bits, but a prefix above may match.
        let above = || self.lookup(walk.root as usize, walk.bits());
        self.matching(cover, walk.bits()).or_else(above).map_or(0, |(_, value)| value)
    }
}
