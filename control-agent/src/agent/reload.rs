//! A new file, or new RLOCs: what differs is applied, and all else carries on.

use std::time::Instant;

use ahash::AHashMap;
use tracing::{info, warn};
use xtr_lisp::TokenBucket;
use xtr_model::config::Config;
use xtr_model::{Eid, Iid, Locator, Rloc};

use super::Agent;
use super::reachability::peers::Verdict;
use super::registering::etr::ReplyRates;
use super::registering::registrar::Registrar;
use super::resolving::answers::leaves_the_fabric;
use super::resolving::paths::has_lookup;
use super::settings::Settings;

/// What others may have cached of us.
struct Advertised {
    /// The locators and map-version of each instance that has EIDs here.
    sites: AHashMap<Iid, (Vec<Locator>, Option<u16>)>,
    /// Of the EIDs that have their own.
    database: AHashMap<Eid, Vec<Locator>>,
}

impl Agent {
    pub fn reload(&mut self, now: Instant, config: &Config) {
        let before = self.advertised();
        let settings = Settings::new(config, self.continuity.xtr_id);
        let old = std::mem::replace(&mut self.settings, settings);
        let new = &self.settings;
        let shared =
            |it: &Settings| (it.ttl_minutes, it.register_interval, it.mac_afi, it.lisp_sec);
        if old.identity != new.identity {
            (0..self.registrars.len()).for_each(|at| self.close_session(now, at, "a new xTR-ID"));
        }
        let new = &self.settings;
        if (shared(&old), old.identity) != (shared(new), new.identity) {
            self.registrars.iter_mut().for_each(|registrar| registrar.repeat(|_, _| true));
        }
        if old.request_rate != new.request_rate {
            self.requests.rate = TokenBucket::per_second(now, new.request_rate, new.request_rate);
            self.reply_rates = ReplyRates::new(now, new.request_rate);
        }
        let has_new_probing = old.probing != new.probing;

        self.set_servers(now, config);
        self.follow_instances(now, &old);
        let lost = self.database.eids.keys().filter(|eid| self.settings.is_anothers(eid.iid));
        for eid in lost.copied().collect::<Vec<_>>() {
            self.handle_eid_down(now, eid);
        }
        for &eid in old.database.keys() {
            if !self.settings.database.contains_key(&eid) && !self.database.is_here(eid) {
                self.handle_eid_down(now, eid);
            }
        }
        self.apply_changes(now, &before);
        self.follow_subnets(now);
        if has_new_probing {
            self.restart_probing(now);
        }
        info!("the configuration is reloaded");
    }

    pub(super) fn set_rlocs(&mut self, now: Instant, rlocs: Vec<Rloc>) {
        if rlocs == self.rlocs {
            return;
        }
        info!("RLOCs: {rlocs:?}");
        let before = self.advertised();
        self.rlocs = rlocs;
        self.track_resolved(now);
        self.apply_changes(now, &before);
        self.follow_subnets(now);
        // The servers have to learn our new source address, even where the locators are given.
        self.registrars.iter_mut().for_each(|registrar| registrar.repeat(|_, _| true));
    }

    /// A server that stays keeps its nonces, its registrations and its connection. One that goes
    /// is left to time them out.
    pub(super) fn set_servers(&mut self, now: Instant, config: &Config) {
        self.resolvers.set(config.mapping.as_ref());
        let servers = config.mapping.as_ref().map_or(&[][..], |mapping| &mapping.servers);
        for index in (0..self.registrars.len()).rev() {
            if !servers.iter().any(|it| it.address == self.registrars[index].server.address) {
                self.close_session(now, index, "it is no longer configured");
                self.registrars.remove(index);
            }
        }
        for (position, server) in servers.iter().enumerate() {
            let known = self.registrar_at(server.address).map(|at| self.registrars.remove(at));
            let is_same = known.as_ref().is_some_and(|known| known.server == *server);
            let mut registrar = known.unwrap_or_else(|| {
                // It may have known us before, so its nonces go on rising as the clock does.
                let elapsed = (now - self.started).as_nanos() as u64;
                Registrar::new(server, now, self.continuity.first_nonce + elapsed)
            });
            registrar.server = server.clone();
            if !is_same {
                let eids =
                    self.database.eids.iter().filter(|(eid, _)| !self.mobility.is_held(**eid));
                eids.for_each(|(&eid, local)| registrar.announce(eid, local.mac));
            }
            self.registrars.insert(position, registrar);
        }
    }

    fn follow_instances(&mut self, now: Instant, old: &Settings) {
        let new = &self.settings;
        let has_differences = old
            .vrfs
            .keys()
            .chain(&old.bridged)
            .any(|&iid| !new.has_instance(iid) || old.petrs(iid) != new.petrs(iid));
        // A walk through a full cache holds up probes, so the usual reload goes without.
        for eid in if has_differences { self.cache.entries.keys() } else { Vec::new() } {
            let Some(entry) = self.cache.entries.get(&eid) else { continue };
            let is_gone = old.has_instance(eid.iid) && !self.settings.has_instance(eid.iid);
            if is_gone {
                self.requests.cancel(entry.asked);
                // The forwarder has dropped it with its instance, or names it in the next replay.
                self.drop_entry(now, eid);
            } else if leaves_the_fabric(&entry.mapping) && entry.ends_here.is_empty() {
                let petrs = self.settings.petrs(eid.iid);
                if entry.mapping.locators != petrs {
                    self.set_locators(now, eid, petrs);
                }
            }
        }
        let bridged = self.settings.bridged.iter().copied().map(Eid::broadcast);
        for list in bridged.chain(self.lists.keys()).collect::<Vec<_>>() {
            if self.settings.static_flood.contains(&list.iid) || !self.settings.has_mapping_system {
                self.unfollow_list(now, list);
            } else if self.database.contains(list) && !self.lists.contains(&list) {
                self.follow_list(now, list);
            }
        }
    }

    fn advertised(&self) -> Advertised {
        let mut sites = AHashMap::new();
        for eid in self.database.eids.keys() {
            let site =
                || (self.site_locators(eid.iid), self.settings.hints_in(eid.iid).map_version);
            sites.entry(eid.iid).or_insert_with(site);
        }
        let configured = self.settings.database.keys().filter(|&&eid| self.database.contains(eid));
        Advertised {
            sites,
            database: configured.map(|&eid| (eid, self.own_locators(eid))).collect(),
        }
    }

    /// Brings all that follows from the file and our RLOCs up to date.
    fn apply_changes(&mut self, now: Instant, before: &Advertised) {
        let after = self.advertised();
        let mut changed = Vec::new();
        for &eid in self.database.eids.keys() {
            let [old, new] = [before, &after].map(|advertised| {
                let (site, version) = advertised.sites.get(&eid.iid)?;
                Some((advertised.database.get(&eid).unwrap_or(site), version))
            });
            changed.extend((old != new).then_some(eid));
        }
        changed.iter().for_each(|&eid| self.register(eid));
        self.changes.note(now, changed.into_iter().filter(|&eid| !eid.is_replication_list()));

        for (&iid, (locators, version)) in &after.sites {
            let Some((old, old_version)) = before.sites.get(&iid) else { continue };
            if !old.iter().map(|it| it.address).eq(locators.iter().map(|it| it.address)) {
                self.hinting.renumber(now, iid);
            }
            if old != locators && version.is_some() && old_version == version {
                warn!("the locators of instance {iid} have changed; raise `map-version` too");
            }
        }
        self.hinting.is_outdated = true;
        if self.rlocs.is_empty() {
            return;
        }
        let configured = self.settings.database.keys().copied();
        for eid in configured.filter(|&eid| !self.database.contains(eid)).collect::<Vec<_>>() {
            self.database.entry(eid);
            self.register(eid);
        }
        let statics = self.settings.statics.values().filter(|fixed| has_lookup(fixed));
        let expanded: Vec<_> =
            statics.map(|fixed| fixed.eid).chain(self.paths.expanded()).collect();
        expanded.into_iter().for_each(|eid| self.expand_again(now, eid));
        self.track_configured(now);
    }

    fn restart_probing(&mut self, now: Instant) {
        for rloc in self.peers.table.keys() {
            if self.settings.probing.interval.is_none() {
                self.set_verdict(now, rloc, Verdict::Unknown);
            }
            self.peers.table.reschedule(&rloc, now);
        }
    }
}
