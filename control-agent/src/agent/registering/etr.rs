//! Map-Requests that come to us: lookups, probes and solicitations.

use std::time::Instant;

use xtr_lisp::{
    Route, TokenBucket, TokenBuckets, cache_lifetime, decode_eid, reply_route, rloc_locator,
    rlocs_in,
};
use xtr_model::{Eid, Rloc};
use xtr_wire::control::security::{Grant, SecurityError};
use xtr_wire::control::{Encapsulated, MapReply, MapRequest, Message, PORT, Prefix, Record};

use crate::agent::Agent;
use crate::agent::counters::Counter;

/// Map-Replies a second to one node, unless `request-rate` is higher.
const LEAST_REPLY_RATE: u32 = 1000;
/// How many nodes may have that rate at once.
const BUSY_ASKERS: u32 = 4;
/// Twice what the shortest `interval-ms` sends.
const PROBE_RATE: u32 = 200;
const BUSY_PROBERS: u32 = 100;
const ACKS_PER_SECOND: u32 = 10_000;
const MAX_ASKERS: usize = 65_536;
/// The bound keeps a reply from being far larger than its request.
const MAX_RECORDS: usize = 8;

/// A rate for each receiver and one for all, so that a flood from one leaves room for the others.
struct FairRate {
    each: TokenBuckets<Rloc>,
    all: TokenBucket,
}

impl FairRate {
    fn new(now: Instant, per_second: u32, receivers: u32) -> Self {
        let all = TokenBucket::per_second(now, per_second * receivers, per_second * receivers);
        let each = TokenBucket::per_second(now, per_second, per_second);
        Self { each: TokenBuckets::new(each, MAX_ASKERS), all }
    }

    fn take(&mut self, now: Instant, receiver: Rloc) -> bool {
        self.each.take(now, receiver) && self.all.take(now)
    }
}

pub struct ReplyRates {
    lookups: FairRate,
    probes: FairRate,
    pub acks: TokenBucket,
}

impl ReplyRates {
    pub fn new(now: Instant, request_rate: u32) -> Self {
        Self {
            lookups: FairRate::new(now, request_rate.max(LEAST_REPLY_RATE), BUSY_ASKERS),
            probes: FairRate::new(now, PROBE_RATE, BUSY_PROBERS),
            acks: TokenBucket::per_second(now, ACKS_PER_SECOND, ACKS_PER_SECOND),
        }
    }
}

impl Agent {
    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        arrived: Route,
        request: &MapRequest,
        ecm: Option<&Encapsulated>,
    ) {
        let MapRequest { probe, nonce, .. } = *request;
        if request.solicit {
            self.handle_solicitation(now, arrived.peer.ip(), request);
        } else {
            self.out.count(if probe { Counter::ProbesReceived } else { Counter::RequestsReceived });
        }
        if request.dont_reply || request.solicit && !probe {
            return;
        }
        // An answer would draw traffic that nobody forwards.
        if probe && !self.link.is_up() {
            return self.out.count(Counter::IgnoredNoForwarder);
        }
        let matches = request.eids.iter().filter_map(|asked| self.own_match(asked));
        let eids: Vec<_> = matches.take(MAX_RECORDS).collect();
        let in_transit = request.eids.first().filter(|asked| {
            probe && decode_eid(asked).is_some_and(|eid| self.settings.has_instance(eid.iid))
        });
        if eids.is_empty() && in_transit.is_none() {
            return self.out.count(Counter::IgnoredNotOurs);
        }
        let port = ecm.map_or(arrived.peer.port(), |ecm| ecm.source.port());
        let Some(route) = reply_route(request, &arrived, &self.rlocs, port) else {
            return self.out.count(Counter::IgnoredNoItrRloc);
        };
        // A probe that names another node must not use up that node's allowance.
        let is_own_probe = probe && route.peer.ip() == arrived.peer.ip();
        let rate =
            if is_own_probe { &mut self.reply_rates.probes } else { &mut self.reply_rates.lookups };
        if !rate.take(now, route.peer.ip()) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        let security = ecm.and_then(|ecm| ecm.security.as_deref());
        let grant = match security.map(|data| self.open_grant(data, nonce)).transpose() {
            Ok(grant) => grant,
            Err(error) => {
                let from = arrived.peer.ip();
                let message = format_args!("a Map-Request from {from} was refused, as {error}");
                return self.out.complain(now, Counter::IgnoredSecurity, message);
            }
        };
        // Only a node listens on the control port; `lig` keeps no cache.
        if port == PORT && self.settings.has_mapping_system {
            let cached_for = cache_lifetime(self.settings.ttl_minutes);
            for &eid in &eids {
                self.changes.note_asker(now, eid, route.peer.ip(), cached_for);
            }
        }
        let records = match probe {
            true => self.probe_records(eids, in_transit, arrived.local),
            false => self.lookup_records(eids),
        };
        let echo_nonce = self.settings.hints.echo_nonce;
        let reply = MapReply { probe, echo_nonce, nonce, records, security: None };
        let bytes = match grant {
            Some(grant) => grant.sign_reply(reply),
            None => Message::Reply(reply).to_bytes(),
        };
        self.out.send(
            if probe { Counter::ProbeRepliesSent } else { Counter::RepliesSent },
            route,
            bytes,
        );
    }

    /// RFC 9301 §5.5: a prefix comes with the more-specifics that it would hide.
    fn lookup_records(&self, mut eids: Vec<Eid>) -> Vec<Record> {
        if let Some(&first) = eids.first() {
            eids.extend(self.database.inside(first).take(MAX_RECORDS - eids.len()));
        }
        self.own_records(eids)
    }

    fn probe_records(&self, eids: Vec<Eid>, in_transit: Option<&Prefix>, at: Rloc) -> Vec<Record> {
        let mut records = self.own_records(eids);
        if records.is_empty() {
            records.extend(in_transit.map(|asked| transit_record(asked, at)));
        }
        for record in &mut records {
            if let Some(probed) = record.locators.iter_mut().find(|it| rlocs_in([&**it]) == [at]) {
                probed.probed = true;
            }
        }
        records
    }

    fn own_records(&self, eids: Vec<Eid>) -> Vec<Record> {
        let record = |eid| Some(self.own_record(eid, self.database.eids.get(&eid)?.mac));
        eids.into_iter().filter_map(record).collect()
    }

    /// The EID of ours that answers for `asked`: a flow if one fits, and else a prefix.
    fn own_match(&self, asked: &Prefix) -> Option<Eid> {
        let asked = decode_eid(asked).filter(|&eid| !eid.is_replication_list())?;
        let own = match asked.halves() {
            None => self.database.longest_match(asked),
            Some((_, destination)) => (self.settings.own_flows.iter().copied())
                .rfind(|flow| flow.covers(&asked))
                .or_else(|| self.database.longest_match(destination)),
        };
        own.filter(|&eid| !self.mobility.is_held(eid))
    }

    /// A server may pass a request on from any of its addresses, so its key identifies it.
    fn open_grant(&self, data: &[u8], nonce: u64) -> Result<Grant, SecurityError> {
        let keys = self.registrars.iter().map(|registrar| registrar.server.key.expose());
        let outcomes = keys.map(|key| Grant::from_map_server(data, nonce, key));
        outcomes.reduce(Result::or).unwrap_or(Err(SecurityError::WrongKey))
    }
}

/// For a probe of this node as a hop or a PETR. Its TTL of 0 says that there is nothing to cache.
fn transit_record(asked: &Prefix, probed: Rloc) -> Record {
    let locators = vec![rloc_locator(probed)];
    Record { eid: asked.clone(), authoritative: true, locators, ..Record::default() }
}
