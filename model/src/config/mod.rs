//! Validated configuration: code that holds one of these values can trust it.

mod map_server;
mod node;
mod policy;
mod secret;

pub use map_server::*;
pub use node::*;
pub use policy::*;
pub use secret::Secret;
