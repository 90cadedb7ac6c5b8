//! The fast path: plain unicast IP between a known host and a ready tunnel or host.
//!
//! Nearly all traffic is of this kind, and handling only it takes a third of the instructions. It is
//! compiled in one *variant* for each shape of packet, so that every offset is a constant, and each
//! variant is a few short loops over the batch. It never drops, holds or punts: at the first doubt,
//! or at a need that it does not serve, it leaves the packet as it was to the slow path. A test runs
//! both on the same packets.

mod burst;
mod frame;
mod from_port;
mod from_tunnel;
mod lookups;
mod prefetch;
mod send;
mod transit;

use std::cell::RefCell;

use xtr_model::Sgt;
use xtr_wire::ethernet::EthernetHeader;

use self::frame::Frame;
use self::send::Inner;
use super::slow_path::concerns_guards;
use super::{Counters, Packet, Routable};
use crate::tables::{Cause, FirstRules, Interface, Needs, TableId, View, Walks, Way};

/// Its code, and a number under 32 that no other variant of its direction has.
type Variant = (fn(&Context<'_>, &mut [Packet<'_>]) -> usize, u32);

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
        interface: &'a Interface,
    ) -> Self {
        let rules = &view.topology.rules;
        Self {
            view,
            counters,
            walks,
            has_policy: rules.active,
            first_rules: &rules.first,
            interface,
        }
    }

    /// Leaves the packet, whose IP header is at `at`, if any of `needs` concerns it and is not served.
    #[inline(always)]
    fn serve<Ip: Routable>(
        &self,
        (table, way): (TableId, Way),
        needs: Needs,
        frame: &Frame<'_>,
        at: usize,
    ) -> Option<()> {
        let needs = needs.without(way.serves());
        require(needs.is_empty() || self.serve_some::<Ip>((table, way), needs, frame, at))
    }

    #[cold]
    #[inline(never)]
    fn serve_some<Ip: Routable>(
        &self,
        place: (TableId, Way),
        needs: Needs,
        frame: &Frame<'_>,
        at: usize,
    ) -> bool {
        if needs.has(Cause::Guard) && concerns_guards::<Ip>(frame.transport::<Ip>(at)) {
            return false;
        }
        let (ip, mac) = (frame.get::<Ip>(at), frame.get::<EthernetHeader>(0).source);
        let addresses = [ip.source().into(), ip.destination().into()];
        needs.without(place.1.looks_up()).is_empty()
            || self.view.unmet_need(place, needs, mac, addresses).is_none()
    }

    /// The group that a rule gives the destination of a bridged packet. A local host may have been
    /// given another.
    #[cold]
    #[inline(never)]
    fn destination_group<Ip: Routable>(
        &self,
        (table, is_local): (TableId, bool),
        frame: &Frame<'_>,
        Inner { ethernet_at, at, .. }: Inner,
    ) -> Option<Sgt> {
        let (topology, mac) =
            (self.view.topology, frame.get::<EthernetHeader>(ethernet_at).destination);
        let address = frame.get::<Ip>(at).destination().into();
        let by_rule = || topology.group_rule(topology.segment(table)?, Some(mac), Some(address));
        let assigned = if is_local { self.view.assigned_group(mac) } else { None };
        assigned.or_else(by_rule).filter(|_| self.has_policy)
    }
}

/// Runs each variant that some undecided packet seems to fit, once. True if that decided them all.
#[inline]
pub(super) fn run(context: &Context<'_>, packets: &mut [Packet<'_>]) -> bool {
    let (mut tried, mut undecided) = (0u32, packets.len());
    for first in 0..packets.len() {
        let frame = Frame::of(&mut packets[first]);
        let choose =
            if context.interface.is_underlay { from_tunnel::choose } else { from_port::choose };
        if let Some((variant, number)) = frame.and_then(|frame| choose(context, &frame))
            && tried >> number & 1 == 0
        {
            tried |= 1 << number;
            undecided -= variant(context, &mut packets[first..]);
            if undecided == 0 {
                break;
            }
        }
    }
    undecided == 0
}

/// Leaves the packet to the slow path unless `condition` holds, as it nearly always does.
#[inline(always)]
fn require(condition: bool) -> Option<()> {
    if !condition {
        std::hint::cold_path();
        return None;
    }
    Some(())
}
