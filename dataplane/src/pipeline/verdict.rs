//! Every way that a packet's trip through the pipeline can end.

use xtr_wire::tunnel::TunnelError;

use super::{Oversize, Sender};
use crate::tables::InterfaceId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// A narrower tag would leave a gap before the interface, and so take a store of its own.
#[repr(u16)]
pub enum Verdict {
    /// It has not been through the pipeline.
    Undecided,
    Send(InterfaceId),
    /// Send it in the fragments that [`Oversize`] cuts it into.
    Fragment(InterfaceId, Oversize),
    Drop(DropReason),
    /// It was for this node, and has done its job.
    Consumed,
    /// Try again when the tables change.
    Hold {
        patience: HoldTime,
        key: HoldKey,
    },
    /// Pass it to [`super::Pipeline::flood`].
    Flood,
    /// Hand it to the DHCP relay, or to its segment's kernel interface.
    Relay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HoldKey {
    /// The same for packets that wait for the same thing.
    pub(crate) awaited: u32,
    pub(crate) sender: Sender,
}

/// How long a packet is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldTime {
    /// Giving up means dropping it.
    Long,
    /// Giving up mostly means flooding it.
    Short,
}

macro_rules! drop_reasons {
    ($($(#[$meta:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($(#[$meta])* $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// As `xtr show counters` spells it.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

// docs/drops.md explains each.
drop_reasons! {
    Malformed = "malformed",
    Unsupported = "unsupported",
    UnknownVlan = "unknown-vlan",
    NotAllowed = "not-allowed",
    UnknownVni = "unknown-vni",
    ZeroChecksum = "zero-checksum",
    BadSourceMac = "bad-source-mac",
    SpoofedSource = "spoofed-source",
    SourceGuard = "source-guard",
    RogueRouter = "rogue-router",
    RogueDhcp = "rogue-dhcp",
    DuplicateAddress = "duplicate-address",
    PortBlocked = "port-blocked",
    LinkControl = "link-control",
    NotForGateway = "not-for-gateway",
    Unroutable = "unroutable",
    NotLocal = "not-local",
    SamePort = "same-port",
    NestedVlan = "nested-vlan",
    NoMapping = "no-mapping",
    NegativeMapping = "negative-mapping",
    NoLocator = "no-locator",
    NextHopUnresolved = "next-hop-unresolved",
    HostUnresolved = "host-unresolved",
    TtlExpired = "ttl-expired",
    TooBig = "too-big",
    Congestion = "ecn-congestion",
    Policy = "policy",
    Loop = "loop",
    PreviousHop = "previous-hop",
    NoReceiver = "no-receiver",
    StormLimit = "storm-limit",
    RateLimit = "rate-limit",
    NoFloodTarget = "no-flood-target",
    HoldFull = "hold-full",
    QueueFull = "queue-full",
    TxFull = "tx-full",
    NoBuffer = "no-buffer",
    InterfaceGone = "interface-gone",
    NoCarrier = "no-carrier",
}

impl Verdict {
    pub(super) fn fragmenting(self, oversize: Option<Oversize>) -> Self {
        match (self, oversize) {
            (Self::Send(interface), Some(oversize)) => Self::Fragment(interface, oversize),
            _ => self,
        }
    }
}

impl From<DropReason> for Verdict {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

impl From<TunnelError> for DropReason {
    fn from(error: TunnelError) -> Self {
        match error {
            TunnelError::Truncated | TunnelError::MissingVni => Self::Malformed,
            TunnelError::Unsupported => Self::Unsupported,
        }
    }
}

impl From<TunnelError> for Verdict {
    fn from(error: TunnelError) -> Self {
        Self::Drop(error.into())
    }
}
