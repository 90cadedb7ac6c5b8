//! Small networks in namespaces, for the demo, the tests and the benchmark. Needs root and iproute2.
//!
//! ```no_run
//! # fn main() -> anyhow::Result<()> {
//! let lab = xtr_lab::Lab::new()?;
//! let router = lab.namespace("router")?;
//! let host = lab.host("host", &router, "lan", &["10.1.0.2/24"], &["10.1.0.1"])?;
//! router.add_address("lan", "10.1.0.1/24")?;
//! host.run("ping -c 1 10.1.0.1")?;
//! # Ok(()) }
//! ```
//!
//! Nothing is ever created in the machine's own namespace.
#![forbid(unsafe_code)]

mod guest;
mod lab;
mod link;
mod namespace;
mod node;
mod process;
mod tcp;
mod wait;

pub use guest::{Guest, GuestBuilder, GuestProcess, Kernel, Model, Nic, Output};
pub use lab::Lab;
pub use link::{End, Switch, veth};
pub use namespace::Namespace;
pub use nix::sys::signal::Signal;
pub use node::{MapServer, Node};
pub use process::Process;
pub use tcp::{Transfer, tcp_transfer};
pub use wait::{wait_for, wait_until};
