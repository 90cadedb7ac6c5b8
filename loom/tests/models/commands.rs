//! A worker finds each command that it is told of, and before any message that follows it.

use std::sync::Arc;

use loom::thread;

use crate::queues::Inboxes;
use crate::wake_ups::has_rung;

/// Runs `worker` beside `control`, and returns what it found.
fn race<T: Send + 'static>(
    control: fn(&Inboxes<u8, u8>),
    worker: fn(&Inboxes<u8, u8>) -> T,
) -> (Arc<Inboxes<u8, u8>>, T) {
    let inboxes = Arc::new(Inboxes::new(1).unwrap());
    let its_own = inboxes.clone();
    let worker = thread::spawn(move || worker(&its_own));
    control(&inboxes);
    (inboxes, worker.join().unwrap())
}

#[test]
fn a_command_is_never_taken_for_the_order_to_stop() {
    loom::model(|| {
        let worker = |it: &Inboxes<_, _>| it.has_command(0).then(|| it.take_command(0));
        assert_ne!(race(|inboxes| inboxes.command([7]), worker).1, Some(None));
    });
}

#[test]
fn a_message_never_overtakes_the_command_before_it() {
    loom::model(|| {
        let control = |inboxes: &Inboxes<_, _>| {
            inboxes.command([7]);
            inboxes.post(0, 1).unwrap();
        };
        assert!(race(control, |it| it.take_message(0).is_none() || it.has_command(0)).1);
    });
}

#[test]
fn a_worker_sleeps_through_no_message_command_or_stop() {
    let post = |inboxes: &Inboxes<_, _>| {
        inboxes.post(0, 1).unwrap();
        inboxes.all[0].doorbell.ring();
    };
    let controls: [fn(&Inboxes<u8, u8>); 3] = [post, |it| it.command([7]), Inboxes::stop];
    for control in controls {
        loom::model(move || {
            let (inboxes, sleeps) = race(control, |inboxes| inboxes.may_sleep(0, 0));
            assert!(!sleeps || has_rung(&inboxes.all[0].doorbell));
        });
    }
}
