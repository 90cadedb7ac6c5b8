//! Where an EID is: the answer that the forwarder acts on.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use xtr_wire::MacAddr;

use crate::Eid;

/// A routing locator: the underlay address of a tunnel endpoint.
pub type Rloc = IpAddr;

/// Whether this can be the address of one machine.
pub fn is_unicast(address: IpAddr) -> bool {
    !address.is_multicast() && !address.is_unspecified() && address != Ipv4Addr::BROADCAST
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Locator {
    /// With a path, its last hop.
    pub address: Rloc,
    /// The lowest wins; [`Locator::UNUSABLE`] is never picked.
    pub priority: u8,
    /// The share of flows among locators of one priority.
    pub weight: u8,
    /// An explicit locator path, with its last hop; empty for the direct way.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<Hop>,
}

/// One hop of an explicit locator path (RFC 8060 section 4.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Hop {
    pub address: Rloc,
    /// L: the address is to be looked up in the mapping system, not tunnelled to.
    #[serde(default)]
    pub lookup: bool,
    /// P: it may be probed.
    #[serde(default)]
    pub probe: bool,
    /// S: it must not be skipped when it is unreachable.
    #[serde(default)]
    pub strict: bool,
}

impl Hop {
    /// A strict hop that may be probed.
    pub fn new(address: Rloc) -> Self {
        Self { address, lookup: false, probe: true, strict: true }
    }
}

impl Locator {
    pub const UNUSABLE: u8 = 255;
    pub const DEFAULT_PRIORITY: u8 = 1;
    pub const DEFAULT_WEIGHT: u8 = 100;
    pub const MAX_HOPS: usize = 16;

    /// A locator with the default priority and weight.
    pub fn new(address: Rloc) -> Self {
        Self {
            address,
            priority: Self::DEFAULT_PRIORITY,
            weight: Self::DEFAULT_WEIGHT,
            path: Vec::new(),
        }
    }

    /// As [`Self::new`], for a path. `None` if it is empty.
    pub fn via(path: Vec<Hop>) -> Option<Self> {
        let end = Self::new(path.last()?.address);
        Some(Self { path, ..end })
    }

    /// The path, or the locator itself as one hop.
    pub fn hops(&self) -> impl DoubleEndedIterator<Item = Hop> + Clone {
        self.path.iter().copied().chain(self.path.is_empty().then(|| Hop::new(self.address)))
    }

    /// Whether one of these addresses is among its hops.
    pub fn visits(&self, rlocs: &[Rloc]) -> bool {
        self.hops().any(|hop| rlocs.contains(&hop.address))
    }

    /// Where the node with the RLOCs `own` may send next, best first: the hop after its own place
    /// in the path (or the first), and each one that can be reached by skipping hops that are not
    /// strict. Empty where the path ends at that node.
    pub fn hops_after(&self, own: &[Rloc]) -> Vec<Hop> {
        let mut ahead: Vec<Hop> =
            self.hops().rev().take_while(|hop| !own.contains(&hop.address)).collect();
        ahead.reverse();
        ahead.truncate(ahead.iter().position(|hop| hop.strict).map_or(usize::MAX, |at| at + 1));
        ahead
    }

    /// Whether its path names an RLOC twice, and so must not be used.
    pub fn has_loop(&self) -> bool {
        let comes_earlier =
            |(at, hop): (usize, &Hop)| self.path[..at].iter().any(|one| one.address == hop.address);
        self.path.iter().enumerate().any(comes_earlier)
    }
}

/// Its hops, then its priority and weight.
impl fmt::Display for Locator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hops: Vec<_> = self.hops().map(|hop| hop.address.to_string()).collect();
        write!(formatter, "{} ({}/{})", hops.join(" > "), self.priority, self.weight)
    }
}

/// What a negative Map-Reply asks for (RFC 9301 section 5.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NegativeAction {
    NoAction,
    /// Routed: to the PETR, if there is one. Bridged: flood.
    NativeForward,
    SendMapRequest,
    Drop,
    PolicyDenied,
    AuthFailure,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mapping<L = Locator> {
    #[serde(flatten)]
    pub eid: Eid,
    /// On a negative mapping these are the PETRs. On a replication list, each gets a copy.
    #[serde(default = "Vec::new")]
    pub locators: Vec<L>,
    /// Set on a negative mapping.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action: Option<NegativeAction>,
    /// For a routed EID, the inner destination MAC that the peer wants. For an IP address in a
    /// bridged instance, the MAC that the address is bound to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddr>,
    /// The map-version (RFC 9302), from 1 to 4,095.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u16>,
}

impl Mapping {
    pub fn positive(eid: Eid, locators: Vec<Locator>) -> Self {
        Self { eid, locators, action: None, mac: None, version: None }
    }

    pub fn negative(eid: Eid, action: NegativeAction) -> Self {
        Self { eid, locators: Vec::new(), action: Some(action), mac: None, version: None }
    }
}
