//! Frames in, verdicts out. Nothing here does I/O, reads a clock, locks or allocates.
//!
//! Each packet is first offered to the express lanes. Those that they leave take the general path,
//! one at a time, which starts in `ingress`. A packet is rewritten only once its verdict is certain,
//! so one that was held can simply be run again.

mod bridge;
mod carrier;
mod counters;
mod decap;
mod encap;
mod express;
mod flood;
mod gateway;
mod hints;
mod ingress;
mod job;
mod limits;
mod multicast;
mod neighbor;
mod notices;
pub(crate) mod observe;
mod packet;
mod peer_neighbor;
mod policy;
mod route;
mod screen;
mod shares;
mod sizes;
#[cfg(test)]
mod tests;
mod transit;
mod verdict;

use std::cell::RefCell;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use zerocopy::FromZeros;

pub(crate) use counters::Counters;
pub(crate) use encap::member_hash;
pub(crate) use flood::Copies;
pub(crate) use limits::RateLimit;
pub(crate) use notices::{Notice, PROBES_PER_SECOND};
pub(crate) use packet::{Flood, Origin};
pub use packet::{HEADROOM, Packet};
pub(crate) use shares::Sender;
pub use sizes::Oversize;
pub use verdict::{DropReason, HoldKey, Patience, Verdict};

use self::express::Context;
use self::job::Job;
use self::limits::{ANSWERS_PER_SECOND, ERRORS_PER_SECOND, SourceLimits};
use self::notices::Notices;
use self::observe::{Decision, Observer, Record};
use self::policy::FragmentLog;
use self::screen::AllowList;
use self::shares::Shares;
use crate::rcu::Reader;
use crate::tables::{InterfaceId, PortId, Tables, View, Walks};

/// The most packets in one call to [`Pipeline::process`].
pub const BATCH: usize = 256;

/// A step's result: `Err` is an early verdict.
type Step<T = ()> = Result<T, Verdict>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    First,
    /// It was held. Its sender may have left since, and must not be reported as here.
    Again,
    /// It was held, and cannot be any longer.
    Last,
}

/// One worker's pipeline.
pub struct Pipeline {
    tables: Arc<Tables>,
    reader: Reader,
    state: State,
    allowed: AllowList,
    /// Room for the lanes to work in, which is too large to clear for each batch.
    walks: Box<RefCell<Walks>>,
    pub(crate) notice_queue: Arc<ArrayQueue<Notice>>,
}

struct State {
    counters: Arc<Counters>,
    notices: Notices,
    /// One for each port, then one for the fabric.
    limits: Arc<[SourceLimits]>,
    answers: Box<Shares>,
    errors: Box<Shares>,
    fragments: FragmentLog,
    observer: Option<Arc<Observer>>,
}

/// What the general path works with during one batch.
struct Pass<'a> {
    view: View<'a>,
    counters: &'a Counters,
    notices: &'a mut Notices,
    limits: &'a [SourceLimits],
    answers: &'a Shares,
    errors: &'a Shares,
    fragments: &'a mut FragmentLog,
    now: Duration,
    attempt: Attempt,
    observer: Option<&'a Observer>,
    /// These three are about the packet in hand.
    record: Option<Box<Record>>,
    sender: Sender,
    oversize: Option<Oversize>,
}

impl Pipeline {
    pub fn new(tables: Arc<Tables>) -> Self {
        let limits = (0..=tables.topology.ports.len()).map(|_| SourceLimits::default()).collect();
        Self::sharing(tables, Arc::new(ArrayQueue::new(notices::QUEUE_LEN)), limits)
    }

    /// A pipeline for another worker of the same node.
    pub fn sibling(&self) -> Self {
        Self::sharing(self.tables.clone(), self.notice_queue.clone(), self.state.limits.clone())
    }

    pub(crate) fn observed_by(mut self, observer: Option<Arc<Observer>>) -> Self {
        self.state.observer = observer;
        self
    }

    pub(crate) fn observer(&self) -> Option<Arc<Observer>> {
        self.state.observer.clone()
    }

    /// Takes over the counters and the memory of the pipeline that this one replaces.
    pub(crate) fn inherit(&mut self, old: &mut Self) {
        std::mem::swap(&mut self.state.counters, &mut old.state.counters);
        std::mem::swap(&mut self.state.fragments, &mut old.state.fragments);
    }

    fn sharing(
        tables: Arc<Tables>,
        notice_queue: Arc<ArrayQueue<Notice>>,
        limits: Arc<[SourceLimits]>,
    ) -> Self {
        let state = State {
            counters: Arc::new(Counters::new_zeroed()),
            notices: Notices::new(notice_queue.clone()),
            limits,
            answers: Shares::new(),
            errors: Shares::new(),
            fragments: FragmentLog::new(),
            observer: None,
        };
        let allowed = AllowList::new(&tables.topology);
        Self { tables, reader: Reader::new(), state, allowed, walks: Box::default(), notice_queue }
    }

    /// Gives a verdict to each of up to [`BATCH`] packets that were received on one interface.
    /// `now` is the time since any fixed moment.
    #[inline(never)]
    pub fn process(&mut self, packets: &mut [Packet<'_>], now: Duration) {
        assert!(packets.len() <= BATCH);
        let guard = self.reader.pin();
        let view = self.tables.view(&guard);
        if let Some(Origin::Interface(id)) = packets.first().map(|packet| packet.origin()) {
            if screen::is_needed(view.topology) || self.state.observer.is_some() {
                self.state.pass(view, now, Attempt::First).preview(packets, id, &self.allowed);
            }
            if express::run(&Context::new(view, &self.state.counters, &self.walks, id), packets) {
                return;
            }
        }
        let mut pass = self.state.pass(view, now, Attempt::First);
        for packet in packets.iter_mut().filter(|packet| packet.verdict() == Verdict::Undecided) {
            packet.state.verdict = pass.decide(packet);
        }
    }

    /// Takes one packet down the general path.
    pub(crate) fn retry(
        &mut self,
        packet: &mut Packet<'_>,
        now: Duration,
        attempt: Attempt,
    ) -> Verdict {
        let guard = self.reader.pin();
        self.state.pass(self.tables.view(&guard), now, attempt).decide(packet)
    }

    /// Makes the copies of a packet whose verdict was [`Verdict::Flood`], and returns its own.
    pub(crate) fn flood<'m>(
        &mut self,
        packet: &Packet<'_>,
        copies: &mut impl Copies<'m>,
        now: Duration,
    ) -> Verdict {
        let guard = self.reader.pin();
        self.state.pass(self.tables.view(&guard), now, Attempt::Last).flood(packet, copies)
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.state.counters
    }

    /// Whether a notice was queued since the last call.
    pub(crate) fn take_news(&mut self) -> bool {
        self.state.notices.take_news()
    }
}

impl State {
    #[inline(always)]
    fn pass<'a>(&'a mut self, view: View<'a>, now: Duration, attempt: Attempt) -> Pass<'a> {
        let Self { counters, notices, limits, answers, errors, fragments, observer } = self;
        Pass {
            view,
            counters,
            notices,
            limits,
            answers,
            errors,
            fragments,
            now,
            attempt,
            observer: observer.as_deref(),
            record: None,
            sender: Sender::OWN,
            oversize: None,
        }
    }
}

impl<'a> Pass<'a> {
    /// What must see a batch before the lanes do.
    #[inline(never)]
    fn preview(&mut self, packets: &mut [Packet<'_>], interface: InterfaceId, allowed: &AllowList) {
        if let Some(observer) = self.observer {
            packets.iter().for_each(|packet| observer.capture(packet, Verdict::Undecided));
        }
        if screen::is_needed(self.view.topology) {
            self.screen(packets, interface, allowed);
        }
        if let Some(observer) = self.observer {
            self.trace_batch(observer, packets);
        }
    }

    /// The general path, for any packet.
    fn decide(&mut self, packet: &mut Packet<'_>) -> Verdict {
        self.sender = Sender::OWN;
        if let Some(observer) = self.observer {
            return self.decide_observed(observer, packet);
        }
        settle(self.handle(packet)).fragmenting(self.oversize.take())
    }

    #[inline(always)]
    fn notify(&mut self, notice: Notice) {
        if self.attempt == Attempt::First
            || !matches!(notice, Notice::Seen { .. } | Notice::Learn { .. })
        {
            self.note(Decision::Notice(notice));
            self.notices.send(notice, self.sender, self.view.topology.request_rate, self.now);
        }
    }

    /// Holds the packet for `awaited`; `None` once it has waited enough.
    fn hold(&self, awaited: impl Hash, patience: Patience) -> Option<Verdict> {
        let awaited = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(awaited) as u32;
        let key = HoldKey { awaited, sender: self.sender };
        (self.attempt != Attempt::Last).then_some(Verdict::Hold { key, patience })
    }

    /// Takes one ARP, ND, ping or DHCP answer from the sender's allowance and its port's.
    fn may_answer(&self, job: &Job) -> bool {
        self.answers.allows_of_port(self.sender, ANSWERS_PER_SECOND, self.now)
            && self.limits_for(job).answers.allows(ANSWERS_PER_SECOND, self.now)
    }

    fn may_report_error(&self, job: &Job) -> bool {
        self.errors.allows_of_port(self.sender, ERRORS_PER_SECOND, self.now)
            && self.limits_for(job).errors.allows(ERRORS_PER_SECOND, self.now)
    }

    fn limits_for(&self, job: &Job) -> &'a SourceLimits {
        &self.limits[job.port().map_or(self.limits.len() - 1, PortId::index)]
    }
}

/// The verdict of a step that may have ended early.
#[inline(always)]
fn settle(step: Step<Verdict>) -> Verdict {
    step.unwrap_or_else(|verdict| verdict)
}
