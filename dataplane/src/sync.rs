//! What the model-checked code synchronises with. The `loom/` package compiles that code again,
//! with loom's types in place of this module.

pub use std::sync::Mutex;
pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering, fence};

pub use crossbeam_queue::ArrayQueue;
use zerocopy::FromZeros;

/// Declares statics, which loom must make anew for each execution.
macro_rules! statics {
    ($($item:item)*) => { $($item)* };
}
pub(crate) use statics;

/// A cell with loom's interface, which tells reads from writes.
#[derive(FromZeros)]
#[repr(transparent)]
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline(always)]
    pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline(always)]
    pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}
