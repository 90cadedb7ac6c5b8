//! What is looked up for each frame from a tenant interface.

use std::marker::PhantomData;

use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::is_routable;

use super::burst::{Burst, Bursts, Reach, scan, scan_some};
use super::{Frame, prefetch};
use crate::pipeline::Routable;
use crate::tables::{
    Address, Entry, Local, Lookup, Needs, Port, PortId, Selection, Settled, TableId, View, Walks,
};

/// What the loops need of a port, as plain numbers that stay in registers.
#[derive(Clone, Copy)]
pub struct Ingress {
    pub id: PortId,
    /// At the top of the word, where a shift puts a frame's destination without a mask.
    pub own_mac: u64,
    pub table: TableId,
    vrf: Option<TableId>,
    /// Its own, without its table's.
    pub needs: Needs,
}

impl Ingress {
    #[inline(always)]
    pub fn on<const BRIDGED: bool>(port: &Port) -> Option<Self> {
        let table = if BRIDGED { port.segment } else { port.vrf? };
        let own_mac = port.own_mac.to_bits() << 16;
        Some(Self { id: port.id, own_mac, table, vrf: port.vrf, needs: port.needs })
    }

    #[inline(always)]
    fn sender<const BRIDGED: bool>(
        self,
        view: &View<'_>,
        ethernet: &EthernetHeader,
        source: Address,
    ) -> Settled {
        if !BRIDGED {
            return view.sender((self.id, self.table), ethernet, source);
        }
        if let Some(vrf) = self.vrf
            && view.sender((self.id, vrf), ethernet, source).group().is_none()
        {
            return Settled::default();
        }
        // A segment that does not switch has no stations, so its frames have no sender.
        view.sender((self.id, self.table), ethernet, Address::Mac(ethernet.source))
    }
}

/// What the tables say of a frame's addresses.
#[derive(Clone, Copy, Default)]
pub struct Found {
    /// An [`Entry`], whose halves would each take a store.
    entry: u64,
    pub sender: Settled,
}

impl Found {
    /// The destination's exact entry, or else the route of its longest prefix.
    #[inline(always)]
    pub fn entry(&self) -> Entry {
        self.entry.into()
    }

    #[inline(always)]
    fn aim(&mut self, view: &View<'_>, entry: Entry) {
        self.entry = entry.into();
        view.prefetch_rewrite(entry.route);
    }
}

/// The same lookups in three orders, each the fastest for some size of tables.
pub struct Lookups<'v, Ip, Locate, const BRIDGED: bool, const HANDOFF: bool> {
    view: View<'v>,
    locate: Locate,
    ip: PhantomData<Ip>,
}

impl<'v, Ip, Locate, const BRIDGED: bool, const HANDOFF: bool>
    Lookups<'v, Ip, Locate, BRIDGED, HANDOFF>
where
    Ip: Routable,
    Locate: Fn(&Frame<'_>) -> Option<(Ingress, usize)>,
{
    /// `locate` gives a frame's port, and where its IP header is.
    #[inline(always)]
    pub fn new(view: View<'v>, locate: Locate) -> Self {
        Self { view, locate, ip: PhantomData }
    }

    /// Takes the next burst and fills in its notes.
    #[inline(always)]
    pub fn take<'b, 'p>(
        &self,
        bursts: &'b mut Bursts<'p, '_, Found, impl Reach>,
        walks: &mut Walks,
    ) -> &'b mut Burst<'p, Found> {
        let view = &self.view;
        let burst = if !BRIDGED && Ip::Address::is_table_mostly_missed(view) {
            self.among_many_prefixes(bursts, walks)
        } else if prefetch::is_needed::<Ip, BRIDGED>(view) {
            self.among_many_entries(bursts, walks)
        } else {
            self.among_few(bursts, walks)
        };
        if !BRIDGED {
            view.resolve(walks, Ip::IS_V6, |at, route| {
                burst[at].1.aim(view, Entry { route, local: Local::NONE })
            });
            if !view.is_current() {
                // The slow path looks again.
                std::hint::cold_path();
                burst.iter_mut().for_each(|(_, found)| found.entry = 0);
            }
        }
        burst
    }

    #[inline(always)]
    fn among_few<'b, 'p>(
        &self,
        bursts: &'b mut Bursts<'p, '_, Found, impl Reach>,
        walks: &mut Walks,
    ) -> &'b mut Burst<'p, Found> {
        let burst = bursts.take(
            self,
            #[inline(always)]
            move |this, frame, place, found| this.find_destination(frame, place, found, walks),
        );
        self.find_senders(burst);
        burst
    }

    #[inline(always)]
    fn among_many_entries<'b, 'p>(
        &self,
        bursts: &'b mut Bursts<'p, '_, Found, impl Reach>,
        walks: &mut Walks,
    ) -> &'b mut Burst<'p, Found> {
        let burst = bursts.take(
            self,
            #[inline(always)]
            |this, frame, _, found| {
                let Some((port, at)) = (this.locate)(frame) else { return };
                prefetch::entry::<Ip, BRIDGED>(&this.view, frame, (port.table, 0, at));
                this.find_sender(frame, found);
            },
        );
        scan(
            burst,
            self,
            #[inline(always)]
            move |this, frame, place, found| this.find_destination(frame, place, found, walks),
        );
        burst
    }

    /// Most destinations have no exact entry, and a filter sends those straight to the prefixes.
    #[inline(always)]
    fn among_many_prefixes<'b, 'p>(
        &self,
        bursts: &'b mut Bursts<'p, '_, Found, impl Reach>,
        walks: &mut Walks,
    ) -> &'b mut Burst<'p, Found> {
        let mut likely = Selection::EMPTY;
        let (started, chosen) = (&mut *walks, &mut likely);
        let burst = bursts.take(
            self,
            #[inline(always)]
            move |this, frame, place, _| {
                let Some((table, address)) = this.destination_of(frame) else { return };
                let may_have_entry = address.may_have_entry(&this.view, table);
                chosen.push_if(place, may_have_entry);
                if is_routable(address.into()) {
                    this.view.start_walk(started, (place, !may_have_entry), table, address.into());
                }
            },
        );
        scan_some(burst, &likely, |frame, _, _| {
            if let Some((table, address)) = self.destination_of(frame) {
                address.touch(&self.view, table);
            }
        });
        self.find_senders(burst);
        scan_some(burst, &likely, |frame, place, found| {
            self.find_destination(frame, place, found, walks)
        });
        burst
    }

    #[inline(always)]
    fn destination_of(&self, frame: &Frame<'_>) -> Option<(TableId, Ip::Address)> {
        (self.locate)(frame).map(|(port, at)| (port.table, frame.get::<Ip>(at).destination()))
    }

    #[inline(always)]
    fn find_senders(&self, burst: &mut Burst<'_, Found>) {
        scan(
            burst,
            self,
            #[inline(always)]
            |this, frame, _, found| this.find_sender(frame, found),
        );
    }

    #[inline(always)]
    fn find_sender(&self, frame: &Frame<'_>, found: &mut Found) {
        if !HANDOFF && let Some((port, at)) = (self.locate)(frame) {
            let source = Address::Ip(frame.get::<Ip>(at).source().into());
            found.sender = port.sender::<BRIDGED>(&self.view, frame.get(0), source);
        }
    }

    /// Looks up the exact entry, and starts a walk for a routed frame that has none.
    #[inline(always)]
    fn find_destination(
        &self,
        frame: &Frame<'_>,
        place: usize,
        found: &mut Found,
        walks: &mut Walks,
    ) {
        let Some((table, address)) = self.destination_of(frame) else { return };
        let entry = match BRIDGED {
            true => frame.get::<EthernetHeader>(0).destination.entry(&self.view, table),
            false => address.entry(&self.view, table),
        };
        if u64::from(entry) != 0 {
            found.aim(&self.view, entry);
        } else if !BRIDGED && is_routable(address.into()) {
            match self.view.wide_prefix(table, address.into()) {
                Some(route) => found.aim(&self.view, Entry { route, local: Local::NONE }),
                None => self.view.start_walk(walks, (place, true), table, address.into()),
            }
        }
    }
}
