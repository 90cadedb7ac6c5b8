//! Validated configuration: code that holds one of these values can trust it.

mod error;
mod load;
mod map_server;
mod mapping_system;
mod node;
mod policy;
mod secret;

pub use error::ConfigError;
pub use load::{AnyConfig, MAX_FILE_SIZE};
pub use map_server::*;
pub use mapping_system::*;
pub use node::*;
pub use policy::*;
pub use secret::Secret;
