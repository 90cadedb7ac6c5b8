//! What is compared, and the links that each gets.

mod kernel;
mod ovs;
mod rig;
pub mod xtr;

use clap::ValueEnum;

pub use rig::{FABRIC_PORT, HOST_PORT, Rig};

use crate::traffic::Job;

/// The contender's two interfaces.
const TENANT: &str = "tenant";
const UNDERLAY: &str = "underlay";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    /// A bare cable: the generator and the sink alone.
    #[value(skip)]
    Cable,
    Null,
    KernelRouted,
    KernelBridged,
    OvsRouted,
    OvsBridged,
    XtrRouted,
    XtrBridged,
    XtrPolicy,
    /// These three run the binary that `--baseline` names.
    BaselineRouted,
    BaselineBridged,
    BaselinePolicy,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cable => "generator and sink alone",
            Self::Null => "null AF_XDP forwarder",
            Self::KernelRouted => "kernel VXLAN, routed",
            Self::KernelBridged => "kernel VXLAN, bridged",
            Self::OvsRouted => "OVS AF_XDP, routed",
            Self::OvsBridged => "OVS AF_XDP, bridged",
            Self::XtrRouted => "xtr, routed",
            Self::XtrBridged => "xtr, bridged",
            Self::XtrPolicy => "xtr, routed with policy",
            Self::BaselineRouted => "baseline, routed",
            Self::BaselineBridged => "baseline, bridged",
            Self::BaselinePolicy => "baseline, routed with policy",
        }
    }

    pub fn job(self) -> Job {
        match self {
            Self::Cable | Self::Null => Job::Unchanged,
            Self::KernelRouted | Self::OvsRouted | Self::XtrRouted | Self::BaselineRouted => {
                Job::Routed
            }
            Self::KernelBridged | Self::OvsBridged | Self::XtrBridged | Self::BaselineBridged => {
                Job::Bridged
            }
            Self::XtrPolicy | Self::BaselinePolicy => Job::Tagged,
        }
    }

    pub fn is_baseline(self) -> bool {
        matches!(self, Self::BaselineRouted | Self::BaselineBridged | Self::BaselinePolicy)
    }

    /// Whether TCP through it needs senders that finish their own checksums.
    pub fn needs_finished_checksums(self) -> bool {
        matches!(self, Self::Null | Self::OvsRouted | Self::OvsBridged)
    }
}
