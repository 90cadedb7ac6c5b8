//! Map-Notifies: confirmations of our registrations, publications, and mapping changes from a Map-Server.

use std::net::IpAddr;
use std::time::Instant;

use xtr_lisp::{Route, decode_eid, rlocs_in};
use xtr_model::config::Secret;
use xtr_model::{Eid, EidAddress, Locator};
use xtr_wire::control::{MapNotify, Message, Record, verify};

use crate::agent::Agent;
use crate::agent::counters::Counter;
use crate::agent::resolving::answers::Answer;
use crate::agent::resolving::requests::Cause;

/// Whose key a Map-Notify is signed with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Signer {
    /// The index of a registrar.
    Server(usize),
    /// Other nodes have this key too, so it says nothing of our own EIDs.
    Resolver,
    Nobody,
}

impl Agent {
    pub(crate) fn handle_notify(
        &mut self,
        now: Instant,
        route: Route,
        notify: MapNotify,
        bytes: &[u8],
    ) {
        let (from, nonce) = (route.peer.ip(), notify.nonce);
        let answers_request = self.settings.subscribe && self.requests.asked_with(nonce).is_some();
        let subscribed = self.subscriptions.expecting(nonce);
        let is_expected = answers_request || subscribed.is_some();
        let is_unsigned = notify.authentication.length == 0;
        let signer = match self.signer_of(from, bytes) {
            Some(signer) => signer,
            None if is_unsigned && is_expected && self.settings.unsigned_publications => {
                Signer::Nobody
            }
            None => return self.refuse_notify(now, from, nonce, is_unsigned && is_expected),
        };
        self.out.count(Counter::NotifiesReceived);

        if let Signer::Server(index) = signer
            && self.registrars[index].has_sent(nonce)
        {
            self.registrars[index].note_answer(now, Some(nonce));
            for record in &notify.records {
                self.handle_confirmation(now, index, nonce, record);
            }
            return;
        }
        // The acknowledgement must be ahead of any registration that the change leads to.
        // It would also make real a subscription that somebody else took out in our name.
        let (is_late, is_farewell) =
            (self.subscriptions.has_passed(nonce), self.subscriptions.has_ended(nonce));
        if is_expected
            || is_late
            || is_farewell
            || notify.records.iter().any(|it| self.concerns_us(it))
        {
            self.acknowledge(now, route, &notify, signer);
        }
        if is_farewell {
            return;
        }
        if answers_request {
            return self.handle_subscribed(now, from, &notify);
        }
        let is_signed = signer != Signer::Nobody;
        if subscribed.is_some_and(|asked| self.handle_publication(now, asked, &notify, is_signed)) {
            return;
        }
        if is_late {
            self.out.count(Counter::IgnoredReplay);
        }
        let server = match signer {
            Signer::Server(index) if !is_late => Some(index),
            _ => None,
        };
        let is_for_another = notify.identity.is_some_and(|it| it != self.settings.identity);
        for record in &notify.records {
            match decode_eid(&record.eid)
                .filter(|&eid| is_for_another && self.database.is_here(eid))
            {
                // It may be the old confirmation of another node with our key.
                Some(eid) if self.mobility.is_new(now, eid, nonce) => {
                    self.ask(now, eid, None, Cause::Verify);
                }
                Some(_) => self.out.count(Counter::IgnoredReplay),
                None => {
                    self.handle_change(now, server.filter(|_| !is_for_another), record, Some(nonce))
                }
            }
        }
    }

    /// Whether a server has a reason to tell us of this record unasked.
    fn concerns_us(&self, record: &Record) -> bool {
        let Some(Answer { mapping, .. }) = Answer::decode(record) else { return false };
        let eid = mapping.eid;
        let has_source = match eid.address {
            EidAddress::Flow(flow) if flow.is_multicast() => {
                self.database.longest_match(Eid::prefix(eid.iid, flow.source)).is_some()
            }
            _ => false,
        };
        let cached = self.cache.entries.get(&eid).map(|entry| &entry.mapping);
        let mut ways = cached.into_iter().chain([&mapping]).flat_map(|it| &it.locators);
        has_source
            || self.database.contains(eid)
            || self.mobility.was_here(eid)
            || ways.any(|way| !way.path.is_empty() && way.visits(&self.rlocs))
    }

    /// The resolver's word on a host of ours that was said to have moved.
    pub(crate) fn handle_verdict(&mut self, now: Instant, host: Eid, records: &[Record]) {
        for record in records {
            if let Some(answer) = Answer::decode(record).filter(|it| it.mapping.eid == host)
                && self.database.is_here(host)
                && self.is_elsewhere(record, &answer)
            {
                self.handle_departure(now, answer);
            }
        }
    }

    /// A sole server may answer from another of its addresses. Its key still proves who it is.
    fn signer_of(&self, from: IpAddr, bytes: &[u8]) -> Option<Signer> {
        let fits =
            |signer: &Signer| self.key_of(*signer).is_some_and(|key| verify(bytes, key.expose()));
        let server = self.registrar_at(from).or((self.registrars.len() == 1).then_some(0));
        server.into_iter().map(Signer::Server).chain([Signer::Resolver]).find(fits)
    }

    fn key_of(&self, signer: Signer) -> Option<&Secret> {
        match signer {
            Signer::Server(index) => Some(&self.registrars[index].server.key),
            Signer::Resolver => self.settings.resolver_key.as_ref().map(|shared| &shared.key),
            Signer::Nobody => None,
        }
    }

    fn refuse_notify(&mut self, now: Instant, from: IpAddr, nonce: u64, is_publication: bool) {
        let advice = match is_publication {
            true => "its publications are not signed; set `unsigned-publications` to take them",
            false => "it signs with another key than ours; check `key`",
        };
        let message = format_args!("ignored a Map-Notify from {from}: {advice}");
        self.out.complain(now, Counter::IgnoredAuthentication, message);
        // Only with a nonce of ours is it more than a stranger's noise.
        if self.requests.asked_with(nonce).is_some() {
            self.note_refusal(from, advice.to_owned());
        } else if let Some(index) = self.registrar_at(from)
            && self.registrars[index].has_sent(nonce)
        {
            self.registrars[index].note_other_key();
        }
    }

    fn acknowledge(&mut self, now: Instant, route: Route, notify: &MapNotify, signer: Signer) {
        if !self.reply_rates.acks.take(now) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        let key = self.key_of(signer).map_or(&[][..], Secret::expose);
        let ack = Message::NotifyAck(notify.clone()).to_signed_bytes(key);
        self.out.send(Counter::NotifyAcksSent, route, ack);
    }

    /// A record that the mapping system sent by itself. `server` is set if it is one of ours, and
    /// `nonce` unless it came over TCP, where nothing comes twice.
    pub(crate) fn handle_change(
        &mut self,
        now: Instant,
        server: Option<usize>,
        record: &Record,
        nonce: Option<u64>,
    ) {
        let Some(answer) = Answer::decode(record) else { return };
        let eid = answer.mapping.eid;
        if let Some(index) = server.filter(|_| eid.is_flood_list()) {
            if nonce.is_some_and(|nonce| !self.mobility.is_new(now, eid, nonce)) {
                return self.out.count(Counter::IgnoredReplay);
            }
            return self.handle_list(now, self.registrars[index].server.address, answer.mapping);
        }
        let is_next = |it: &Locator| it.visits(&self.rlocs) && !self.rlocs.contains(&it.address);
        let is_on_path = answer.mapping.locators.iter().any(is_next) && answer.ttl_minutes > 0;
        let was_ours = self.database.is_here(eid) || self.mobility.was_here(eid);
        if server.is_some() && was_ours && self.is_elsewhere(record, &answer) {
            match nonce.is_none_or(|nonce| self.mobility.is_new(now, eid, nonce)) {
                true => self.handle_departure(now, answer),
                false => self.out.count(Counter::IgnoredReplay),
            }
            return;
        }
        // The rest could be a replay, so it only prompts a lookup.
        let cached = self.cache.entries.get(&eid).map(|entry| &entry.mapping);
        if answer.ttl_minutes > 0 && cached == Some(&answer.mapping) {
            return;
        }
        // A hop fetches a new path before its first packet comes (draft-ietf-lisp-te §5.1).
        if !self.look_again(now, eid, true) && is_on_path && !eid.is_group() {
            self.ask(now, eid.first_host(), None, Cause::Poll);
        }
    }

    fn handle_confirmation(&mut self, now: Instant, index: usize, nonce: u64, record: &Record) {
        let Some(answer) = Answer::decode(record) else { return };
        let eid = answer.mapping.eid;
        if !self.registrars[index].is_current(eid, nonce) {
            return;
        }
        // A server may report a move under the nonce of our last registration.
        if self.database.contains(eid) && self.is_elsewhere(record, &answer) {
            self.handle_departure(now, answer);
        } else {
            self.confirm(now, index, eid);
        }
    }

    /// Whether a record says that another node has this host.
    fn is_elsewhere(&self, record: &Record, answer: &Answer) -> bool {
        let eid = answer.mapping.eid;
        if !eid.is_host() || record.ttl_minutes == 0 || self.settings.database.contains_key(&eid) {
            return false;
        }
        // A binding names no node. While its MAC is the same, the MAC's own move settles it.
        if let Some(ours) = self.database.eids.get(&eid).and_then(|local| local.mac) {
            return answer.mapping.mac.is_some_and(|theirs| theirs != ours);
        }
        let (rlocs, site) = (rlocs_in(&record.locators), self.site_locators(eid.iid));
        let is_ours = |rloc| self.rlocs.contains(rloc) || site.iter().any(|it| it.address == *rloc);
        !rlocs.is_empty() && !rlocs.iter().any(is_ours)
    }
}
