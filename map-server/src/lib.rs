//! A small LISP Map-Server and Map-Resolver.
//!
//! [`Server`] takes messages and the time, and owns no socket; [`run`] is the loop around it.

mod answers;
mod changes;
mod flows;
mod limiter;
mod notices;
mod refusal;
mod register;
mod registry;
mod reload;
mod replay;
mod resolve;
mod server;
mod sessions;
mod shell;
mod sites;
mod subscriptions;
mod watchers;

pub use server::Server;
pub use sessions::StreamOutput;
pub use shell::run;
