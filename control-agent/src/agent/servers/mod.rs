//! What resolving and registering both keep about a server: how well it answers (`health`), and
//! which EIDs are its own (`scopes`).

pub mod health;
pub mod scopes;
