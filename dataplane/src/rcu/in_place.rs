//! An array of optional values that readers use where they lie, with no pointer to follow.
//!
//! The price is a gap: a value that is replaced is absent until every reader has let go of the old
//! one. So this suits only copies of what a reader can also find the long way.

use std::sync::Arc;

use ahash::AHashMap;
use zerocopy::FromZeros;

use super::{Grace, Guard};
use crate::memory::{HugeArray, prefetch};
use crate::sync::{AtomicBool, Ordering, UnsafeCell};

#[cfg_attr(not(loom), derive(FromZeros))]
#[repr(C, align(64))]
struct Line<T> {
    value: UnsafeCell<T>,
    is_present: AtomicBool,
}

// Loom's types cannot be made from zeroed memory.
#[cfg(loom)]
impl<T: FromZeros> Default for Line<T> {
    fn default() -> Self {
        Self { value: UnsafeCell::new(T::new_zeroed()), is_present: AtomicBool::new(false) }
    }
}

// SAFETY: the one writer changes a value only while no reader can have a reference to it.
unsafe impl<T: Send + Sync> Sync for Line<T> {}

pub struct InPlace<T, const N: usize>(Arc<HugeArray<Line<T>>>);

impl<T, const N: usize> InPlace<T, N> {
    #[inline(always)]
    pub fn view<'g>(&'g self, _guard: &'g Guard<'_>) -> InPlaceView<'g, T, N> {
        InPlaceView(self.0.first_chunk().expect("it is made this long"))
    }
}

#[derive(Clone, Copy)]
pub struct InPlaceView<'g, T, const N: usize>(&'g [Line<T>; N]);

impl<'g, T, const N: usize> InPlaceView<'g, T, N> {
    #[inline(always)]
    pub fn get(self, index: usize) -> Option<&'g T> {
        let line = self.0.get(index)?;
        // SAFETY: the writer leaves a value alone from before it sets the flag until the flag has
        // been clear for a grace period, which the guard behind this view holds up.
        line.is_present.load(Ordering::Acquire).then(|| line.value.with(|at| unsafe { &*at }))
    }

    /// Any index will do.
    #[inline(always)]
    pub fn prefetch(self, index: usize) {
        prefetch(self.0.as_ptr().wrapping_add(index));
    }
}

pub struct InPlaceWriter<T> {
    lines: Arc<HugeArray<Line<T>>>,
    /// Lines that are marked absent but may still be read, and what each is to hold afterwards.
    withdrawn: Grace<usize>,
    waiting: AHashMap<usize, Option<T>>,
}

impl<T: FromZeros + Copy> InPlaceWriter<T> {
    pub fn new<const N: usize>() -> (Self, InPlace<T, N>) {
        const { assert!(size_of::<Line<T>>() == align_of::<Line<T>>(), "it outgrew a cache line") };
        let lines = Arc::new(HugeArray::new(N));
        let shared = InPlace(lines.clone());
        (Self { lines, withdrawn: Grace::default(), waiting: AHashMap::new() }, shared)
    }

    /// The old value goes at once. Where there was one, the new one waits for [`Self::reclaim`].
    pub fn set(&mut self, index: usize, value: Option<T>) {
        let line = &self.lines[index];
        if line.is_present.load(Ordering::Relaxed) {
            line.is_present.store(false, Ordering::Relaxed);
            self.withdrawn.defer(index);
            self.waiting.insert(index, value);
        } else if let Some(waiting) = self.waiting.get_mut(&index) {
            *waiting = value;
        } else if let Some(value) = value {
            // SAFETY: it is absent and not waiting, so it never was present, or a grace period has
            // passed since. There is no other writer.
            line.value.with_mut(|at| unsafe { *at = value });
            line.is_present.store(true, Ordering::Release);
        }
    }

    pub fn reclaim(&mut self) {
        let mut unread = Vec::new();
        self.withdrawn.expire(|index| unread.push(index));
        for index in unread {
            let value = self.waiting.remove(&index).flatten();
            self.set(index, value);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::rcu::{Reader, wait_for_readers};

    #[test]
    fn a_value_stays_as_it_was_for_its_reader_and_the_last_one_set_follows_it() {
        let ((mut writer, shared), mut reader) = (InPlaceWriter::new::<4>(), Reader::new());
        writer.set(1, Some(10u32));
        let guard = reader.pin();
        let view = shared.view(&guard);
        let seen = view.get(1).unwrap();
        for value in [Some(20), None, Some(30)] {
            writer.set(1, value);
            writer.reclaim();
            assert_eq!((*seen, view.get(1)), (10, None));
        }
        assert_eq!((view.get(0), view.get(4)), (None, None));
        drop(guard);

        wait_for_readers(|| {
            writer.reclaim();
            shared.view(&reader.pin()).get(1).is_some()
        });
        assert_eq!(shared.view(&reader.pin()).get(1), Some(&30));
    }
}
