//! Loom's side of `dataplane/src/sync.rs`. Each ordering passes through [`weakening`].

use std::collections::VecDeque;

pub use loom::cell::UnsafeCell;
pub use loom::sync::Mutex;
use loom::sync::atomic;
pub use loom::sync::atomic::Ordering;

use crate::weakening::effective;

macro_rules! statics {
    ($(static $name:ident: $type:ty = $value:expr;)*) => {
        loom::lazy_static! { $(static ref $name: $type = $value;)* }
    };
}
pub(crate) use statics;

#[track_caller]
pub fn fence(ordering: Ordering) {
    match effective(ordering) {
        Ordering::Relaxed => {}
        ordering => atomic::fence(ordering),
    }
}

macro_rules! atomic {
    ($name:ident $(<$generic:ident>)?: $value:ty) => {
        pub struct $name$(<$generic>)?(atomic::$name$(<$generic>)?);

        impl$(<$generic>)? Default for $name$(<$generic>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        // No type needs all of them.
        #[allow(dead_code)]
        impl$(<$generic>)? $name$(<$generic>)? {
            pub fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            #[track_caller]
            pub fn load(&self, ordering: Ordering) -> $value {
                self.0.load(effective(ordering))
            }

            #[track_caller]
            pub fn store(&self, value: $value, ordering: Ordering) {
                self.0.store(value, effective(ordering));
            }

            #[track_caller]
            pub fn swap(&self, value: $value, ordering: Ordering) -> $value {
                self.0.swap(value, effective(ordering))
            }
        }
    };
}

atomic!(AtomicBool: bool);
atomic!(AtomicU64: u64);
atomic!(AtomicPtr<T>: *mut T);

impl AtomicU64 {
    #[track_caller]
    pub fn fetch_add(&self, value: u64, ordering: Ordering) -> u64 {
        self.0.fetch_add(value, effective(ordering))
    }
}

/// The least that crossbeam's queue promises to one consumer: a pop that finds an item is ordered
/// after its push, but may find none though one was pushed.
pub struct ArrayQueue<T> {
    /// Unknown to loom, so that it orders nothing. With the number popped so far.
    items: std::sync::Mutex<(VecDeque<T>, u64)>,
    pushed: atomic::AtomicU64,
}

impl<T> ArrayQueue<T> {
    /// No model fills one.
    pub fn new(_capacity: usize) -> Self {
        Self { items: std::sync::Mutex::new((VecDeque::new(), 0)), pushed: Default::default() }
    }

    pub fn push(&self, item: T) -> Result<(), T> {
        self.force_push(item);
        Ok(())
    }

    pub fn force_push(&self, item: T) {
        self.items.lock().unwrap().0.push_back(item);
        self.pushed.fetch_add(1, Ordering::Release);
    }

    pub fn is_empty(&self) -> bool {
        self.pushed.load(Ordering::Acquire) == self.items.lock().unwrap().1
    }

    pub fn pop(&self) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let (items, popped) = &mut *self.items.lock().unwrap();
        *popped += 1;
        items.pop_front()
    }
}
