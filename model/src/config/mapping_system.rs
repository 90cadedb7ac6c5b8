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
