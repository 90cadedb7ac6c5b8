//! The Map-Server's configuration.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::Secret;
use crate::Iid;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapServerConfig {
    /// Never empty.
    pub listen: Vec<IpAddr>,
    /// `registration-timeout`, in seconds; 180 by default.
    pub registration_timeout: Duration,
    pub sites: Vec<Site>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    pub name: String,
    pub key: Secret,
    /// Sites may share a range, as the nodes of one stretched subnet do.
    pub eids: Vec<SiteEid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteEid {
    pub iid: Iid,
    pub range: EidRange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EidRange {
    /// This prefix and all inside it.
    Prefix(IpNet),
    /// A bridged instance: every MAC, its IP-to-MAC bindings and its replication list.
    AnyMac,
}
