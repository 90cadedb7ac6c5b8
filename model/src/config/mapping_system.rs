//! `[mapping]`: the servers, and how the agent talks to them.

use std::net::IpAddr;
use std::time::Duration;

use super::Secret;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MappingSystem {
    /// When the key is left out, the servers' addresses.
    pub resolvers: Vec<IpAddr>,
    pub servers: Vec<MapServer>,
    /// `request-rate`: Map-Requests a second; 1,000 by default.
    pub request_rate: u32,
    /// `register-interval`, in seconds; 60 by default.
    pub register_interval: Duration,
    /// `ttl`: the minutes for which others may cache our EIDs; 1,440 by default.
    pub ttl_minutes: u32,
    /// `mac-afi`: the address family of MAC EIDs, 6 (the default) or 16389.
    pub mac_afi: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapServer {
    pub address: IpAddr,
    pub key: Secret,
    pub auth: AuthAlgorithm,
    pub proxy_reply: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AuthAlgorithm {
    #[default]
    HmacSha256,
    HmacSha1,
}

/// `[probing]`: how the locators in use are checked. It needs no `[mapping]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probing {
    /// `interval-ms`; 10 s by default, and `None` if it is 0.
    pub interval: Option<Duration>,
    /// `misses`: the unanswered probes in a row that take a locator down; 3 by default.
    pub misses: u32,
}

impl Default for Probing {
    fn default() -> Self {
        Self { interval: Some(Duration::from_secs(10)), misses: 3 }
    }
}
