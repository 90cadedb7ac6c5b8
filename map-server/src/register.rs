//! Map-Register: who may register, who is displaced, and expiry.

use std::time::{Duration, Instant};

use ahash::AHashMap;
use tracing::info;
use xtr_lisp::{
    MAX_REPLICAS, Route, cache_lifetime, decode_eid, has_loop, mac_afi_of, paths_in, rlocs_in,
};
use xtr_model::{Eid, EidAddress};
use xtr_wire::control::{MapNotify, MapRegister, Message, Record, verify};

use crate::changes::Change;
use crate::notices::{Contact, News};
use crate::refusal::Refusal;
use crate::registry::Registrant;
use crate::replay::Freshness;
use crate::server::{Server, TIMER_BATCH};
use crate::sites::{KeyOwner, SiteId};

/// The timeout of a registration that a connection keeps alive.
const WHILE_CONNECTED: Duration = Duration::from_hours(100 * 365 * 24);

/// A Map-Register, and what its records have shown of it so far.
pub struct Received<'a> {
    route: Route,
    register: &'a MapRegister,
    bytes: &'a [u8],
    over_tcp: bool,
    verified: AHashMap<SiteId, bool>,
    freshness: Option<Freshness>,
}

impl<'a> Received<'a> {
    pub fn new(route: Route, register: &'a MapRegister, bytes: &'a [u8], over_tcp: bool) -> Self {
        Self { route, register, bytes, over_tcp, verified: AHashMap::new(), freshness: None }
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
        let mut records = std::mem::take(&mut register.records);
        if records.is_empty() {
            return self.count("ignored-malformed");
        }
        let mut message = Received::new(route, &register, bytes, false);
        let mut sender = None;
        records.retain(|record| {
            let outcome = self.take_record(now, &mut message, record);
            outcome.inspect(|&(_, contact)| sender = Some(contact)).is_ok()
        });
        let Some(sender) = sender else { return };
        self.nodes.insert(sender.address(), now + self.registration_timeout, sender);
        if register.want_notify {
            let MapRegister { nonce, authentication, identity, .. } = register;
            let notify = Message::Notify(MapNotify { nonce, authentication, records, identity });
            match self.signed_limiter.take(now, sender.address()) {
                true => self.send_signed("confirmations", sender, &notify),
                false => self.count("dropped-rate-limit"),
            }
        }
    }

    /// Registers or withdraws one record, or logs why not.
    pub(crate) fn take_record(
        &mut self,
        now: Instant,
        message: &mut Received,
        record: &Record,
    ) -> Result<(Eid, Contact), Refusal> {
        let eid = decode_eid(&record.eid).map(without_any_source);
        let outcome = eid.ok_or(Refusal::EidKind).and_then(|eid| {
            let site = self.authorize(eid, message)?;
            let mut claim = self.claim(now, message, site, record);
            let contact = claim.contact;
            if self.is_replay(now, message, eid, &claim) {
                return Err(Refusal::Replay);
            }
            let holder = self.other_holder(eid, &claim, message.over_tcp);
            if record.ttl_minutes == 0 {
                self.withdraw(now, eid, &claim);
            } else if message.over_tcp || self.sessions.holds(contact.address(), eid) {
                // With random nonces, a datagram may be late without our knowing.
                claim.expires = now + WHILE_CONNECTED;
                self.admit(now, eid, claim, message.over_tcp)?;
                self.sessions.hold(contact.address(), eid);
            } else {
                self.admit(now, eid, claim, false)?;
            }
            // It refreshes nothing unasked, so it would never learn of the loss.
            if let Some(holder) = holder {
                self.sessions.refresh(holder.address(), eid, holder.mac_afi);
            }
            Ok((eid, contact))
        });
        outcome.inspect_err(|&refusal| self.refuse(now, message.route, eid, refusal))
    }

    /// The node's connection, if that holds `eid` and `claim` alters it from outside.
    fn other_holder(&self, eid: Eid, claim: &Registrant, over_tcp: bool) -> Option<Contact> {
        let own = self.registry.registrants(eid).iter().find(|old| old.is_same_node(claim))?;
        let address = own.contact.address();
        let (same_address, unchanged) =
            (address == claim.contact.address(), own.says_the_same(claim));
        // Two connections that agree would otherwise take it from each other for ever.
        let harmless = if over_tcp { same_address || unchanged } else { same_address && unchanged };
        (self.sessions.holds(address, eid) && !harmless).then_some(own.contact)
    }

    /// A site that holds `eid` and whose key signed the message. Each key is tried once.
    fn authorize(&self, eid: Eid, message: &mut Received) -> Result<SiteId, Refusal> {
        let authentication = message.register.authentication;
        if !authentication.is_supported() {
            return Err(Refusal::Algorithm(authentication));
        }
        let mut refusal = Refusal::NoSite;
        for site in self.sites.allowed_to_register(eid) {
            let Some(key) = self.sites.key(KeyOwner::Site(site), authentication.key_id) else {
                refusal = Refusal::KeyId(site, authentication.key_id);
                continue;
            };
            if *message.verified.entry(site).or_insert_with(|| verify(message.bytes, key)) {
                return Ok(site);
            }
            refusal = Refusal::WrongKey(site);
        }
        Err(refusal)
    }

    fn claim(&self, now: Instant, message: &Received, site: SiteId, record: &Record) -> Registrant {
        let Received { route, register, over_tcp, .. } = *message;
        let timeout = match register.ttl_is_timeout {
            true => cache_lifetime(record.ttl_minutes),
            false => self.registration_timeout,
        };
        let contact = Contact {
            route: if over_tcp { Route::between(route.local, route.peer.ip()) } else { route },
            keys: KeyOwner::Site(site),
            xtr_id: register.identity.map(|identity| identity.xtr_id).filter(|&id| id != 0),
            authentication: register.authentication,
            mac_afi: mac_afi_of(&record.eid.address),
        };
        Registrant {
            contact,
            site,
            proxy_reply: register.proxy_reply,
            security_capable: register.security_capable,
            merge: register.merge,
            ttl_minutes: record.ttl_minutes,
            version: record.version,
            locators: record.locators.clone(),
            expires: now + timeout,
        }
    }

    fn is_replay(
        &mut self,
        now: Instant,
        message: &mut Received,
        eid: Eid,
        claim: &Registrant,
    ) -> bool {
        let Received { route, register, bytes, over_tcp, .. } = *message;
        let freshness = message.freshness.get_or_insert_with(|| {
            let (from, patience) = (route.peer.ip(), self.registration_timeout);
            if self.sessions.has_overtaken(claim.contact, register.nonce, over_tcp) {
                Freshness::Replayed
            } else if over_tcp {
                self.replays.judge_in_stream(now, from, register, bytes)
            } else {
                self.replays.judge(now, patience, (from, claim.site), register, bytes)
            }
        });
        if *freshness != Freshness::Seen {
            return *freshness == Freshness::Replayed;
        }
        let (present, sender) = (self.registry.registrants(eid), route.peer.ip());
        match present.iter().find(|old| old.is_same_node(claim)) {
            Some(own) => !own.says_the_same(claim) || own.contact.address() != sender,
            None if claim.ttl_minutes == 0 => false,
            None => {
                self.replays.has_ended(eid, sender)
                    || present.iter().any(|old| !old.coexists_with(claim, eid))
            }
        }
    }

    fn admit(
        &mut self,
        now: Instant,
        eid: Eid,
        new: Registrant,
        over_tcp: bool,
    ) -> Result<(), Refusal> {
        let (contact, xtr_id) = (new.contact, new.contact.xtr_id);
        let present = self.registry.registrants(eid);
        let own = present.iter().position(|old| old.is_same_node(&new));
        let unchanged = own.filter(|&at| present[at].says_the_same(&new));
        let first = present.is_empty();
        if new.locators.is_empty() {
            return Err(Refusal::NoLocators);
        }
        if paths_in(&new.locators).into_iter().any(has_loop) {
            return Err(Refusal::Loop);
        }
        if !self.registry.has_room_for(eid) || own.is_none() && present.len() == MAX_REPLICAS {
            return Err(Refusal::Full);
        }
        // Over TCP nothing is refreshed, so each registration is news.
        if own.is_none() && !over_tcp && self.is_unaware_of_move(now, eid, contact) && !first {
            return Err(Refusal::Stale);
        }
        self.count(if own.is_some() { "renewed" } else { "registered" });
        if eid.is_host() {
            self.cancel_notice(eid, contact);
        }
        if let Some(at) = unchanged {
            let old = self.registry.edit(eid, |all| std::mem::replace(&mut all[at], new));
            self.release(eid, &old);
            return Ok(());
        }

        let (site, rlocs) = (self.sites.name(new.site), rlocs_in(&new.locators));
        info!("registered {eid} from {} for site {site}, RLOCs {rlocs:?}", contact.address());
        let gone: Vec<_> = self.registry.edit(eid, |all| {
            let goes =
                |old: &mut Registrant| old.is_same_node(&new) || !old.coexists_with(&new, eid);
            let gone = all.extract_if(.., goes).collect();
            all.push(new);
            gone
        });
        let is_other = |old: &Contact| old.address() != contact.address();
        let displaced = gone.iter().filter(|old| xtr_id.is_none() || old.contact.xtr_id != xtr_id);
        let displaced: Vec<_> = displaced.map(|old| old.contact).filter(is_other).collect();
        let moved = eid.is_host() && !displaced.is_empty();
        self.handle_change(now, eid, &gone, if moved { Change::HostLeft } else { Change::Other });
        for old in displaced {
            self.replays.note_end(now, eid, old.address());
            if moved {
                info!("{eid} moved from {} to {}", old.address(), contact.address());
                self.post_notice(now, eid, old, News::Displaced);
            }
        }
        if let Some(last) = self.last_owners.remove(&eid).filter(is_other) {
            self.post_notice(now, eid, last, News::Place);
        }
        Ok(())
    }

    /// Removes the sender's own registration, and nobody else's.
    fn withdraw(&mut self, now: Instant, eid: Eid, sender: &Registrant) {
        for old in self.remove_registrants(now, eid, |old| old.is_same_node(sender)) {
            info!("withdrawn {eid} by {}", old.contact.address());
            self.count("withdrawn");
            self.replays.note_end(now, eid, old.contact.address());
            if eid.is_host() && self.registry.registrants(eid).is_empty() {
                self.last_owners.insert(eid, now + cache_lifetime(old.ttl_minutes), old.contact);
            }
        }
    }

    pub(crate) fn expire_registrations(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.registry.due(now) else { break };
            for old in self.remove_registrants(now, eid, |old| old.expires <= now) {
                info!("expired {eid} from {}: it was not renewed", old.contact.address());
                self.count("expired");
            }
        }
    }

    pub(crate) fn remove_registrants(
        &mut self,
        now: Instant,
        eid: Eid,
        goes: impl Fn(&Registrant) -> bool,
    ) -> Vec<Registrant> {
        let gone: Vec<_> =
            self.registry.edit(eid, |all| all.extract_if(.., |old| goes(old)).collect());
        if !gone.is_empty() {
            let left = eid.is_host() && self.registry.registrants(eid).is_empty();
            self.handle_change(
                now,
                eid,
                &gone,
                if left { Change::HostLeft } else { Change::Other },
            );
        }
        gone
    }
}

/// A flow from any source is just its destination.
fn without_any_source(eid: Eid) -> Eid {
    match eid.address {
        EidAddress::Flow(flow) if flow.source.prefix_len() == 0 && !eid.is_group() => {
            eid.destination()
        }
        _ => eid,
    }
}
