//! The registrations in force.

use std::time::Instant;

use xtr_model::Eid;
use xtr_model::lisp::{
    PrefixIndex, Timed, encode_eid, is_replication_list, replication_locator, rlocs_in,
};
use xtr_wire::control::{LocatorRecord, MacAfi, Record};

use crate::notices::Contact;

const MAX_EIDS: usize = 1 << 21;

/// One node's claim to an EID.
pub struct Registrant {
    pub contact: Contact,
    pub xtr_id: Option<u128>,
    pub proxy_reply: bool,
    pub merge: bool,
    pub ttl_minutes: u32,
    pub locators: Vec<LocatorRecord>,
    pub expires: Instant,
}

impl Registrant {
    /// A node keeps its xTR-ID when its address changes, and its address when it restarts.
    pub fn is_same_node(&self, other: &Self) -> bool {
        self.contact.address() == other.contact.address()
            || self.xtr_id.is_some() && self.xtr_id == other.xtr_id
    }

    /// The nodes of a multihomed site each register all of its locators.
    pub fn shares_an_rloc(&self, other: &Self) -> bool {
        let theirs = rlocs_in(&other.locators);
        rlocs_in(&self.locators).iter().any(|rloc| theirs.contains(rloc))
    }
}

pub struct Registry {
    /// The latest registrant comes last. An entry is due when its first registrant expires.
    entries: Timed<Eid, Vec<Registrant>>,
    pub prefixes: PrefixIndex,
}

impl Registry {
    pub fn new() -> Self {
        Self { entries: Timed::with_limit(MAX_EIDS), prefixes: PrefixIndex::default() }
    }

    pub fn has_room_for(&self, eid: Eid) -> bool {
        self.entries.has_room_for(&eid)
    }

    pub fn registrants(&self, eid: Eid) -> &[Registrant] {
        self.entries.get(&eid).map_or(&[], Vec::as_slice)
    }

    pub fn longest_match(&self, eid: Eid) -> Option<Eid> {
        if self.entries.contains(&eid) { Some(eid) } else { self.prefixes.longest_match(eid) }
    }

    /// Takes out the registrants of `eid` that `goes` picks, and adds `new`.
    pub fn replace(
        &mut self,
        eid: Eid,
        goes: impl Fn(&Registrant, Option<&Registrant>) -> bool,
        new: Option<Registrant>,
    ) -> Vec<Registrant> {
        let mut registrants = self.entries.remove(&eid).unwrap_or_else(|| Vec::with_capacity(1));
        let gone = registrants.extract_if(.., |old| goes(old, new.as_ref())).collect();
        registrants.extend(new);
        match registrants.iter().map(|registrant| registrant.expires).min() {
            Some(expiry) => {
                self.entries.insert(eid, expiry, registrants);
                self.prefixes.insert(eid);
            }
            None => self.prefixes.remove(eid),
        }
        gone
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.entries.next_deadline()
    }

    /// An EID with an expired registrant.
    pub fn due(&self, now: Instant) -> Option<Eid> {
        self.entries.due(now)
    }

    /// The mapping as the server states it: merged, sorted, and not authoritative.
    pub fn record(&self, eid: Eid, mac_afi: MacAfi) -> Option<Record> {
        let registrants = self.entries.get(&eid)?;
        let latest_first = registrants.iter().rev().flat_map(|registrant| &registrant.locators);
        let mut locators: Vec<LocatorRecord> = Vec::new();
        if is_replication_list(eid) {
            locators.push(replication_locator(rlocs_in(latest_first)));
        } else {
            for locator in latest_first {
                let full = locators.len() == usize::from(u8::MAX);
                if !full && locators.iter().all(|known| known.address != locator.address) {
                    locators.push(LocatorRecord { local: false, probed: false, ..locator.clone() });
                }
            }
            locators.sort_by_key(|locator| (locator.address.ip().is_none(), locator.address.ip()));
        }
        Some(Record {
            eid: encode_eid(eid, mac_afi),
            ttl_minutes: registrants.iter().map(|registrant| registrant.ttl_minutes).min()?,
            locators,
            ..Record::default()
        })
    }
}
