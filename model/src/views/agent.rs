//! What the agent reports.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{Eid, MacAddr, Rloc};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentStatus {
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Whether it is connected to the forwarder and has its state.
    pub synced: bool,
    pub mappings: u64,
    pub pending_requests: u64,
    pub local_eids: u64,
    /// Local EIDs that a Map-Server has confirmed.
    pub registered_eids: u64,
}

/// Control messages sent, received and ignored, by name.
pub type AgentCounters = BTreeMap<String, u64>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatabaseRow {
    #[serde(flatten)]
    pub eid: Eid,
    /// Set on an IP-to-MAC binding.
    pub mac: Option<MacAddr>,
    pub rlocs: Vec<Rloc>,
    pub state: RegistrationState,
    /// The Map-Servers whose Map-Notify confirmed it.
    pub confirmed_by: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RegistrationState {
    /// No Map-Server is configured.
    Local,
    Registering,
    Registered,
    /// It moved too often, and is held back.
    Duplicate,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AwayRow {
    #[serde(flatten)]
    pub eid: Eid,
    /// Where it went.
    pub rlocs: Vec<Rloc>,
    pub expires_in: u64,
}
