//! Map-Requests: when they are sent, sent again and given up (RFC 9301 §5.3).

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use xtr_model::Eid;
use xtr_model::channel::Command;
use xtr_model::lisp::{Timed, TokenBucket, is_replication_list, source_for};
use xtr_wire::control::PORT;

use super::{Agent, Counter, TIMER_BATCH};
use crate::query::Query;

pub const MAX_PENDING: usize = 65_536;
const MAX_RESTING: usize = 1 << 18;
const RETRY: Duration = Duration::from_secs(1);
const TRIES_BEFORE_PAUSE: u32 = 10;
const PAUSE: Duration = Duration::from_secs(30);
/// A request is given up this long after the last miss.
const INTEREST: Duration = Duration::from_secs(3);
/// How often a host is asked for when its misses go on under a cached mapping.
const RECHECK: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Miss,
    /// This cached EID is about to expire.
    Refresh(Eid),
    /// A peer says that this cached EID has changed.
    Solicited(Eid),
}

pub struct Request {
    pub cause: Cause,
    /// Kept over retries, so that a slow answer still counts.
    nonce: u64,
    source: Option<IpAddr>,
    tries: u32,
    wanted_until: Instant,
    /// The index of the resolver that was tried last.
    resolver: usize,
    queued: bool,
}

pub struct Requests {
    pending: Timed<Eid, Request>,
    by_nonce: AHashMap<u64, Eid>,
    /// The nonces of pending requests that wait for a token.
    queue: VecDeque<u64>,
    /// Hosts that were answered a moment ago, but whose misses may go on.
    resting: Timed<Eid>,
    rate: TokenBucket,
    /// The resolver that answered last is asked first.
    preferred: usize,
}

impl Requests {
    pub fn new(now: Instant, rate: u32) -> Self {
        Self {
            pending: Timed::with_limit(MAX_PENDING),
            by_nonce: AHashMap::new(),
            queue: VecDeque::new(),
            resting: Timed::with_limit(MAX_RESTING),
            rate: TokenBucket::per_second(now, rate, rate),
            preferred: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn asked_with(&self, nonce: u64) -> Option<Eid> {
        self.by_nonce.get(&nonce).copied()
    }

    pub fn cancel(&mut self, eid: Eid) -> Option<Request> {
        let request = self.pending.remove(&eid)?;
        self.by_nonce.remove(&request.nonce);
        Some(request)
    }

    pub fn settle(&mut self, eid: Eid) -> Option<Request> {
        self.cancel(eid).inspect(|request| self.preferred = request.resolver)
    }

    /// Holds back the next request for a host whose answer will not stop its misses.
    pub fn rest(&mut self, now: Instant, eid: Eid, cached: bool) {
        self.rest_until(eid, now + if cached { RECHECK } else { RETRY });
    }

    pub fn rest_until(&mut self, eid: Eid, end: Instant) {
        self.resting.insert(eid, end, ());
    }

    pub fn next_deadline(&self, past: Instant) -> Option<Instant> {
        let token = (!self.queue.is_empty()).then(|| self.rate.ready_at(past));
        self.pending.next_deadline().into_iter().chain(token).min()
    }

    fn enqueue(&mut self, nonce: u64, urgent: bool) {
        // Cancelled requests leave their nonces behind.
        if self.queue.len() >= 2 * MAX_PENDING {
            self.queue.retain(|nonce| self.by_nonce.contains_key(nonce));
        }
        if urgent { self.queue.push_front(nonce) } else { self.queue.push_back(nonce) }
    }
}

impl Agent {
    pub(super) fn handle_miss(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        self.out.count(Counter::Misses);
        if !is_replication_list(eid) && !self.database.contains(eid) {
            self.recheck(now, eid, source);
        }
    }

    /// Asks for a host, unless it was answered a moment ago.
    pub(super) fn recheck(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>) {
        let rests = self.requests.resting.deadline(&eid).is_some_and(|end| end > now);
        match self.cache.longest_match(eid) {
            Some(entry) if entry.mapping.eid == eid && now < entry.stored + RECHECK => {
                // The miss crossed the mapping on its way, or the forwarder has let it go.
                if !entry.mapping.locators.is_empty() && entry.mapping.action.is_none() {
                    self.out.command(Command::Install(entry.mapping.clone()));
                }
            }
            Some(_) if rests => {}
            _ => self.ask(now, eid, source, Cause::Miss),
        }
    }

    pub(super) fn ask(&mut self, now: Instant, eid: Eid, source: Option<IpAddr>, cause: Cause) {
        if self.settings.resolvers.is_empty() {
            return;
        }
        let requests = &mut self.requests;
        let urgent = matches!(cause, Cause::Solicited(_));
        // Only misses repeat; any other cause has to last through its retries by itself.
        let interest = if cause == Cause::Miss { INTEREST } else { RETRY * TRIES_BEFORE_PAUSE };
        let wanted_until = now + interest;
        if urgent {
            // An answer that is on its way may date from before the change.
            requests.cancel(eid);
        } else if let Some(request) = requests.pending.get_mut(&eid) {
            request.wanted_until = request.wanted_until.max(wanted_until);
            return;
        }
        if !requests.pending.has_room_for(&eid) {
            let message = format_args!("{MAX_PENDING} lookups are pending; {eid} has to wait");
            return self.out.complain(now, Counter::MissesDropped, message);
        }
        let rest = requests.resting.deadline(&eid).filter(|&end| end > now && !urgent);
        let (nonce, resolver, queued) = (rand::random(), requests.preferred, rest.is_none());
        let request = Request { cause, nonce, source, tries: 0, wanted_until, resolver, queued };
        requests.pending.insert(eid, rest.unwrap_or(now + RETRY), request);
        requests.by_nonce.insert(nonce, eid);
        if queued {
            requests.enqueue(nonce, urgent);
        }
    }

    pub(super) fn send_requests(&mut self, now: Instant) {
        self.requests.resting.expire(now);
        for _ in 0..TIMER_BATCH {
            let Some(eid) = self.requests.pending.due(now) else { break };
            self.retry(now, eid);
        }
        while let Some(&nonce) = self.requests.queue.front() {
            if let Some(eid) = self.requests.asked_with(nonce) {
                if !self.requests.rate.take(now) {
                    break;
                }
                self.send_request(now, eid);
            }
            self.requests.queue.pop_front();
        }
    }

    fn retry(&mut self, now: Instant, eid: Eid) {
        let Some(request) = self.requests.pending.get_mut(&eid) else { return };
        if request.wanted_until < now {
            match request.tries {
                0 => self.out.complain(
                    now,
                    Counter::MissesDropped,
                    format_args!("gave up on {eid} before its turn came; raise `request-rate`"),
                ),
                _ => self.report_unanswered(now, eid),
            }
            self.requests.cancel(eid);
            return;
        }
        let nonce = request.nonce;
        if !std::mem::replace(&mut request.queued, true) {
            self.requests.enqueue(nonce, false);
        }
        self.requests.pending.reschedule(&eid, now + RETRY);
    }

    fn send_request(&mut self, now: Instant, eid: Eid) {
        let Some(request) = self.requests.pending.get_mut(&eid) else { return };
        let resolvers = &self.settings.resolvers;
        let first = request.resolver + usize::from(request.tries > 0);
        let in_turn = (first..first + resolvers.len()).map(|index| index % resolvers.len());
        let mut reachable = in_turn.filter(|&at| source_for(&self.rlocs, resolvers[at]).is_some());
        request.resolver = reachable.next().unwrap_or(0);
        request.queued = false;
        request.tries += 1;

        let resolver = resolvers[request.resolver];
        if let Some(route) = self.out.route(now, &self.rlocs, resolver) {
            let Request { source, nonce, cause, .. } = *request;
            let solicited = matches!(cause, Cause::Solicited(_));
            let query = Query { eid, source, nonce, solicited, mac_afi: self.settings.mac_afi };
            let other =
                self.rlocs.iter().copied().find(|rloc| rloc.is_ipv4() != resolver.is_ipv4());
            let bytes = query.encapsulate(SocketAddr::new(route.local, PORT), other, resolver);
            self.out.send(Counter::RequestsSent, route, bytes);
        }
        let pause = request.tries % TRIES_BEFORE_PAUSE == 0;
        let still_wanted = request.wanted_until > now + RETRY;
        self.requests.pending.reschedule(&eid, now + if pause { PAUSE } else { RETRY });
        if pause && still_wanted {
            self.report_unanswered(now, eid);
        }
    }

    fn report_unanswered(&mut self, now: Instant, eid: Eid) {
        let resolvers = &self.settings.resolvers;
        let message = format_args!(
            "no Map-Reply for {eid} from {resolvers:?}; check that a resolver runs there and can \
             reach this node's RLOC on UDP port {PORT}"
        );
        self.out.complain(now, Counter::RequestsUnanswered, message);
    }
}
