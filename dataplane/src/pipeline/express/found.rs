//! What the lanes from a tenant interface look up for each frame.

use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::is_routable;

use super::stages::{BURST, Burst, survey};
use super::{Frame, fetch};
use crate::pipeline::route::Routable;
use crate::tables::{
    Address, Entry, Local, Lookup, Port, PortId, Settled, TableId, Target, View, Walks,
};

/// What a lane needs of a port, as plain numbers that stay in registers.
#[derive(Clone, Copy)]
pub struct Ingress {
    pub id: PortId,
    pub own_mac: u64,
    table: TableId,
    is_routed: bool,
}

impl Ingress {
    #[inline(always)]
    pub fn on<const BRIDGED: bool>(port: &Port) -> Option<Self> {
        let table = if BRIDGED { port.segment } else { port.vrf? };
        let own_mac = port.own_mac.to_bits();
        Some(Self { id: port.id, own_mac, table, is_routed: port.vrf.is_some() })
    }

    #[inline(always)]
    fn sender<const BRIDGED: bool>(
        self,
        view: &View<'_>,
        ethernet: &EthernetHeader,
        source: Address,
    ) -> Settled {
        if !BRIDGED {
            return view.sender(self.id, ethernet, source);
        }
        if self.is_routed && view.sender(self.id, ethernet, source).group().is_none() {
            return Settled::default();
        }
        // A segment that does not switch has no stations, so its frames have no sender.
        view.sender(self.id, ethernet, Address::Mac(ethernet.source))
    }
}

/// What the tables say of a frame's addresses.
#[derive(Clone, Copy, Default)]
pub struct Found<'a> {
    /// Where the destination is remote, and its use need not be reported.
    pub target: Option<&'a Target>,
    pub local: Local,
    pub sender: Settled,
}

impl<'a> Found<'a> {
    #[inline(always)]
    fn aim(&mut self, target: Option<&'a Target>) {
        self.target = target;
        Target::prefetch(target);
    }
}

/// Fills in each frame's note. `locate` gives a frame's port, and where its IP header is.
#[inline(always)]
pub fn look_up<'a, Ip: Routable, const BRIDGED: bool, const HANDOFF: bool>(
    view: View<'a>,
    burst: &mut Burst<'_, Found<'a>>,
    walks: &mut Walks<BURST>,
    locate: impl Fn(&Frame<'_>) -> Option<(Ingress, usize)> + Copy,
) {
    let place = move |frame: &Frame<'_>| locate(frame).map(|(port, at)| (port.table, 0, at));
    if !BRIDGED && Ip::Address::is_table_mostly_missed(&view) {
        let likely = fetch::likely_entries::<Ip, _>(view, burst, place);
        exactly::<Ip, BRIDGED, HANDOFF>(view, burst, walks, locate, move |at| likely.contains(at));
    } else {
        fetch::entries::<Ip, BRIDGED, _>(view, burst, place);
        exactly::<Ip, BRIDGED, HANDOFF>(view, burst, walks, locate, |_| true);
    }
    if !BRIDGED {
        view.resolve(walks, Ip::IS_V6, |at, route| burst[at].1.aim(view.unwatched_target(route)));
    }
}

/// Looks up senders and exact entries, and starts a walk for each routed frame that has no entry.
#[inline(always)]
fn exactly<'a, Ip: Routable, const BRIDGED: bool, const HANDOFF: bool>(
    view: View<'a>,
    burst: &mut Burst<'_, Found<'a>>,
    walks: &mut Walks<BURST>,
    locate: impl Fn(&Frame<'_>) -> Option<(Ingress, usize)>,
    may_have_entry: impl Fn(usize) -> bool,
) {
    survey(
        burst,
        #[inline(always)]
        move |frame, place, found| {
            let Some((port, at)) = locate(frame) else { return };
            let (ethernet, ip) = (frame.get::<EthernetHeader>(0), frame.get::<Ip>(at));
            if !HANDOFF {
                found.sender =
                    port.sender::<BRIDGED>(&view, ethernet, Address::Ip(ip.source().into()));
            }
            let entry = match BRIDGED {
                true => ethernet.destination.entry(&view, port.table),
                false if may_have_entry(place) => ip.destination().entry(&view, port.table),
                false => Entry::default(),
            };
            let destination = ip.destination().into();
            if u64::from(entry) != 0 {
                found.local = entry.local;
                found.aim(view.remote_target(entry));
            } else if !BRIDGED && is_routable(destination) {
                walks.start(place, view.walk_key(port.table, destination));
            }
        },
    );
}
