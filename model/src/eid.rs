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
    Flow(Flow),
}

/// Traffic from one prefix to another of the same family, written `10.1.0.0/24->10.2.0.0/24`.
/// With a multicast destination it is an (S,G) replication list, or (*,G) if the source is /0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    pub destination: IpNet,
    pub source: IpNet,
}

impl Flow {
    /// From one host, or from any, to one address.
    pub fn between(source: Option<IpAddr>, destination: IpAddr) -> Self {
        let any = || IpNet::new_assert(destination, 0).trunc();
        Self { source: source.map_or_else(any, IpNet::from), destination: destination.into() }
    }

    pub fn is_multicast(&self) -> bool {
        self.destination.addr().is_multicast()
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.source.contains(&other.source) && self.destination.contains(&other.destination)
    }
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

    pub fn flow(iid: Iid, flow: Flow) -> Self {
        Self { iid, address: EidAddress::Flow(flow) }
    }

    /// The EID whose locators are a bridged segment's replication list.
    pub fn broadcast(iid: Iid) -> Self {
        Self::mac(iid, MacAddr::BROADCAST)
    }

    /// Whether this names one station, and so can move.
    pub fn is_host(self) -> bool {
        match self.address {
            EidAddress::Ip(prefix) => prefix.prefix_len() == prefix.max_prefix_len(),
            EidAddress::Mac(mac) => !mac.is_group(),
            EidAddress::Flow(_) => false,
        }
    }

    /// Whether this is a routed (S,G) or (*,G).
    pub fn is_group(self) -> bool {
        matches!(self.address, EidAddress::Flow(flow) if flow.is_multicast())
    }

    /// Whether this is a bridged segment's [`Self::broadcast`].
    pub fn is_flood_list(self) -> bool {
        self.address == EidAddress::Mac(MacAddr::BROADCAST)
    }

    /// Whether each of its locators gets a copy.
    pub fn is_replication_list(self) -> bool {
        self.is_flood_list() || self.is_group()
    }

    /// `None` for a MAC or a flow.
    pub fn ip_prefix(self) -> Option<IpNet> {
        let EidAddress::Ip(prefix) = self.address else { return None };
        Some(prefix)
    }

    /// The lowest address of a prefix. Any other EID stays as it is.
    pub fn first_host(self) -> Self {
        self.ip_prefix().map_or(self, |prefix| Self::host(self.iid, prefix.network()))
    }

    /// A flow's source and destination.
    pub fn halves(self) -> Option<(Self, Self)> {
        let EidAddress::Flow(flow) = self.address else { return None };
        Some((Self::prefix(self.iid, flow.source), Self::prefix(self.iid, flow.destination)))
    }

    /// A flow's destination. Any other EID stays as it is.
    pub fn destination(self) -> Self {
        self.halves().map_or(self, |(_, destination)| destination)
    }

    /// Whether `other` is this EID or lies inside it.
    pub fn covers(&self, other: &Self) -> bool {
        self.iid == other.iid
            && match (self.address, other.address) {
                (EidAddress::Ip(outer), EidAddress::Ip(inner)) => outer.contains(&inner),
                (EidAddress::Flow(outer), EidAddress::Flow(inner)) => outer.covers(&inner),
                (EidAddress::Ip(outer), EidAddress::Flow(inner)) => {
                    !inner.is_multicast() && outer.contains(&inner.destination)
                }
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
            Self::Flow(Flow { source, destination }) => write!(out, "{source}->{destination}"),
        }
    }
}

impl FromStr for EidAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((source, destination)) = text.split_once("->") {
            let half = |text: &str| {
                if text.contains("->") { Err(String::new()) } else { text.trim().parse() }
            };
            return match (half(source), half(destination)) {
                (Ok(Self::Ip(source)), Ok(Self::Ip(destination)))
                    if source.addr().is_ipv4() == destination.addr().is_ipv4() =>
                {
                    Ok(Self::Flow(Flow { source, destination }))
                }
                _ => Err(format!(
                    "{text:?} is not SOURCE->DESTINATION, with two prefixes of one IP version and no host bits"
                )),
            };
        }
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
