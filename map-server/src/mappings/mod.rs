//! What the server knows. Start at `registry`, the registrations in force.
//!
//! `sites` says who may register what, and `answers` works out from both what a request is told.

pub mod answers;
pub mod contact;
mod flows;
pub mod registry;
pub mod sites;
