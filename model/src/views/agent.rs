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
    /// From a miss to its answer.
    pub resolution: Latencies,
}

/// A histogram since the process started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latencies {
    /// Each bound in microseconds, rising, with how many took at most that long.
    pub buckets: Vec<(u64, u64)>,
    pub count: u64,
    pub sum_microseconds: u64,
}

/// A remote locator, or next hop of a path, that is in use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LocatorRow {
    pub rloc: Rloc,
    /// `up`, `down`, `no-route`, or `unknown` while no probe has been answered.
    pub state: String,
    /// Seconds in this state.
    pub since: u64,
    pub rtt_ms: Option<f64>,
    pub probes_sent: u64,
    pub probes_answered: u64,
    /// How many mappings name it.
    pub mappings: u64,
}

/// A Map-Server or Map-Resolver.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerRow {
    pub address: IpAddr,
    /// `server` or `resolver`; an address that is both has two rows.
    pub role: String,
    /// `up`, `unknown` while nothing was asked, `silent`, `rejecting` or `unreachable`.
    pub state: String,
    /// `udp` or `tcp`.
    pub transport: String,
    /// Seconds since its last answer.
    pub last_answer: Option<u64>,
    pub rtt_ms: Option<f64>,
    /// For a server, the EIDs that it has confirmed and those that it has not.
    pub confirmed: u64,
    pub unconfirmed: u64,
    /// What to check, if something is wrong.
    pub advice: Option<String>,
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
