//! Head-end replication: a copy for each other port of the segment, and each peer on its list.

use xtr_model::MacAddr;
use xtr_wire::tunnel::Payload;

use super::sizes::Oversize;
use super::{Counters, DropReason, Origin, Packet, Pass, Step, Verdict, bridge, encap, settle};
use crate::tables::{Lookup, Target};

/// Where copies come from and go to.
pub trait Copies<'m> {
    /// A buffer with room for a frame of `len` bytes after the headroom.
    fn buffer(&mut self, len: usize) -> Option<&'m mut [u8]>;

    /// The verdict is to send, to fragment or to drop.
    fn dispose(&mut self, copy: Packet<'m>, verdict: Verdict);
}

/// Makes the copies of one packet.
pub(super) struct Copier<'a, C> {
    bytes: &'a [u8],
    origin: Origin,
    copies: &'a mut C,
    counters: &'a Counters,
    has_copied: bool,
}

impl<'a, 'm, C: Copies<'m>> Copier<'a, C> {
    /// The copies lack the packet's first `skip` bytes.
    pub fn new(
        packet: &'a Packet<'_>,
        skip: usize,
        copies: &'a mut C,
        counters: &'a Counters,
    ) -> Self {
        Self {
            bytes: &packet.bytes()[skip..],
            origin: packet.origin(),
            copies,
            counters,
            has_copied: false,
        }
    }

    pub fn copy(&mut self, finish: impl FnOnce(&mut Packet<'m>) -> Step<Verdict>) {
        self.has_copied = true;
        self.counters.generated.add(1);
        let Some(buffer) = self.copies.buffer(self.bytes.len()) else {
            return self.counters.drops(DropReason::NoBuffer).add(1);
        };
        let mut copy = Packet::copied(buffer, self.bytes, self.origin);
        let verdict = settle(finish(&mut copy));
        self.copies.dispose(copy, verdict);
    }

    /// The original's verdict: dropped for this reason if there was no copy to make.
    pub fn verdict(self, unwanted: DropReason) -> Verdict {
        if self.has_copied { Verdict::Consumed } else { unwanted.into() }
    }
}

impl Pass<'_> {
    pub(super) fn flood<'m>(
        &mut self,
        packet: &Packet<'_>,
        copies: &mut impl Copies<'m>,
    ) -> Verdict {
        let topology = self.view.topology;
        let flood = match packet.origin() {
            Origin::Flood(flood) => flood,
            Origin::Multicast(how) => return self.replicate(packet, how, copies),
            _ => return DropReason::Unsupported.into(),
        };
        let Some(segment) = topology.segment(flood.segment) else {
            return DropReason::Unsupported.into();
        };
        let (frame, counters) = (packet.bytes(), self.counters);
        let mut copier = Copier::new(packet, 0, copies, counters);
        for port in segment
            .ports
            .iter()
            .filter(|&&port| Some(port) != flood.from)
            .map(|&port| topology.port(port))
        {
            copier.copy(|copy| {
                self.enforce_on_frame(segment, flood.tag, Some(port.sgt), frame)?;
                encap::send_frame(topology, copy, port)
            });
        }
        if flood.to_fabric
            && let Some(Target::Replicate(tunnels)) =
                self.view.target(MacAddr::BROADCAST.entry(&self.view, segment.id).route)
        {
            let outer = bridge::outer_for(frame, flood.tag);
            for tunnel in tunnels {
                copier.copy(|copy| {
                    let room = encap::room(tunnel, Payload::Ethernet, flood.tag);
                    let oversize = Oversize::of_frame(frame, room)?;
                    counters.encapsulated(segment.id).add(1);
                    Ok(encap::encapsulate(copy, tunnel, outer).fragmenting(oversize))
                });
            }
        }
        copier.verdict(DropReason::NoFloodTarget)
    }
}
