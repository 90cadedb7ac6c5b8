//! Map-Requests: when they are sent, sent again and given up (RFC 9301 §5.3).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use rand::RngExt;
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::views::Latencies;
use xtr_model::{Eid, EidAddress, Flow};
use xtr_wire::control::PORT;
use xtr_wire::control::security::{OneTimeKey, SharedKey, protect_request};

use super::lanes::{Lane, Lanes};
use super::{Agent, Counter, TIMER_BATCH, latency};
use crate::query::{Purpose, Query};

pub const MAX_PENDING: usize = 65_536;
/// The most that one lane may have pending once the table is half full.
const FAIR_SHARE: usize = 1024;
const MAX_RESTING: usize = 1 << 18;
const RETRY: Duration = Duration::from_secs(1);
const TRIES_BEFORE_PAUSE: u32 = 10;
const PAUSE: Duration = Duration::from_secs(30);
/// After these, a request goes on as a plain lookup: the Map-Notifies may be unusable.
const TRIES_TO_SUBSCRIBE: u32 = 2;
/// A request is given up this long after the last miss.
const INTEREST: Duration = Duration::from_secs(3);
/// How often a host is asked for when its misses go on under a cached mapping.
const RECHECK: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Miss,
    /// The agent itself needs it, and will ask again: a flood list, or a hop of a path.
    Poll,
    /// A host that is here is said to have moved.
    Verify,
    /// This cached EID is about to expire, or is in doubt.
    Refresh(Eid),
    /// A peer says that this cached EID has changed.
    Solicited(Eid),
}

pub struct Request {
    pub cause: Cause,
    /// Kept over retries, so that a slow answer still counts.
    nonce: u64,
    pub one_time_key: OneTimeKey,
    source: Option<IpAddr>,
    lane: Lane,
    started: Instant,
    tries: u32,
    wanted_until: Instant,
    /// The resolver that was tried last, and when.
    pub tried: Option<(IpAddr, Instant)>,
    queued: bool,
}

pub struct Requests {
    pending: Timed<Eid, Request>,
    by_nonce: AHashMap<u64, Eid>,
    lanes: Lanes,
    /// Hosts that were answered a moment ago, but whose misses may go on.
    resting: Timed<Eid>,
    pub rate: TokenBucket,
    pub latencies: Latencies,
}

impl Requests {
    pub fn new(now: Instant, rate: u32) -> Self {
        Self {
            pending: Timed::with_limit(MAX_PENDING),
            by_nonce: AHashMap::new(),
            lanes: Lanes::default(),
            resting: Timed::with_limit(MAX_RESTING),
            rate: TokenBucket::per_second(now, rate, rate),
            latencies: latency::empty(),
        }
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn is_pending(&self, eid: Eid) -> bool {
        self.pending.contains(&eid)
    }

    pub fn asked_with(&self, nonce: u64) -> Option<(Eid, &Request)> {
        let eid = *self.by_nonce.get(&nonce)?;
        Some((eid, self.pending.get(&eid)?))
    }

    pub fn cancel(&mut self, eid: Eid) -> Option<Request> {
        let request = self.pending.remove(&eid)?;
        self.by_nonce.remove(&request.nonce);
        self.lanes.close(request.lane);
        Some(request)
    }

    /// Holds back the next request for a host whose answer will not stop its misses.
    pub fn rest(&mut self, now: Instant, eid: Eid, cached: bool) {
        self.rest_until(eid, now + if cached { RECHECK } else { RETRY });
    }

    pub fn rest_until(&mut self, eid: Eid, end: Instant) {
        self.resting.insert(eid, end, ());
    }

    pub fn end_rests(&mut self) {
        self.resting = Timed::with_limit(MAX_RESTING);
    }

    pub fn next_deadline(&self, past: Instant) -> Option<Instant> {
        let token = (self.lanes.queued() > 0).then(|| self.rate.ready_at(past));
        self.pending.next_deadline().into_iter().chain(token).min()
    }

    fn has_room(&self, lane: Lane) -> bool {
        let within_share = self.len() < MAX_PENDING / 2 || self.lanes.pending(lane) < FAIR_SHARE;
        within_share && self.len() < MAX_PENDING
    }

    fn enqueue(&mut self, lane: Lane, nonce: u64) {
        if self.lanes.queued() >= 2 * MAX_PENDING {
            self.lanes.retain(|nonce| self.by_nonce.contains_key(nonce));
        }
        self.lanes.push(lane, nonce);
    }

    fn next_in_turn(&mut self) -> Option<Eid> {
        std::iter::from_fn(|| self.lanes.pop()).find_map(|nonce| self.by_nonce.get(&nonce).copied())
    }
}

impl Agent {
    pub(super) fn handle_miss(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        self.out.count(Counter::Misses);
        if eid.is_group() {
            self.recheck(now, eid, source);
        } else if !eid.is_replication_list() && !self.database.is_here(eid) {
            self.recheck(now, self.with_source(eid, source), source);
        }
    }

    /// What to ask for, when `source` sends to `host`.
    pub(super) fn with_source(&self, host: Eid, source: Option<IpAddr>) -> Eid {
        let wanted = self.settings.vrfs.get(&host.iid).is_some_and(|vrf| vrf.source_lookup);
        match (host.address, source) {
            (EidAddress::Ip(to), Some(from)) if wanted && from.is_ipv4() == to.addr().is_ipv4() => {
                Eid::flow(host.iid, Flow::between(source, to.addr()))
            }
            _ => host,
        }
    }

    /// Asks for a host, unless it was answered a moment ago.
    pub(super) fn recheck(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        let rests = self.requests.resting.deadline(&eid).is_some_and(|end| end > now);
        match self.cache.longest_match(eid) {
            Some(entry) if entry.mapping.eid == eid && now < entry.stored + RECHECK => {
                // The miss crossed the mapping on its way, or the forwarder has let it go.
                if !entry.mapping.locators.is_empty() && entry.mapping.action.is_none() {
                    self.send_again(eid);
                }
            }
            Some(_) if rests => {}
            _ => self.ask(now, eid, source, Cause::Miss),
        }
    }

    pub(super) fn ask(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>, cause: Cause) {
        if !self.resolvers.serve(eid) {
            return;
        }
        let requests = &mut self.requests;
        // Misses and polls repeat; any other cause has to last through its retries by itself.
        let (lane, interest) = match cause {
            Cause::Miss => (Lane::Misses(eid.iid, source), INTEREST),
            Cause::Poll => (Lane::Refreshes, INTEREST),
            Cause::Refresh(_) | Cause::Verify => (Lane::Refreshes, RETRY * TRIES_BEFORE_PAUSE),
            Cause::Solicited(_) => (Lane::Solicited, RETRY * TRIES_BEFORE_PAUSE),
        };
        let (urgent, wanted_until) = (lane == Lane::Solicited, now + interest);
        if urgent {
            // An answer that is on its way may date from before the change.
            requests.cancel(eid);
        } else if let Some(request) = requests.pending.get_mut(&eid) {
            request.wanted_until = request.wanted_until.max(wanted_until);
            if matches!((request.cause, cause), (Cause::Miss | Cause::Poll, Cause::Refresh(_))) {
                request.cause = cause;
            }
            // It may be stuck behind a sweep that came upon this host first.
            if request.queued && requests.lanes.pending(lane) == 0 {
                requests.lanes.close(std::mem::replace(&mut request.lane, lane));
                requests.lanes.open(lane);
                let nonce = request.nonce;
                requests.enqueue(lane, nonce);
            }
            return;
        }
        if !requests.has_room(lane) {
            let message = format_args!("too many lookups are pending; {eid} has to wait");
            return self.out.complain(now, Counter::MissesDropped, message);
        }
        let rest = requests.resting.deadline(&eid).filter(|&end| end > now && !urgent);
        // Publications count up from the nonce, and must not wrap.
        let (nonce, queued) = (self.random.random::<u64>().min(u64::MAX << 32), rest.is_none());
        let request = Request {
            cause,
            nonce,
            one_time_key: OneTimeKey(self.random.random()),
            source,
            lane,
            started: rest.unwrap_or(now),
            tries: 0,
            wanted_until,
            tried: None,
            queued,
        };
        requests.pending.insert(eid, rest.unwrap_or(now + RETRY), request);
        requests.by_nonce.insert(nonce, eid);
        requests.lanes.open(lane);
        if queued {
            requests.enqueue(lane, nonce);
        }
    }

    /// Ends the request that `from` has answered.
    pub(super) fn settle(&mut self, now: Instant, eid: Eid, from: IpAddr) -> Option<Request> {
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

    pub(super) fn send_requests(&mut self, now: Instant) {
        self.requests.resting.expire(now);
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.requests.pending.due(now) else { break };
            self.retry(now, eid);
        }
        while self.requests.rate.ready_at(now) <= now
            && let Some(eid) = self.requests.next_in_turn()
        {
            self.send_request(now, eid);
        }
    }

    fn retry(&mut self, now: Instant, eid: Eid) {
        let Some(request) = self.requests.pending.get_mut(&eid) else { return };
        if let Some((resolver, sent)) = request.tried.filter(|_| !request.queued) {
            self.resolvers.missed(resolver, sent);
        }
        if request.wanted_until < now {
            match request.tried {
                Some((resolver, _)) => self.report_unanswered(now, eid, resolver),
                None => self.out.complain(
                    now,
                    Counter::MissesDropped,
                    format_args!("gave up on {eid} before its turn came; raise `request-rate`"),
                ),
            }
            self.requests.cancel(eid);
            return;
        }
        let Request { lane, nonce, .. } = *request;
        if !std::mem::replace(&mut request.queued, true) {
            self.requests.enqueue(lane, nonce);
        }
        self.requests.pending.reschedule(&eid, now + RETRY);
    }

    fn send_request(&mut self, now: Instant, eid: Eid) {
        // One that changed lanes comes up twice.
        let Some(request) = self.requests.pending.get_mut(&eid).filter(|it| it.queued) else {
            return;
        };
        let last = request.tried.map(|(resolver, _)| resolver);
        let Some(resolver) = self.resolvers.pick(eid, last, &self.rlocs) else {
            self.requests.cancel(eid);
            return;
        };
        self.requests.rate.take(now);
        (request.tried, request.queued) = (Some((resolver, now)), false);
        request.tries += 1;

        let Request { source, nonce, cause, tries, one_time_key, wanted_until, .. } = *request;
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
        let pause = tries % TRIES_BEFORE_PAUSE == 0;
        self.requests.pending.reschedule(&eid, now + if pause { PAUSE } else { RETRY });
        if pause && wanted_until > now + RETRY {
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
