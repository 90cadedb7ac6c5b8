//! The null forwarder: what AF_XDP costs with no work done on the packets.

use anyhow::Result;
use clap::Args;

use crate::xsk::{Sockets, Tuning};
use crate::{cpu, interrupt};

/// Printed once both ports are open.
pub const READY: &str = "forwarding";

#[derive(Args, Debug)]
pub struct Options {
    /// One interface; only its queue 0 is served
    first: String,
    /// The other interface
    second: String,
    /// The CPU to spin on
    #[arg(long)]
    cpu: Option<usize>,
    #[command(flatten)]
    tuning: Tuning,
}

pub fn run(options: &Options) -> Result<()> {
    options.cpu.map(cpu::pin).transpose()?;
    let mut sockets = Sockets::open(&[(&options.first, 0), (&options.second, 0)], &options.tuning)?;
    eprintln!("{READY}");
    while interrupt::check().is_ok() {
        sockets.forward(0, 1)?;
        sockets.forward(1, 0)?;
    }
    Ok(())
}
