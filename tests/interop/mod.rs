//! Other implementations: Open Overlay Router itself, and what a Cisco edge was recorded sending.

mod cisco;
pub mod oor;
mod paths;
mod signals;
