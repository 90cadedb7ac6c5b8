//! Everything that talks to the kernel.

pub mod cpus;
pub mod device;
pub mod doorbell;
pub mod interface;
pub mod netlink;
pub mod pool;
pub mod privileges;
mod ring;
pub mod socket;
pub mod sockopt;
pub mod tap;
pub mod traffic;
pub mod umem;
