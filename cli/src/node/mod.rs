//! A running node, as a client of its two processes sees it.

mod endpoint;
mod map_cache;

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use xtr_model::channel::{Open, VERSION, View};
use xtr_model::config::Config;
use xtr_model::views::{
    AgentCounters, AgentStatus, Counters, ForwarderStatus, InstanceRow, InterfaceStatus,
    LocatorRow, PortRow, ServerRow,
};

pub use endpoint::{Endpoint, if_running};

use self::endpoint::Refusal;

#[derive(Debug, Serialize)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub forwarder: ForwarderStatus,
    /// Absent while the agent is down.
    pub agent: Option<AgentStatus>,
}

#[derive(Serialize)]
pub struct NodeCounters {
    #[serde(flatten)]
    pub packets: Counters,
    /// Absent while the agent is down.
    pub control: Option<AgentCounters>,
}

/// The small views at one moment. Those of a process that did not answer are empty.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub forwarder: Option<ForwarderStatus>,
    pub packets: Option<Counters>,
    pub ports: Vec<PortRow>,
    pub instances: Vec<InstanceRow>,
    pub agent: Option<AgentStatus>,
    pub control: AgentCounters,
    /// Those in trouble first.
    pub locators: Vec<LocatorRow>,
    pub servers: Vec<ServerRow>,
}

pub struct RunningNode {
    pub forwarder: Endpoint,
    pub agent: Endpoint,
}

impl RunningNode {
    pub fn new(run_dir: &Path) -> Self {
        Self { forwarder: Endpoint::forwarder(run_dir), agent: Endpoint::agent(run_dir) }
    }

    /// The node that runs from this file, which may be half edited.
    pub fn of_file(config: &Path) -> Result<Self> {
        Ok(Self::new(&Config::load_run_dir(config)?))
    }

    pub fn status(&self) -> Result<NodeStatus> {
        let forwarder = self.forwarder.row(View::Status)?;
        Ok(NodeStatus { forwarder, agent: self.agent.row(View::Status).ok() })
    }

    pub fn counters(&self) -> Result<NodeCounters> {
        let packets = self.forwarder.row(View::Counters)?;
        Ok(NodeCounters { packets, control: self.agent.row(View::Counters).ok() })
    }

    /// A process that misses its first question is asked no more, since each may take seconds.
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        if let Ok(status) = self.forwarder.row(View::Status) {
            snapshot.forwarder = Some(status);
            snapshot.packets = self.forwarder.row(View::Counters).ok();
            snapshot.ports = self.forwarder.rows(View::Ports).unwrap_or_default();
            snapshot.instances = self.forwarder.rows(View::Instances).unwrap_or_default();
            snapshot.instances.sort_by_key(|row| row.iid);
        }
        if let Ok(status) = self.agent.row(View::Status) {
            snapshot.agent = Some(status);
            snapshot.control = self.agent.row(View::Counters).unwrap_or_default();
            snapshot.servers = self.agent.rows(View::Servers).unwrap_or_default();
            snapshot.locators = self.agent.rows(View::Locators).unwrap_or_default();
            snapshot.locators.sort_by_key(|row| (is_usable(&row.state), row.rloc));
        }
        snapshot
    }
}

/// Returns whether an agent runs. The forwarder goes first, as it has more reasons to refuse.
pub fn reload(file: &Path) -> Result<bool> {
    let node = RunningNode::new(&Config::load(file).context("nothing was changed")?.run_dir);
    let request = Open::Reload { version: VERSION };
    node.forwarder.change(&request).map_err(|error| match error.is::<Refusal>() {
        true => error.context("the forwarder refused, and nothing was changed"),
        false => error,
    })?;
    let agent = if_running(node.agent.change(&request));
    Ok(agent.context("the forwarder has the new configuration, but the agent does not")?.is_some())
}

/// Whether nothing is known against a locator or a server in this state.
pub fn is_usable(state: &str) -> bool {
    matches!(state, "up" | "unknown")
}

pub fn is_working(interface: &InterfaceStatus) -> bool {
    interface.up && interface.fault.is_none()
}

pub fn link_state(interface: &InterfaceStatus) -> &'static str {
    match (&interface.fault, interface.up) {
        (Some(_), _) => "fault",
        (None, true) => "up",
        (None, false) => "down",
    }
}
