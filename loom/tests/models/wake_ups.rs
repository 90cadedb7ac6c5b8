//! A thread never sleeps through work: it sees the work, or its doorbell rings.
//!
//! The work is a relaxed store here, so the result holds for any queue or counter.

use std::os::fd::AsFd;
use std::sync::Arc;

use loom::thread;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::doorbell::Doorbell;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

struct Sleeper {
    doorbell: Doorbell,
    work: AtomicU64,
    held: AtomicU64,
}

impl Sleeper {
    fn new() -> Arc<Self> {
        let (work, held) = (AtomicU64::new(0), AtomicU64::new(0));
        Arc::new(Self { doorbell: Doorbell::new().unwrap(), work, held })
    }

    /// The work that it finds in its last look before `poll`.
    fn last_look(&self) -> u64 {
        self.doorbell.listen();
        self.work.load(Relaxed)
    }
}

pub fn has_rung(doorbell: &Doorbell) -> bool {
    let mut fds = [PollFd::new(doorbell.as_fd(), PollFlags::POLLIN)];
    poll(&mut fds, PollTimeout::ZERO).unwrap() == 1
}

#[test]
fn a_worker_that_holds_packets_learns_of_a_change_of_the_tables() {
    loom::model(|| {
        let sleeper = Sleeper::new();
        let worker = sleeper.clone();
        let worker = thread::spawn(move || {
            worker.held.store(1, Relaxed);
            worker.last_look()
        });
        sleeper.work.store(1, Relaxed);
        sleeper.doorbell.ring_if(|| sleeper.held.load(Relaxed) > 0);
        assert!(worker.join().unwrap() == 1 || has_rung(&sleeper.doorbell));
    });
}

#[test]
fn no_message_of_two_senders_is_slept_through_even_after_an_early_wake_up() {
    // Unbounded, three threads take a minute.
    let mut bounded = loom::model::Builder::new();
    bounded.preemption_bound = Some(2);
    bounded.check(|| {
        let sleeper = Sleeper::new();
        let senders = [sleeper.clone(), sleeper.clone()].map(|sleeper| {
            thread::spawn(move || {
                sleeper.work.fetch_add(1, Relaxed);
                sleeper.doorbell.ring();
            })
        });
        sleeper.last_look();
        sleeper.doorbell.answer(has_rung(&sleeper.doorbell));
        let seen = sleeper.last_look();
        senders.into_iter().for_each(|sender| sender.join().unwrap());
        assert!(seen == 2 || has_rung(&sleeper.doorbell));
    });
}
