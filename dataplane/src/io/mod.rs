//! Everything that talks to the kernel.

pub mod cpus;
pub mod device;
pub mod doorbell;
pub mod drivers;
pub mod ethtool;
pub mod interface;
pub mod kernel;
pub mod link_store;
pub mod netlink;
pub mod offloads;
pub mod pool;
pub mod privileges;
mod ring;
pub mod socket;
pub mod sockopt;
pub mod stack;
pub mod tap;
pub mod traffic;
pub mod umem;
