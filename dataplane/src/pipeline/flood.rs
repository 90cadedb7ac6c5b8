//! Head-end replication: a copy for each other port of the segment, and each peer on its list.

use xtr_model::MacAddr;
use xtr_wire::tunnel::Payload;

use super::sizes::Oversize;
use super::{DropReason, Origin, Packet, Pass, Step, Verdict, bridge, encap, settle};
use crate::tables::{Lookup, Target};

/// Where copies come from and go to.
pub trait Copies<'m> {
    /// A buffer with room for a frame of `len` bytes after the headroom.
    fn buffer(&mut self, len: usize) -> Option<&'m mut [u8]>;

    /// The verdict is to send, to fragment or to drop.
    fn dispose(&mut self, copy: Packet<'m>, verdict: Verdict);
}

impl Pass<'_> {
    pub(super) fn flood<'m>(
        &mut self,
        packet: &Packet<'_>,
        copies: &mut impl Copies<'m>,
    ) -> Verdict {
        let topology = self.view.topology;
        let Origin::Flood(flood) = packet.origin() else { return DropReason::Unsupported.into() };
        let Some(segment) = topology.segment(flood.segment) else {
            return DropReason::Unsupported.into();
        };
        let (frame, counters) = (packet.bytes(), self.counters);
        let mut verdict = DropReason::NoFloodTarget.into();
        let mut copy = |finish: &mut dyn FnMut(&mut Packet<'m>) -> Step<Verdict>| {
            verdict = Verdict::Consumed;
            counters.generated.add(1);
            let Some(buffer) = copies.buffer(frame.len()) else {
                return counters.drops(DropReason::NoBuffer).add(1);
            };
            let mut copy = Packet::copied(buffer, frame, packet.origin());
            let verdict = settle(finish(&mut copy));
            copies.dispose(copy, verdict);
        };

        for port in segment
            .ports
            .iter()
            .filter(|&&port| Some(port) != flood.from)
            .map(|&port| topology.port(port))
        {
            copy(&mut |copy| {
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
                copy(&mut |copy| {
                    let room = encap::room(tunnel, Payload::Ethernet, flood.tag);
                    let oversize = Oversize::of_frame(frame, room)?;
                    counters.encapsulated.add(1);
                    Ok(encap::encapsulate(copy, tunnel, outer).fragmenting(oversize))
                });
            }
        }
        verdict
    }
}
