//! An exact-match table: open addressing, read without locks, written by one thread.
//!
//! A slot's key never changes once written, and a value of zero means "absent", so a reader needs
//! no retry. Dead slots are shed, and the table grown, by filling a successor a few slots per
//! update and then swapping it in: no update pays for the table's size.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use zerocopy::FromZeros;

use crate::memory::{CACHE_LINE, HugeArray, Wheel, prefetch};
use crate::rcu::{Garbage, Shared};

/// Large enough that a small table seldom probes twice; untouched slots cost no cache.
pub const SMALL_SLOTS: usize = 1 << 15;
const SLOTS_PER_MARK_WORD: usize = 32;
const SLOTS_MOVED_PER_UPDATE: usize = 64;

/// The first word is never zero.
pub type Key<const WORDS: usize> = [u64; WORDS];

#[derive(FromZeros)]
#[repr(C)]
struct Slot<const WORDS: usize> {
    key: [AtomicU64; WORDS],
    value: AtomicU64,
}

impl<const WORDS: usize> Slot<WORDS> {
    /// `None` if it is free.
    #[inline(always)]
    fn holds(&self, key: Key<WORDS>) -> Option<bool> {
        let first = self.key[0].load(Ordering::Acquire);
        if first == key[0] {
            // On a cold path an iterator stays a call, which costs the fast path its registers.
            const { assert!(WORDS <= 3) };
            return Some(self.agrees(&key, 1) && self.agrees(&key, 2));
        }
        (first != 0).then_some(false)
    }

    #[inline(always)]
    fn agrees(&self, key: &[u64], word: usize) -> bool {
        word >= key.len() || self.key[word].load(Ordering::Relaxed) == key[word]
    }
}

pub struct ExactTable<const WORDS: usize> {
    slots: HugeArray<Slot<WORDS>>,
    /// A Bloom filter of the keys, small enough to stay in cache when the slots do not.
    marks: HugeArray<AtomicU64>,
    seed: u64,
}

/// A table by value, so that a reader's loop keeps it in registers.
#[derive(Clone, Copy)]
pub struct ExactView<'t, const WORDS: usize> {
    slots: Wheel<'t, Slot<WORDS>>,
    marks: Wheel<'t, AtomicU64>,
    seed: u64,
}

impl<'t, const WORDS: usize> ExactView<'t, WORDS> {
    /// Where the search for `key` starts, before masking.
    #[inline(always)]
    fn hash(&self, key: Key<WORDS>) -> usize {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |left: u64, right: u64| {
            let product = u128::from(left) * u128::from(right);
            product as u64 ^ (product >> 64) as u64
        };
        let [first, second, rest @ ..] = &key[..] else {
            return mix(key[0] ^ self.seed, GOLDEN_RATIO) as usize;
        };
        let hash = mix(first ^ self.seed, second ^ self.seed.rotate_left(32));
        rest.iter().fold(hash, |hash, word| mix(hash ^ word, GOLDEN_RATIO)) as usize
    }

    /// Whether it has outgrown its first size, and with that a core's own caches.
    #[inline(always)]
    pub fn is_large(&self) -> bool {
        self.slots.len() > SMALL_SLOTS
    }

    #[inline(always)]
    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    /// The key's word of the filter, and its two bits there.
    #[inline(always)]
    fn mark(&self, key: Key<WORDS>) -> (&'t AtomicU64, u64) {
        let hash = self.hash(key);
        (self.marks.at(hash), 1 << (hash >> 58) | 1 << ((hash >> 52) % 64))
    }

    /// False for most keys that are absent, and for no other.
    #[inline(always)]
    pub fn may_hold(&self, key: Key<WORDS>) -> bool {
        let (word, bits) = self.mark(key);
        word.load(Ordering::Relaxed) & bits == bits
    }

    /// Starts loading the key's slot, and returns what [`Self::get_from`] needs to find it again.
    #[inline(always)]
    pub fn prefetch(&self, key: Key<WORDS>) -> usize {
        let start = self.hash(key);
        prefetch(self.slots.at(start));
        start
    }

    /// Loads the key's slot, and starts on the line where a search goes on. For a loop that does
    /// nothing else, where a prefetch would be dropped as too many are under way.
    #[inline(always)]
    pub fn touch(&self, key: Key<WORDS>) {
        let start = self.hash(key);
        std::hint::black_box(self.slots.at(start).key[0].load(Ordering::Relaxed));
        prefetch(self.slots.at(start ^ CACHE_LINE));
    }

    #[inline(always)]
    pub fn get(&self, key: Key<WORDS>) -> u64 {
        self.get_from(self.hash(key), key)
    }

    #[inline(always)]
    pub fn get_from(&self, start: usize, key: Key<WORDS>) -> u64 {
        // The first probe stands apart, which keeps the loop's variables out of the common case.
        let slot = self.slots.at(start);
        match slot.holds(key) {
            Some(true) => slot.value.load(Ordering::Acquire),
            None => 0,
            Some(false) => {
                std::hint::cold_path();
                self.search(key, start, 1).map_or(0, |slot| slot.value.load(Ordering::Acquire))
            }
        }
    }

    /// The key's slot, or else the free one where it would go. There always is one.
    #[inline(always)]
    fn search(
        &self,
        key: Key<WORDS>,
        start: usize,
        mut probe: usize,
    ) -> Result<&'t Slot<WORDS>, &'t Slot<WORDS>> {
        loop {
            // Unlike adding, this tries the rest of a cache line before it goes to another.
            let slot = self.slots.at(start ^ (probe * size_of::<Slot<WORDS>>()));
            match slot.holds(key) {
                Some(true) => return Ok(slot),
                None => return Err(slot),
                Some(false) => probe += 1,
            }
        }
    }
}

impl<const WORDS: usize> ExactTable<WORDS> {
    fn new(slots: usize) -> Self {
        // A secret seed keeps a tenant from choosing addresses that collide.
        Self {
            slots: HugeArray::new(slots),
            marks: HugeArray::new(slots / SLOTS_PER_MARK_WORD),
            seed: rand::random(),
        }
    }

    #[inline(always)]
    pub fn view(&self) -> ExactView<'_, WORDS> {
        ExactView {
            slots: Wheel::new(&self.slots),
            marks: Wheel::new(&self.marks),
            seed: self.seed,
        }
    }

    /// Returns the old value, or `None` if this took a new slot.
    fn put(&self, key: Key<WORDS>, value: u64) -> Option<u64> {
        match self.view().search(key, self.view().hash(key), 0) {
            Ok(slot) => {
                let old = slot.value.load(Ordering::Relaxed);
                slot.value.store(value, Ordering::Release);
                Some(old)
            }
            Err(_) if value == 0 => Some(0),
            Err(slot) => {
                let (word, bits) = self.view().mark(key);
                word.store(word.load(Ordering::Relaxed) | bits, Ordering::Relaxed);
                slot.value.store(value, Ordering::Relaxed);
                // The first word goes last: it makes the slot visible.
                (0..WORDS)
                    .rev()
                    .for_each(|word| slot.key[word].store(key[word], Ordering::Release));
                None
            }
        }
    }
}

fn entries<const WORDS: usize>(slots: &[Slot<WORDS>]) -> impl Iterator<Item = (Key<WORDS>, u64)> {
    slots
        .iter()
        .map(|slot| {
            (
                slot.key.each_ref().map(|word| word.load(Ordering::Relaxed)),
                slot.value.load(Ordering::Relaxed),
            )
        })
        .filter(|&(_, value)| value != 0)
}

struct Filling<const WORDS: usize> {
    table: Arc<ExactTable<WORDS>>,
    /// Slots that have a key, dead or alive.
    taken: usize,
}

impl<const WORDS: usize> Filling<WORDS> {
    fn new(slots: usize) -> Self {
        Self { table: Arc::new(ExactTable::new(slots)), taken: 0 }
    }

    fn put(&mut self, key: Key<WORDS>, value: u64) -> u64 {
        self.table.put(key, value).unwrap_or_else(|| {
            self.taken += 1;
            0
        })
    }
}

pub struct ExactWriter<const WORDS: usize> {
    current: Filling<WORDS>,
    successor: Option<Filling<WORDS>>,
    moved: usize,
    live: usize,
    min_slots: usize,
}

impl<const WORDS: usize> ExactWriter<WORDS> {
    pub fn new(
        shared: &Shared<ExactTable<WORDS>>,
        min_slots: usize,
        garbage: &mut Garbage,
    ) -> Self {
        let current = Filling::new(min_slots);
        shared.set(Some(current.table.clone()), garbage);
        Self { current, successor: None, moved: 0, live: 0, min_slots }
    }

    pub fn get(&self, key: Key<WORDS>) -> u64 {
        self.current.table.view().get(key)
    }

    /// Each slot's key, read as it is asked for. One that is there throughout comes exactly once.
    pub fn slots(&self) -> impl Iterator<Item = Option<Key<WORDS>>> + use<WORDS> {
        let table = self.current.table.clone();
        (0..table.slots.len()).map(move |at| Some(entries(&table.slots[at..=at]).next()?.0))
    }

    pub fn set(
        &mut self,
        key: Key<WORDS>,
        value: u64,
        shared: &Shared<ExactTable<WORDS>>,
        garbage: &mut Garbage,
    ) {
        let old = self.current.put(key, value);
        self.live = self.live + usize::from(value != 0) - usize::from(old != 0);
        let slots = self.current.table.slots.len();
        if let Some(successor) = &mut self.successor {
            successor.put(key, value);
            self.advance(SLOTS_MOVED_PER_UPDATE, shared, garbage);
        } else if self.current.taken * 8 > slots * 3 {
            // Room for what is alive and for all that can arrive during the move, at most a quarter full.
            let expected = self.live + slots / SLOTS_MOVED_PER_UPDATE;
            self.successor =
                Some(Filling::new((expected * 4).next_power_of_two().max(self.min_slots)));
            self.moved = 0;
        }
    }

    /// Moves up to `slots` slots to the successor, if there is one, and swaps it in when done.
    pub fn advance(
        &mut self,
        slots: usize,
        shared: &Shared<ExactTable<WORDS>>,
        garbage: &mut Garbage,
    ) {
        let Some(successor) = &mut self.successor else { return };
        let all = &self.current.table.slots;
        let end = all.len().min(self.moved + slots);
        for (key, value) in entries(&all[self.moved..end]) {
            successor.put(key, value);
        }
        self.moved = end;
        if let Some(successor) = self.successor.take_if(|_| end == all.len()) {
            shared.set(Some(successor.table.clone()), garbage);
            self.current = successor;
        }
    }
}
