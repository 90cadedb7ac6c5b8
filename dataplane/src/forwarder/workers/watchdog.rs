//! Ends a forwarder whose worker has stalled in zero-copy.
//!
//! There a queue receives only into buffers that its worker lends it, even for this machine's own
//! packets. A stalled worker would cut off SSH and BGP, until its socket closes.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::error;

use crate::io::link_store::Manager;
use crate::io::privileges;
use crate::pipeline::Counters;

/// Stalls are counted in looks, so that a pause of the whole machine is not taken for one.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// An idle worker goes round its loop once a second.
const WORKERS_LOOKS: u32 = 6;
/// The control thread may rightly be busy for long, and forwarding goes on without it.
const CONTROL_THREADS_LOOKS: u32 = 120;
/// How long the service manager waits for us, in case the whole process stalls.
const PROMISE: Duration = Duration::from_secs(5);

/// It stops watching on drop.
pub struct Watchdog {
    _alive: SyncSender<()>,
}

#[derive(Default)]
struct Pulse {
    iterations: u64,
    looks_since: u32,
}

impl Pulse {
    /// How many looks in a row have found no new iteration.
    fn take(&mut self, iterations: u64) -> u32 {
        self.looks_since = if iterations == self.iterations { self.looks_since + 1 } else { 0 };
        self.iterations = iterations;
        self.looks_since
    }
}

impl Watchdog {
    pub fn start(
        workers: &[Arc<Counters>],
        control: Arc<Counters>,
        manager: Manager,
    ) -> Result<Self> {
        let (alive, ended) = sync_channel(0);
        let mut workers: Vec<_> = workers.iter().map(|it| (it.clone(), Pulse::default())).collect();
        // At once, since the process may stall before the first look.
        manager.promise_life(PROMISE);
        let watch = move || {
            let (_, mut controls_pulse) = (privileges::drop_all(), Pulse::default());
            while ended.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
                for (index, (counters, pulse)) in workers.iter_mut().enumerate() {
                    if pulse.take(counters.iterations.get()) >= WORKERS_LOOKS {
                        error!(
                            "worker {index} has stalled in zero-copy; ending, to free its queues"
                        );
                        std::process::exit(1);
                    }
                }
                if controls_pulse.take(control.iterations.get()) < CONTROL_THREADS_LOOKS {
                    manager.promise_life(PROMISE);
                }
            }
        };
        let thread = std::thread::Builder::new().name("watchdog".into()).spawn(watch);
        thread.map(|_| Self { _alive: alive }).context("cannot start the watchdog")
    }
}
