//! The loops that each variant is made of.
//!
//! Each step that waits for memory is in a short loop over a burst of packets, so that the waits
//! overlap. That goes for prefetches too: one that misses the TLB holds up all after it. But a loop
//! of nothing else asks for more lines than the core can await, so each has some other work to do.

use std::marker::PhantomData;

use arrayvec::ArrayVec;

use super::Frame;
use crate::memory::prefetch;
use crate::pipeline::{BATCH, HEADROOM, Packet};
use crate::tables::{Selection, View};

/// The length of a burst while the tables are small. With large ones it is the whole batch, so that
/// the few lookups that take several steps wait together.
const SHORT_BURST: usize = 32;
/// By how many packets the fetching of headers is ahead.
const LEAD: usize = 16;

// Selections and walks name a burst's frames by their places, and would wrap around in silence.
const _: () = assert!(BATCH <= Selection::CAPACITY);

/// Fresh frames, each with a note of what has been looked up for it.
pub type Burst<'p, Note> = [(Frame<'p>, Note)];

/// The cache lines that a variant touches, as offsets from a frame's start.
pub trait Reach {
    const LINES: &[isize];
}

/// A batch, to be taken a burst at a time.
pub struct Bursts<'p, 'm, Note, Lines> {
    rest: &'p mut [Packet<'m>],
    burst: ArrayVec<(Frame<'p>, Note), BATCH>,
    burst_len: usize,
    lines: PhantomData<Lines>,
}

impl<'p, 'm, Note: Default, Lines: Reach> Bursts<'p, 'm, Note, Lines> {
    /// Calls `forward` until it has taken every burst, and adds up what it returns.
    #[inline(always)]
    pub fn run(
        view: &View<'_>,
        packets: &'p mut [Packet<'m>],
        mut forward: impl FnMut(&mut Self) -> usize,
    ) -> usize {
        packets.iter().take(LEAD).for_each(Self::fetch);
        let burst_len = if view.is_large() { BATCH } else { SHORT_BURST };
        let mut bursts =
            Self { rest: packets, burst: ArrayVec::new(), burst_len, lines: PhantomData };
        let mut sent = 0;
        while !bursts.rest.is_empty() {
            sent += forward(&mut bursts);
        }
        sent
    }

    #[inline(always)]
    fn fetch(packet: &Packet<'_>) {
        for offset in Lines::LINES {
            prefetch(packet.buffer.as_ptr().wrapping_offset(HEADROOM as isize + offset));
        }
    }

    /// The next burst, after a first [`scan`].
    #[inline(never)]
    pub fn take<Tables>(
        &mut self,
        tables: &Tables,
        mut look: impl FnMut(&Tables, &Frame<'_>, usize, &mut Note),
    ) -> &mut Burst<'p, Note> {
        let mut rest = std::mem::take(&mut self.rest);
        self.burst.clear();
        // Unlike a push for each frame, this keeps the length in a register and needs no check.
        self.burst.extend((0..self.burst_len.min(BATCH)).map_while(
            #[inline(always)]
            |place| {
                let (frame, mut note) = (Self::next_fresh(&mut rest)?, Note::default());
                look(tables, &frame, place, &mut note);
                Some((frame, note))
            },
        ));
        self.rest = rest;
        &mut self.burst
    }

    /// Passes over packets that are decided already, or that the fast path cannot take.
    #[inline(always)]
    fn next_fresh(rest: &mut &'p mut [Packet<'m>]) -> Option<Frame<'p>> {
        loop {
            match rest.get(LEAD) {
                Some(later) => Self::fetch(later),
                None => std::hint::cold_path(),
            }
            if let Some(frame) = Frame::of(rest.split_off_first_mut()?) {
                return Some(frame);
            }
            std::hint::cold_path();
        }
    }
}

/// Lets `look` fill in each frame's note, given its place. The frames are not checked yet.
///
/// `tables` come as an argument so that the loop knows that they cannot change. A closure would
/// have to hold a copy, made for each burst.
#[inline(never)]
pub fn scan<Tables, Note>(
    burst: &mut Burst<'_, Note>,
    tables: &Tables,
    mut look: impl FnMut(&Tables, &Frame<'_>, usize, &mut Note),
) {
    for (place, (frame, note)) in burst.iter_mut().enumerate() {
        look(tables, frame, place, note);
    }
}

/// As [`scan`], for the frames at some places.
#[inline(always)]
pub fn scan_some<Note>(
    burst: &mut Burst<'_, Note>,
    places: &Selection,
    mut look: impl FnMut(&Frame<'_>, usize, &mut Note),
) {
    for place in places.iter() {
        let (frame, note) = &mut burst[place];
        look(frame, place, note);
    }
}

/// Gives a closure its type, so that a variant can make it once and not for each burst.
#[inline(always)]
pub fn attempt<Note, Attempt>(attempt: Attempt) -> Attempt
where
    Attempt: Fn(&mut Frame<'_>, &Note) -> Option<()>,
{
    attempt
}

/// Offers each frame to `attempt`, and returns how many it sent.
#[inline(never)]
pub fn send_each<Note>(
    burst: &mut Burst<'_, Note>,
    attempt: &impl Fn(&mut Frame<'_>, &Note) -> Option<()>,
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
