//! Changes to the state of ports and segments, and to the groups that are set at run time.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ahash::AHashMap;
use xtr_model::{MacAddr, Sgt};

use super::{TableError, TableWriter};
use crate::tables::access::MAX_ASSIGNED_GROUPS;
use crate::tables::{Port, PortId, PortState, SegmentFlag, TableId, Topology};

#[derive(Default)]
pub(super) struct AssignedGroups {
    groups: AHashMap<MacAddr, Sgt>,
    has_changed: bool,
}

impl TableWriter {
    pub(crate) fn port_state(&self, port: PortId) -> PortState {
        self.tables.access.port_state(port)
    }

    pub(crate) fn set_port_state(&mut self, port: PortId, state: PortState) {
        self.begin();
        self.tables.access.ports[port.index()].store(state as u8, Relaxed);
    }

    pub(crate) fn has_flag(&self, segment: TableId, flag: SegmentFlag) -> bool {
        self.tables.access.has_flag(segment, flag)
    }

    pub(crate) fn set_flag(&mut self, segment: TableId, flag: SegmentFlag, is_set: bool) {
        let flags = &self.tables.access.segments[segment.index()];
        flags.store(flags.load(Relaxed) & !(flag as u8) | (flag as u8 * u8::from(is_set)), Relaxed);
    }

    /// As [`View::can_resolve`](crate::tables::View::can_resolve).
    pub(crate) fn can_resolve(&self, table: TableId) -> bool {
        self.topology.asks_owners(table) && self.tables.has_owner[table.index()].load(Relaxed)
    }

    /// Their ids will be used again.
    pub(super) fn clear_removed_state(&self, new: &Topology) {
        for port in self.topology.ports.iter().filter(|it| new.port(it.id).is_none()) {
            self.tables.access.ports[port.id.index()].store(0, Relaxed);
        }
        for segment in self.topology.segments.iter().filter(|it| new.segment(it.id).is_none()) {
            self.tables.access.segments[segment.id.index()].store(0, Relaxed);
        }
    }

    pub(crate) fn assigned_groups(&self) -> &AHashMap<MacAddr, Sgt> {
        &self.assigned.groups
    }

    /// Returns whether that changes anything. The MAC's hosts must then be entered again.
    pub(crate) fn assign_group(
        &mut self,
        mac: MacAddr,
        sgt: Option<Sgt>,
    ) -> Result<bool, TableError> {
        let groups = &mut self.assigned.groups;
        let old = match sgt {
            _ if !mac.is_station() => return Err(TableError::NoStation(mac)),
            Some(_) if groups.len() >= MAX_ASSIGNED_GROUPS && !groups.contains_key(&mac) => {
                return Err(TableError::TooManyGroups);
            }
            Some(sgt) => groups.insert(mac, sgt),
            None => groups.remove(&mac),
        };
        self.assigned.has_changed |= old != sgt;
        Ok(old != sgt)
    }

    /// As [`View::group_of`](crate::tables::View::group_of).
    pub(crate) fn group_of(
        &self,
        port: &Port,
        mac: MacAddr,
        address: Option<IpAddr>,
    ) -> (Sgt, bool) {
        self.topology.group_of(port, mac, address, self.assigned.groups.get(&mac).copied())
    }

    pub(super) fn publish_groups(&mut self) {
        if std::mem::take(&mut self.assigned.has_changed) {
            let groups = Some(&self.assigned.groups).filter(|it| !it.is_empty());
            self.tables.access.groups.set(groups.cloned().map(Arc::new), &mut self.garbage);
        }
    }
}
