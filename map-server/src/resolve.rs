//! Map-Request: answering it, or passing it to the ETR.

use std::net::SocketAddr;
use std::time::Instant;

use xtr_lisp::{Route, decode_eid, decode_host, mac_afi_of, reply_route, rlocs_in};
use xtr_model::Eid;
use xtr_wire::control::security::{Opened, Protection, SecurityError, SharedKey};
use xtr_wire::control::{
    Action, Address, Encapsulated, MacAfi, MapReply, MapRequest, Message, PORT, Record,
};

use crate::limiter::Allowance;
use crate::mapping_changes::Interest;
use crate::mapping_changes::publishing::Wish;
use crate::mapping_changes::watchers::Role;
use crate::mappings::answers::{Answer, UNREGISTERED_TTL_MINUTES};
use crate::mappings::registry::Registrant;
use crate::server::Server;
use crate::silent_hosts::Search;

/// Keeps a reply from being far larger than its request.
const MAX_RECORDS: usize = 16;

/// A Map-Request, and how it came.
struct Lookup<'a> {
    arrived: Route,
    back: Route,
    ecm: &'a Encapsulated,
    bytes: &'a [u8],
    request: &'a MapRequest,
    /// Set under LISP-SEC.
    opened: Option<Opened>,
    /// It has waited for a search.
    is_resumed: bool,
}

impl Lookup<'_> {
    /// Whether it came from the address that is to be answered.
    fn is_direct(&self) -> bool {
        self.back.peer.ip() == self.arrived.peer.ip()
    }

    fn wish(&self, asked: Eid, mac_afi: MacAfi) -> Option<Wish> {
        let xtr_id = self.request.identity.filter(|_| self.request.subscribe)?.xtr_id;
        let interest = Interest { itr: self.back.peer.ip(), asked };
        Some(Wish {
            interest,
            route: self.back,
            mac_afi,
            xtr_id,
            nonce: self.request.nonce,
            direct: self.is_direct(),
        })
    }

    fn eids(&self) -> Vec<(Eid, MacAfi)> {
        let known = self.request.eids.iter().take(MAX_RECORDS);
        known.filter_map(|eid| Some((decode_eid(eid)?, mac_afi_of(&eid.address)))).collect()
    }
}

impl Server {
    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        arrived: Route,
        (ecm, bytes): (&Encapsulated, &[u8]),
        is_resumed: bool,
    ) {
        let request = match Message::parse(&ecm.payload) {
            Ok(Message::Request(request)) if !request.probe && !request.solicit => request,
            Ok(_) => return self.count("ignored-unexpected"),
            Err(_) => return self.count("ignored-malformed"),
        };
        let opened = match self.open(now, arrived, ecm, request.nonce) {
            Ok(opened) => opened,
            Err(error) => {
                self.count("ignored-security");
                let (from, fix) = (arrived.peer.ip(), fix_for(error));
                return self.warn(now, format_args!("ignored a request from {from}: {error}{fix}"));
            }
        };
        let unsubscribes = request.subscribe && request.itr_rlocs == [Address::None];
        let sender =
            Route { peer: SocketAddr::new(arrived.peer.ip(), ecm.source.port()), ..arrived };
        let back = reply_route(&request, &arrived, &self.listen, ecm.source.port());
        let Some(back) = back.or(unsubscribes.then_some(sender)) else {
            return self.count("ignored-no-itr-rloc");
        };
        let lookup = Lookup { arrived, back, ecm, bytes, request: &request, opened, is_resumed };
        let eids = lookup.eids();
        if eids.is_empty() {
            self.count("ignored-eid-kind");
        } else if unsubscribes {
            for (eid, mac_afi) in eids {
                match lookup.wish(eid, mac_afi) {
                    Some(wish) => self.unsubscribe(now, wish),
                    None => self.count("ignored-no-itr-rloc"),
                }
            }
        } else if is_resumed
            || self.limiter.take(now, Allowance::for_request(lookup.is_direct()), back.peer.ip())
        {
            self.look_up(now, &lookup, eids);
        } else {
            self.count("dropped-rate-limit");
        }
    }

    /// The request's one-time key. Without `[resolver]` we answer as a server without LISP-SEC.
    fn open(
        &mut self,
        now: Instant,
        arrived: Route,
        ecm: &Encapsulated,
        nonce: u64,
    ) -> Result<Option<Opened>, SecurityError> {
        let Some(data) = &ecm.security else { return Ok(None) };
        let Some(resolver) = &self.sites.resolver else {
            let from = arrived.peer.ip();
            self.warn(now, format_args!("{from} asks for LISP-SEC, which needs a [resolver] key"));
            return Ok(None);
        };
        let protection = Protection::parse(data)?;
        if let Some(opened) = protection.open_clear() {
            return resolver
                .accept_clear_otk
                .then_some(Some(opened))
                .ok_or(SecurityError::ClearKey);
        }
        let key = resolver.keys.get(protection.key_id).ok_or(SecurityError::WrongKey)?;
        protection.open(nonce, key.expose()).map(Some)
    }

    fn look_up(&mut self, now: Instant, lookup: &Lookup, eids: Vec<(Eid, MacAfi)>) {
        let (mut records, mut etr_cant_sign) = (Vec::new(), false);
        let (itr, source) = (lookup.back.peer.ip(), decode_host(&lookup.request.source_eid));
        // Any other port is a one-off query.
        let is_nodes = eids.len() == 1 && lookup.is_direct() && lookup.back.peer.port() == PORT;
        for (asked, mac_afi) in eids {
            let mut answer = self.answer(asked, mac_afi);
            let host = asked.halves().map_or(asked, |(_, destination)| destination);
            match (is_nodes && !lookup.is_resumed)
                .then(|| self.search(now, (host, &answer), itr, source))
            {
                Some(Search::Begun) if self.silent.wait(host, lookup.arrived, lookup.bytes) => {
                    return;
                }
                // So that its next packet asks again.
                Some(Search::Refused) if answer.record.locators.is_empty() => {
                    answer.record.action = Action::SEND_MAP_REQUEST
                }
                _ => {}
            }
            // Passing on a request for several EIDs would make the ITR expect several replies.
            let etr_answers = lookup.request.eids.len() == 1 && self.is_for_an_etr(asked, &answer);
            let wish = lookup.wish(asked, mac_afi).filter(|_| !etr_answers);
            if wish.is_some_and(|wish| self.subscribe(now, wish, &answer)) {
                continue;
            }
            // Only the subscriber's own plain request takes the place of its subscription.
            let interest = Interest { itr: lookup.back.peer.ip(), asked };
            if wish.is_none() && lookup.is_direct()
                || self.watchers.subscription(interest).is_none()
            {
                self.remember_asker(now, lookup, (asked, mac_afi), &answer);
            }
            let can_sign =
                || self.registry.registrants(answer.scope).iter().any(|etr| etr.security_capable);
            if etr_answers && lookup.opened.is_some() && !can_sign() {
                // RFC 9303 §6.7, rule 3.
                let (ttl_minutes, action) = (UNREGISTERED_TTL_MINUTES, Action::SEND_MAP_REQUEST);
                records.push(Record { ttl_minutes, action, locators: Vec::new(), ..answer.record });
                etr_cant_sign = true;
            } else if let Some((etr, bytes)) =
                etr_answers.then(|| self.pass_on(lookup, &answer)).flatten()
            {
                return match self.limiter.take(now, Allowance::ThirdParty, etr.peer.ip()) {
                    true => self.send("requests-forwarded", etr, bytes),
                    false => self.count("dropped-rate-limit"),
                };
            } else {
                records.push(answer.record);
            }
        }
        let counter = match records.first() {
            None => return,
            Some(record) if record.locators.is_empty() => "negative-replies",
            Some(_) => "proxy-replies",
        };
        let reply = MapReply { nonce: lookup.request.nonce, records, ..MapReply::default() };
        let bytes = match lookup.opened {
            Some(opened) => {
                let prefixes: Vec<_> = reply.records.iter().map(|one| one.eid.clone()).collect();
                opened.vouch(&prefixes, etr_cant_sign).sign_reply(reply)
            }
            None => Message::Reply(reply).to_bytes(),
        };
        self.send(counter, lookup.back, bytes);
    }

    fn remember_asker(
        &mut self,
        now: Instant,
        lookup: &Lookup,
        eid: (Eid, MacAfi),
        answer: &Answer,
    ) {
        let ((asked, mac_afi), back) = (eid, lookup.back);
        // Any other port is a one-off query, and a flood list's members get Map-Notifies.
        if back.peer.port() == PORT && !asked.is_flood_list() {
            let source = decode_host(&lookup.request.source_eid);
            let role = Role::Asker {
                source: source.filter(|&eid| eid.ip_prefix().is_some()),
                direct: lookup.is_direct(),
            };
            let interest = Interest { itr: back.peer.ip(), asked };
            self.watchers.insert(now, interest, (back, mac_afi), answer, role);
        }
    }

    fn is_for_an_etr(&self, asked: Eid, answer: &Answer) -> bool {
        // An ETR would answer with its whole prefix, knowing nothing of holes or flows in it.
        answer.registered == Some(answer.scope)
            && asked.halves().is_none()
            && !asked.is_replication_list()
            && !self.registry.registrants(answer.scope).iter().any(|etr| etr.proxy_reply)
    }

    /// The request for the ETR that was heard from last, unless we must answer it ourselves.
    fn pass_on(&self, lookup: &Lookup, answer: &Answer) -> Option<(Route, Vec<u8>)> {
        let etrs = self.registry.registrants(answer.scope);
        let able = etrs.iter().filter(|etr| etr.security_capable || lookup.opened.is_none());
        let etr = able.max_by_key(|etr| etr.expires)?;
        // A request sent back where it came from could circle for ever.
        let route = self.route_to(etr).filter(|to| to.peer.ip() != lookup.arrived.peer.ip())?;
        let Some(opened) = lookup.opened else { return Some((route, lookup.bytes.to_vec())) };
        let id = etr.contact.authentication.key_id;
        let key = SharedKey { id, secret: self.sites.key(etr.contact.keys, id)? };
        let etr_cant_sign = etrs.iter().any(|etr| !etr.security_capable);
        let grant = opened.vouch(std::slice::from_ref(&answer.record.eid), etr_cant_sign);
        let security = Some(grant.for_etr(lookup.request.nonce, key));
        Some((
            route,
            Message::Encapsulated(Encapsulated { security, ..lookup.ecm.clone() }).to_bytes(),
        ))
    }

    fn route_to(&self, etr: &Registrant) -> Option<Route> {
        let rlocs = rlocs_in(&etr.locators);
        let sender = rlocs.iter().find(|&&rloc| rloc == etr.contact.address());
        sender.into_iter().chain(&rlocs).find_map(|&rloc| {
            let local = self.address_toward(rloc, etr.contact.route.local)?;
            Some(Route::between(local, rloc))
        })
    }
}

fn fix_for(error: SecurityError) -> &'static str {
    match error {
        SecurityError::ClearKey => "; `accept-clear-otk = true` in [resolver] allows that",
        SecurityError::WrongKey => "; check the key and its ID against [resolver]",
        _ => "",
    }
}
