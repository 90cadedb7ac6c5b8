//! The decisions that the general path notes while it handles a traced packet.

use std::net::IpAddr;

use xtr_model::{MacAddr, Sgt};
use xtr_wire::tunnel::GroupTag;

use super::{Observer, Purpose, append};
use crate::pipeline::{Attempt, DropReason, Notice, Origin, Packet, Pass, Verdict, settle};
use crate::tables::{Address, Entry, PortId, TableId};

#[derive(Clone, Copy)]
pub enum Decision {
    /// It had been held.
    Released,
    Port(PortId),
    Instance(TableId),
    Lookup {
        table: TableId,
        address: Address,
        tag: GroupTag,
        found: Entry,
    },
    /// A mapping with a source took the place of what was found.
    BySource,
    Host {
        port: PortId,
        mac: MacAddr,
        sgt: Sgt,
    },
    Outside(IpAddr),
    Policy {
        rule: usize,
        from: Sgt,
        to: Sgt,
    },
    Notice(Notice),
    /// It was dropped, and its buffer became an ICMP error.
    Refused(DropReason),
}

impl Pass<'_> {
    #[inline(always)]
    pub(in crate::pipeline) fn note(&mut self, decision: Decision) {
        if let Some(record) = &mut self.record {
            append(&mut record.decisions, &[decision]);
        }
    }

    /// Takes the packets that a trace wants down the general path, ahead of the lanes, which note
    /// nothing. Those that `screen` has refused are recorded as they are.
    #[cold]
    pub(in crate::pipeline) fn trace_batch(
        &mut self,
        observer: &Observer,
        packets: &mut [Packet<'_>],
    ) {
        for packet in packets.iter_mut().filter(|_| observer.purpose == Purpose::Trace) {
            let interface = observer.arrival(packet);
            match packet.verdict() {
                Verdict::Undecided if observer.wants(packet.bytes(), interface) => {
                    packet.state.verdict = self.decide(packet);
                }
                refused @ Verdict::Drop(DropReason::NotAllowed) => {
                    observer
                        .begin(packet, interface)
                        .into_iter()
                        .for_each(|record| observer.finish(record, refused));
                }
                _ => {}
            }
        }
    }

    /// As [`Pass::decide`], while something observes.
    #[cold]
    pub(in crate::pipeline) fn decide_observed(
        &mut self,
        observer: &Observer,
        packet: &mut Packet<'_>,
    ) -> Verdict {
        // The keeper's own frames involve no decision.
        let is_decided = matches!(packet.origin(), Origin::ToPort(_) | Origin::Flood(_));
        if observer.purpose == Purpose::Trace && !is_decided {
            self.record = observer.begin(packet, observer.arrival(packet));
        }
        let is_retry = self.attempt != Attempt::First;
        if is_retry {
            self.note(Decision::Released);
        }
        let verdict = settle(self.handle(packet)).fragmenting(self.oversize.take());
        match self.record.take() {
            Some(record) if is_retry && matches!(verdict, Verdict::Hold { .. }) => {
                observer.empty.force_push(record);
            }
            Some(mut record) => {
                record.sent.clear();
                append(&mut record.sent, packet.bytes());
                observer.finish(record, verdict);
            }
            None => {}
        }
        verdict
    }
}
