//! The LISP agent: resolves and registers mappings for the forwarder.
//!
//! `agent` holds the state machines, which take messages and the time and own no socket. `shell`
//! is the I/O loop around them.

mod agent;
mod lig;
mod query;
mod shell;

pub use agent::{Agent, Continuity, StreamOrder, Transmit};
pub use lig::{LigAnswer, LigRecord, lig, lig_in};
pub use shell::run;
