//! What the forwarder reports.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::PolicyAction;
use crate::{Iid, MacAddr, Rloc, Sgt};

/// The forwarder answers only once it forwards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForwarderStatus {
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Whether the owner `lisp` is.
    pub agent_connected: bool,
    pub rlocs: Vec<Rloc>,
    pub workers: u32,
    pub interfaces: Vec<InterfaceStatus>,
    pub mappings: u64,
    pub hosts: u64,
    /// Absent from a forwarder that takes only one.
    #[serde(default)]
    pub owners: Option<Vec<OwnerStatus>>,
    /// Addresses that two hosts use.
    #[serde(default)]
    pub duplicates: u64,
    /// Ports that are blocked for a loop.
    #[serde(default)]
    pub blocked_ports: u64,
    #[serde(default)]
    pub leases: u64,
}

/// An owner on the channel that is connected, or has left mappings behind.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnerStatus {
    pub name: String,
    pub distance: u32,
    pub connected: bool,
    /// Those that lost too.
    pub mappings: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    /// `underlay` or `tenant`.
    pub role: String,
    pub up: bool,
    pub mtu: u32,
    pub queues: u32,
    /// `native` or `generic`; `none` while there is a fault.
    pub xdp_mode: String,
    pub zero_copy: bool,
    /// Why it is not in use at present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
    /// Present where the kernel cannot hand xtr frames as long as `mtu`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usable_mtu: Option<u32>,
    /// The tag that xtr takes off and puts on, for a VLAN device that it serves on its parent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
    /// Where its XDP programs and sockets are: on itself, its parent, or a bond's members.
    #[serde(default)]
    pub devices: Vec<DeviceStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub name: String,
    pub driver: String,
    /// `up`, `down`, or `standby` for a bond's member that has a carrier and is not in use.
    pub state: String,
    pub queues: u32,
    /// `native` or `generic`; `none` without a program.
    pub xdp_mode: String,
    pub zero_copy: bool,
    /// Why it is in generic mode, or in copy mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub why_slower: Option<String>,
    /// Why it has no sockets at present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
    /// Through its sockets, for all interfaces on it. `clear` leaves these alone.
    pub rx_packets: u64,
    pub tx_packets: u64,
}

/// At rest, `rx + generated = tx + consumed + held + the sum of drops`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub rx: u64,
    pub tx: u64,
    /// Every reason is present, also at zero.
    pub drops: BTreeMap<String, u64>,
    /// Packets that this node made: flood copies, probes and advertisements.
    pub generated: u64,
    /// Packets that ended here with their job done, such as an ARP reply to the gateway.
    pub consumed: u64,
    /// Packets now waiting for a mapping or a neighbour.
    pub held: u64,
    pub encapsulated: u64,
    pub decapsulated: u64,
    /// Requests answered in place: ARP, ND and ping to the gateway.
    pub answered: u64,
    /// Packets that the kernel dropped before `rx` because a receive ring was full or empty.
    pub ring_drops: u64,
    /// All that was lost before `rx`, by reason, `ring_drops` included.
    #[serde(default)]
    pub early_drops: BTreeMap<String, u64>,
    /// How often a driver found no buffer to receive into. In zero-copy this is no count of packets.
    #[serde(default)]
    pub fill_ring_empty: u64,
    /// Packets that the fast path left to the slow one, by cause. Every cause is present.
    #[serde(default)]
    pub slow_path: BTreeMap<String, u64>,
    /// Packets received by each worker.
    pub worker_rx: Vec<u64>,
    pub buffers: Buffers,
}

/// Where the packet buffers are. At rest, `total = free + receiving + sending + held`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Buffers {
    pub total: u64,
    pub free: u64,
    /// With the kernel, waiting to be filled.
    pub receiving: u64,
    /// With the kernel, waiting to be sent.
    pub sending: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighborRow {
    pub kind: NeighborKind,
    pub iid: Option<Iid>,
    /// Absent on a bridged station.
    pub address: Option<IpAddr>,
    /// Absent on a next hop that has not answered yet.
    pub mac: Option<MacAddr>,
    pub interface: String,
    pub vlan: Option<u16>,
    pub segment: Option<String>,
    pub sgt: Option<Sgt>,
    /// `reachable`, `probing`, `unresolved`, or `duplicate` for a host that is refused its address.
    pub state: String,
    /// Why a host is believed: `data`, `arp-nd`, `lease` or `configuration`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NeighborKind {
    /// An IP host on a tenant port.
    Host,
    /// A MAC address on a bridged segment's port.
    Station,
    /// An underlay neighbour that tunnels leave through.
    NextHop,
}

/// One rule, in the order of the configuration. The last row is the default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyRow {
    /// Counted from 1; absent on the default.
    pub rule: Option<u32>,
    pub from: Option<Sgt>,
    pub to: Option<Sgt>,
    /// All of them, by name where they have one. `from` and `to` are only the first.
    #[serde(default)]
    pub from_groups: Vec<String>,
    #[serde(default)]
    pub to_groups: Vec<String>,
    pub protocol: Option<u8>,
    /// Inclusive ranges.
    pub ports: Vec<(u16, u16)>,
    pub action: PolicyAction,
    pub hits: u64,
}

/// One interface, tenant or underlay.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortRow {
    #[serde(flatten)]
    pub interface: InterfaceStatus,
    pub mac: MacAddr,
    /// Its `[[port]]` entries.
    pub segments: Vec<PortSegment>,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub ring_drops: u64,
    /// As in [`Counters`]. A device that several interfaces share counts for the first of them.
    #[serde(default)]
    pub early_drops: BTreeMap<String, u64>,
    #[serde(default)]
    pub fill_ring_empty: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortSegment {
    pub vlan: Option<u16>,
    pub segment: String,
    pub sgt: Sgt,
    #[serde(default)]
    pub trusted: bool,
    /// For a loop.
    #[serde(default)]
    pub blocked: bool,
}

/// A VRF, or a segment that is bridged across the fabric.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceRow {
    pub iid: Iid,
    pub vni: u32,
    pub name: String,
    /// `routed` or `bridged`.
    pub kind: String,
    pub encapsulated: u64,
    pub decapsulated: u64,
    /// Its `control`.
    #[serde(default)]
    pub control: Vec<String>,
    /// The connected owners that get its events.
    #[serde(default)]
    pub owners: Vec<String>,
    /// The features for which the fast path checks its packets, and leaves those that they concern.
    #[serde(default)]
    pub needs: Vec<String>,
}
