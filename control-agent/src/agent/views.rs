//! `xtr show` and `xtr clear`. Tables give their keys first, so that rows can be made a few at a
//! time.

use std::time::Instant;

use xtr_lisp::source_for;
use xtr_model::channel::{Command, Filter};
use xtr_model::views::{
    AgentCounters, AgentStatus, AwayRow, DatabaseRow, LocatorRow, MapCacheRow, MappingSource,
    RegistrationState, ServerRow,
};
use xtr_model::{Eid, Rloc};

use super::counters::NAMES;
use super::reachability::peers::Verdict;
use super::registering::registrar::Registrar;
use super::resolving::cache::Age;
use super::resolving::latency;
use super::servers::health::milliseconds;
use super::{Agent, Link};

fn kept(eids: impl IntoIterator<Item = Eid>, filter: Filter) -> Vec<Eid> {
    eids.into_iter().filter(|&eid| filter.keeps(eid)).collect()
}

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
            resolution: self.requests.latencies.clone(),
        }
    }

    pub fn counters(&self) -> AgentCounters {
        NAMES.iter().map(|name| name.to_string()).zip(self.out.counts).collect()
    }

    pub fn cached_eids(&self, filter: Filter) -> Vec<Eid> {
        kept(self.cache.entries.keys(), filter)
    }

    pub fn map_cache_row(&self, now: Instant, eid: Eid) -> Option<MapCacheRow> {
        let entry = self.cache.entries.get(&eid)?;
        let stale = entry.age == Age::Stale;
        Some(MapCacheRow {
            mapping: self.paths.forwarded(eid, Some(entry)).unwrap_or(&entry.mapping).clone(),
            source: MappingSource::Resolved,
            expires_in: Some(if stale { 0 } else { (entry.expires - now).as_secs() }),
            age: Some((now - entry.stored).as_secs()),
            stale,
        })
    }

    pub fn local_eids(&self, filter: Filter) -> Vec<Eid> {
        let refused = self.mobility.duplicates.iter().filter(|&&eid| !self.database.contains(eid));
        kept(self.database.eids.keys().chain(refused).copied(), filter)
    }

    pub fn database_row(&self, _now: Instant, eid: Eid) -> Option<DatabaseRow> {
        let (local, is_refused) =
            (self.database.eids.get(&eid), self.mobility.duplicates.contains(&eid));
        let mac = if is_refused { local.and_then(|it| it.mac) } else { local?.mac };
        let confirming = self.registrars.iter().filter(|registrar| registrar.is_confirmed(eid));
        let confirmed_by: Vec<_> = confirming.map(|registrar| registrar.server.address).collect();
        let state = if is_refused {
            RegistrationState::Duplicate
        } else if !self.registrars.iter().any(|registrar| registrar.is_for(eid)) {
            RegistrationState::Local
        } else if self.mobility.is_held(eid) {
            RegistrationState::Duplicate
        } else if confirmed_by.is_empty() {
            RegistrationState::Registering
        } else {
            RegistrationState::Registered
        };
        let mut rlocs: Vec<_> = self.own_locators(eid).iter().map(|own| own.address).collect();
        rlocs.dedup();
        Some(DatabaseRow { eid, mac, rlocs, state, confirmed_by })
    }

    pub fn away_eids(&self, filter: Filter) -> Vec<Eid> {
        kept(self.mobility.away.keys(), filter)
    }

    pub fn away_row(&self, now: Instant, eid: Eid) -> Option<AwayRow> {
        let rlocs = self.mobility.away.get(&eid)?.rlocs.clone();
        let expires_in = (self.mobility.away.deadline(&eid)? - now).as_secs();
        Some(AwayRow { eid, rlocs, expires_in })
    }

    /// The locators of the mappings that the filter keeps.
    pub fn locators(&self, filter: Filter) -> Vec<Rloc> {
        let peers = self.peers.table.iter();
        let named = peers.filter(|(_, peer)| peer.named_by().any(|eid| filter.keeps(eid)));
        named.map(|(rloc, _)| rloc).collect()
    }

    pub fn locator_row(&self, now: Instant, rloc: Rloc) -> Option<LocatorRow> {
        let peer = self.peers.table.get(&rloc)?;
        let (state, since) = match (self.peers.unrouted.get(&rloc), peer.verdict) {
            (Some(&since), _) => ("no-route", since),
            _ if source_for(&self.rlocs, rloc).is_none() => ("no-route", peer.since),
            (None, Verdict::Unknown) => ("unknown", peer.since),
            (None, Verdict::Up) => ("up", peer.since),
            (None, Verdict::Down) => ("down", peer.since),
        };
        Some(LocatorRow {
            rloc,
            state: state.to_owned(),
            since: (now - since).as_secs(),
            rtt_ms: peer.rtt.map(milliseconds),
            probes_sent: peer.probes_sent,
            probes_answered: peer.probes_answered,
            mappings: peer.mappings() as u64,
        })
    }

    pub fn server_rows(&self, now: Instant) -> Vec<ServerRow> {
        let resolvers = self.resolvers.iter().map(|resolver| {
            let trouble = resolver.trouble(&self.rlocs, self.settings.lisp_sec);
            resolver.health.row(now, resolver.address, "resolver", trouble)
        });
        self.registrars.iter().map(|it| self.server_row(now, it)).chain(resolvers).collect()
    }

    fn server_row(&self, now: Instant, registrar: &Registrar) -> ServerRow {
        let Registrar { server, health, registrations, session, .. } = registrar;
        let trouble =
            health.unreachable(server.address, &self.rlocs).or_else(|| registrar.trouble());
        let count = |confirmed: bool| {
            let live = registrations.iter().filter(|(_, it)| !it.withdrawing);
            live.filter(|(_, it)| it.confirmed == confirmed).count() as u64
        };
        ServerRow {
            transport: if session.is_reliable() { "tcp" } else { "udp" }.to_owned(),
            confirmed: count(true),
            unconfirmed: count(false),
            ..health.row(now, server.address, "server", trouble)
        }
    }

    /// A flood list is asked for again instead: without it the segment would be cut off.
    pub fn clear_cache(&mut self, now: Instant, filter: Filter) -> usize {
        let mut eids = self.cached_eids(filter);
        for list in eids.extract_if(.., |eid| self.lists.contains(eid)).collect::<Vec<_>>() {
            self.lists.reschedule(&list, now);
        }
        eids.iter().for_each(|&eid| self.uninstall(now, eid));
        self.requests.end_rests();
        eids.len()
    }

    pub fn clear_away(&mut self, filter: Filter) -> usize {
        self.lift_holds(filter);
        let eids = self.away_eids(filter);
        for &eid in &eids {
            self.mobility.away.remove(&eid);
            self.out.command(Command::ClearAway(eid));
        }
        eids.len()
    }

    pub fn clear_counters(&mut self) -> usize {
        self.out.counts.fill(0);
        self.requests.latencies = latency::empty();
        for peer in self.peers.table.values_mut() {
            (peer.probes_sent, peer.probes_answered) = (0, 0);
        }
        NAMES.len()
    }
}
