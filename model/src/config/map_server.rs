//! The Map-Server's configuration.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::{LogFormat, Secret};
use crate::Iid;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapServerConfig {
    /// Never empty.
    pub listen: Vec<IpAddr>,
    /// `registration-timeout`, in seconds; 180 by default.
    pub registration_timeout: Duration,
    /// `reply-rate`: messages a second to any one address.
    pub reply_rate: u32,
    /// `reliable-transport`: whether nodes may register over TCP.
    pub reliable_transport: bool,
    pub log_format: LogFormat,
    pub resolver: Option<ResolverKeys>,
    pub sites: Vec<Site>,
}

/// `[resolver]`: what the server shares with ITRs, for LISP-SEC and for subscriptions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResolverKeys {
    pub keys: KeyRing,
    /// `accept-clear-otk`: take one-time keys that are not encrypted, as Cisco sends them.
    pub accept_clear_otk: bool,
}

/// Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRing {
    /// `key`: for each key ID that `keys` does not list.
    pub any_id: Option<Secret>,
    /// `keys`.
    pub by_id: BTreeMap<u8, Secret>,
}

impl KeyRing {
    pub fn get(&self, id: u8) -> Option<&Secret> {
        self.by_id.get(&id).or(self.any_id.as_ref())
    }

    /// The ID to sign with for a peer that has named none.
    pub fn lowest_id(&self) -> u8 {
        self.by_id.keys().next().filter(|_| self.any_id.is_none()).copied().unwrap_or(0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    pub name: String,
    pub keys: KeyRing,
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
