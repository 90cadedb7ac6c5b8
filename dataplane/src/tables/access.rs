//! What the control thread has found out about ports, segments and hosts, and workers act on.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use ahash::AHashMap;
use xtr_model::config::Config;
use xtr_model::{MacAddr, Sgt};
use zerocopy::FromZeros;

use super::{Port, PortId, TableId, View};
use crate::rcu::Shared;

/// Groups that are set at run time.
pub const MAX_ASSIGNED_GROUPS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortState {
    Normal,
    /// It is the end of a loop that stays open.
    Looped,
    Blocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentFlag {
    /// Another node has one of its subnets too.
    Shared = 1,
    /// It has had a querier for long enough that all members are known.
    SnoopsV4 = 2,
    SnoopsV6 = 4,
    /// It has a querier.
    QueriedV4 = 8,
    QueriedV6 = 16,
}

impl SegmentFlag {
    pub fn queried(is_v6: bool) -> Self {
        if is_v6 { Self::QueriedV6 } else { Self::QueriedV4 }
    }

    pub fn snoops(is_v6: bool) -> Self {
        if is_v6 { Self::SnoopsV6 } else { Self::SnoopsV4 }
    }
}

pub(super) struct Access {
    pub ports: Box<[AtomicU8; Config::MAX_PORTS]>,
    pub segments: Box<[AtomicU8; Config::MAX_INSTANCES]>,
    pub groups: Shared<AHashMap<MacAddr, Sgt>>,
}

impl Access {
    pub fn new() -> Self {
        let (ports, segments) = (FromZeros::new_zeroed(), FromZeros::new_zeroed());
        Self { ports: Box::new(ports), segments: Box::new(segments), groups: Shared::default() }
    }

    pub fn port_state(&self, port: PortId) -> PortState {
        use PortState::*;
        [Normal, Looped, Blocked][usize::from(self.ports[port.index()].load(Relaxed))]
    }

    pub fn has_flag(&self, segment: TableId, flag: SegmentFlag) -> bool {
        self.segments[segment.index()].load(Relaxed) & flag as u8 != 0
    }
}

impl View<'_> {
    pub fn port_state(&self, port: PortId) -> PortState {
        self.tables.access.port_state(port)
    }

    pub fn has_flag(&self, segment: TableId, flag: SegmentFlag) -> bool {
        self.tables.access.has_flag(segment, flag)
    }

    /// The group that was set at run time for a local host.
    pub fn assigned_group(&self, mac: MacAddr) -> Option<Sgt> {
        self.tables.access.groups.get(self.guard)?.get(&mac).copied()
    }

    /// The group of a host on `port`, and whether the file would give it another by a rule.
    pub fn group_of(&self, port: &Port, mac: MacAddr, address: Option<IpAddr>) -> (Sgt, bool) {
        self.topology.group_of(port, mac, address, self.assigned_group(mac))
    }
}
