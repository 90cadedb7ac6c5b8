//! The forwarder: tables, pipeline, AF_XDP and workers.
//!
//! [`run`] is the whole process. [`tables`] and [`pipeline`] also work alone, in memory.

mod forwarder;
mod io;
mod keeper;
mod memory;
pub mod pipeline;
mod rcu;
mod sync;
pub mod tables;
mod worker;

pub use forwarder::{Start, find_user, run};
pub use io::interface::MAX_PLAIN_MTU;
pub use io::privileges::keep_only_file_access;
pub use io::umem::buffers;
pub use keeper::ConfigSource;
