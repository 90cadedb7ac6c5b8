//! Mappings that change while they are cached. Start at `notify`, which sorts what servers tell us.
//!
//! `mobility` follows the hosts that leave. `solicitation` tells other nodes to ask again, and obeys
//! when they tell us. `changes` finds who must hear that our own locators have changed.

pub mod changes;
pub mod mobility;
mod notify;
pub mod solicitation;
