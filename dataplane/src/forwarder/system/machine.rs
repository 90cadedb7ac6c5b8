//! The real [`Machine`].

use std::io;
use std::time::Duration;

use xtr_model::Rloc;

use super::System;
use crate::control::{Beneath, InterfaceReport, Machine};
use crate::io::interface::Attached;
use crate::io::netlink::{Neighbor, NeighborKey, Path};
use crate::tables::InterfaceId;

/// Where the kernel's own setting cannot be read.
const DEFAULT_PATH_MTU_LIFETIME: Duration = Duration::from_mins(10);

impl Machine for System {
    fn read_totals(&mut self) {
        self.devices.harvest(&mut self.interfaces, &mut self.netlink);
    }

    fn interfaces(&self) -> Vec<InterfaceReport> {
        let report = |it: &Attached| InterfaceReport {
            id: it.id,
            status: it.status(&self.devices),
            mac: it.link.mac.unwrap_or_default(),
            totals: it.totals(),
        };
        self.interfaces.iter().map(report).collect()
    }

    fn has_carrier(&mut self, id: InterfaceId) -> bool {
        let Some(interface) = self.interfaces.iter().find(|it| it.id == id) else { return false };
        self.netlink.link(&interface.name).is_ok_and(|link| link.is_some_and(|link| link.is_up))
    }

    fn beneath(&self, id: InterfaceId) -> Option<Beneath> {
        let stack =
            self.interface(id)?.stack.as_ref().filter(|it| it.is_bond || it.vlan.is_some())?;
        let has_sockets = |index| self.devices.all.get(index).is_some_and(|it| it.bound.is_some());
        let senders = stack.senders().filter(|link| has_sockets(&link.index));
        let senders = senders.map(|link| link.name.clone()).collect();
        Some(Beneath { is_bond: stack.is_bond, vlan: stack.vlan.map(|vlan| vlan.id), senders })
    }

    fn buffers(&self) -> (usize, usize) {
        (self.memory.pool.total(), self.memory.pool.stored())
    }

    fn paths(&mut self, peer: Rloc, source: Option<Rloc>) -> io::Result<Vec<Path>> {
        self.netlink.paths(peer, source, self.vrf(), &mut self.nexthops)
    }

    fn neighbor(&mut self, key: NeighborKey) -> Neighbor {
        self.netlink.neighbor(key)
    }

    fn use_neighbor(&mut self, key: NeighborKey) -> io::Result<()> {
        self.netlink.use_neighbor(key)
    }

    fn path_mtu_lifetime(&self, peer: Rloc) -> Duration {
        let version = if peer.is_ipv4() { 4 } else { 6 };
        let setting =
            std::fs::read_to_string(format!("/proc/sys/net/ipv{version}/route/mtu_expires"));
        let seconds = setting.ok().and_then(|text| text.trim().parse::<u32>().ok());
        seconds.map_or(DEFAULT_PATH_MTU_LIFETIME, |seconds| Duration::from_secs(seconds.into()))
    }
}
