//! Frames in, verdicts out. Nothing here does I/O, reads a clock, locks or allocates.
//!
//! A batch takes two stages, so that the cache misses of its packets overlap. The first parses each
//! frame, checks its sender and prefetches its destination's entry. The second looks the
//! destination up and rewrites the frame in place. A packet is rewritten only once its verdict is
//! certain, so one that was held can simply be run again.

mod bridge;
mod counters;
mod decap;
mod encap;
mod flood;
mod gateway;
mod ingress;
mod job;
mod limits;
mod neighbor;
mod notices;
mod packet;
mod policy;
mod route;
mod verdict;

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};

pub(crate) use counters::Counters;
pub(crate) use flood::Copies;
pub(crate) use limits::RateLimit;
pub(crate) use notices::Notice;
pub(crate) use packet::{Flood, Origin};
pub use packet::{HEADROOM, Packet};
pub use verdict::{DropReason, Patience, Verdict};

use self::job::{Job, Jobs};
use self::limits::SourceLimits;
use self::notices::Notices;
use self::policy::FragmentLog;
use crate::rcu::Reader;
use crate::tables::{Tables, View};

/// The most packets in one call to [`Pipeline::process`].
pub const BATCH: usize = 64;

/// How many packets ahead of the one being parsed its headers are fetched.
const LOOKAHEAD: usize = 8;

/// A stage's result: `Err` is an early verdict.
type Step<T = ()> = Result<T, Verdict>;

/// One worker's pipeline.
pub struct Pipeline {
    tables: Arc<Tables>,
    reader: Reader,
    state: State,
    jobs: Jobs,
    pub(crate) notice_queue: Arc<ArrayQueue<Notice>>,
}

struct State {
    counters: Arc<Counters>,
    notices: Notices,
    /// One for each port, then one for the fabric.
    limits: Arc<[SourceLimits]>,
    fragments: FragmentLog,
}

/// What the stages work with during one batch.
struct Pass<'a> {
    view: View<'a>,
    counters: &'a Counters,
    notices: &'a mut Notices,
    limits: &'a [SourceLimits],
    fragments: &'a mut FragmentLog,
    now: Duration,
    may_hold: bool,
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

    fn sharing(
        tables: Arc<Tables>,
        notice_queue: Arc<ArrayQueue<Notice>>,
        limits: Arc<[SourceLimits]>,
    ) -> Self {
        let state = State {
            counters: Arc::new(Counters::new(tables.topology.rules.list.len())),
            notices: Notices::new(notice_queue.clone()),
            limits,
            fragments: FragmentLog::new(),
        };
        Self { tables, reader: Reader::new(), state, jobs: Jobs::default(), notice_queue }
    }

    /// Gives each of up to [`BATCH`] packets the verdict at its index. `now` is the time since any
    /// fixed moment.
    pub fn process(
        &mut self,
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
        now: Duration,
    ) {
        self.run(packets, verdicts, now, true);
    }

    /// Runs a held packet again. Without `may_hold` this is its last chance, and it is not held.
    pub(crate) fn retry(
        &mut self,
        packet: &mut Packet<'_>,
        now: Duration,
        may_hold: bool,
    ) -> Verdict {
        let mut verdicts = [Verdict::Consumed; BATCH];
        self.run(std::slice::from_mut(packet), &mut verdicts, now, may_hold);
        verdicts[0]
    }

    /// Makes the copies of a packet whose verdict was [`Verdict::Flood`], and returns its own.
    pub(crate) fn flood<'m>(
        &mut self,
        packet: &Packet<'_>,
        copies: &mut impl Copies<'m>,
        now: Duration,
    ) -> Verdict {
        let guard = self.reader.pin();
        self.state.pass(self.tables.view(&guard), now, false).flood(packet, copies)
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.state.counters
    }

    /// Whether a notice was queued since the last call.
    pub(crate) fn take_news(&mut self) -> bool {
        self.state.notices.take_news()
    }

    #[inline(never)]
    fn run(
        &mut self,
        packets: &mut [Packet<'_>],
        verdicts: &mut [Verdict; BATCH],
        now: Duration,
        may_hold: bool,
    ) {
        assert!(packets.len() <= BATCH);
        packets.iter().take(LOOKAHEAD).for_each(Packet::prefetch);
        let guard = self.reader.pin();
        let mut pass = self.state.pass(self.tables.view(&guard), now, may_hold);
        for index in 0..packets.len() {
            if let Some(ahead) = packets.get(index + LOOKAHEAD) {
                ahead.prefetch();
            }
            if let Err(verdict) = pass.classify(&mut packets[index], index as u8, &mut self.jobs) {
                verdicts[index] = verdict;
            }
        }
        let Jobs { routed: [v4, v6], bridged } = &mut self.jobs;
        pass.route_all::<Ipv4Header>(v4.take(), packets, verdicts);
        pass.route_all::<Ipv6Header>(v6.take(), packets, verdicts);
        pass.bridge_all(bridged.take(), packets, verdicts);
    }
}

impl State {
    #[inline(always)]
    fn pass<'a>(&'a mut self, view: View<'a>, now: Duration, may_hold: bool) -> Pass<'a> {
        let Self { counters, notices, limits, fragments } = self;
        Pass { view, counters, notices, limits, fragments, now, may_hold }
    }
}

impl<'a> Pass<'a> {
    #[inline(always)]
    fn notify(&mut self, notice: Notice) {
        self.notices.send(notice, self.now);
    }

    /// Holds the packet for `awaited`; `None` once it has waited enough.
    fn hold(&self, awaited: impl Hash, patience: Patience) -> Option<Verdict> {
        let key = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(awaited) as u32;
        self.may_hold.then_some(Verdict::Hold { key, patience })
    }

    fn limits_for(&self, job: &Job) -> &'a SourceLimits {
        &self.limits[if job.is_from_port() { job.port.index() } else { self.limits.len() - 1 }]
    }
}

/// The verdict of a stage that may have ended early.
#[inline(always)]
fn settle(step: Step<Verdict>) -> Verdict {
    step.unwrap_or_else(|verdict| verdict)
}
