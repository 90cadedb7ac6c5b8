//! Map-Register: who may register, who is displaced, and expiry.

use std::time::{Duration, Instant};

use ahash::AHashMap;
use tracing::info;
use xtr_model::Eid;
use xtr_model::lisp::{
    MAX_REPLICAS, Route, decode_eid, is_host, is_replication_list, mac_afi_of, rlocs_in,
};
use xtr_wire::control::{MapNotify, MapRegister, Message, Record, verify};

use crate::notices::Contact;
use crate::registry::Registrant;
use crate::server::{Server, TIMER_BATCH};
use crate::sites::SiteId;

const LONGEST_TTL_MINUTES: u32 = 1440;

#[derive(Clone, Copy)]
enum Refusal {
    Algorithm,
    EidKind,
    NoSite,
    WrongKey,
    NoLocators,
    Full,
    Stale,
}

impl Refusal {
    fn counter_and_cause(self) -> (&'static str, &'static str) {
        match self {
            Self::Algorithm => ("refused-algorithm", "it has no HMAC-SHA-1 or HMAC-SHA-256"),
            Self::EidKind => ("refused-eid-kind", "this kind of EID is not supported"),
            Self::NoSite => ("refused-no-site", "no site's `eids` hold it"),
            Self::WrongKey => ("refused-key", "its key is not that of a site that holds it"),
            Self::NoLocators => ("refused-no-locators", "it has no locators"),
            Self::Full => ("refused-full", "the table of registrations is full"),
            Self::Stale => ("refused-stale", "the host has moved, which the sender does not know"),
        }
    }
}

impl Server {
    pub(crate) fn handle_register(
        &mut self,
        now: Instant,
        route: Route,
        mut register: MapRegister,
        bytes: &[u8],
    ) {
        let mut verified = AHashMap::new();
        let mut signer = None;
        let mut records = std::mem::take(&mut register.records);
        records.retain(|record| {
            let eid = decode_eid(&record.eid);
            let outcome = eid.ok_or(Refusal::EidKind).and_then(|eid| {
                let site = self.authorize(eid, &register, bytes, &mut verified)?;
                let claim = self.claim(now, route, site, &register, record);
                if record.ttl_minutes == 0 {
                    self.withdraw(now, eid, &claim);
                } else {
                    self.admit(now, eid, claim)?;
                }
                Ok(site)
            });
            match outcome {
                Ok(site) => signer = Some(site),
                Err(refusal) => self.refuse(now, route, eid, refusal),
            }
            outcome.is_ok()
        });
        if let Some(site) = signer.filter(|_| register.want_notify) {
            let MapRegister { nonce, authentication, identity, .. } = register;
            let notify = Message::Notify(MapNotify { nonce, authentication, records, identity });
            self.send(
                "confirmations",
                route,
                notify.to_signed_bytes(self.sites[site].key.expose()),
            );
        }
    }

    /// A site that holds `eid` and whose key signed the message. Each key is tried once.
    fn authorize(
        &self,
        eid: Eid,
        register: &MapRegister,
        bytes: &[u8],
        verified: &mut AHashMap<SiteId, bool>,
    ) -> Result<SiteId, Refusal> {
        if !register.authentication.is_supported() {
            return Err(Refusal::Algorithm);
        }
        let mut refusal = Refusal::NoSite;
        for site in self.sites.allowed_to_register(eid) {
            let key = self.sites[site].key.expose();
            if *verified.entry(site).or_insert_with(|| verify(bytes, key)) {
                return Ok(site);
            }
            refusal = Refusal::WrongKey;
        }
        Err(refusal)
    }

    fn claim(
        &self,
        now: Instant,
        route: Route,
        site: SiteId,
        register: &MapRegister,
        record: &Record,
    ) -> Registrant {
        let timeout = match register.ttl_is_timeout {
            true => cache_lifetime(record.ttl_minutes),
            false => self.registration_timeout,
        };
        let mac_afi = mac_afi_of(&record.eid.address);
        Registrant {
            contact: Contact { route, site, authentication: register.authentication, mac_afi },
            xtr_id: register.identity.map(|identity| identity.xtr_id).filter(|&id| id != 0),
            proxy_reply: register.proxy_reply,
            merge: register.merge,
            ttl_minutes: record.ttl_minutes,
            locators: record.locators.clone(),
            expires: now + timeout,
        }
    }

    fn admit(&mut self, now: Instant, eid: Eid, new: Registrant) -> Result<(), Refusal> {
        let contact = new.contact;
        let present = self.registry.registrants(eid);
        let own = present.iter().find(|old| old.is_same_node(&new));
        let (renewal, changed) =
            (own.is_some(), own.is_none_or(|own| own.locators != new.locators));
        let first = present.is_empty();
        if new.locators.is_empty() {
            return Err(Refusal::NoLocators);
        }
        if !self.registry.has_room_for(eid) || !renewal && present.len() == MAX_REPLICAS {
            return Err(Refusal::Full);
        }
        if !renewal && self.is_unaware_of_move(now, eid, contact) && !first {
            return Err(Refusal::Stale);
        }
        if changed {
            let (site, rlocs) = (&self.sites[contact.site].name, rlocs_in(&new.locators));
            info!("registered {eid} from {} for site {site}, RLOCs {rlocs:?}", contact.address());
        }
        self.count(if renewal { "renewed" } else { "registered" });

        let xtr_id = new.xtr_id;
        let goes = |old: &Registrant, new: Option<&Registrant>| {
            new.is_some_and(|new| old.is_same_node(new) || !coexist(eid, old, new))
        };
        let gone = self.registry.replace(eid, goes, Some(new));
        if is_host(eid) {
            self.cancel_notice(eid, contact);
            let is_other = |old: &Contact| old.address() != contact.address();
            for old in gone.iter().filter(|old| old.xtr_id.is_none() || old.xtr_id != xtr_id) {
                if is_other(&old.contact) {
                    info!("{eid} moved from {} to {}", old.contact.address(), contact.address());
                    self.post_notice(now, eid, old.contact, true);
                }
            }
            if let Some(last) = self.last_owners.remove(&eid).filter(is_other) {
                self.post_notice(now, eid, last, false);
            }
        }
        if changed {
            self.announce_list(now, eid);
        }
        if first {
            self.wake_waiters(eid);
        }
        Ok(())
    }

    /// Removes the sender's own registration, and nobody else's.
    fn withdraw(&mut self, now: Instant, eid: Eid, sender: &Registrant) {
        for old in self.registry.replace(eid, |old, _| old.is_same_node(sender), None) {
            info!("withdrawn {eid} by {}", old.contact.address());
            self.count("withdrawn");
            if is_host(eid) && self.registry.registrants(eid).is_empty() {
                self.last_owners.insert(eid, now + cache_lifetime(old.ttl_minutes), old.contact);
            }
            self.announce_list(now, eid);
        }
    }

    pub(crate) fn expire_registrations(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.registry.due(now) else { break };
            for old in self.registry.replace(eid, |old, _| old.expires <= now, None) {
                info!("expired {eid} from {}: it was not renewed", old.contact.address());
                self.count("expired");
            }
            self.announce_list(now, eid);
        }
    }

    /// If `eid` is a replication list, tells its members what it holds now.
    fn announce_list(&mut self, now: Instant, eid: Eid) {
        if is_replication_list(eid) {
            let members = self.registry.registrants(eid).iter().map(|member| member.contact);
            for member in members.collect::<Vec<_>>() {
                self.post_notice(now, eid, member, false);
            }
        }
    }

    fn refuse(&mut self, now: Instant, route: Route, eid: Option<Eid>, refusal: Refusal) {
        let (counter, cause) = refusal.counter_and_cause();
        let what = eid.map_or_else(|| "a record".to_owned(), |eid| eid.to_string());
        self.count(counter);
        self.warn(now, format_args!("refused {what} from {}: {cause}", route.peer.ip()));
    }
}

/// Whether two nodes can both hold `eid`. A host is in one place, but a prefix may lie behind
/// several borders. Without xTR-IDs, a second border looks just like the first with a new address.
fn coexist(eid: Eid, old: &Registrant, new: &Registrant) -> bool {
    is_replication_list(eid)
        || old.merge && new.merge
        || !is_host(eid) && old.xtr_id.is_some() && new.xtr_id.is_some()
        || old.shares_an_rloc(new)
}

fn cache_lifetime(ttl_minutes: u32) -> Duration {
    Duration::from_mins(ttl_minutes.min(LONGEST_TTL_MINUTES).into())
}
