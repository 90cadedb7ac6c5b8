//! The rows of `xtr show`. Tables give their keys first, so that rows can be made a few at a time.

use std::time::Instant;

use xtr_model::Eid;
use xtr_model::views::{
    AgentCounters, AgentStatus, AwayRow, DatabaseRow, MapCacheRow, MappingSource, RegistrationState,
};

use super::Agent;
use super::counters::NAMES;
use super::sync::Link;

impl Agent {
    pub fn status(&self, now: Instant) -> AgentStatus {
        let confirmed =
            |eid: &&Eid| self.registrars.iter().any(|server| server.is_confirmed(**eid));
        AgentStatus {
            pid: std::process::id(),
            uptime_seconds: (now - self.started).as_secs(),
            synced: self.link == Link::Synced,
            mappings: self.cache.entries.len() as u64,
            pending_requests: self.requests.len() as u64,
            local_eids: self.database.eids.len() as u64,
            registered_eids: self.database.eids.keys().filter(confirmed).count() as u64,
            resolution: Default::default(),
        }
    }

    pub fn counters(&self) -> AgentCounters {
        NAMES.iter().map(|name| name.to_string()).zip(self.out.counts).collect()
    }

    pub fn cached_eids(&self) -> Vec<Eid> {
        self.cache.entries.keys()
    }

    pub fn map_cache_row(&self, now: Instant, eid: Eid) -> Option<MapCacheRow> {
        let entry = self.cache.entries.get(&eid)?;
        Some(MapCacheRow {
            mapping: entry.mapping.clone(),
            source: MappingSource::Resolved,
            expires_in: Some((entry.expires - now).as_secs()),
            stale: false,
        })
    }

    pub fn local_eids(&self) -> Vec<Eid> {
        self.database.eids.keys().copied().collect()
    }

    pub fn database_row(&self, _now: Instant, eid: Eid) -> Option<DatabaseRow> {
        let mac = self.database.eids.get(&eid)?.mac;
        let confirming = self.registrars.iter().filter(|registrar| registrar.is_confirmed(eid));
        let confirmed_by: Vec<_> = confirming.map(|registrar| registrar.server.address).collect();
        let state = if self.registrars.is_empty() {
            RegistrationState::Local
        } else if self.mobility.is_held(eid) {
            RegistrationState::Duplicate
        } else if confirmed_by.is_empty() {
            RegistrationState::Registering
        } else {
            RegistrationState::Registered
        };
        Some(DatabaseRow { eid, mac, rlocs: self.rlocs.clone(), state, confirmed_by })
    }

    pub fn away_eids(&self) -> Vec<Eid> {
        self.mobility.away.keys()
    }

    pub fn away_row(&self, now: Instant, eid: Eid) -> Option<AwayRow> {
        let rlocs = self.mobility.away.get(&eid)?.rlocs.clone();
        let expires_in = (self.mobility.away.deadline(&eid)? - now).as_secs();
        Some(AwayRow { eid, rlocs, expires_in })
    }
}
