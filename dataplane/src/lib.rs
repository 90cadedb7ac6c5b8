//! The forwarder: tables, pipeline, AF_XDP and workers.
//!
//! [`run`] is the whole process. [`tables`] and [`pipeline`] also work alone, in memory.

mod control;
mod forwarder;
pub mod inspect;
mod io;
mod memory;
pub mod pipeline;
mod rcu;
mod sync;
pub mod tables;
mod worker;

pub use forwarder::{ConfigSource, Start, find_user, restore_settings, run, run_under};
pub use io::link_store::{LinkStore, Manager};
pub use io::privileges::keep_only_file_access;
pub use io::umem::{MAX_PLAIN_MTU, buffers};
