//! What the node knows of its segments' hosts, and does for them.

pub mod dhcp_relay;
pub mod hosts;
mod learned;
mod memberships;
mod recall;
mod state_file;

pub use hosts::Hosts;
pub use learned::Learned;
pub use memberships::Memberships;
pub use recall::Recall;
pub use state_file::StateFile;
