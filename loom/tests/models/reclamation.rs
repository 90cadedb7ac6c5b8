//! Nothing is freed or overwritten while a reader may use it.
#![allow(unsafe_code)]

use std::sync::Arc;

use loom::thread;

use crate::rcu::{Garbage, InPlaceWriter, Reader, Shared};
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, UnsafeCell};

/// Stands for an allocation. Loom fails the test if `free` is not ordered after every read.
struct Allocation {
    is_freed: UnsafeCell<bool>,
}

// SAFETY: loom runs one thread at a time, and panics before an access that would race.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn new() -> Arc<Self> {
        Arc::new(Self { is_freed: UnsafeCell::new(false) })
    }

    fn is_freed(&self) -> bool {
        // SAFETY: as for `Sync`.
        self.is_freed.with(|at| unsafe { *at })
    }

    fn free(&self) {
        // SAFETY: as for `Sync`.
        self.is_freed.with_mut(|at| unsafe { *at = true });
    }
}

/// Replaces a value while a new reader takes `batches` looks at it, and then goes away.
fn replace_under_a_reader(batches: usize) {
    loom::model(move || {
        let (shared, mut garbage) = (Arc::new(Shared::default()), Garbage::default());
        let old = Allocation::new();
        shared.set(Some(old.clone()), &mut garbage);
        // The first use of loom's statics synchronises, which would hide a race.
        drop(Reader::new().pin());

        let read = shared.clone();
        let worker = thread::spawn(move || {
            let mut reader = Reader::new();
            for _ in 0..batches {
                let guard = reader.pin();
                assert!(!read.get(&guard).unwrap().is_freed());
            }
        });
        shared.set(Some(Allocation::new()), &mut garbage);
        garbage.expire(|_| old.free());
        worker.join().unwrap();
        garbage.expire(|_| old.free());
        assert!(old.is_freed());
    });
}

#[test]
fn a_value_outlives_the_batch_that_reads_it() {
    replace_under_a_reader(1);
}

#[test]
fn a_readers_next_batch_orders_its_last_one_before_the_free() {
    replace_under_a_reader(2);
}

/// Relaxed flags force this one schedule, which loom does not find by itself, and order nothing.
#[test]
fn a_reader_that_sees_the_new_epoch_sees_the_new_value() {
    fn wait_for(flag: &AtomicBool) {
        while !flag.load(Relaxed) {
            thread::yield_now();
        }
    }
    loom::model(|| {
        let (old, mut garbage, mut reader) = (Allocation::new(), Garbage::default(), Reader::new());
        let all = Arc::new((Shared::default(), [(); 3].map(|()| AtomicBool::new(false))));
        let (shared, [is_replaced, is_read, is_expired]) = &*all;
        shared.set(Some(old.clone()), &mut garbage);
        drop(reader.pin());

        let its_own = all.clone();
        let worker = thread::spawn(move || {
            let (shared, [is_replaced, is_read, is_expired]) = &*its_own;
            wait_for(is_replaced);
            let guard = reader.pin();
            let value = shared.get(&guard).unwrap();
            is_read.store(true, Relaxed);
            wait_for(is_expired);
            assert!(!value.is_freed());
        });
        shared.set(Some(Allocation::new()), &mut garbage);
        is_replaced.store(true, Relaxed);
        wait_for(is_read);
        garbage.expire(|_| old.free());
        is_expired.store(true, Relaxed);
        worker.join().unwrap();
    });
}

#[test]
fn a_value_in_place_is_not_overwritten_under_its_reader() {
    loom::model(|| {
        let ((mut writer, shared), mut reader) = (InPlaceWriter::new::<1>(), Reader::new());
        drop(reader.pin());
        writer.set(0, Some(1u32));
        let worker = thread::spawn(move || {
            for _ in 0..2 {
                let guard = reader.pin();
                let view = shared.view(&guard);
                if let Some(value) = view.get(0) {
                    let before = *value;
                    // The second lookup gives the writer a turn while `value` is borrowed.
                    assert!(view.get(0).is_none_or(|again| *again == before));
                    assert_eq!(*value, before);
                }
            }
            (shared, reader)
        });
        writer.set(0, Some(2));
        writer.reclaim();
        let (shared, mut reader) = worker.join().unwrap();
        writer.reclaim();
        assert_eq!(shared.view(&reader.pin()).get(0), Some(&2));
    });
}
