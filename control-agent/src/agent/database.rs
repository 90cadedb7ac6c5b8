//! The EIDs that are here, as the forwarder reports them.

use std::time::Instant;

use ahash::AHashMap;
use tracing::{debug, info};
use xtr_model::lisp::{
    PrefixIndex, binding_locator, encode_eid, is_host, is_replication_list, replication_locator,
    rloc_locator, source_for,
};
use xtr_model::{Eid, MacAddr, Rloc};
use xtr_wire::control::Record;

use super::{Agent, Counter};

pub const MAX_LOCAL_EIDS: usize = 1 << 20;

pub struct Local {
    /// Set on an IP-to-MAC binding.
    pub mac: Option<MacAddr>,
    /// The forwarder on the present connection has named it.
    pub reported: bool,
}

#[derive(Default)]
pub struct Database {
    pub eids: AHashMap<Eid, Local>,
    subnets: PrefixIndex,
}

impl Database {
    pub fn contains(&self, eid: Eid) -> bool {
        self.eids.contains_key(&eid)
    }

    pub fn longest_match(&self, eid: Eid) -> Option<Eid> {
        if self.contains(eid) { Some(eid) } else { self.subnets.longest_match(eid) }
    }

    pub fn remove(&mut self, eid: Eid) -> Option<Local> {
        self.subnets.remove(eid);
        self.eids.remove(&eid)
    }
}

impl Agent {
    pub(super) fn handle_eid_up(&mut self, now: Instant, eid: Eid, mac: Option<MacAddr>) {
        if self.database.eids.len() == MAX_LOCAL_EIDS && !self.database.contains(eid) {
            let message = format_args!("{eid} is not registered: {MAX_LOCAL_EIDS} EIDs are here");
            return self.out.complain(now, Counter::DatabaseFull, message);
        }
        let before = self.database.eids.insert(eid, Local { mac, reported: true });
        if before.is_some_and(|before| before.mac == mac) {
            return;
        }
        debug!("{eid} is here");
        if is_replication_list(eid) {
            self.follow_list(now, eid);
        } else {
            self.requests.cancel(eid);
            self.uninstall(eid);
            self.handle_arrival(now, eid);
        }
        if !is_host(eid) {
            self.database.subnets.insert(eid);
        }
        self.register(eid);
    }

    pub(super) fn handle_eid_down(&mut self, eid: Eid) {
        let Some(Local { mac, .. }) = self.database.remove(eid) else { return };
        debug!("{eid} is gone");
        if self.lists.remove(&eid).is_some() {
            self.requests.cancel(eid);
            self.uninstall(eid);
        }
        // The binding of a MAC that moved is still true, and by now may be its new node's.
        let moved = mac.is_some_and(|mac| self.mobility.away.contains(&Eid::mac(eid.iid, mac)));
        let not_ours = moved || self.mobility.is_held(eid);
        for registrar in &mut self.registrars {
            if not_ours { registrar.forget(eid) } else { registrar.withdraw(eid, mac) }
        }
    }

    pub(super) fn set_rlocs(&mut self, rlocs: Vec<Rloc>) {
        if rlocs != self.rlocs {
            info!("RLOCs: {rlocs:?}");
            self.rlocs = rlocs;
            for eid in self.database.eids.keys().copied().collect::<Vec<_>>() {
                self.register(eid);
            }
        }
    }

    /// Registers a local EID at once, unless it is held back as a duplicate.
    pub(super) fn register(&mut self, eid: Eid) {
        if let Some(local) = self.database.eids.get(&eid).filter(|_| !self.mobility.is_held(eid)) {
            self.registrars.iter_mut().for_each(|registrar| registrar.announce(eid, local.mac));
        }
    }

    /// Our own mapping for an EID.
    pub(super) fn own_record(&self, eid: Eid, mac: Option<MacAddr>) -> Record {
        let mac_afi = self.settings.mac_afi;
        let locators = if let Some(mac) = mac {
            vec![binding_locator(mac, mac_afi)]
        } else if is_replication_list(eid) {
            // One RLOC only, or a dual-stack node would get each frame twice.
            let servers = self.registrars.iter().map(|registrar| registrar.server.address);
            let proven = servers.filter_map(|server| source_for(&self.rlocs, server)).take(1);
            let mut locator = replication_locator(proven);
            locator.local = true;
            vec![locator]
        } else {
            let mut sorted = self.rlocs.clone();
            sorted.sort_unstable();
            sorted.into_iter().map(rloc_locator).collect()
        };
        Record {
            eid: encode_eid(eid, mac_afi),
            ttl_minutes: self.settings.ttl_minutes,
            authoritative: true,
            locators,
            ..Record::default()
        }
    }
}
