//! Brings a burst's entries into cache, where their table is too large to stay there.

use xtr_model::MacAddr;
use xtr_wire::ethernet::EthernetHeader;

use super::burst::{Burst, Bursts, Reach, scan};
use super::{Context, Frame};
use crate::pipeline::Routable;
use crate::tables::{Lookup, TableId, View};

#[inline(always)]
pub fn is_needed<Ip: Routable, const BRIDGED: bool>(view: &View<'_>) -> bool {
    if BRIDGED { MacAddr::is_table_large(view) } else { Ip::Address::is_table_large(view) }
}

/// Starts loading a frame's destination entry, given its table and where its MACs and IP header are.
#[inline(always)]
pub fn entry<Ip: Routable, const BRIDGED: bool>(
    view: &View<'_>,
    frame: &Frame<'_>,
    (table, ethernet_at, at): (TableId, usize, usize),
) {
    if BRIDGED {
        frame.get::<EthernetHeader>(ethernet_at).destination.prefetch(view, table);
    } else {
        frame.get::<Ip>(at).destination().prefetch(view, table);
    }
}

/// Takes the next burst and scans it with `look`, which looks up what `locate` names.
#[inline(always)]
pub fn take_and_scan<'b, 'c, 'p, Ip: Routable, const BRIDGED: bool, Note: Default>(
    context: &Context<'c>,
    bursts: &'b mut Bursts<'p, '_, Note, impl Reach>,
    locate: impl Fn(&Context<'c>, &Frame<'_>) -> Option<(TableId, usize, usize)>,
    look: impl FnMut(&Context<'c>, &Frame<'_>, usize, &mut Note),
) -> &'b mut Burst<'p, Note> {
    if !is_needed::<Ip, BRIDGED>(&context.view) {
        return bursts.take(context, look);
    }
    let burst = bursts.take(
        context,
        #[inline(always)]
        move |context, frame, _, _| {
            if let Some(places) = locate(context, frame) {
                entry::<Ip, BRIDGED>(&context.view, frame, places);
            }
        },
    );
    scan(burst, context, look);
    burst
}
