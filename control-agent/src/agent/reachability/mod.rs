//! Which locators work. Start at `peers`, the locators that mappings name.
//!
//! `probing` tests them and tells the forwarder which to avoid. `hints` in data headers hasten that.

pub mod hints;
pub mod peers;
pub mod probing;
