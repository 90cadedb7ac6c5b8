//! What the tests share. Helpers panic, so that a failure prints each node's log and state.

pub mod config;
pub mod cpus;
mod edge;
mod fabric;
mod frr;
mod host;
pub mod packets;
pub mod recordings;
mod scenes;
mod tap;

use std::time::Duration;

pub use edge::Edge;
pub use fabric::{Fabric, Family, Machine};
pub use frr::Frr;
pub use host::{Host, Shell, receive};
pub use packets::Datagram;
pub use scenes::{Campus, Pair, Rig, Site, kernel_bridge};
pub use tap::Tap;

pub const XTR: &str = env!("CARGO_BIN_EXE_xtr");

/// How long to wait for something that should take milliseconds, on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(15);

pub const ENCAPS: [&str; 5] = ["vxlan", "vxlan-gbp", "vxlan-gpe", "lisp", "lisp-gpe"];

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    xtr_lab::wait_until(what, PATIENCE, condition).unwrap();
}

/// `text` with each run of white space as one space, to compare tables whatever their widths.
pub fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
