//! The loops that a lane is made of.
//!
//! Each step that waits for memory is a short loop of its own over a burst of packets, so that the
//! waits overlap. That goes for prefetches too: one that misses the TLB holds up all after it.

use arrayvec::ArrayVec;

use super::Frame;
use crate::pipeline::Packet;
use crate::tables::View;

/// As many packets as stay in the first-level cache, with what is looked up for them.
pub const BURST: usize = 64;
/// While the tables are small there is less waiting to overlap, and this measures faster.
const SHORT_BURST: usize = 32;

/// Fresh frames, each with a note of what has been looked up for it.
pub type Burst<'p, Note> = [(Frame<'p>, Note)];

/// Calls `forward` for each burst once its headers are on their way, and adds up what it returns.
/// `lines` are the offsets from a frame's start that it will touch.
#[inline(always)]
pub fn in_bursts<Note: Default>(
    view: &View<'_>,
    packets: &mut [Packet<'_>],
    lines: &[isize],
    mut forward: impl FnMut(&mut Burst<'_, Note>) -> usize,
) -> usize {
    let mut sent = 0;
    for packets in packets.chunks_mut(if view.is_large() { BURST } else { SHORT_BURST }) {
        let mut burst = ArrayVec::<_, BURST>::new();
        for frame in packets.iter_mut().filter_map(Frame::of) {
            frame.prefetch(lines);
            burst.push((frame, Note::default()));
        }
        sent += forward(&mut burst);
    }
    sent
}

/// Lets `look` fill in each frame's note, given its place. The frames are not checked yet.
#[inline(never)]
pub fn survey<Note>(
    burst: &mut Burst<'_, Note>,
    mut look: impl FnMut(&Frame<'_>, usize, &mut Note),
) {
    for (place, (frame, note)) in burst.iter_mut().enumerate() {
        look(frame, place, note);
    }
}

/// As [`send_each`] with `plain`, and then with `any` for the frames that it left.
#[inline(always)]
pub fn send_plain_first<Note>(
    burst: &mut Burst<'_, Note>,
    plain: impl FnMut(&mut Frame<'_>, &Note) -> Option<()>,
    mut any: impl FnMut(&mut Frame<'_>, &Note) -> Option<()>,
) -> usize {
    let sent = send_each(burst, plain);
    if sent == burst.len() {
        return sent;
    }
    sent + send_each(
        burst,
        #[inline(always)]
        move |frame, note| if frame.is_sent() { None } else { any(frame, note) },
    )
}

/// Offers each frame to `attempt`, and returns how many it sent.
#[inline(never)]
pub fn send_each<Note>(
    burst: &mut Burst<'_, Note>,
    mut attempt: impl FnMut(&mut Frame<'_>, &Note) -> Option<()>,
) -> usize {
    let mut sent = burst.len();
    for (frame, note) in burst {
        if attempt(frame, note).is_none() {
            std::hint::cold_path();
            sent -= 1;
        }
    }
    sent
}
