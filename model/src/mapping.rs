//! Where an EID is: the answer that the forwarder acts on.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use xtr_wire::MacAddr;

use crate::Eid;

/// A routing locator: the underlay address of a tunnel endpoint.
pub type Rloc = IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Locator {
    pub address: Rloc,
    /// The lowest wins; [`Locator::UNUSABLE`] is never picked.
    pub priority: u8,
    /// The share of flows among locators of one priority.
    pub weight: u8,
}

impl Locator {
    pub const UNUSABLE: u8 = 255;

    /// A locator with the default priority and weight.
    pub fn new(address: Rloc) -> Self {
        Self { address, priority: 1, weight: 100 }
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
pub struct Mapping {
    #[serde(flatten)]
    pub eid: Eid,
    /// On a negative mapping these are the PETRs. On [`Eid::broadcast`], each gets a copy.
    #[serde(default)]
    pub locators: Vec<Locator>,
    /// Set on a negative mapping.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action: Option<NegativeAction>,
    /// For a routed EID, the inner destination MAC that the peer wants. For an IP address in a
    /// bridged instance, the MAC that the address is bound to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddr>,
}

impl Mapping {
    pub fn positive(eid: Eid, locators: Vec<Locator>) -> Self {
        Self { eid, locators, action: None, mac: None }
    }

    pub fn negative(eid: Eid, action: NegativeAction) -> Self {
        Self { eid, locators: Vec::new(), action: Some(action), mac: None }
    }
}
