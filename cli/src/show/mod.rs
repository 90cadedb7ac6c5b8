//! `xtr show`: gathers a view from the node's two processes.

pub mod tables;

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_model::channel::View;
use xtr_model::config::Config;
use xtr_model::views::{
    AgentCounters, AgentStatus, AwayRow, Counters, DatabaseRow, ForwarderStatus, MapCacheRow,
    NeighborRow,
};

use crate::args::{Show, ShowView};
use crate::output::{print, print_json};
use crate::query::Endpoint;

#[derive(Serialize)]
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

/// The views of one running node.
pub struct Views {
    forwarder: Endpoint,
    agent: Endpoint,
}

impl Views {
    pub fn new(run_dir: &Path) -> Self {
        Self { forwarder: Endpoint::forwarder(run_dir), agent: Endpoint::agent(run_dir) }
    }

    pub fn status(&self) -> Result<NodeStatus> {
        let forwarder = self.forwarder.row(View::Status)?;
        Ok(NodeStatus { forwarder, agent: self.agent.row(View::Status).ok() })
    }

    fn counters(&self) -> Result<NodeCounters> {
        let packets = self.forwarder.row(View::Counters)?;
        Ok(NodeCounters { packets, control: self.agent.row(View::Counters).ok() })
    }

    /// Only the agent knows when entries expire; without it the forwarder lists them all.
    pub fn map_cache(&self) -> Result<Vec<MapCacheRow>> {
        let mut rows: Vec<MapCacheRow> = match self.agent.rows(View::MapCache) {
            Ok(resolved) => [self.forwarder.rows(View::OwnMappings)?, resolved].concat(),
            Err(_) => self.forwarder.rows(View::MapCache)?,
        };
        rows.sort_by_key(|row| row.mapping.eid);
        Ok(rows)
    }

    pub fn database(&self) -> Result<Vec<DatabaseRow>> {
        sorted(&self.agent, View::Database, |row: &DatabaseRow| row.eid)
    }

    fn away(&self) -> Result<Vec<AwayRow>> {
        sorted(&self.agent, View::Away, |row: &AwayRow| row.eid)
    }

    fn neighbors(&self) -> Result<Vec<NeighborRow>> {
        let order = |row: &NeighborRow| (row.kind as u8, row.iid, row.address, row.mac);
        sorted(&self.forwarder, View::Neighbors, order)
    }
}

fn sorted<Row: DeserializeOwned, Key: Ord>(
    endpoint: &Endpoint,
    view: View,
    key: impl Fn(&Row) -> Key,
) -> Result<Vec<Row>> {
    let mut rows = endpoint.rows(view)?;
    rows.sort_by_key(key);
    Ok(rows)
}

pub fn run(options: &Show) -> Result<()> {
    let views = Views::new(&Config::load_run_dir(&options.file.config)?);
    let json = options.json;
    match options.view {
        ShowView::Status => emit(json, &views.status()?, tables::status),
        ShowView::Counters => emit(json, &views.counters()?, tables::counters),
        ShowView::MapCache => emit(json, &views.map_cache()?[..], tables::map_cache),
        ShowView::Database => emit(json, &views.database()?[..], tables::database),
        ShowView::Away => emit(json, &views.away()?[..], tables::away),
        ShowView::Neighbors => emit(json, &views.neighbors()?[..], tables::neighbors),
        ShowView::Policy => emit(json, &views.forwarder.rows(View::Policy)?[..], tables::policy),
    }
}

fn emit<T: Serialize + ?Sized>(json: bool, view: &T, table: fn(&T) -> String) -> Result<()> {
    if json { print_json(&view) } else { print(table(view)) }
}
