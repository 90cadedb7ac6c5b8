//! The express lanes: plain unicast IP between a known host and a ready tunnel or host.
//!
//! Nearly all traffic is of this kind, and handling only it takes a third of the instructions. A
//! lane is a few loops over the batch, compiled for one shape of packet so that every offset is a
//! constant. It never drops, holds or reports: at the first doubt it leaves the packet as it was to
//! the general path, which defines what is right. A test runs both on the same packets.

mod fetch;
mod found;
mod frame;
mod from_port;
mod from_tunnel;
mod send;
mod stages;
mod transit;

use std::cell::RefCell;

use self::frame::Frame;
use super::{Counters, Packet};
use crate::tables::{FirstRules, Interface, InterfaceId, View, Walks};

/// A lane, and a number under 32 that no other lane of its direction has.
type Choice = (fn(&Context<'_>, &mut [Packet<'_>]) -> usize, u32);

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    view: View<'a>,
    counters: &'a Counters,
    walks: &'a RefCell<Walks>,
    has_policy: bool,
    first_rules: &'a FirstRules,
    /// Where the whole batch arrived.
    interface: &'a Interface,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        view: View<'a>,
        counters: &'a Counters,
        walks: &'a RefCell<Walks>,
        interface: InterfaceId,
    ) -> Self {
        let (rules, interface) = (&view.topology.rules, view.topology.interface(interface));
        Self {
            view,
            counters,
            walks,
            has_policy: rules.active,
            first_rules: &rules.first,
            interface,
        }
    }
}

/// Runs each lane that some undecided packet seems to fit, once. True if that decided them all.
#[inline]
pub(super) fn run(context: &Context<'_>, packets: &mut [Packet<'_>]) -> bool {
    let (mut tried, mut undecided) = (0u32, packets.len());
    for first in 0..packets.len() {
        let frame = Frame::of(&mut packets[first]);
        let choose =
            if context.interface.is_underlay { from_tunnel::choose } else { from_port::choose };
        if let Some((lane, number)) = frame.and_then(|frame| choose(context, &frame))
            && tried >> number & 1 == 0
        {
            tried |= 1 << number;
            undecided -= lane(context, &mut packets[first..]);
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
