//! Lookups: which misses cause a Map-Request, and its way to a resolver (RFC 9301 §5.3).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use rand::RngExt;
use xtr_model::{Eid, EidAddress, Flow};
use xtr_wire::control::PORT;
use xtr_wire::control::security::{OneTimeKey, SharedKey, protect_request};

use super::latency;
use super::requests::{Cause, RECHECK, Request};
use crate::agent::counters::Counter;
use crate::agent::{Agent, TIMER_BATCH};
use crate::query::{Purpose, Query};

/// After these, a request goes on as a plain lookup: the Map-Notifies may be unusable.
const TRIES_TO_SUBSCRIBE: u32 = 2;

impl Agent {
    pub(crate) fn handle_miss(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        self.out.count(Counter::Misses);
        if eid.is_group() {
            self.recheck(now, eid, source);
        } else if !eid.is_replication_list() && !self.database.is_here(eid) {
            self.recheck(now, self.with_source(eid, source), source);
        }
    }

    /// What to ask for, when `source` sends to `host`.
    pub(crate) fn with_source(&self, host: Eid, source: Option<IpAddr>) -> Eid {
        let wanted = self.settings.vrfs.get(&host.iid).is_some_and(|vrf| vrf.source_lookup);
        match (host.address, source) {
            (EidAddress::Ip(to), Some(from)) if wanted && from.is_ipv4() == to.addr().is_ipv4() => {
                Eid::flow(host.iid, Flow::between(source, to.addr()))
            }
            _ => host,
        }
    }

    /// Asks for a host, unless it was answered a moment ago.
    pub(crate) fn recheck(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        match self.cache.longest_match(eid) {
            Some(entry) if entry.mapping.eid == eid && now < entry.stored + RECHECK => {
                // The miss crossed the mapping on its way, or the forwarder has let it go.
                if !entry.mapping.locators.is_empty() && entry.mapping.action.is_none() {
                    self.send_again(eid);
                }
            }
            Some(_) if self.requests.end_of_rest(now, eid).is_some() => {}
            _ => self.ask(now, eid, source, Cause::Miss),
        }
    }

    pub(crate) fn ask(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>, cause: Cause) {
        if !self.resolvers.serve(eid) {
            return;
        }
        let class = cause.class(eid, source);
        if let Cause::Solicited(_) = cause {
            // An answer that is on its way may date from before the change.
            self.requests.cancel(eid);
        } else if self.requests.join(now, eid, class, cause) {
            return;
        }
        if !self.requests.has_room(class) {
            let message = format_args!("too many lookups are pending; {eid} has to wait");
            return self.out.complain(now, Counter::MissesDropped, message);
        }
        self.requests.open(now, eid, source, cause, &mut self.random);
    }

    /// Ends the request that `from` has answered.
    pub(crate) fn settle(&mut self, now: Instant, eid: Eid, from: IpAddr) -> Option<Request> {
        let request = self.requests.cancel(eid)?;
        if request.cause == Cause::Miss {
            latency::record(&mut self.requests.latencies, now - request.started);
        }
        if let Some((last, sent)) = request.tried {
            // An ETR answers in place of the resolver that was asked.
            let resolver = if self.resolvers.get(from).is_some() { from } else { last };
            self.resolvers.answered(now, resolver, (request.tries == 1).then_some(sent));
        }
        Some(request)
    }

    pub(crate) fn send_requests(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some((eid, request)) = self.requests.due(now) else { break };
            self.retry(now, eid, request);
        }
        while let Some((eid, request)) = self.requests.next_in_turn(now) {
            let last = request.tried.map(|(resolver, _)| resolver);
            match self.resolvers.pick(eid, last, &self.rlocs) {
                Some(resolver) => self.send_request(now, eid, resolver),
                None => _ = self.requests.cancel(eid),
            }
        }
    }

    fn retry(&mut self, now: Instant, eid: Eid, request: Request) {
        if let Some((resolver, sent)) = request.tried.filter(|_| !request.queued) {
            self.resolvers.missed(resolver, sent);
        }
        if request.wanted_until >= now {
            return self.requests.queue_again(now, eid);
        }
        match request.tried {
            Some((resolver, _)) => self.report_unanswered(now, eid, resolver),
            None => self.out.complain(
                now,
                Counter::MissesDropped,
                format_args!("gave up on {eid} before its turn came; raise `request-rate`"),
            ),
        }
        self.requests.cancel(eid);
    }

    fn send_request(&mut self, now: Instant, eid: Eid, resolver: IpAddr) {
        let Some(request) = self.requests.mark_sent(now, eid, resolver) else { return };
        let Request { source, nonce, cause, tries, one_time_key, .. } = request;
        let subscribes = self.settings.subscribe
            && tries <= TRIES_TO_SUBSCRIBE
            && cause != Cause::Verify
            && !eid.is_flood_list();
        let identity = self.settings.identity;
        let query = Query {
            source,
            solicited: matches!(cause, Cause::Solicited(_)),
            purpose: if subscribes { Purpose::Subscribe(identity) } else { Purpose::Lookup },
            ..Query::new(eid, nonce)
        };
        self.send_query(now, resolver, query, one_time_key);

        let check = self.random.random();
        if tries == 1
            && let Some(passed_over) = self.resolvers.start_check(now, eid, resolver, check)
        {
            let key = OneTimeKey(self.random.random());
            self.send_query(now, passed_over, Query::new(eid, check), key);
        }
        if request.goes_unanswered(now) {
            self.report_unanswered(now, eid, resolver);
        }
    }

    pub(super) fn send_query(&mut self, now: Instant, to: IpAddr, query: Query, key: OneTimeKey) {
        let Some(route) = self.out.route(now, &self.rlocs, to) else { return };
        let shared = self.settings.resolver_key.as_ref().filter(|_| self.settings.lisp_sec);
        let security = shared.map(|shared| {
            let shared = SharedKey { id: shared.key_id, secret: shared.key.expose() };
            protect_request(key, query.nonce, shared)
        });
        let query = Query { mac_afi: self.settings.mac_afi, security, ..query };
        let other = self.rlocs.iter().copied().find(|rloc| rloc.is_ipv4() != to.is_ipv4());
        let bytes = query.encapsulate(SocketAddr::new(route.local, PORT), other, to);
        self.out.send(Counter::RequestsSent, route, bytes);
    }

    fn report_unanswered(&mut self, now: Instant, eid: Eid, resolver: IpAddr) {
        let asked = self.resolvers.get(resolver);
        let trouble = asked.and_then(|asked| asked.trouble(&self.rlocs, self.settings.lisp_sec));
        let advice = trouble.as_ref().map_or("check the node that has this EID", |it| it.advice());
        let message = format_args!("no Map-Reply for {eid} by way of {resolver}: {advice}");
        self.out.complain(now, Counter::RequestsUnanswered, message);
    }
}
