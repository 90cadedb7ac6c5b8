//! Brings a burst's entries into cache, where their table is too large to stay there.

use xtr_model::MacAddr;
use xtr_wire::ethernet::EthernetHeader;

use super::Frame;
use super::stages::{BURST, Burst, survey};
use crate::pipeline::route::Routable;
use crate::tables::{Lookup, TableId, View};

/// Some of a burst's frames, by their places.
#[derive(Clone, Copy)]
pub struct Places(u64);

impl Places {
    #[inline(always)]
    pub fn contains(self, place: usize) -> bool {
        self.0 >> (place % BURST) & 1 != 0
    }
}

/// Fetches each frame's destination entry. `locate` gives the frame's table, and where its MACs and
/// its IP header are.
#[inline(always)]
pub fn entries<Ip: Routable, const BRIDGED: bool, Note>(
    view: View<'_>,
    burst: &mut Burst<'_, Note>,
    locate: impl Fn(&Frame<'_>) -> Option<(TableId, usize, usize)>,
) {
    if if BRIDGED { MacAddr::is_table_large(&view) } else { Ip::Address::is_table_large(&view) } {
        survey(
            burst,
            #[inline(always)]
            move |frame, _, _| match locate(frame) {
                Some((table, at, _)) if BRIDGED => {
                    frame.get::<EthernetHeader>(at).destination.touch(&view, table)
                }
                Some((table, _, at)) => frame.get::<Ip>(at).destination().touch(&view, table),
                None => {}
            },
        );
    }
}

/// As [`entries`], for where few destinations have one: it first rules out most of the others.
/// Returns the frames that may have an entry.
#[inline(never)]
pub fn likely_entries<Ip: Routable, Note>(
    view: View<'_>,
    burst: &Burst<'_, Note>,
    locate: impl Fn(&Frame<'_>) -> Option<(TableId, usize, usize)>,
) -> Places {
    const { assert!(BURST <= u64::BITS as usize) };
    let mut likely = 0;
    for (frame, _) in burst.iter().rev() {
        let Some((table, _, at)) = locate(frame) else {
            likely <<= 1;
            continue;
        };
        likely =
            likely << 1 | u64::from(frame.get::<Ip>(at).destination().may_have_entry(&view, table));
    }
    let mut left = likely;
    while let Some((frame, _)) = burst.get(left.trailing_zeros() as usize) {
        if let Some((table, _, at)) = locate(frame) {
            frame.get::<Ip>(at).destination().touch(&view, table);
        }
        left &= left - 1;
    }
    Places(likely)
}
