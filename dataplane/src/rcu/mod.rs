//! Read-copy-update: readers take no lock, and what a writer replaces lives until none can see it.
//!
//! A reader announces the epoch at which it began, once a batch. A writer stamps what it unlinks
//! with the epoch of that moment, and frees it when every reader is idle or began later.
//! `crossbeam-epoch` does the same, but makes readers run the destructors, which a worker must not.
#![allow(unsafe_code)]

mod in_place;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr;
use std::sync::{Arc, PoisonError};

use crossbeam_utils::CachePadded;

pub use self::in_place::{InPlace, InPlaceView, InPlaceWriter};
use crate::sync::{AtomicPtr, AtomicU64, Mutex, Ordering, fence, statics};

const IDLE: u64 = u64::MAX;

statics! {
    static EPOCH: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
    static READERS: Mutex<Vec<Arc<CachePadded<AtomicU64>>>> = Mutex::new(Vec::new());
}

pub struct Reader {
    began: Arc<CachePadded<AtomicU64>>,
}

/// Proof that a reader is announced.
pub struct Guard<'r>(&'r mut Reader);

impl Reader {
    pub fn new() -> Self {
        let began = Arc::new(CachePadded::new(AtomicU64::new(IDLE)));
        READERS.lock().unwrap_or_else(PoisonError::into_inner).push(began.clone());
        Self { began }
    }

    #[inline]
    pub fn pin(&mut self) -> Guard<'_> {
        // Release, because a writer may see this store without ever having seen the `IDLE` before
        // it, and then frees what the previous batch read.
        self.began.store(EPOCH.load(Ordering::Relaxed), Ordering::Release);
        // Pairs with the fence in `oldest_reader`: either the writer sees this reader, or this
        // reader sees what the writer unlinked. It also acquires the epoch that was just read.
        fence(Ordering::SeqCst);
        Guard(self)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // The lock orders this reader's last batch before any writer that no longer finds it.
        let mut readers = READERS.lock().unwrap_or_else(PoisonError::into_inner);
        readers.retain(|other| !Arc::ptr_eq(other, &self.began));
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.began.store(IDLE, Ordering::Release);
    }
}

/// The epoch at which the oldest batch in progress began, or `IDLE`.
fn oldest_reader() -> u64 {
    fence(Ordering::SeqCst);
    let readers = READERS.lock().unwrap_or_else(PoisonError::into_inner);
    readers.iter().map(|began| began.load(Ordering::Acquire)).min().unwrap_or(IDLE)
}

/// Things that were unlinked, waiting for the readers that might still use them.
pub struct Grace<T>(VecDeque<(u64, T)>);

impl<T> Default for Grace<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Grace<T> {
    pub fn defer(&mut self, unlinked: T) {
        self.0.push_back((EPOCH.fetch_add(1, Ordering::SeqCst), unlinked));
    }

    /// Hands over all that no reader can see any more.
    pub fn expire(&mut self, mut release: impl FnMut(T)) {
        if self.0.is_empty() {
            return;
        }
        let oldest = oldest_reader();
        while let Some((_, unlinked)) = self.0.pop_front_if(|(stamp, _)| *stamp < oldest) {
            release(unlinked);
        }
    }
}

impl<T> Drop for Grace<T> {
    fn drop(&mut self) {
        self.expire(drop);
        // A reader may still use the rest.
        self.0.drain(..).for_each(std::mem::forget);
    }
}

/// Values that were replaced in a [`Shared`].
pub type Garbage = Grace<Arc<dyn Send + Sync>>;

/// An optional value that one thread replaces while others read it.
pub struct Shared<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<T: Send + Sync + 'static> Shared<T> {
    #[inline(always)]
    pub fn get<'g>(&'g self, _guard: &'g Guard<'_>) -> Option<&'g T> {
        // SAFETY: the pointer is null or holds a count of its `Arc`. `set` hands that count to a
        // `Grace`, which keeps it while the guard lives.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    pub fn set(&self, value: Option<Arc<T>>, garbage: &mut Garbage) {
        let old =
            self.0.swap(value.map_or(ptr::null(), Arc::into_raw).cast_mut(), Ordering::AcqRel);
        if !old.is_null() {
            // SAFETY: it came from `Arc::into_raw`, and the swap made this call its only owner.
            garbage.defer(unsafe { Arc::from_raw(old) });
        }
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        let value = self.0.load(Ordering::Relaxed);
        if !value.is_null() {
            // SAFETY: it came from `Arc::into_raw`, and what `get` returned borrowed `self`.
            drop(unsafe { Arc::from_raw(value) });
        }
    }
}

/// Repeats `attempt` until it succeeds. Other tests' readers may be in the middle of a batch.
#[cfg(all(test, not(loom)))]
#[track_caller]
pub fn wait_for_readers(mut attempt: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !attempt() {
        assert!(started.elapsed().as_secs() < 30, "no grace period passed");
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_replaced_value_lives_while_a_reader_may_see_it_and_no_longer() {
        let (shared, mut garbage, mut reader) =
            (Shared::default(), Garbage::default(), Reader::new());
        let first = Arc::new(1);
        let alive = Arc::downgrade(&first);
        shared.set(Some(first), &mut garbage);

        let guard = reader.pin();
        let seen = shared.get(&guard).unwrap();
        shared.set(Some(Arc::new(2)), &mut garbage);
        garbage.expire(drop);
        assert_eq!((*seen, alive.strong_count()), (1, 1));
        drop(guard);

        wait_for_readers(|| {
            garbage.expire(drop);
            alive.strong_count() == 0
        });
    }
}
