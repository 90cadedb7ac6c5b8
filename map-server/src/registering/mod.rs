//! Map-Registers. Start at [`Server::take_record`], which each record goes through.
//!
//! It checks the site's key, has `replay` judge the message, and then lets `claims` change the
//! registry or `refusal` say why not. `sessions` carries the same messages over TCP.

mod claims;
mod refusal;
pub mod replay;
pub mod sessions;

use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_lisp::{Route, cache_lifetime, decode_eid, mac_afi_of};
use xtr_model::{Eid, EidAddress};
use xtr_wire::control::{MapNotify, MapRegister, Message, Record, verify};

use crate::limiter::Allowance;
use crate::mappings::contact::Contact;
use crate::mappings::registry::Registrant;
use crate::mappings::sites::{KeyOwner, SiteId};
use crate::server::Server;
use refusal::Refusal;
use replay::Freshness;

/// The timeout of a registration that a connection keeps alive.
const WHILE_CONNECTED: Duration = Duration::from_hours(100 * 365 * 24);

/// A Map-Register, and what its records have shown of it so far.
struct Received<'a> {
    route: Route,
    register: &'a MapRegister,
    bytes: &'a [u8],
    over_tcp: bool,
    verified: AHashMap<SiteId, bool>,
    freshness: Option<Freshness>,
}

impl<'a> Received<'a> {
    fn new(route: Route, register: &'a MapRegister, bytes: &'a [u8], over_tcp: bool) -> Self {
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
            match self.limiter.take(now, Allowance::Signed, sender.address()) {
                true => self.send_signed("confirmations", sender, &notify),
                false => self.count("dropped-rate-limit"),
            }
        }
    }

    /// Registers or withdraws one record, or logs why not.
    fn take_record(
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
            xtr_id: register.xtr_id(),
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
