//! Solicit-Map-Requests, sent and received (RFC 9301 §6.1).

use std::time::{Duration, Instant};

use rand::RngExt;
use xtr_lisp::{
    Timed, TokenBucket, TokenBuckets, decode_eid, decode_host, encode_eid, solicitation,
};
use xtr_model::{Eid, EidAddress, Rloc};
use xtr_wire::control::{MapRequest, Message};

use crate::agent::Agent;
use crate::agent::counters::Counter;
use crate::agent::resolving::cache::Entry;
use crate::agent::resolving::requests::Cause;

/// The limit of each table here.
const MAX_EIDS: usize = 65_536;
/// Between SMRs about one change to one ITR.
const SOLICIT_INTERVAL: Duration = Duration::from_secs(1);
const SOLICITATIONS_PER_SECOND: u32 = 1000;
/// We obey this many SMRs about an EID at once, and then one each [`OBEY_INTERVAL`]. It allows for
/// five moves, each with three SMRs: when the port goes down, when the host registers again, and
/// when the old node hears of it.
const OBEY_BURST: u32 = 15;
const OBEY_INTERVAL: Duration = Duration::from_secs(3);
/// Each second, for the hosts of one cached prefix together.
const OBEYED_WITHIN_A_PREFIX: u32 = 100;
/// The lookups that one SMR may cause.
const MAX_TOUCHED: usize = 256;

pub struct Solicitations {
    /// When an ITR was last solicited about a host, and for which of its moves.
    sent: Timed<(Eid, Rloc), (Instant, Option<u64>)>,
    pub rate: TokenBucket,
    obeyed: TokenBuckets<Eid>,
    /// For each cached prefix, the lookups that peers may cause within it.
    within: TokenBuckets<Eid>,
}

impl Solicitations {
    pub fn new(now: Instant) -> Self {
        let (rate, within) = (SOLICITATIONS_PER_SECOND, OBEYED_WITHIN_A_PREFIX);
        Self {
            sent: Timed::with_limit(MAX_EIDS),
            rate: TokenBucket::per_second(now, rate, rate),
            obeyed: TokenBuckets::new(TokenBucket::new(now, OBEY_INTERVAL, OBEY_BURST), MAX_EIDS),
            within: TokenBuckets::new(TokenBucket::per_second(now, within, within), MAX_EIDS),
        }
    }

    pub fn allows_within(&mut self, now: Instant, cached: Eid) -> bool {
        self.within.take(now, cached)
    }
}

impl Agent {
    /// For a cause that comes again with each packet. A new `occasion` is told of at once.
    pub(crate) fn solicit_repeatedly(
        &mut self,
        now: Instant,
        eid: Eid,
        itr: Rloc,
        occasion: Option<u64>,
    ) {
        let Solicitations { sent, rate, .. } = &mut self.solicitations;
        sent.expire(now);
        let last = sent.get(&(eid, itr)).filter(|last| last.1 == occasion).map(|last| last.0);
        if last.is_some_and(|sent| now < sent + SOLICIT_INTERVAL) {
            return;
        }
        if !rate.take(now) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        sent.insert((eid, itr), now + 10 * SOLICIT_INTERVAL, (now, occasion));
        // An ITR that ignored the first may be Open Overlay Router.
        self.send_solicitation(now, eid, itr, last.is_some());
    }

    /// Open Overlay Router reads the source EID as the one that changed, and wants one of its own
    /// in the record. With `both_forms`, such an SMR is sent too, if we know such an EID.
    pub(super) fn send_solicitation(
        &mut self,
        now: Instant,
        eid: Eid,
        itr: Rloc,
        both_forms: bool,
    ) {
        let Some(route) = self.out.route(now, &self.rlocs, itr) else { return };
        let mac_afi = self.settings.mac_afi;
        let request = solicitation(eid, route.local, self.random.random(), mac_afi);
        let second = self.peers.eid_behind(itr, eid).filter(|_| both_forms).map(|theirs| {
            MapRequest { eids: vec![encode_eid(theirs, mac_afi)], ..request.clone() }
        });
        for request in [request].into_iter().chain(second) {
            self.out.send(Counter::SolicitationsSent, route, Message::Request(request).to_bytes());
        }
    }

    /// An SMR proves nothing, so all it can do is make us ask the resolver.
    pub(crate) fn handle_solicitation(&mut self, now: Instant, from: Rloc, request: &MapRequest) {
        self.out.count(Counter::SolicitationsReceived);
        // Senders differ in where they name the EID that changed.
        let in_record = request.eids.first().and_then(decode_eid);
        let as_source = decode_host(&request.source_eid);
        let as_source = as_source.filter(|&eid| Some(eid) != in_record.map(Eid::first_host));
        let trusted = self.resolvers.get(from).is_some() || self.registrar_at(from).is_some();
        let mut is_cached = false;
        for eid in in_record.into_iter().chain(as_source) {
            is_cached |= self.look_again(now, eid, trusted);
        }
        if !is_cached {
            self.out.count(Counter::IgnoredNotCached);
        }
    }

    /// Asks again for what we have cached of `changed`. Returns whether there is any.
    pub(super) fn look_again(&mut self, now: Instant, changed: Eid, trusted: bool) -> bool {
        let host = changed.first_host();
        // Within a subnet of ours, only what we know to be elsewhere can be meant.
        let own = self.database.longest_match(host).filter(|&own| self.database.is_here(own));
        let is_meant = |entry: &&Entry| {
            let cached = entry.mapping.eid;
            !matches!(changed.address, EidAddress::Ip(_) | EidAddress::Mac(_))
                || own.is_none_or(|own| own != host && own != cached && own.covers(&cached))
        };
        let question = |entry: &Entry| match (entry.mapping.eid.covers(&host), entry.asked.address)
        {
            (false, _) => entry.asked,
            (true, EidAddress::Flow(flow)) => self.with_source(host, Some(flow.source.addr())),
            (true, _) => host,
        };
        let doubts: Vec<_> = (self.cache.touched_by(changed).filter(is_meant).take(MAX_TOUCHED))
            .map(|entry| (question(entry), entry.mapping.eid, entry.mapping.action.is_some()))
            .collect();
        for &(question, doubted, is_negative) in &doubts {
            if !trusted && question != doubted && !self.solicitations.allows_within(now, doubted) {
                self.out.count(Counter::IgnoredRateLimit);
                continue;
            }
            // Each node that we flood an unknown MAC to says that it is not there. Those must
            // not use up the allowance for the SMR which says that it has turned up.
            if is_negative && !trusted {
                self.recheck(now, question, None);
            } else {
                self.obey(now, question, doubted);
            }
        }
        !doubts.is_empty()
    }

    pub(crate) fn obey(&mut self, now: Instant, eid: Eid, doubted: Eid) {
        if self.solicitations.obeyed.take(now, eid) {
            self.ask(now, eid, None, Cause::Solicited(doubted));
        } else {
            // Put off rather than lost: there may be no other SMR.
            self.out.count(Counter::IgnoredRateLimit);
            self.requests.rest_until(eid, now + OBEY_INTERVAL);
            self.ask(now, eid, None, Cause::Refresh(doubted));
        }
    }
}
