//! The control thread's state machines. They take an [`Input`] and the time, change the tables, and
//! leave [`Actions`]. They own no socket and read no clock, and ask the kernel only through
//! [`Machine`], so their tests need no root. `forwarder/event_loop.rs` is the shell around them.
//!
//! | part | keeps |
//! |---|---|
//! | [`tenants`] | local hosts and who has which address, loops, the DHCP relay and multicast members |
//! | [`underlay`] | links, our RLOCs, and the way to each locator |
//! | [`border`] | imported routes, and which outside prefixes are registered |
//! | [`channel`] | the clients of the Unix socket |
//! | [`views`], [`observation`] | what `xtr show`, `xtr trace` and `xtr capture` say |
//!
//! No call takes long: what grows with the tables is done a slice in each [`Control::poll`].

mod actions;
mod border;
mod channel;
mod frames;
mod machine;
mod observation;
mod punts;
mod tenants;
#[cfg(test)]
mod tests;
mod underlay;
mod views;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use xtr_model::Eid;
use xtr_model::channel::Event;
use xtr_model::config::Config;
use xtr_wire::icmp::TooBigReport;

pub use self::actions::Actions;
use self::border::Border;
pub use self::border::Routes;
pub use self::channel::{Channel, ClientId};
pub use self::frames::Frame;
pub use self::machine::{Beneath, InterfaceReport, LinkState, Machine};
pub use self::tenants::Saved;
pub use self::tenants::hosts::{Lease, Whereabouts};
use self::tenants::{Tenants, Turn};
use self::underlay::{LinkEvent, Underlay};
pub use self::underlay::{Reminder, multicast_groups};
use self::views::CounterTotals;
use crate::io::netlink::{InterfaceAddress, Neighbor, NeighborKey};
use crate::pipeline::{Counters, Origin, Punt};
use crate::tables::{Reconfiguration, TableWriter, Topology};

/// How often the parts age their state.
pub const TICK: Duration = Duration::from_secs(1);

pub enum Input<'a> {
    Punt(Punt),
    /// A client's frame, or a server's packet.
    Dhcp(Origin, &'a [u8]),
    /// Every configured interface, and every address of the machine.
    Links(Vec<LinkState>, Vec<InterfaceAddress>),
    /// The kernel's routes to these have changed.
    Routes(Vec<IpNet>),
    Neighbor(NeighborKey, Neighbor),
    /// From the underlay.
    TooBig(TooBigReport),
    /// All that the VRFs take from their kernel tables.
    Imported(Routes),
    Received(ClientId, &'a [u8]),
    Closed(ClientId),
    /// Each worker has the present observer, and has ended any batch from before the last reload.
    WorkersReady,
}

/// What the node knows, and the channel's clients look at and change.
pub struct Node {
    pub config: Arc<Config>,
    pub tables: TableWriter,
    pub underlay: Underlay,
    pub tenants: Tenants,
    border: Border,
    totals: CounterTotals,
    pub actions: Actions,
}

pub struct Control {
    pub node: Node,
    pub channel: Channel,
    next_tick: Duration,
}

impl Control {
    /// `own` counts the packets that the control thread makes or ends.
    pub fn new(
        config: Arc<Config>,
        mut tables: TableWriter,
        (workers, own): (Vec<Arc<Counters>>, Arc<Counters>),
        saved: Saved,
    ) -> Self {
        let node = Node {
            underlay: Underlay::default(),
            tenants: Tenants::new(saved, &mut tables),
            border: Border::new(tables.topology()),
            totals: CounterTotals::new(workers, own),
            actions: Actions::default(),
            config,
            tables,
        };
        Self { node, channel: Channel::default(), next_tick: Duration::ZERO }
    }

    pub fn topology(&self) -> &Arc<Topology> {
        self.node.tables.topology()
    }

    /// Tells workers the links' MTUs and checksums, which they must know before their first frames.
    /// [`Input::Links`] must follow.
    pub fn describe_links(&mut self, links: &[LinkState]) {
        for link in links.iter().filter(|link| link.is_taken) {
            self.node.tables.set_link(link.id, link.usable_mtu, link.has_unfinished_checksums);
        }
    }

    pub fn handle(&mut self, now: Duration, input: Input<'_>, machine: &mut dyn Machine) {
        let Node { tables, underlay, tenants, border, totals, actions, .. } = &mut self.node;
        match input {
            Input::Punt(punt) => punts::handle(&mut self.node, now, punt, machine),
            Input::Dhcp(origin, bytes) => {
                let turn = &mut Turn { now, tables, out: actions };
                totals.own.count_ended(tenants.relay_dhcp(origin, bytes, turn));
            }
            Input::Links(links, addresses) => {
                let (events, topology) = (
                    underlay.set_links(links, addresses, tables, actions),
                    tables.topology().clone(),
                );
                let turn = &mut Turn { now, tables, out: actions };
                let links = topology.interfaces.iter().filter_map(|it| underlay.links.get(it.id));
                tenants.set_links(links, underlay.rlocs(), turn);
                for event in events {
                    match event {
                        LinkEvent::Up(id) => tenants.link_up(id, turn),
                        LinkEvent::Down(id) => tenants.link_down(id, turn),
                        LinkEvent::Failover(id) => {
                            turn.out.frames.extend(frames::after_failover(&topology, id))
                        }
                    }
                }
            }
            Input::Routes(prefixes) => underlay.peers.reroute(&prefixes),
            Input::Neighbor(key, state) => underlay.set_neighbor(key, state, tables, machine),
            Input::TooBig(report) => underlay.lower_path_mtu(report, now, tables, machine),
            Input::Imported(routes) => border.import(routes, tables, actions),
            Input::Received(client, bytes) => {
                self.channel.receive(client, bytes, now, &mut self.node, machine)
            }
            Input::Closed(client) => self.channel.close(client, &mut self.node),
            Input::WorkersReady => {
                totals.settle_rule_hits();
                self.channel.begin_observing();
            }
        }
    }

    /// Does what is due, and a slice of what is long. Call it after each run of inputs too. True if
    /// the tables have changed, so that held packets may go on.
    pub fn poll(&mut self, now: Duration, machine: &mut dyn Machine) -> bool {
        let Node { tables, underlay, tenants, border, actions, .. } = &mut self.node;
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            tenants.tick(&mut Turn { now, tables, out: actions });
            border.seek_routers(tables.topology(), actions);
            underlay.tick(now, tables);
            tables.tidy();
        }
        tenants.poll(&mut Turn { now, tables, out: actions });
        tables.work_on_backlog();
        self.channel.work(now, &mut self.node, machine);

        let Node { tables, underlay, border, actions, .. } = &mut self.node;
        border.follow_routers(tables, actions);
        underlay.follow_peers(tables, machine);
        actions.events.extend(tables.take_route_events());
        self.channel.publish(&mut self.node);
        self.node.tables.commit()
    }

    /// When [`Self::poll`] is next due.
    pub fn deadline(&self, now: Duration) -> Duration {
        let Node { tables, underlay, tenants, .. } = &self.node;
        let deadlines = [
            tenants.deadline(),
            tables.backlog_pause().map(|pause| now + pause),
            underlay.peers.has_backlog().then_some(now),
            self.channel.deadline(now),
        ];
        deadlines.into_iter().flatten().fold(self.next_tick, Duration::min)
    }

    /// Whether all that the last [`Self::reconfigure`] began is done, so that another may follow.
    pub fn is_settled(&self) -> bool {
        self.node.tables.backlog_pause().is_none()
    }

    /// Changes to a new configuration. `machine` must still have the old interfaces, and
    /// [`Input::Links`] must follow once it has the new ones.
    pub fn reconfigure(
        &mut self,
        now: Duration,
        (config, change): (Arc<Config>, Reconfiguration),
        machine: &mut dyn Machine,
    ) {
        let node = &mut self.node;
        let (old, new) = (node.tables.topology().clone(), change.topology.clone());
        node.totals.reconfigure((&old, &new), machine);
        node.config = config;
        let turn = &mut Turn { now, tables: &mut node.tables, out: &mut node.actions };
        node.tenants.prepare_for(&new, turn);
        turn.tables.reconfigure(change);
        node.tenants.reconfigure(&old, turn);
        node.border.reconfigure(&mut node.tables, &mut node.actions);
        let [before, after] = [&old, &new].map(|it| BTreeSet::from_iter(configured_eids(it)));
        let events = &mut node.actions.events;
        let gone = before.difference(&after).filter(|&&eid| !node.border.is_registered(eid));
        events.extend(gone.map(|&eid| Event::EidDown(eid)));
        events.extend(after.difference(&before).map(|&eid| Event::EidUp { eid, mac: None }));
        self.channel.reconfigure(node);
    }
}

/// What this node registers whether or not any host is here.
fn configured_eids(topology: &Topology) -> impl Iterator<Item = Eid> {
    let relays = topology.vrfs.iter().flat_map(|vrf| {
        vrf.config.relay_addresses().map(|address| Eid::host(vrf.config.instance.iid, address))
    });
    let subnets = (topology.segments.iter())
        .filter(|segment| segment.owns_subnets() && !segment.is_handoff())
        .flat_map(|segment| {
            let gateways = segment.gateways().iter();
            gateways.filter_map(|gateway| Some(Eid::prefix(topology.iid(segment.vrf?)?, *gateway)))
        });
    let lists =
        topology.segments.iter().filter_map(|it| Some(Eid::broadcast(topology.iid(it.id)?)));
    relays.chain(subnets).chain(lists)
}
