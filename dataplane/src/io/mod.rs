//! Everything that talks to the kernel.

pub mod device;
pub mod doorbell;
pub mod interface;
pub mod netlink;
pub mod pool;
mod ring;
pub mod socket;
mod sockopt;
pub mod umem;
