//! The generator and the checking sink.

mod arp;
pub mod command;
mod frames;
pub mod plan;
mod sink;
mod tester;

use std::fmt;

use clap::{Args, ValueEnum};
use serde::Serialize;

pub use sink::Totals;
pub use tester::{Port, Tester};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Direction {
    /// From the tenant port into the tunnel
    Encap,
    /// From the tunnel to the tenant port
    Decap,
}

/// The tenant frame's size with its FCS. A tunnel adds 50 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Size {
    #[value(name = "64")]
    Small,
    /// 64, 594 and 1,518 bytes, as 7 to 4 to 1
    Imix,
    #[value(name = "1400")]
    Large,
}

/// What the device under test does with a packet, and so what the sink accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Job {
    /// Passes frames on as they are
    Unchanged,
    /// Routes between the tenant port and VXLAN
    Routed,
    /// Bridges between the tenant port and VXLAN
    Bridged,
    /// Routes, with group tags in VXLAN-GBP
    Tagged,
}

#[derive(Args, Clone, Copy, Debug, Serialize)]
pub struct Spread {
    /// UDP flows, sent in turn
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    pub flows: u32,
    /// Remote hosts that the flows are spread over
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    pub destinations: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub direction: Direction,
    pub size: Size,
    pub job: Job,
    pub spread: Spread,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Encap, Self::Decap];
}

impl fmt::Display for Direction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Encap => "encap",
            Self::Decap => "decap",
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Small => "64 bytes",
            Self::Imix => "IMIX",
            Self::Large => "1400 bytes",
        })
    }
}
