//! What the forwarder reports of its work as an access switch.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{Iid, MacAddr, Rloc, Sgt};

/// Where a host or a loop's other end is, as far as that is known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub mac: Option<MacAddr>,
    pub interface: Option<String>,
    pub vlan: Option<u16>,
    /// Whether it is on this node.
    pub local: bool,
    /// Of another node.
    pub rloc: Option<Rloc>,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.mac.iter().try_for_each(|mac| write!(out, "{mac} on "))?;
        self.interface.iter().try_for_each(|name| out.write_str(name))?;
        self.vlan.iter().try_for_each(|vlan| write!(out, " VLAN {vlan}"))?;
        let of = if self.interface.is_some() { " of " } else { "" };
        match self.rloc {
            Some(rloc) => write!(out, "{of}node {rloc}"),
            None if !self.local => write!(out, "{of}another node"),
            None if self.interface.is_none() => out.write_str("this node's gateway"),
            None => Ok(()),
        }
    }
}

/// An address that two hosts use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DuplicateRow {
    pub iid: Option<Iid>,
    pub segment: String,
    pub address: IpAddr,
    /// The host that keeps it.
    pub owner: Place,
    pub rival: Place,
    pub seconds: u64,
}

/// A port that is blocked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoopRow {
    pub interface: String,
    pub vlan: Option<u16>,
    pub segment: String,
    /// The port itself, where the loop is in a switch below it.
    pub other_end: Place,
    pub seconds: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseRow {
    pub iid: Option<Iid>,
    pub segment: String,
    pub address: IpAddr,
    pub mac: MacAddr,
    pub expires_in: u64,
}

/// A group that was set at run time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRow {
    pub mac: MacAddr,
    pub sgt: Sgt,
    pub name: Option<String>,
}

/// A multicast group that a port wants. A multicast router's port has the all-routers group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MulticastRow {
    pub segment: String,
    pub group: IpAddr,
    /// Absent for any.
    pub source: Option<IpAddr>,
    pub interface: String,
    pub vlan: Option<u16>,
    /// `routed`; or on a bridged segment `snooped`, or `flooded` while it has no querier.
    pub state: String,
    pub expires_in: u64,
}
