//! What every stage works with: the tables, this worker's counters and limits, and the trace record.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use zerocopy::FromZeros;

use super::s5_policy::FragmentLog;
use super::{PacketContext, Result};
use crate::pipeline::echoes::Echoes;
use crate::pipeline::fair_share::FairShare;
use crate::pipeline::limits::{ANSWERS_PER_SECOND, ERRORS_PER_SECOND, PortLimits};
use crate::pipeline::observe::{Decision, Observer, Record};
use crate::pipeline::punts::Punts;
use crate::pipeline::{
    Counters, DropReason, HoldKey, HoldTime, Origin, Packet, Punt, Sender, Verdict,
};
use crate::tables::{Cause, Port, PortId, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    First,
    /// It was held. Its sender may have left since, and must not be reported as here.
    Again,
    /// It was held, and cannot be any longer.
    Last,
}

/// What one worker keeps from batch to batch.
pub struct State {
    pub counters: Arc<Counters>,
    pub punts: Punts,
    pub limits: PortLimits,
    pub echoes: Echoes,
    pub observer: Option<Arc<Observer>>,
    answers: Box<FairShare>,
    errors: Box<FairShare>,
    fragments: FragmentLog,
}

impl State {
    pub fn new(punt_queue: Arc<ArrayQueue<Punt>>, limits: PortLimits, echoes: Echoes) -> Self {
        Self {
            counters: Arc::new(Counters::new_zeroed()),
            punts: Punts::new(punt_queue),
            limits,
            echoes,
            observer: None,
            answers: FairShare::new(),
            errors: FairShare::new(),
            fragments: FragmentLog::new(),
        }
    }
}

/// The same for one batch.
pub struct SlowPath<'a> {
    pub view: View<'a>,
    pub observer: Option<&'a Observer>,
    pub(super) counters: &'a Counters,
    pub(super) fragments: &'a mut FragmentLog,
    pub(super) echoes: &'a Echoes,
    pub(super) now: Duration,
    punts: &'a mut Punts,
    limits: &'a PortLimits,
    answers: &'a FairShare,
    errors: &'a FairShare,
    pub(super) attempt: Attempt,
    /// These three are about the packet in hand. Its sender is charged for what it costs.
    pub(super) sender: Sender,
    cause: Option<Cause>,
    record: Option<Box<Record>>,
}

impl<'a> SlowPath<'a> {
    #[inline(always)]
    pub fn new(state: &'a mut State, view: View<'a>, now: Duration, attempt: Attempt) -> Self {
        let State { counters, punts, limits, echoes, observer, answers, errors, fragments } = state;
        Self {
            view,
            observer: observer.as_deref(),
            counters,
            fragments,
            echoes,
            now,
            punts,
            limits,
            answers,
            errors,
            attempt,
            sender: Sender::OWN,
            cause: None,
            record: None,
        }
    }

    /// Runs the stages, and counts why they were needed. `diverted` is the cause for a packet that
    /// the fast path was never offered.
    pub fn decide(&mut self, packet: &mut Packet<'_>, diverted: Option<Cause>) -> Verdict {
        let is_arrival =
            self.attempt == Attempt::First && matches!(packet.origin(), Origin::Interface(_));
        (self.sender, self.cause) = (Sender::OWN, None);
        self.record = self.observer.and_then(|observer| observer.begin_trace(packet));
        if self.attempt != Attempt::First {
            self.note(Decision::Released);
        }
        let verdict = super::forward(self, packet).unwrap_or_else(Verdict::Drop);
        if let Some((observer, record)) = self.observer.zip(self.record.take()) {
            observer.end_trace(record, packet, verdict);
        }
        let cause = diverted.unwrap_or(match verdict {
            Verdict::Drop(_) => Cause::Dropped,
            Verdict::Hold { .. } => Cause::Miss,
            Verdict::Flood => Cause::Flood,
            Verdict::Consumed | Verdict::Relay => Cause::Local,
            Verdict::Fragment(..) => Cause::Fragmentation,
            Verdict::Send(_) | Verdict::Undecided => self.cause.unwrap_or(Cause::Other),
        });
        self.counters.slow_path(cause).add(is_arrival.into());
        verdict
    }

    /// Says why the fast path could not have sent this packet. The last word counts.
    pub(super) fn blame(&mut self, cause: Cause) {
        if self.cause.replace(cause) != Some(cause) && cause.is_feature() {
            self.note(Decision::SlowPath(cause));
        }
    }

    /// Tells a trace of a decision.
    #[inline(always)]
    pub(super) fn note(&mut self, decision: Decision) {
        if let Some(record) = &mut self.record {
            record.note(decision);
        }
    }

    #[inline(always)]
    pub(super) fn punt(&mut self, punt: Punt) {
        if self.attempt == Attempt::First || !matches!(punt, Punt::Seen(_) | Punt::Learn { .. }) {
            self.cause.get_or_insert(Cause::Punt);
            self.note(Decision::Punt(punt));
            self.punts.send(punt, self.sender, self.view.topology.request_rate, self.now);
        }
    }

    /// The verdict that holds the packet for `awaited`; `None` once it has waited enough.
    pub(super) fn hold(&self, awaited: impl Hash, time: HoldTime) -> Option<Verdict> {
        let awaited = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(awaited) as u32;
        let key = HoldKey { awaited, sender: self.sender };
        (self.attempt != Attempt::Last).then_some(Verdict::Hold { key, patience: time })
    }

    /// Holds the packet briefly, and drops it once it has waited enough.
    pub(super) fn doubt(&mut self, awaited: impl Hash, reason: DropReason) -> Result<Verdict> {
        let hold = self.hold(awaited, HoldTime::Short).ok_or(reason)?;
        self.note(Decision::Doubted(reason));
        Ok(hold)
    }

    /// A reload may have removed it.
    pub(super) fn port(&self, id: PortId) -> Result<&'a Port> {
        self.view.topology.port(id).ok_or(DropReason::InterfaceGone)
    }

    /// Takes one ARP, ND, ping or DHCP answer from the sender's allowance and its port's.
    pub(super) fn charge_answer(&self, context: &PacketContext<'_>) -> Result {
        let is_allowed = self.answers.allows_of_port(self.sender, ANSWERS_PER_SECOND, self.now)
            && self.limits.of(context.port_id()).answers.allows(ANSWERS_PER_SECOND, self.now);
        is_allowed.then_some(()).ok_or(DropReason::RateLimit)
    }

    pub(super) fn may_report_error(&self, context: &PacketContext<'_>) -> bool {
        self.errors.allows_of_port(self.sender, ERRORS_PER_SECOND, self.now)
            && self.limits.of(context.port_id()).errors.allows(ERRORS_PER_SECOND, self.now)
    }

    pub(super) fn may_flood(&self, port: &Port) -> bool {
        self.limits.of(Some(port.id)).floods.allows(port.storm_limit, self.now)
    }
}
