//! The Map-Requests that are pending: whose turn it is, and when each is due again.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use rand::RngExt;
use rand::rngs::StdRng;
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::Eid;
use xtr_model::views::Latencies;
use xtr_wire::control::security::OneTimeKey;

use super::fair_queue::{Class, FairQueue};
use super::latency;

pub const MAX_PENDING: usize = 65_536;
/// The most that one class may have pending once the table is half full.
const FAIR_SHARE: usize = 1024;
const MAX_RESTING: usize = 1 << 18;
const RETRY: Duration = Duration::from_secs(1);
const TRIES_BEFORE_PAUSE: u32 = 10;
const PAUSE: Duration = Duration::from_secs(30);
/// A request is given up this long after the last miss.
const INTEREST: Duration = Duration::from_secs(3);
/// How often a host is asked for when its misses go on under a cached mapping.
pub const RECHECK: Duration = Duration::from_secs(3);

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

impl Cause {
    pub fn class(self, eid: Eid, source: Option<IpAddr>) -> Class {
        match self {
            Self::Miss => Class::Misses(eid.iid, source),
            Self::Poll | Self::Verify | Self::Refresh(_) => Class::Refreshes,
            Self::Solicited(_) => Class::Solicited,
        }
    }

    /// Misses and polls repeat; any other cause has to last through its retries by itself.
    fn interest(self) -> Duration {
        match self {
            Self::Miss | Self::Poll => INTEREST,
            _ => RETRY * TRIES_BEFORE_PAUSE,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Request {
    pub cause: Cause,
    /// Kept over retries, so that a slow answer still counts.
    pub nonce: u64,
    pub one_time_key: OneTimeKey,
    pub source: Option<IpAddr>,
    class: Class,
    pub started: Instant,
    pub tries: u32,
    pub wanted_until: Instant,
    /// The resolver that was tried last, and when.
    pub tried: Option<(IpAddr, Instant)>,
    pub queued: bool,
}

impl Request {
    /// Whether a pause follows its last try, though it is still wanted.
    pub fn goes_unanswered(&self, now: Instant) -> bool {
        self.tries.is_multiple_of(TRIES_BEFORE_PAUSE) && self.wanted_until > now + RETRY
    }
}

pub struct Requests {
    pending: Timed<Eid, Request>,
    by_nonce: AHashMap<u64, Eid>,
    queue: FairQueue,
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
            queue: FairQueue::default(),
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

    /// Lets the request for `eid` serve `cause` too. False if there is none.
    pub fn join(&mut self, now: Instant, eid: Eid, class: Class, cause: Cause) -> bool {
        let Some(request) = self.pending.get_mut(&eid) else { return false };
        request.wanted_until = request.wanted_until.max(now + cause.interest());
        if matches!((request.cause, cause), (Cause::Miss | Cause::Poll, Cause::Refresh(_))) {
            request.cause = cause;
        }
        // It may be stuck behind a sweep that came upon this host first.
        if request.queued && self.queue.pending(class) == 0 {
            self.queue.close(std::mem::replace(&mut request.class, class));
            self.queue.open(class);
            let nonce = request.nonce;
            self.enqueue(class, nonce);
        }
        true
    }

    /// Starts a request for an EID that has none.
    pub fn open(
        &mut self,
        now: Instant,
        eid: Eid,
        source: Option<IpAddr>,
        cause: Cause,
        random: &mut StdRng,
    ) {
        let class = cause.class(eid, source);
        let rest = self.end_of_rest(now, eid).filter(|_| class != Class::Solicited);
        // Publications count up from the nonce, and must not wrap.
        let (nonce, queued) = (random.random::<u64>().min(u64::MAX << 32), rest.is_none());
        let request = Request {
            cause,
            nonce,
            one_time_key: OneTimeKey(random.random()),
            source,
            class,
            started: rest.unwrap_or(now),
            tries: 0,
            wanted_until: now + cause.interest(),
            tried: None,
            queued,
        };
        self.pending.insert(eid, rest.unwrap_or(now + RETRY), request);
        self.by_nonce.insert(nonce, eid);
        self.queue.open(class);
        if queued {
            self.enqueue(class, nonce);
        }
    }

    /// The next that the rate allows to be sent. It must then be marked as sent, or cancelled.
    pub fn next_in_turn(&mut self, now: Instant) -> Option<(Eid, Request)> {
        while self.rate.ready_at(now) <= now {
            let nonce = self.queue.pop()?;
            // One that changed its class comes up twice.
            if let Some((eid, &request)) = self.asked_with(nonce).filter(|(_, it)| it.queued) {
                return Some((eid, request));
            }
        }
        None
    }

    pub fn mark_sent(&mut self, now: Instant, eid: Eid, resolver: IpAddr) -> Option<Request> {
        let request = self.pending.get_mut(&eid)?;
        (request.tried, request.queued) = (Some((resolver, now)), false);
        request.tries += 1;
        let sent = *request;
        let pause = sent.tries.is_multiple_of(TRIES_BEFORE_PAUSE);
        self.pending.reschedule(&eid, now + if pause { PAUSE } else { RETRY });
        self.rate.take(now);
        Some(sent)
    }

    /// One whose wait is over. It must then be queued again, or cancelled.
    pub fn due(&mut self, now: Instant) -> Option<(Eid, Request)> {
        self.resting.expire(now);
        let eid = self.pending.due(now)?;
        Some((eid, *self.pending.get(&eid)?))
    }

    pub fn queue_again(&mut self, now: Instant, eid: Eid) {
        let Some(request) = self.pending.get_mut(&eid) else { return };
        let Request { class, nonce, .. } = *request;
        if !std::mem::replace(&mut request.queued, true) {
            self.enqueue(class, nonce);
        }
        self.pending.reschedule(&eid, now + RETRY);
    }

    pub fn cancel(&mut self, eid: Eid) -> Option<Request> {
        let request = self.pending.remove(&eid)?;
        self.by_nonce.remove(&request.nonce);
        self.queue.close(request.class);
        Some(request)
    }

    /// Holds back the next request for a host whose answer will not stop its misses.
    pub fn rest(&mut self, now: Instant, eid: Eid, cached: bool) {
        self.rest_until(eid, now + if cached { RECHECK } else { RETRY });
    }

    pub fn rest_until(&mut self, eid: Eid, end: Instant) {
        self.resting.insert(eid, end, ());
    }

    pub fn end_of_rest(&self, now: Instant, eid: Eid) -> Option<Instant> {
        self.resting.deadline(&eid).filter(|&end| end > now)
    }

    pub fn end_rests(&mut self) {
        self.resting = Timed::with_limit(MAX_RESTING);
    }

    pub fn next_deadline(&self, past: Instant) -> Option<Instant> {
        let token = (self.queue.queued() > 0).then(|| self.rate.ready_at(past));
        self.pending.next_deadline().into_iter().chain(token).min()
    }

    pub fn has_room(&self, class: Class) -> bool {
        let within_share = self.len() < MAX_PENDING / 2 || self.queue.pending(class) < FAIR_SHARE;
        within_share && self.len() < MAX_PENDING
    }

    fn enqueue(&mut self, class: Class, nonce: u64) {
        if self.queue.queued() >= 2 * MAX_PENDING {
            self.queue.retain(|nonce| self.by_nonce.contains_key(nonce));
        }
        self.queue.push(class, nonce);
    }
}
