//! The registrations in force.

use std::time::Instant;

use xtr_lisp::{
    MAX_REPLICAS, PrefixIndex, Timed, encode_eid, member_locator, members_in, rlocs_in,
};
use xtr_model::Eid;
use xtr_wire::control::{LocatorRecord, MacAfi, Record};

use super::contact::Contact;
use super::flows::Flows;
use super::sites::SiteId;

const MAX_EIDS: usize = 1 << 21;

/// One node's claim to an EID.
pub struct Registrant {
    pub contact: Contact,
    pub site: SiteId,
    pub proxy_reply: bool,
    pub security_capable: bool,
    pub merge: bool,
    pub ttl_minutes: u32,
    pub version: u16,
    pub locators: Vec<LocatorRecord>,
    pub expires: Instant,
}

impl Registrant {
    /// A node keeps its xTR-ID when its address changes, and its address when it restarts.
    pub fn is_same_node(&self, other: &Self) -> bool {
        self.contact.address() == other.contact.address()
            || self.contact.xtr_id.is_some() && self.contact.xtr_id == other.contact.xtr_id
    }

    pub fn says_the_same(&self, other: &Self) -> bool {
        (self.ttl_minutes, self.version, &self.locators)
            == (other.ttl_minutes, other.version, &other.locators)
    }

    /// Whether two nodes can both hold `eid`. A host is in one place, but a prefix may lie behind
    /// several borders. Without xTR-IDs, a second border looks just like the first with a new
    /// address.
    pub fn coexists_with(&self, other: &Self, eid: Eid) -> bool {
        eid.is_replication_list()
            || self.merge && other.merge
            || !eid.is_host() && self.contact.xtr_id.is_some() && other.contact.xtr_id.is_some()
            || self.shares_an_rloc(other)
    }

    /// The nodes of a multihomed site each register all of its locators.
    fn shares_an_rloc(&self, other: &Self) -> bool {
        let theirs = rlocs_in(&other.locators);
        rlocs_in(&self.locators).iter().any(|rloc| theirs.contains(rloc))
    }
}

pub struct Registry {
    /// The registrant that changed last comes last. An entry is due when its first one expires.
    entries: Timed<Eid, Vec<Registrant>>,
    pub prefixes: PrefixIndex,
    pub flows: Flows,
    groups: Flows,
}

impl Registry {
    pub fn new() -> Self {
        Self {
            entries: Timed::with_limit(MAX_EIDS),
            prefixes: PrefixIndex::default(),
            flows: Flows::default(),
            groups: Flows::default(),
        }
    }

    pub fn has_room_for(&self, eid: Eid) -> bool {
        self.entries.has_room_for(&eid)
    }

    pub fn eids(&self) -> Vec<Eid> {
        self.entries.keys()
    }

    pub fn registrants(&self, eid: Eid) -> &[Registrant] {
        self.entries.get(&eid).map_or(&[], Vec::as_slice)
    }

    pub fn longest_match(&self, eid: Eid) -> Option<Eid> {
        if self.entries.contains(&eid) { Some(eid) } else { self.prefixes.longest_match(eid) }
    }

    /// The only way to change the registrants of `eid`.
    pub fn edit<T>(&mut self, eid: Eid, change: impl FnOnce(&mut Vec<Registrant>) -> T) -> T {
        let mut registrants = self.entries.remove(&eid).unwrap_or_else(|| Vec::with_capacity(1));
        let was_present = !registrants.is_empty();
        let outcome = change(&mut registrants);
        let expiry = registrants.iter().map(|registrant| registrant.expires).min();
        if let Some(expiry) = expiry {
            self.entries.insert(eid, expiry, registrants);
        }
        match (eid.halves(), expiry.is_some()) {
            (_, present) if present == was_present => {}
            (Some((from, to)), present) if eid.is_group() => self.groups.set(from, to, present),
            (Some((from, to)), present) => self.flows.set(from, to, present),
            (None, true) => self.prefixes.insert(eid),
            (None, false) => self.prefixes.remove(eid),
        }
        outcome
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.entries.next_deadline()
    }

    /// An EID with an expired registrant.
    pub fn due(&self, now: Instant) -> Option<Eid> {
        self.entries.due(now)
    }

    /// The mapping as the server states it: merged, sorted, and not authoritative. An (S,G) has
    /// the members of every group that holds it, such as (*,G).
    pub fn record(&self, eid: Eid, mac_afi: MacAfi) -> Option<Record> {
        let registrants: Vec<_> = match eid.halves().filter(|_| eid.is_group()) {
            Some((source, group)) => {
                self.groups.covering(source, group).flat_map(|one| self.registrants(one)).collect()
            }
            None => self.registrants(eid).iter().collect(),
        };
        let version = registrants.first()?.version;
        let agreed = registrants.iter().all(|registrant| registrant.version == version);
        let latest_first = registrants.iter().rev().flat_map(|registrant| &registrant.locators);
        let locators = if eid.is_replication_list() {
            let mut members = members_in(latest_first);
            members.truncate(MAX_REPLICAS);
            vec![member_locator(&members)]
        } else {
            merge(latest_first.collect())
        };
        Some(Record {
            eid: encode_eid(eid, mac_afi),
            ttl_minutes: registrants.iter().map(|registrant| registrant.ttl_minutes).min()?,
            version: if agreed { version } else { 0 },
            locators,
            ..Record::default()
        })
    }
}

/// Where two nodes name one locator, the node that calls it its own is believed, or else the first.
fn merge(mut offered: Vec<&LocatorRecord>) -> Vec<LocatorRecord> {
    let mut merged: Vec<LocatorRecord> = Vec::with_capacity(offered.len());
    offered.sort_by_key(|locator| !locator.local);
    for locator in offered {
        let full = merged.len() == usize::from(u8::MAX);
        if !full && merged.iter().all(|known| known.address != locator.address) {
            merged.push(LocatorRecord { local: false, probed: false, ..locator.clone() });
        }
    }
    merged.sort_by_key(|locator| (locator.address.ip().is_none(), locator.address.ip()));
    merged
}

/// The record that says that `eid` is gone.
pub fn removal(eid: Eid, mac_afi: MacAfi) -> Record {
    Record { eid: encode_eid(eid, mac_afi), ttl_minutes: 0, ..Record::default() }
}
