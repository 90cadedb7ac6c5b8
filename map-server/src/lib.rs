//! A small LISP Map-Server and Map-Resolver.
//!
//! [`Server`] takes datagrams and the time, and owns no socket; [`run`] is the loop around it.

mod notices;
mod register;
mod registry;
mod resolve;
mod server;
mod shell;
mod sites;
mod waiters;

pub use server::Server;
pub use shell::run;
