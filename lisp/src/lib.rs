//! What the agent and the Map-Server are both made of.
//!
//! - `records` turns the model's EIDs and locators into those of LISP messages, and back.
//! - `tables` has bounded tables and rate limits, on a clock that the caller owns.
//! - `route` picks the two ends of a message, and `sockets` is the only I/O.
#![forbid(unsafe_code)]

mod records;
mod route;
mod sockets;
mod tables;
pub mod vrf;

pub use records::*;
pub use route::{Route, reply_route, source_for};
pub use sockets::{ControlPorts, MAX_DATAGRAM, SUBNET_PORT, control_socket};
pub use tables::{PrefixIndex, Timed, TokenBucket, TokenBuckets};
