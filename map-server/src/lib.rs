//! A small LISP Map-Server and Map-Resolver.
//!
//! [`Server`] takes messages and the time, and owns no socket; [`run`] is the loop around it.
//! Start at `server`, which hands each message on:
//!
//! | module | job |
//! |---|---|
//! | `mappings` | what is registered, what may be, and so the answer for an EID |
//! | `registering` | Map-Registers, which change the mappings |
//! | `resolve` | Map-Requests, which read them |
//! | `mapping_changes` | tells nodes that a mapping has changed |

mod limiter;
mod mapping_changes;
mod mappings;
mod registering;
mod reload;
mod resolve;
mod server;
mod shell;
mod silent_hosts;

pub use registering::sessions::StreamOutput;
pub use server::Server;
pub use shell::run;
