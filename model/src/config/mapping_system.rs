//! `[mapping]` and `[probing]`: the servers, and how the agent talks to them and to its peers.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use xtr_wire::control::MacAfi;

use super::Secret;
use crate::Iid;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MappingSystem {
    /// Every address that is asked, best first: `resolvers`, or else the servers, and any server
    /// with `resolve`.
    pub resolvers: Vec<IpAddr>,
    pub servers: Vec<MapServer>,
    /// `[mapping.resolver]`: what the resolvers share with us, for LISP-SEC and publications.
    pub resolver_key: Option<ResolverKey>,
    /// `request-rate`: Map-Requests a second; 1,000 by default.
    pub request_rate: u32,
    /// `register-interval`, in seconds; 60 by default.
    pub register_interval: Duration,
    /// `ttl`: the minutes for which others may cache our EIDs; 1,440 by default.
    pub ttl_minutes: u32,
    /// `mac-afi`: the address family of MAC EIDs, 6 (the default) or 16389.
    pub mac_afi: MacAfi,
    /// `xtr-id`; by default a random one, kept in the run directory.
    pub xtr_id: Option<u128>,
    /// `site-id`
    pub site_id: u64,
    /// `subscribe`: ask to be told of changes to each mapping (RFC 9437).
    pub subscribe: bool,
    /// `unsigned-publications`: take those that have only their nonce to show. Needs `subscribe`.
    pub unsigned_publications: bool,
    /// `lisp-sec` (RFC 9303). With resolvers, there is then a `resolver_key`.
    pub lisp_sec: bool,
    pub hints: Hints,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResolverKey {
    pub key: Secret,
    pub key_id: u8,
}

/// What is read from and written into the headers of VRFs with `encap = "lisp"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    /// `locator-status-bits`
    pub status_bits: bool,
    /// `echo-nonce`
    pub echo_nonce: bool,
    /// `map-version`: that of our own mappings. RFC 9302 forbids making one up.
    pub map_version: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapServer {
    pub address: IpAddr,
    pub key: Secret,
    pub key_id: u8,
    pub auth: AuthAlgorithm,
    pub proxy_reply: bool,
    pub transport: Transport,
    /// `register`: the EIDs that are registered here; all by default.
    pub register: Option<Vec<Scope>>,
    /// `resolve`: the EIDs that are asked for here. By default, those that no `resolve` names.
    pub resolve: Option<Vec<Scope>>,
}

/// The EIDs of one instance, or those of it that lie in a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope {
    pub iid: Iid,
    pub prefix: Option<IpNet>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AuthAlgorithm {
    #[default]
    HmacSha256,
    HmacSha1,
    HmacSha256Truncated,
    HmacSha1Truncated,
    /// Truncated, and with a key that is derived for each message.
    HmacSha256Hkdf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Udp,
    /// TCP for as long as the server takes it, and UDP otherwise.
    Tcp,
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
