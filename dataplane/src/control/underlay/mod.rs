//! The underlay as the kernel reports it: links, our RLOCs, and the way to each locator in use.

mod links;
mod path_mtu;
mod peers;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use xtr_model::Rloc;
use xtr_model::channel::Event;
use xtr_wire::icmp::TooBigReport;

pub use self::links::LinkEvent;
use self::links::Links;
use self::path_mtu::PathMtus;
use self::peers::Peers;
use super::{Actions, LinkState, Machine};
use crate::io::netlink::{InterfaceAddress, Neighbor, NeighborKey};
use crate::tables::{InterfaceId, TableWriter, Topology};

#[derive(Default)]
pub struct Underlay {
    pub(super) links: Links,
    pub(super) peers: Peers,
    path_mtus: PathMtus,
}

/// Lets a fault that lasts be logged once a minute.
#[derive(Default)]
pub struct Reminder(Option<Duration>);

impl Reminder {
    pub fn is_due(&mut self, now: Duration) -> bool {
        let is_due = self.0.is_none_or(|last| now >= last + Duration::from_mins(1));
        if is_due {
            self.0 = Some(now);
        }
        is_due
    }
}

/// The underlay's multicast groups that carry tunnel packets to this node.
pub fn multicast_groups(topology: &Topology) -> BTreeSet<IpAddr> {
    let lists = topology.segments.iter().filter_map(|segment| segment.config.bridging.as_ref());
    let all = lists.flat_map(|bridging| &bridging.flood).chain(&topology.underlay.multicast_groups);
    all.copied().filter(IpAddr::is_multicast).collect()
}

impl Underlay {
    pub fn rlocs(&self) -> &[Rloc] {
        &self.links.rlocs
    }

    pub(super) fn is_up(&self, id: InterfaceId, machine: &mut dyn Machine) -> bool {
        self.links.get(id).is_some_and(|it| it.is_up || it.is_taken && machine.has_carrier(id))
    }

    pub(super) fn set_links(
        &mut self,
        links: Vec<LinkState>,
        addresses: Vec<InterfaceAddress>,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) -> Vec<LinkEvent> {
        let before = self.links.rlocs.clone();
        let events = self.links.set(links, addresses, tables.topology());
        if self.links.rlocs != before {
            tables.set_own_rlocs(self.links.rlocs.clone());
            out.events.push(Event::Rlocs { rlocs: self.links.rlocs.clone() });
        }
        self.peers.doubt_all();
        events
    }

    pub(super) fn set_neighbor(
        &mut self,
        key: NeighborKey,
        state: Neighbor,
        tables: &mut TableWriter,
        machine: &mut dyn Machine,
    ) {
        self.peers.set_neighbor(key, state, &self.links, tables, machine);
    }

    pub(super) fn lower_path_mtu(
        &mut self,
        report: TooBigReport,
        now: Duration,
        tables: &mut TableWriter,
        machine: &mut dyn Machine,
    ) {
        let (peer, ports) = (report.destination, tables.topology().underlay.udp_ports);
        let is_ours = self.links.rlocs.contains(&report.source)
            && [ports.vxlan, ports.vxlan_gpe, ports.lisp].contains(&report.destination_port);
        if is_ours
            && self.peers.is_in_use(peer)
            && let Some(mtu) = self.path_mtus.lower(peer, report.mtu, now, machine)
        {
            self.peers.set_path_mtu(peer, Some(mtu), &self.links, tables);
        }
    }

    pub(super) fn tick(&mut self, now: Duration, tables: &mut TableWriter) {
        for peer in self.path_mtus.expire(now) {
            self.peers.set_path_mtu(peer, None, &self.links, tables);
        }
        self.peers.tick(now);
    }

    pub(super) fn follow_peers(&mut self, tables: &mut TableWriter, machine: &mut dyn Machine) {
        self.peers.work(&self.links, tables, machine);
    }
}
