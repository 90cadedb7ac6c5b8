//! What the node knows of its segments' hosts, and does for them.

mod dhcp_relay;
mod host_restore;
pub mod hosts;
mod learned;
mod memberships;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use xtr_model::{MacAddr, Rloc};

pub use self::dhcp_relay::relay as relay_dhcp;
use self::host_restore::HostRestore;
use self::hosts::{Hosts, Whereabouts};
use self::learned::Learned;
use self::memberships::Memberships;
use super::{Actions, frames};
use crate::pipeline::{PROBES_PER_SECOND, RateLimit};
use crate::tables::{InterfaceId, PortId, TableId, TableWriter, Topology};

/// Well within the router lifetime that an advertisement gives.
const ADVERTISE_EVERY: Duration = Duration::from_secs(200);

pub struct Tenants {
    topology: Arc<Topology>,
    pub(super) hosts: Hosts,
    pub(super) restore: HostRestore,
    pub(super) learned: Learned,
    pub(super) memberships: Memberships,
    probe_limit: RateLimit,
    next_advertisement: Duration,
}

impl Tenants {
    pub(super) fn new(topology: Arc<Topology>, saved: Vec<Whereabouts>) -> Self {
        let mut restore = HostRestore::default();
        restore.remember(&topology, saved);
        Self {
            hosts: Hosts::new(topology.clone()),
            topology,
            restore,
            learned: Learned::default(),
            memberships: Memberships::default(),
            probe_limit: RateLimit::default(),
            next_advertisement: Duration::ZERO,
        }
    }

    /// The hosts that the next start should probe for. The same may come more than once.
    pub fn to_save(&self) -> Vec<Whereabouts> {
        self.hosts.whereabouts().chain(self.restore.hosts()).collect()
    }

    /// Rises when [`Self::to_save`] changes.
    pub fn changes(&self) -> u64 {
        self.hosts.changes + self.restore.changes
    }

    pub(super) fn seen(
        &mut self,
        port: PortId,
        mac: MacAddr,
        address: Option<IpAddr>,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        self.learned.forget(self.topology[port].segment, mac, tables);
        self.hosts.seen(port, mac, address, now, tables, out);
    }

    /// A station has been heard behind another node.
    pub(super) fn learn(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        from: Rloc,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        if self.topology.segment(segment).is_some_and(|segment| segment.learns()) {
            self.hosts.lose_station(segment, mac, tables, out);
            self.learned.seen(segment, mac, from, now, tables);
        }
    }

    /// Looks for a silent host that a packet is waiting for.
    pub(super) fn search(
        &self,
        segment: TableId,
        address: IpAddr,
        now: Duration,
        out: &mut Actions,
    ) {
        let segment = self.topology.segment(segment);
        let segment = segment.filter(|_| self.probe_limit.allows(PROBES_PER_SECOND, now));
        out.frames.extend(segment.map(|segment| frames::search(segment, address)));
    }

    pub(super) fn link_up(&mut self, interface: InterfaceId, now: Duration, out: &mut Actions) {
        // Unless the next tick has one for every port anyway.
        let is_wanted = |on| on == interface && now < self.next_advertisement;
        out.frames
            .extend(frames::router_advertisements(&self.topology, |it| is_wanted(it.interface)));
        self.restore.begin(interface, now);
    }

    pub(super) fn link_down(
        &mut self,
        interface: InterfaceId,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        let lost = self.hosts.lose_interface(interface, tables, out);
        self.restore.remember(&self.topology, lost);
        self.restore.suspend(interface);
    }

    pub(super) fn tick(&mut self, now: Duration, tables: &mut TableWriter, out: &mut Actions) {
        self.hosts.age(now, tables, out);
        self.learned.age(now, tables);
        self.memberships.tick(now, tables, out);
        if now >= self.next_advertisement {
            self.next_advertisement = now + ADVERTISE_EVERY;
            out.frames.extend(frames::router_advertisements(&self.topology, |_| true));
        }
    }

    /// Call when the tables have a new topology.
    pub(super) fn reconfigure(
        &mut self,
        old: &Topology,
        now: Duration,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) {
        self.topology = tables.topology().clone();
        self.hosts.migrate(tables, out);
        self.restore.forget_removed_ports(&self.topology);
        self.learned.forget_where_not_learning(old, tables);
        self.memberships.forget_removed_ports(tables, out);
        // Hosts hear of changed prefixes at the next tick.
        self.next_advertisement = now;
    }
}
