//! A lookup that stays within one round finds one of two nested prefixes that are being swapped.

use std::sync::Arc;

use loom::thread;

use crate::rounds::{Round, RoundWriter};
use crate::sync::AtomicBool;
use crate::sync::Ordering::Relaxed;

#[test]
fn a_lookup_that_misses_both_prefixes_sees_a_new_round() {
    loom::model(|| {
        let tables = Arc::new((Round::default(), AtomicBool::new(false), AtomicBool::new(true)));
        let read = tables.clone();
        let worker = thread::spawn(move || {
            let (round, has_short, has_long) = &*read;
            let number = round.number();
            let has_found = has_short.load(Relaxed) | has_long.load(Relaxed);
            assert!(has_found || !round.is_still(number));
        });
        let ((round, has_short, has_long), mut writer) = (&*tables, RoundWriter::default());
        writer.admit(round, (0, 0), 16);
        has_short.store(true, Relaxed);
        writer.admit(round, (0, 0), 24);
        has_long.store(false, Relaxed);
        worker.join().unwrap();
    });
}
