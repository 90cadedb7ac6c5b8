//! The configuration, arranged for the pipeline: interfaces, ports, segments and instances.

mod allow_list;
mod build;
mod ids;
mod segment;

use std::net::IpAddr;
use std::ops::Index;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::config::{self, Config, Instance};
use xtr_model::{Eid, EidAddress, Iid, MacAddr, Sgt, Vni};
use xtr_wire::peer::PortName;

use self::allow_list::AllowList;
use self::build::{INTERFACE_IDS, Ids};
use self::ids::ById;
pub use self::ids::{InterfaceId, PortId, TableId};
pub use self::segment::Segment;
use super::groups::Groups;
use super::rules::Rules;
use super::{Cause, Needs};

pub struct Interface {
    pub id: InterfaceId,
    pub name: String,
    pub is_underlay: bool,
    pub untagged: Option<PortId>,
    /// Indexed by VLAN; empty unless this is a trunk.
    pub tagged: Box<[Option<PortId>]>,
    /// Whether one of its ports has the need [`Cause::Guard`].
    pub is_guarded: bool,
    /// Whether a sender on this machine may hand over a checksum that it left for an offload.
    unfinished_checksums: AtomicBool,
}

impl Interface {
    #[inline(always)]
    pub fn has_unfinished_checksums(&self) -> bool {
        self.unfinished_checksums.load(Ordering::Relaxed)
    }
}

/// What each packet needs of its segment is repeated here, to save a load.
#[derive(Clone, Copy, Debug)]
pub struct Port {
    pub id: PortId,
    pub interface: InterfaceId,
    pub vlan: Option<u16>,
    pub segment: TableId,
    pub vrf: Option<TableId>,
    pub own_mac: MacAddr,
    pub sgt: Sgt,
    pub storm_limit: u32,
    pub max_hosts: u32,
    pub is_handoff: bool,
    pub is_trusted: bool,
    /// Whether its segment's `guard` and `source-guard` apply to it.
    pub guards: bool,
    pub guards_source: bool,
    pub needs: Needs,
}

pub struct Vrf {
    pub id: TableId,
    pub config: config::Vrf,
    pub segments: Vec<TableId>,
    /// Whether it has a handoff segment.
    pub is_border: bool,
    pub carrier: Option<TableId>,
    /// Whether it is another VRF's carrier.
    pub is_carrier: bool,
}

/// A reload replaces it whole. An id in a packet or a table entry may be from the one before or
/// after, so lookups by id can fail; the control thread, which is never behind, may index instead.
pub struct Topology {
    pub underlay: config::Underlay,
    /// The one that multicast groups use.
    pub first_uplink: InterfaceId,
    pub allowed: AllowList,
    /// The agent's limit on Map-Requests a second.
    pub request_rate: u32,
    pub interfaces: ById<Interface>,
    pub ports: ById<Port>,
    pub segments: ById<Segment>,
    pub vrfs: ById<Vrf>,
    pub rules: Rules,
    pub groups: Groups,
    /// `[[host]]`, by segment and address.
    pub pins: AHashMap<(TableId, IpAddr), (PortId, MacAddr)>,
    mtus: [AtomicU32; INTERFACE_IDS],
    /// Each table's [`TableSummary`]. Some needs come and go with its mappings.
    summaries: [AtomicU32; Config::MAX_INSTANCES],
    /// A table's index plus one, for every VNI. Only the pages of VNIs in use take memory.
    by_vni: Box<[u16; Vni::MAX as usize + 1]>,
    by_iid: AHashMap<Iid, TableId>,
    ids: Ids,
}

/// All that the fast path asks about a tunnel packet's table, in one word: its needs and two flags.
#[derive(Clone, Copy)]
pub struct TableSummary(u32);

impl TableSummary {
    const IS_SEGMENT: u32 = 1 << 31;
    const LEARNS: u32 = 1 << 30;

    fn of_segment(segment: &Segment) -> Self {
        const { assert!(Cause::ALL.len() <= 30, "the needs have run into the flags") };
        Self(Self::IS_SEGMENT | if segment.learns() { Self::LEARNS } else { 0 })
    }

    #[inline(always)]
    pub fn needs(self) -> Needs {
        Needs(self.0 & !(Self::IS_SEGMENT | Self::LEARNS))
    }

    #[inline(always)]
    pub fn is_segment(self) -> bool {
        self.0 & Self::IS_SEGMENT != 0
    }

    #[inline(always)]
    pub fn learns(self) -> bool {
        self.0 & Self::LEARNS != 0
    }
}

impl Index<InterfaceId> for Topology {
    type Output = Interface;

    fn index(&self, id: InterfaceId) -> &Interface {
        self.interface(id).expect("the interface is configured")
    }
}

impl Index<PortId> for Topology {
    type Output = Port;

    fn index(&self, id: PortId) -> &Port {
        self.port(id).expect("the port is configured")
    }
}

impl Topology {
    pub(super) fn set_link(&self, id: InterfaceId, mtu: u32, unfinished_checksums: bool) {
        if let Some(interface) = self.interface(id) {
            self.mtus[id.index()].store(mtu, Ordering::Relaxed);
            interface.unfinished_checksums.store(unfinished_checksums, Ordering::Relaxed);
        }
    }

    #[inline(always)]
    pub fn mtu(&self, id: InterfaceId) -> usize {
        self.mtus[id.index() % INTERFACE_IDS].load(Ordering::Relaxed) as usize
    }

    #[inline(always)]
    pub fn summary(&self, table: TableId) -> TableSummary {
        TableSummary(self.summaries[table.index() % Config::MAX_INSTANCES].load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn needs(&self, table: TableId) -> Needs {
        self.summary(table).needs()
    }

    pub(super) fn set_need(&self, table: TableId, need: Cause, is_needed: bool) {
        let bits = self.summary(table).0 & !Needs::of(need).0 | Needs::when(need, is_needed).0;
        self.summaries[table.index()].store(bits, Ordering::Release);
    }

    /// Each segment's, then each VRF's.
    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.segments.iter().map(|segment| segment.id).chain(self.vrfs.iter().map(|vrf| vrf.id))
    }

    pub fn has_table(&self, table: TableId) -> bool {
        self.segment(table).is_some() || self.vrf(table).is_some()
    }

    #[inline(always)]
    pub fn interface(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.get(id.0)
    }

    #[inline(always)]
    pub fn port(&self, id: PortId) -> Option<&Port> {
        self.ports.get(id.0)
    }

    pub fn port_named(&self, interface: &str, vlan: Option<u16>) -> Option<PortId> {
        let interface = self.interfaces.iter().find(|known| known.name == interface)?;
        vlan.map_or(interface.untagged, |vlan| *interface.tagged.get(usize::from(vlan))?)
    }

    /// The port must be this topology's.
    #[inline(always)]
    pub fn segment_of(&self, port: &Port) -> &Segment {
        self.segment(port.segment).expect("each port has a segment")
    }

    /// `None` for a VRF's table.
    #[inline(always)]
    pub fn segment(&self, table: TableId) -> Option<&Segment> {
        self.segments.get(table.0)
    }

    /// `None` for a segment's table.
    #[inline(always)]
    pub fn vrf(&self, table: TableId) -> Option<&Vrf> {
        self.vrfs.get(table.0)
    }

    /// The segments that a VRF routes between.
    pub fn segments_in(&self, vrf: TableId) -> impl Iterator<Item = &Segment> {
        self.vrf(vrf).into_iter().flat_map(|vrf| &vrf.segments).filter_map(|&id| self.segment(id))
    }

    /// A VRF's own subnets and what it exports: no outside route may take them.
    pub fn fabric_prefixes(&self, vrf: &Vrf) -> impl Iterator<Item = IpNet> {
        let subnets = self.segments_in(vrf.id).flat_map(Segment::gateways).map(IpNet::trunc);
        subnets.chain(vrf.config.export.iter().copied())
    }

    /// The segment of a VRF on which an outside router has this address.
    pub fn handoff_to(&self, vrf: TableId, router: IpAddr) -> Option<&Segment> {
        self.segments_in(vrf).find(|segment| segment.is_handoff() && segment.admits(router))
    }

    /// `None` for a segment that is not bridged across the fabric.
    pub fn instance(&self, table: TableId) -> Option<Instance> {
        match self.segment(table) {
            Some(segment) => segment.config.bridging.as_ref().map(|bridging| bridging.instance),
            None => self.vrf(table).map(|vrf| vrf.config.instance),
        }
    }

    #[inline(always)]
    pub fn table_of_vni(&self, vni: u32) -> Option<TableId> {
        self.by_vni.get(vni as usize)?.checked_sub(1).map(TableId)
    }

    pub fn table_of_iid(&self, iid: Iid) -> Option<TableId> {
        self.by_iid.get(&iid).copied()
    }

    pub fn iid(&self, table: TableId) -> Option<Iid> {
        Some(self.instance(table)?.iid)
    }

    /// The instances that a table's hosts are in: its own, and for a segment its VRF's.
    pub fn iids_of(&self, table: TableId) -> [Option<Iid>; 2] {
        [self.iid(table), self.segment(table).and_then(|segment| self.iid(segment.vrf?))]
    }

    pub fn routes_multicast(&self, vrf: TableId) -> bool {
        self.vrf(vrf).is_some_and(|vrf| vrf.config.multicast)
    }

    /// Whether a miss in this table is reported to its owners.
    pub fn asks_owners(&self, table: TableId) -> bool {
        self.instance(table).is_some_and(|instance| !instance.control.is_static())
    }

    pub fn eid(&self, table: TableId, address: impl Into<EidAddress>) -> Option<Eid> {
        Some(Eid { iid: self.iid(table)?, address: address.into() })
    }

    /// The tag that a group rule gives to a host on `segment`, if one does.
    pub fn group_rule(
        &self,
        segment: &Segment,
        mac: Option<MacAddr>,
        address: Option<IpAddr>,
    ) -> Option<Sgt> {
        if self.groups.is_empty() {
            return None;
        }
        self.groups.find(self.iids_of(segment.id), mac, address)
    }

    /// The tag of a remote host of a VRF, if policy for it is enforced before the tunnel.
    pub fn remote_group(&self, vrf: TableId, address: IpAddr) -> Option<Sgt> {
        if !self.rules.active || self.groups.is_empty() {
            return None;
        }
        self.groups.of_remote(self.iid(vrf)?, address)
    }

    /// The tag of a host on `port`. The flag is set where `assigned` overrides a group rule, by which
    /// other nodes go on judging packets for the host.
    #[inline(always)]
    pub(super) fn group_of(
        &self,
        port: &Port,
        mac: MacAddr,
        address: Option<IpAddr>,
        assigned: Option<Sgt>,
    ) -> (Sgt, bool) {
        let by_rule = self.group_rule(self.segment_of(port), Some(mac), address);
        match assigned.filter(|_| !port.is_handoff) {
            Some(group) => (group, by_rule.is_some_and(|by_rule| by_rule != group)),
            None => (by_rule.unwrap_or(port.sgt), false),
        }
    }

    pub fn port_name(&self, port: PortId) -> PortName {
        PortName::new(&self[self[port].interface].name, self[port].vlan)
    }
}
