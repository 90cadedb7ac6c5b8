//! Copies packets, and the decisions about them, for `xtr capture` and `xtr trace`.
//!
//! A worker takes an empty record, fills it and queues it. With none to take it counts a loss, so a
//! slow reader never holds it up.

mod decision;
mod headers;
mod synthetic;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use crossbeam_queue::ArrayQueue;
use xtr_model::MacAddr;
use xtr_model::observation::PacketFilter;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use zerocopy::IntoBytes;

pub use decision::Decision;
pub use headers::{Headers, Layer};
pub use synthetic::from_peer;

use super::{DropReason, Origin, Packet, Verdict};
use crate::tables::{InterfaceId, Topology};

/// The longest frame, with room for any headers that the node adds.
const FRAME_ROOM: usize = 12_288;
const MAX_DECISIONS: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Capture,
    Trace,
}

pub struct Observer {
    pub purpose: Purpose,
    topology: Arc<Topology>,
    filter: PacketFilter,
    empty: ArrayQueue<Box<Record>>,
    full: ArrayQueue<Box<Record>>,
    lost: AtomicU64,
}

/// A trace record, or a captured packet.
pub struct Record {
    pub time: SystemTime,
    pub interface: Option<InterfaceId>,
    pub frame: Vec<u8>,
    /// In a capture: `Undecided` as it arrives, then `Send` or `Drop`.
    pub verdict: Verdict,
    /// Only in a trace: what led to the verdict, and the frame that was sent.
    pub decisions: Vec<Decision>,
    pub sent: Vec<u8>,
}

impl Record {
    pub(super) fn note(&mut self, decision: Decision) {
        append(&mut self.decisions, &[decision]);
    }
}

impl Observer {
    pub fn new(
        purpose: Purpose,
        filter: PacketFilter,
        topology: Arc<Topology>,
        records: usize,
    ) -> Self {
        let (empty, full) = (ArrayQueue::new(records), ArrayQueue::new(records));
        let sent_room = if purpose == Purpose::Trace { FRAME_ROOM } else { 0 };
        for _ in 0..records {
            empty.force_push(Box::new(Record {
                time: SystemTime::UNIX_EPOCH,
                interface: None,
                frame: Vec::with_capacity(FRAME_ROOM),
                verdict: Verdict::Undecided,
                decisions: Vec::with_capacity(MAX_DECISIONS),
                sent: Vec::with_capacity(sent_room),
            }));
        }
        Self { purpose, topology, filter, empty, full, lost: AtomicU64::new(0) }
    }

    /// Shows `read` the oldest record, if there is one.
    pub fn next<T>(&self, read: impl FnOnce(&Record) -> T) -> Option<T> {
        let record = self.full.pop()?;
        let outcome = read(&record);
        self.empty.force_push(record);
        Some(outcome)
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    pub fn headers(&self, frame: &[u8], interface: Option<InterfaceId>) -> Headers {
        let topology = &self.topology;
        let is_underlay =
            interface.and_then(|id| topology.interface(id)).is_some_and(|it| it.is_underlay);
        Headers::of(frame, is_underlay.then_some(topology.underlay.udp_ports))
    }

    /// Records a packet for a capture, as it arrives (`Undecided`) or is dropped.
    #[cold]
    pub fn capture(&self, packet: &Packet<'_>, verdict: Verdict) {
        if self.purpose == Purpose::Capture
            && (!self.filter.dropped || matches!(verdict, Verdict::Drop(_)))
            && let Some(record) = self.begin(packet, self.arrival(packet))
        {
            self.finish(record, verdict);
        }
    }

    /// Records a packet for a capture while `send` takes it, and may yet drop it.
    pub fn capture_sending<'m>(
        &self,
        packet: Packet<'m>,
        interface: InterfaceId,
        send: impl FnOnce(Packet<'m>) -> Result<(), DropReason>,
    ) {
        let record = self.begin(&packet, Some(interface));
        let verdict = send(packet).map_or_else(Verdict::Drop, |()| Verdict::Send(interface));
        record.into_iter().for_each(|record| self.finish(record, verdict));
    }

    /// A record for the slow path to fill, if this is a trace that wants the packet.
    #[cold]
    pub(super) fn begin_trace(&self, packet: &Packet<'_>) -> Option<Box<Record>> {
        // The control thread's own frames involve no decision.
        let is_decided = matches!(packet.origin(), Origin::ToPort(_) | Origin::Flood(_));
        (self.purpose == Purpose::Trace && !is_decided)
            .then(|| self.begin(packet, self.arrival(packet)))?
    }

    /// A packet that was held, and is held again, is not reported twice.
    #[cold]
    pub(super) fn end_trace(&self, mut record: Box<Record>, packet: &Packet<'_>, verdict: Verdict) {
        if matches!(
            (record.decisions.first(), verdict),
            (Some(Decision::Released), Verdict::Hold { .. })
        ) {
            self.empty.force_push(record);
            return;
        }
        record.sent.clear();
        append(&mut record.sent, packet.bytes());
        self.finish(record, verdict);
    }

    fn arrival(&self, packet: &Packet<'_>) -> Option<InterfaceId> {
        let port = match packet.origin() {
            Origin::Interface(id) => return Some(id),
            Origin::Port(port) | Origin::ToPort(port) => port,
            Origin::Flood(flood) => flood.from?,
            Origin::Multicast(multicast) => multicast.from?,
            Origin::Vrf(_) => return None,
        };
        Some(self.topology.port(port)?.interface)
    }

    pub(super) fn wants(&self, frame: &[u8], interface: Option<InterfaceId>) -> bool {
        let name = interface.and_then(|id| self.topology.interface(id)).map(|it| &it.name);
        self.filter.interface.as_ref().is_none_or(|wanted| name == Some(wanted))
            && self.headers(frame, interface).pass(&self.filter)
    }

    fn begin(&self, packet: &Packet<'_>, interface: Option<InterfaceId>) -> Option<Box<Record>> {
        let bytes = packet.bytes();
        // One of the node's own that never got as far as having a frame.
        let is_bare = interface.is_none() && matches!(packet.origin(), Origin::Vrf(_));
        if !is_bare && !self.wants(bytes, interface) {
            return None;
        }
        let Some(mut record) = self.empty.pop() else {
            self.lost.fetch_add(1, Ordering::Relaxed);
            return None;
        };
        (record.time, record.interface) = (SystemTime::now(), interface);
        record.decisions.clear();
        record.frame.clear();
        if is_bare {
            let is_v6 = bytes.first().is_some_and(|first| first >> 4 == 6);
            let carried = if is_v6 { ether_type::IPV6 } else { ether_type::IPV4 };
            record
                .frame
                .extend(EthernetHeader::new(MacAddr::ZERO, MacAddr::ZERO, carried).as_bytes());
        }
        append(&mut record.frame, bytes);
        if is_bare && !self.wants(&record.frame, interface) {
            self.empty.force_push(record);
            return None;
        }
        Some(record)
    }

    pub(super) fn finish(&self, mut record: Box<Record>, verdict: Verdict) {
        record.verdict = verdict;
        let is_dropped = matches!(verdict, Verdict::Drop(_))
            || record.decisions.iter().any(|decision| matches!(decision, Decision::Refused(_)));
        let queue = if self.filter.dropped && !is_dropped { &self.empty } else { &self.full };
        queue.force_push(record);
    }
}

/// As much as fits without allocating.
fn append<T: Copy>(to: &mut Vec<T>, items: &[T]) {
    to.extend_from_slice(&items[..items.len().min(to.capacity() - to.len())]);
}
