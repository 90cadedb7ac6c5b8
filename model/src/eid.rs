//! Endpoint identifiers: what the overlay looks up.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use xtr_wire::MacAddr;

use crate::Iid;

/// An address within one instance. In JSON: `{"iid": 100, "eid": "10.1.0.0/24"}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Eid {
    pub iid: Iid,
    #[serde(rename = "eid")]
    pub address: EidAddress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum EidAddress {
    /// A prefix with its host bits clear; a host is a /32 or /128.
    Ip(IpNet),
    Mac(MacAddr),
}

impl Eid {
    pub fn host(iid: Iid, address: IpAddr) -> Self {
        Self { iid, address: EidAddress::Ip(address.into()) }
    }

    pub fn prefix(iid: Iid, prefix: IpNet) -> Self {
        Self { iid, address: EidAddress::Ip(prefix.trunc()) }
    }

    pub fn mac(iid: Iid, mac: MacAddr) -> Self {
        Self { iid, address: EidAddress::Mac(mac) }
    }

    /// The EID whose locators are a bridged segment's replication list.
    pub fn broadcast(iid: Iid) -> Self {
        Self::mac(iid, MacAddr::BROADCAST)
    }

    /// Whether `other` is this EID or lies inside it.
    pub fn covers(&self, other: &Self) -> bool {
        self.iid == other.iid
            && match (self.address, other.address) {
                (EidAddress::Ip(outer), EidAddress::Ip(inner)) => outer.contains(&inner),
                (outer, inner) => outer == inner,
            }
    }
}

impl fmt::Display for Eid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "[{}] {}", self.iid, self.address)
    }
}

impl fmt::Display for EidAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(prefix) => prefix.fmt(out),
            Self::Mac(mac) => mac.fmt(out),
        }
    }
}

impl FromStr for EidAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(prefix) = text.parse::<IpNet>() {
            if prefix != prefix.trunc() {
                return Err(format!("{prefix} has host bits set; write {}", prefix.trunc()));
            }
            return Ok(Self::Ip(prefix));
        }
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self::Ip(address.into()));
        }
        text.parse()
            .map(Self::Mac)
            .map_err(|_| format!("{text:?} is not an IP address, a prefix or a MAC address"))
    }
}

impl TryFrom<String> for EidAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<EidAddress> for String {
    fn from(address: EidAddress) -> Self {
        address.to_string()
    }
}
