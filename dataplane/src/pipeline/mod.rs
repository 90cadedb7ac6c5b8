//! Frames in, verdicts out. Nothing here does I/O, reads a clock, locks or allocates.
//!
//! A batch goes through [`ingress_filter`], then [`fast_path`], and what is left of it through
//! [`slow_path`]. The other modules are what those three share.

mod counters;
mod decap;
mod echoes;
mod encap;
mod fair_share;
mod fast_path;
mod ingress_filter;
mod limits;
pub(crate) mod observe;
mod packet;
mod punts;
mod sizes;
mod slow_path;
#[cfg(test)]
mod tests;
mod verdict;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header};
use xtr_wire::tunnel::Payload;

pub(crate) use counters::Counters;
pub(crate) use encap::member_hash;
pub(crate) use fair_share::Sender;
pub(crate) use limits::RateLimit;
pub use packet::{Copies, HEADROOM, Packet};
pub(crate) use packet::{Flood, Origin};
pub(crate) use punts::{PROBES_PER_SECOND, Punt, Sighting, Sign};
pub use sizes::Oversize;
pub(crate) use slow_path::Attempt;
pub use verdict::{DropReason, HoldKey, HoldTime, Verdict};

use self::echoes::Echoes;
use self::fast_path::Context;
use self::limits::PortLimits;
use self::observe::Observer;
use self::slow_path::{SlowPath, State};
use crate::rcu::Reader;
use crate::tables::{Lookup, Tables, Walks};

#[deprecated(note = "renamed to `HoldTime`")]
pub type Patience = HoldTime;

/// The most packets in one call to [`Pipeline::process`].
pub const BATCH: usize = 256;

/// An IP version that the tables can look up.
trait Routable: IpHeader<Address: Lookup> {
    const PAYLOAD: Payload = if Self::IS_V6 { Payload::Ipv6 } else { Payload::Ipv4 };
}

impl Routable for Ipv4Header {}
impl Routable for Ipv6Header {}

/// One worker's pipeline.
pub struct Pipeline {
    tables: Arc<Tables>,
    reader: Reader,
    state: State,
    /// Room for the fast path to work in, which is too large to clear for each batch.
    walks: Box<RefCell<Walks>>,
    pub(crate) punt_queue: Arc<ArrayQueue<Punt>>,
}

impl Pipeline {
    pub fn new(tables: Arc<Tables>) -> Self {
        Self::sharing(
            tables,
            Arc::new(ArrayQueue::new(punts::QUEUE_LEN)),
            PortLimits::new(),
            Echoes::new(),
        )
    }

    /// A pipeline for another worker of the same node.
    pub fn sibling(&self) -> Self {
        let State { limits, echoes, .. } = &self.state;
        Self::sharing(self.tables.clone(), self.punt_queue.clone(), limits.clone(), echoes.clone())
    }

    fn sharing(
        tables: Arc<Tables>,
        punt_queue: Arc<ArrayQueue<Punt>>,
        limits: PortLimits,
        echoes: Echoes,
    ) -> Self {
        let state = State::new(punt_queue.clone(), limits, echoes);
        Self { tables, reader: Reader::new(), state, walks: Box::default(), punt_queue }
    }

    /// Returns the one before.
    pub(crate) fn set_observer(
        &mut self,
        observer: Option<Arc<Observer>>,
    ) -> Option<Arc<Observer>> {
        std::mem::replace(&mut self.state.observer, observer)
    }

    /// Gives a verdict to each of up to [`BATCH`] packets that were received on one interface.
    /// `now` is the time since any fixed moment.
    #[inline(never)]
    pub fn process(&mut self, packets: &mut [Packet<'_>], now: Duration) {
        assert!(packets.len() <= BATCH);
        let guard = self.reader.pin();
        let view = self.tables.view(&guard);
        if let Some(Origin::Interface(id)) = packets.first().map(|packet| packet.origin())
            && let Some(interface) = view.topology.interface(id)
        {
            if ingress_filter::is_needed(view.topology) || self.state.observer.is_some() {
                let mut path = SlowPath::new(&mut self.state, view, now, Attempt::First);
                ingress_filter::run(&mut path, packets, interface);
            }
            let context = Context::new(view, &self.state.counters, &self.walks, interface);
            if fast_path::run(&context, packets) {
                return;
            }
        }
        let mut path = SlowPath::new(&mut self.state, view, now, Attempt::First);
        for packet in packets.iter_mut().filter(|packet| packet.verdict() == Verdict::Undecided) {
            packet.state.verdict = path.decide(packet, None);
        }
    }

    /// Takes one packet down the slow path.
    pub(crate) fn retry(
        &mut self,
        packet: &mut Packet<'_>,
        now: Duration,
        attempt: Attempt,
    ) -> Verdict {
        let guard = self.reader.pin();
        SlowPath::new(&mut self.state, self.tables.view(&guard), now, attempt).decide(packet, None)
    }

    /// Makes the copies of a packet whose verdict was [`Verdict::Flood`], and returns its own.
    pub fn flood<'m>(
        &mut self,
        packet: &Packet<'_>,
        copies: &mut impl Copies<'m>,
        now: Duration,
    ) -> Verdict {
        let guard = self.reader.pin();
        let mut path = SlowPath::new(&mut self.state, self.tables.view(&guard), now, Attempt::Last);
        slow_path::replicate(&mut path, packet, copies)
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.state.counters
    }

    /// Whether a punt was queued since the last call.
    pub(crate) fn take_has_punted(&mut self) -> bool {
        self.state.punts.take_has_sent()
    }
}
