//! `dataplane/src/memory.rs` on the heap, since loom's types cannot be made from zeroed pages.

use std::ops::Deref;

pub struct HugeArray<T>(Vec<T>);

impl<T: Default> HugeArray<T> {
    pub fn new(len: usize) -> Self {
        Self((0..len).map(|_| T::default()).collect())
    }
}

impl<T> Deref for HugeArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

pub fn prefetch<T>(_address: *const T) {}
