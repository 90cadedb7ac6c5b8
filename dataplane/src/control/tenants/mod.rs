//! What the node knows of its segments' hosts, and does for them.

mod advertisements;
mod dhcp_relay;
mod host_restore;
pub mod hosts;
mod learned;
mod links;
mod loops;
mod memberships;
pub mod ownership;
mod reports;

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use std::net::IpAddr;
use xtr_model::channel::Event;
use xtr_model::views::Place;
use xtr_model::{MacAddr, Sgt};

use self::advertisements::Advertisements;
use self::dhcp_relay::DhcpRelay;
pub use self::dhcp_relay::Grant;
use self::host_restore::HostRestore;
use self::hosts::{Hosts, Lease, OnSegment, Whereabouts};
use self::learned::Learned;
use self::loops::Loops;
use self::memberships::Memberships;
use self::ownership::{Arbiter, Ownership};
use super::Actions;
use crate::pipeline::{RateLimit, Sighting, Sign};
use crate::tables::{PortId, TableWriter, Topology};

/// What outlasts the process.
#[derive(Default)]
pub struct Saved {
    /// They are probed for at the start. The same may come more than once.
    pub hosts: Vec<Whereabouts>,
    pub leases: Vec<(OnSegment, Lease)>,
    pub groups: Vec<(MacAddr, Sgt)>,
}

/// The time, and what the parts change.
pub struct Turn<'a> {
    pub now: Duration,
    pub tables: &'a mut TableWriter,
    pub out: &'a mut Actions,
}

pub struct Tenants {
    topology: Arc<Topology>,
    pub(super) hosts: Hosts,
    pub(super) ownership: Ownership,
    pub(super) restore: HostRestore,
    pub(super) learned: Learned,
    pub(super) loops: Loops,
    pub(super) memberships: Memberships,
    pub(super) advertisements: Advertisements,
    dhcp: DhcpRelay,
    /// Of searches for this node's packets, of those for other nodes', and of questions about a MAC.
    limits: [RateLimit; 3],
    /// When a clash with the gateway may next be answered.
    clashes: AHashMap<(PortId, Option<IpAddr>), Duration>,
    /// Rises when a group is set.
    pub group_changes: u64,
}

pub fn place_on(topology: &Topology, port: PortId, mac: Option<MacAddr>) -> Place {
    let (interface, vlan) =
        (Some(topology[topology[port].interface].name.clone()), topology[port].vlan);
    Place { mac, interface, vlan, local: true, rloc: None }
}

impl Tenants {
    pub(super) fn new(saved: Saved, tables: &mut TableWriter) -> Self {
        let topology = tables.topology().clone();
        let (mut hosts, mut restore, mut loops) =
            (Hosts::new(topology.clone()), HostRestore::default(), Loops::default());
        restore.remember(&topology, saved.hosts);
        loops.reconfigure(Duration::ZERO, tables);
        for (at, lease) in saved.leases {
            hosts.leases.insert(at, lease);
        }
        for (mac, sgt) in saved.groups {
            if let Err(error) = tables.assign_group(mac, Some(sgt)) {
                tracing::warn!("a saved group was not restored: {error}");
            }
        }
        Self {
            topology,
            hosts,
            ownership: Ownership::default(),
            restore,
            learned: Learned::default(),
            loops,
            memberships: Memberships::default(),
            advertisements: Advertisements::default(),
            dhcp: DhcpRelay::default(),
            limits: Default::default(),
            clashes: AHashMap::new(),
            group_changes: 0,
        }
    }

    pub fn to_save(&self, tables: &TableWriter) -> Saved {
        Saved {
            hosts: self.hosts.whereabouts().chain(self.restore.hosts()).collect(),
            leases: self.hosts.leases.iter().collect(),
            groups: tables.assigned_groups().iter().map(|(&mac, &sgt)| (mac, sgt)).collect(),
        }
    }

    /// Rises when [`Self::to_save`] changes.
    pub fn changes(&self) -> u64 {
        self.hosts.changes + self.restore.changes + self.hosts.leases.changes + self.group_changes
    }

    /// What a new owner on the channel must hear, but for the hosts.
    pub(super) fn replay(&self) -> impl Iterator<Item = Event> {
        let eids = self.memberships.registered().chain(self.dhcp.v6.registered());
        eids.map(|eid| Event::EidUp { eid, mac: None }).chain(self.ownership.replay(&self.hosts))
    }

    pub(super) fn arbiter<'a>(&'a mut self, turn: &'a mut Turn<'_>) -> Arbiter<'a> {
        let Self { topology, hosts, ownership: state, .. } = self;
        Arbiter { state, hosts, topology, tables: turn.tables, out: turn.out, now: turn.now }
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let parts = [
            self.restore.deadline(),
            self.ownership.deadline(),
            self.loops.deadline(),
            self.dhcp.v4.deadline(),
        ];
        parts.into_iter().flatten().min()
    }

    /// Does what cannot wait for a tick.
    pub(super) fn poll(&mut self, turn: &mut Turn<'_>) {
        self.restore.probe(&self.topology, &self.hosts, turn.now, &mut turn.out.frames);
        let events = self.loops.poll(turn.now, turn.tables, &mut turn.out.frames);
        self.follow_loops(events, turn);
        while let Some(echo) = self.loops.pop_echo(turn.now) {
            self.see(Sighting { is_echo: false, ..echo }, turn);
        }
        self.arbiter(turn).poll();
        self.dhcp.v4.poll(turn.now, &mut turn.out.frames);
    }

    pub(super) fn tick(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        self.hosts.age(now, turn.tables, turn.out);
        for (at, lease) in self.hosts.leases.ended(now) {
            self.end_lease(at, lease.mac, turn);
        }
        self.enter_pins(turn);
        self.learned.age(now, turn.tables);
        self.memberships.tick(now, turn.tables, turn.out);
        self.advertisements.tick(&self.topology, now, &mut turn.out.frames);
        self.dhcp.tick(now);
        self.clashes.retain(|_, until| *until > now);
    }

    /// Those that are missing, as after their link was down.
    fn enter_pins(&mut self, turn: &mut Turn<'_>) {
        for (&(_, address), &(port, mac)) in &self.topology.clone().pins {
            if self.loops.macs.contains_key(&self.topology[port].interface)
                && !self.arbiter(turn).is_complete(port, mac, address)
            {
                self.see(Sighting::new(port, mac, Some(address), Sign::Data), turn);
            }
        }
    }

    /// Call before the tables get `new`.
    pub(super) fn prepare_for(&mut self, new: &Topology, turn: &mut Turn<'_>) {
        self.arbiter(turn).prepare_for(new);
        self.hosts.hide_those_that_change_tables(new, turn.tables);
    }

    /// Call when the tables have a new topology.
    pub(super) fn reconfigure(&mut self, old: &Topology, turn: &mut Turn<'_>) {
        self.topology = turn.tables.topology().clone();
        let new = &*self.topology.clone();
        self.hosts.migrate(turn.tables, turn.out);
        if old.segments.iter().any(|segment| new.segment(segment.id).is_none()) {
            let leases = self.hosts.leases.iter().filter(|(at, _)| new.segment(at.0).is_none());
            Vec::from_iter(leases).into_iter().for_each(|(at, _)| self.hosts.leases.remove(at));
        }
        let is_stricter = new.ports.iter().filter(|port| port.guards_source).any(|port| {
            old.pins != new.pins
                || old
                    .port(port.id)
                    .is_some_and(|it| !it.guards_source || it.segment != port.segment)
        });
        if is_stricter {
            self.hosts.withdraw_unproven(turn.tables, turn.out);
        }
        let has_subnet = |segment, subnet| {
            new.segment(segment)
                .is_some_and(|it| it.gateways().iter().any(|it| it.trunc() == subnet))
        };
        let gone = self
            .ownership
            .subnet_peers
            .extract_if(.., |&(segment, subnet), _| !has_subnet(segment, subnet));
        Vec::from_iter(gone)
            .into_iter()
            .for_each(|((segment, _), _)| self.follow_subnet_peers(segment, turn));
        self.restore.forget_removed_ports(new);
        self.learned.forget_where_not_learning(old, turn.tables);
        self.memberships.forget_removed_ports(turn.tables, turn.out);
        let events = self.loops.reconfigure(turn.now, turn.tables);
        self.follow_loops(events, turn);
        self.advertisements.reconfigure([old, new], turn.now, &mut turn.out.frames);
        self.clashes.clear();
    }
}
