//! The express lanes: plain unicast IP between a known host and a ready tunnel or host.
//!
//! Nearly all traffic is of this kind, and handling only it takes a third of the instructions. A
//! lane is one loop over the batch, compiled for one shape of packet so that every offset is a
//! constant. It never drops, holds or reports: at the first doubt it leaves the packet as it was to
//! the general path, which defines what is right. A test runs both on the same packets.

mod frame;
mod from_port;
mod from_tunnel;
mod send;
mod transit;

use self::frame::Frame;
use super::{BATCH, Counters, Packet};
use crate::tables::{Interface, View, Walk};

/// How many packets ahead a frame's headers are fetched. Half as far ahead they have arrived, and
/// the destination's table entry is fetched.
const LOOKAHEAD: usize = 12;

/// A lane, and a number under 32 that no other lane of its direction has.
type Choice = (fn(&Context<'_>, &mut [Packet<'_>], &mut Deferred) -> usize, u32);

pub(super) struct Context<'a> {
    pub view: View<'a>,
    pub counters: &'a Counters,
    /// Where the whole batch arrived.
    pub interface: &'a Interface,
}

/// Routed packets with no exact entry, which go down the prefix trie together.
pub(super) struct Deferred {
    walks: [Walk; BATCH],
    /// For each, the number of packets after it, its source's group and its IP length.
    packets: [(u16, u16, u16); BATCH],
}

impl Default for Deferred {
    fn default() -> Self {
        Self { walks: [Walk::default(); BATCH], packets: [(0, 0, 0); BATCH] }
    }
}

/// Runs each lane that some undecided packet seems to fit, once. True if that decided them all.
#[inline]
pub(super) fn run(
    context: &Context<'_>,
    packets: &mut [Packet<'_>],
    deferred: &mut Deferred,
) -> bool {
    let (mut tried, mut undecided) = (0u32, packets.len());
    for first in 0..packets.len() {
        let frame = Frame::of(&mut packets[first]);
        let choose =
            if context.interface.is_underlay { from_tunnel::choose } else { from_port::choose };
        if let Some((lane, number)) = frame.and_then(|frame| choose(context, &frame))
            && tried >> number & 1 == 0
        {
            tried |= 1 << number;
            undecided -= lane(context, &mut packets[first..], deferred);
            if undecided == 0 {
                break;
            }
        }
    }
    undecided == 0
}

/// Leaves the packet to the general path unless `condition` holds, as it nearly always does.
#[inline(always)]
fn require(condition: bool) -> Option<()> {
    if !condition {
        std::hint::cold_path();
        return None;
    }
    Some(())
}

/// Offers each fresh frame to `attempt`, with the number of packets after it, and returns how many
/// it sent.
///
/// `lines` are the offsets from a frame's start that the lane will touch. `hint` prefetches a frame's
/// table entry; it is left out where the table is small enough to stay in cache.
#[inline(always)]
fn each(
    packets: &mut [Packet<'_>],
    lines: &[isize],
    (is_table_large, hint): (bool, impl Fn(&Frame<'_>)),
    mut attempt: impl FnMut(Frame<'_>, usize) -> Option<()>,
) -> usize {
    let hint_at = |packet: &mut Packet<'_>| Frame::of(packet).map(|frame| hint(&frame));
    let hint_distance = if is_table_large { LOOKAHEAD / 2 } else { usize::MAX };
    packets.iter().take(LOOKAHEAD).for_each(|packet| packet.prefetch(lines));
    if is_table_large {
        packets.iter_mut().take(hint_distance + 1).filter_map(hint_at).for_each(drop);
    }
    let (mut sent, mut rest) = (packets.len(), packets);
    while let [packet, after @ ..] = rest {
        if let Some(ahead) = after.get(LOOKAHEAD - 1) {
            ahead.prefetch(lines);
        }
        if let Some(ahead) = after.get_mut(hint_distance) {
            hint_at(ahead);
        }
        let Some(frame) = Frame::of(packet) else {
            (sent, rest) = (sent - 1, after);
            continue;
        };
        if attempt(frame, after.len()).is_none() {
            sent -= 1;
        }
        rest = after;
    }
    sent
}
