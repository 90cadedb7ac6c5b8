//! The EIDs that we register: those that the forwarder reports, and those of `[[database]]`.

use std::time::Instant;

use ahash::AHashMap;
use tracing::debug;
use xtr_lisp::{
    PrefixIndex, Timed, binding_locator, encode_eid, encode_locator, member_locator,
    router_locator, source_for,
};
use xtr_model::channel::HostPlace;
use xtr_model::{Eid, Iid, Locator, MacAddr};
use xtr_wire::control::{LocatorRecord, Record};

use crate::agent::counters::Counter;
use crate::agent::{Agent, Link};

pub const MAX_LOCAL_EIDS: usize = 1 << 20;

#[derive(Default)]
pub struct Local {
    /// Set on an IP-to-MAC binding.
    pub mac: Option<MacAddr>,
    pub is_router: bool,
    /// A forwarder has reported it; otherwise it is only in the file.
    pub is_here: bool,
    /// The forwarder on the present connection has named it.
    pub reported: bool,
    pub place: Option<Box<HostPlace>>,
}

pub struct Database {
    pub eids: AHashMap<Eid, Local>,
    subnets: PrefixIndex,
    /// EIDs that a new forwarder has yet to report, each due when it is given up.
    pub awaited: Timed<Eid>,
}

impl Database {
    pub fn new() -> Self {
        let awaited = Timed::with_limit(MAX_LOCAL_EIDS);
        Self { eids: AHashMap::new(), subnets: PrefixIndex::default(), awaited }
    }

    pub fn contains(&self, eid: Eid) -> bool {
        self.eids.contains_key(&eid)
    }

    pub fn is_here(&self, eid: Eid) -> bool {
        self.eids.get(&eid).is_some_and(|local| local.is_here)
    }

    pub fn longest_match(&self, eid: Eid) -> Option<Eid> {
        if self.contains(eid) { Some(eid) } else { self.subnets.longest_match(eid) }
    }

    /// Our prefixes that lie inside `eid`, and are longer.
    pub fn inside(&self, eid: Eid) -> impl Iterator<Item = Eid> {
        self.subnets.inside(eid).filter(move |&inner| inner != eid)
    }

    pub fn entry(&mut self, eid: Eid) -> &mut Local {
        if !eid.is_host() {
            self.subnets.insert(eid);
        }
        self.eids.entry(eid).or_default()
    }

    pub fn remove(&mut self, eid: Eid) -> Option<Local> {
        self.subnets.remove(eid);
        self.awaited.remove(&eid);
        self.eids.remove(&eid)
    }

    pub fn set_place(&mut self, place: HostPlace) {
        if let Some(local) = self.eids.get_mut(&place.eid) {
            local.place = Some(Box::new(place));
        }
    }
}

impl Agent {
    pub(crate) fn handle_eid_up(&mut self, now: Instant, eid: Eid, mac: Option<MacAddr>) {
        if self.database.eids.len() >= MAX_LOCAL_EIDS && !self.database.contains(eid) {
            let message = format_args!("{eid} is not registered: {MAX_LOCAL_EIDS} EIDs are here");
            return self.out.complain(now, Counter::DatabaseFull, message);
        }
        // It left while this forwarder was not listening, and is told so after the replay.
        if self.link == Link::Replaying && self.mobility.away.contains(&eid) {
            return;
        }
        self.database.awaited.remove(&eid);
        let local = self.database.entry(eid);
        let is_known = local.is_here && local.mac == mac;
        local.is_router &= is_known;
        (local.mac, local.is_here, local.reported) = (mac, true, true);
        if is_known {
            return;
        }
        debug!("{eid} is here");
        // A group keeps its cached list: this node may have a source of it too.
        if eid.is_flood_list() {
            self.follow_list(now, eid);
        } else if !eid.is_group() {
            self.requests.cancel(eid);
            self.uninstall(now, eid);
            self.handle_arrival(now, eid);
        }
        self.register(eid);
    }

    pub(crate) fn handle_router(&mut self, eid: Eid, is_router: bool) {
        if let Some(local) = self.database.eids.get_mut(&eid).filter(|it| it.is_router != is_router)
        {
            local.is_router = is_router;
            self.register(eid);
        }
    }

    pub(crate) fn handle_eid_down(&mut self, now: Instant, eid: Eid) {
        if self.settings.database.contains_key(&eid) {
            self.database.awaited.remove(&eid);
            *self.database.entry(eid) = Local::default();
            return;
        }
        let Some(Local { mac, .. }) = self.database.remove(eid) else { return };
        debug!("{eid} is gone");
        self.unfollow_list(now, eid);
        // The binding of a MAC that moved is still true, and by now may be its new node's.
        let moved = mac.is_some_and(|mac| self.mobility.away.contains(&Eid::mac(eid.iid, mac)));
        let not_ours = moved || self.mobility.is_held(eid);
        for registrar in &mut self.registrars {
            if not_ours { registrar.forget(eid) } else { registrar.withdraw(eid, mac) }
        }
        // A host's senders are told as their packets come.
        if eid.is_host() {
            self.mobility.note_lost(now, eid);
        } else if !eid.is_replication_list() {
            self.changes.note(now, [eid]);
        }
    }

    pub(crate) fn give_up_awaited(&mut self, now: Instant) {
        while self.link == Link::Synced
            && let Some((eid, ())) = self.database.awaited.pop_due(now)
        {
            self.handle_eid_down(now, eid);
        }
    }

    /// Registers a local EID at once, unless it is held back as a duplicate.
    pub(crate) fn register(&mut self, eid: Eid) {
        if let Some(local) = self.database.eids.get(&eid).filter(|_| !self.mobility.is_held(eid)) {
            self.registrars.iter_mut().for_each(|registrar| registrar.announce(eid, local.mac));
        }
    }

    /// What the EIDs of an instance are registered with, in the order of RFC 9301 §5.5.
    pub(crate) fn site_locators(&self, iid: Iid) -> Vec<Locator> {
        let mut locators: Vec<_> = self.rlocs.iter().copied().map(Locator::new).collect();
        match self.settings.vrfs.get(&iid) {
            Some(vrf) if !vrf.locators.is_empty() => locators.clone_from(&vrf.locators),
            Some(vrf) => (locators.iter_mut())
                .for_each(|own| (own.priority, own.weight) = (vrf.priority, vrf.weight)),
            None => {}
        }
        locators.sort_by_key(|locator| locator.address);
        locators
    }

    pub(crate) fn own_locators(&self, eid: Eid) -> Vec<Locator> {
        if let Some(given) = self.settings.database.get(&eid).filter(|given| !given.is_empty()) {
            let mut locators = given.clone();
            locators.sort_by_key(|locator| locator.address);
            return locators;
        }
        let site = self.site_locators(eid.iid);
        if !eid.is_replication_list() {
            return site;
        }
        // One way only, or this node would get each packet twice.
        let paths =
            site.into_iter().filter(|it| !it.path.is_empty() && self.rlocs.contains(&it.address));
        let servers = self.registrars.iter().map(|registrar| registrar.server.address);
        let mut proven = servers.filter_map(|server| source_for(&self.rlocs, server));
        let best = paths.min_by_key(|path| path.priority);
        best.or_else(|| proven.next().map(Locator::new)).into_iter().collect()
    }

    /// Our own mapping for an EID.
    pub(super) fn own_record(&self, eid: Eid, mac: Option<MacAddr>) -> Record {
        let mac_afi = self.settings.mac_afi;
        let is_own = |locator: &Locator| self.rlocs.contains(&locator.address);
        let mut version = None;
        let locators = match (mac, self.own_locators(eid)) {
            (Some(mac), _) if self.database.eids.get(&eid).is_some_and(|it| it.is_router) => {
                vec![router_locator(mac, mac_afi)]
            }
            (Some(mac), _) => vec![binding_locator(mac, mac_afi)],
            (None, members) if eid.is_replication_list() => {
                vec![LocatorRecord {
                    local: members.iter().all(is_own),
                    ..member_locator(&members)
                }]
            }
            (None, locators) => {
                version = self.settings.hints_in(eid.iid).map_version;
                let encode = |it| LocatorRecord { local: is_own(it), ..encode_locator(it) };
                locators.iter().map(encode).collect()
            }
        };
        Record {
            eid: encode_eid(eid, mac_afi),
            ttl_minutes: self.settings.ttl_minutes,
            authoritative: true,
            version: version.unwrap_or(0),
            locators,
            ..Record::default()
        }
    }
}
