//! What a port, an instance or an entry needs beyond plain forwarding, and why a packet took the
//! slow path.
//!
//! The fast path takes a packet only if it serves every need that the packet meets. A new need is
//! served nowhere until [`Way::serves`] says so, which makes a new feature slow but right.

use std::net::IpAddr;
use std::ops::BitOr;

use xtr_model::MacAddr;

use super::{TableId, View};

macro_rules! causes {
    ($($(#[$meta:meta])* $variant:ident = $name:literal,)*) => {
        /// Why the fast path left a packet to the slow one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Cause {
            $($(#[$meta])* $variant,)*
        }

        impl Cause {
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

// docs/performance.md explains each.
causes! {
    SourceMapping = "source-mapping",
    GroupByPrefix = "group-by-prefix",
    GroupByMac = "group-by-mac",
    Carrier = "carrier",
    Service = "service",
    Guard = "guard",
    /// What the tables had worked out from the last configuration is being worked out again.
    Reload = "reload",
    Miss = "miss",
    Punt = "punt",
    Local = "local",
    Flood = "flood",
    NotIp = "not-ip",
    Headers = "headers",
    Fragmentation = "fragmentation",
    Moved = "moved",
    Outside = "outside-route",
    MssClamp = "mss-clamp",
    Trace = "trace",
    Dropped = "dropped",
    Other = "other",
}

impl Cause {
    /// Whether it follows from a feature that the operator has turned on, and so holds for every
    /// packet of a flow.
    pub fn is_feature(self) -> bool {
        use Cause::*;
        matches!(self, SourceMapping | GroupByPrefix | GroupByMac | Carrier | Service)
    }
}

/// A set of causes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Needs(pub(super) u32);

impl Needs {
    pub const NONE: Self = Self(0);

    pub const fn of(need: Cause) -> Self {
        Self(1 << need as u32)
    }

    pub fn when(need: Cause, is_needed: bool) -> Self {
        if is_needed { Self::of(need) } else { Self::NONE }
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn has(self, need: Cause) -> bool {
        self.0 & Self::of(need).0 != 0
    }

    #[inline(always)]
    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Cause> {
        Cause::ALL.iter().copied().filter(move |&need| self.has(need))
    }
}

impl BitOr for Needs {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The ways through the node that the fast path has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Bridged,
    /// The rest are routed.
    FromHost,
    FromOutsideRouter,
    TunnelToHost,
    TunnelToOutsideRouter,
    TunnelToTunnel,
}

impl Way {
    /// The needs that the fast path meets in full on this way.
    #[inline(always)]
    pub fn serves(self) -> Needs {
        // Routed hosts and mappings have their groups worked out ahead, and a mapping's source
        // plays no part where no mapping is used.
        let (groups, sources) = (Needs::of(Cause::GroupByPrefix), Needs::of(Cause::SourceMapping));
        match self {
            Self::Bridged | Self::FromOutsideRouter => Needs::NONE,
            Self::FromHost | Self::TunnelToTunnel => groups,
            Self::TunnelToOutsideRouter => sources,
            Self::TunnelToHost => groups | sources,
        }
    }

    /// The needs that it meets by one more lookup for each packet.
    #[inline(always)]
    pub fn looks_up(self) -> Needs {
        // It picks out the few packets that the guards must see by their ports.
        Needs::of(Cause::Guard)
            | match self {
                Self::Bridged => Needs::of(Cause::GroupByPrefix),
                Self::FromHost | Self::FromOutsideRouter => Needs::of(Cause::SourceMapping),
                _ => Needs::NONE,
            }
    }
}

impl View<'_> {
    /// The first of `needs` that keeps this packet off the fast path. Most features concern only
    /// some addresses, and cost the others this check.
    #[cold]
    #[inline(never)]
    pub fn unmet_need(
        &self,
        (table, way): (TableId, Way),
        needs: Needs,
        source_mac: MacAddr,
        [source, destination]: [IpAddr; 2],
    ) -> Option<Cause> {
        let has_rule = |mac, address| {
            self.topology.groups.find(self.topology.iids_of(table), mac, address).is_some()
        };
        needs.without(way.serves() | way.looks_up()).iter().find(|need| match need {
            Cause::SourceMapping => {
                self.flows().is_some_and(|it| it.route_for(table, source, destination).is_some())
            }
            Cause::GroupByPrefix => {
                way != Way::TunnelToOutsideRouter && has_rule(None, Some(source))
                    || way != Way::FromOutsideRouter && has_rule(None, Some(destination))
            }
            Cause::GroupByMac => has_rule(Some(source_mac), None),
            _ => true,
        })
    }
}
