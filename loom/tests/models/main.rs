//! Runs the forwarder's own source files under loom, which tries the interleavings and stale reads
//! that the memory model allows. A stress test on x86 would never show a missing fence.

#[allow(dead_code)]
#[path = "../../../dataplane/src/io/doorbell.rs"]
mod doorbell;
#[path = "../../../dataplane/src/worker/queues.rs"]
mod queues;
#[allow(dead_code, unused_imports)]
#[path = "../../../dataplane/src/rcu/mod.rs"]
mod rcu;
#[path = "../../../dataplane/src/tables/rounds.rs"]
mod rounds;

/// Where `queues` looks for it.
mod io {
    pub(crate) use crate::doorbell;
}

mod commands;
mod lookups;
mod memory;
mod reclamation;
mod sync;
mod wake_ups;
mod weakening;
