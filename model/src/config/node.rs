//! A node's configuration.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{MappingSystem, Policy, Probing, RuleGroups};
use crate::{Eid, Iid, Locator, MacAddr, Mapping, Rloc, Sgt, TunnelMapping, TunnelOptions, Vni};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub run_dir: PathBuf,
    /// `state-file`: what a warm start reads; `state.json` in the run directory by default.
    pub state_file: PathBuf,
    /// `user`: whom `xtr run` runs the agent as, and who may use the sockets besides root.
    pub user: Option<String>,
    /// `[metrics] listen`: an address and port, or a port on loopback.
    pub metrics: Option<SocketAddr>,
    /// `[log] format`
    pub log_format: LogFormat,
    pub underlay: Underlay,
    pub workers: Workers,
    pub mapping: Option<MappingSystem>,
    pub probing: Probing,
    pub vrfs: Vec<Vrf>,
    pub segments: Vec<Segment>,
    pub ports: Vec<Port>,
    /// Prefixes are in a VRF's instance and MACs in a bridged segment's; `router-mac` is `mac`.
    pub statics: Vec<Mapping>,
    /// For each static mapping with a `vni`, `mac` or `encap`, those of its locators in order.
    pub static_tunnels: BTreeMap<Eid, Vec<TunnelOptions>>,
    /// `[[database]]`: EIDs of a VRF that are registered whatever hosts are here. One with no
    /// locators gets its VRF's.
    pub database: Vec<Mapping>,
    pub policy: Policy,
    /// For each rule whose `from` or `to` is a list, by its index. The rule itself has the first.
    pub rule_groups: BTreeMap<usize, RuleGroups>,
    pub group_names: BTreeMap<String, Sgt>,
    pub hosts: Vec<PinnedHost>,
}

/// `[[host]]`: one that is here whether or not it has spoken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PinnedHost {
    /// One that the port's segment admits.
    pub address: IpAddr,
    pub mac: MacAddr,
    /// An index into [`Config::ports`].
    pub port: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Plain,
    Json,
}

impl Config {
    /// Underlay and tenant interfaces together.
    pub const MAX_INTERFACES: usize = 256;
    /// VRFs and segments together.
    pub const MAX_INSTANCES: usize = 8192;
    pub const MAX_PORTS: usize = 16384;
    pub const MAX_RLOCS: usize = 32;
    pub const MAX_WORKERS: usize = 64;

    /// Those of the VRFs, then those of the bridged segments.
    pub fn instances(&self) -> impl Iterator<Item = Instance> {
        let bridged = self.segments.iter().filter_map(|segment| segment.bridging.as_ref());
        self.vrfs.iter().map(|vrf| vrf.instance).chain(bridged.map(|bridging| bridging.instance))
    }

    /// Each `[[static]]`, then each `flood` list.
    pub fn static_mappings(&self) -> impl Iterator<Item = TunnelMapping> {
        let flood_lists = self.segments.iter().filter_map(|segment| {
            let bridging = segment.bridging.as_ref().filter(|it| !it.flood.is_empty())?;
            let members = bridging.flood.iter().copied().map(Locator::new).collect();
            Some(Mapping::positive(Eid::broadcast(bridging.instance.iid), members))
        });
        self.statics.iter().cloned().chain(flood_lists).map(|mapping| {
            let options = self.static_tunnels.get(&mapping.eid).into_iter().flatten();
            let mut mapping = TunnelMapping::from(mapping);
            mapping.locators.iter_mut().zip(options).for_each(|(it, &options)| it.tunnel = options);
            mapping
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Underlay {
    /// Never empty.
    pub interfaces: Vec<String>,
    /// Empty means the interfaces' global addresses.
    pub rlocs: Vec<Rloc>,
    pub udp_ports: UdpPorts,
    /// `ipv6-send-zero-checksum`; off by default, as Linux peers drop such packets.
    pub ipv6_send_zero_checksum: bool,
    /// `ipv6-accept-zero-checksum`; on by default, as RFC 9300 requires.
    pub ipv6_accept_zero_checksum: bool,
    /// `allow`: who may send us tunnel traffic. Empty means anyone.
    pub allow: Vec<IpNet>,
    /// `mss-clamp`: lower the MSS of TCP SYNs to what fits in the tunnel.
    pub mss_clamp: bool,
    /// `multicast-groups`: underlay groups to receive, for replication lists that name them.
    pub multicast_groups: Vec<IpAddr>,
}

/// `vxlan-port`, `vxlan-gpe-port` and `lisp-port`; all different.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpPorts {
    pub vxlan: u16,
    pub vxlan_gpe: u16,
    pub lisp: u16,
}

impl Default for UdpPorts {
    fn default() -> Self {
        Self { vxlan: 4789, vxlan_gpe: 4790, lisp: 4341 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Workers {
    /// One pinned worker each. Empty means one unpinned worker.
    pub cpus: Vec<usize>,
    pub poll: PollMode,
    /// `ring-size`: a power of two from 256 to 16384. By default it follows the queue count.
    pub ring_size: Option<u32>,
    /// `xdp-mode`
    pub xdp_mode: XdpModeChoice,
    /// `zero-copy`
    pub zero_copy: ZeroCopyChoice,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ZeroCopyChoice {
    /// Where the driver is known to carry whole frames that way, else copy mode.
    #[default]
    Auto,
    /// `true`: a device that cannot do it is not used.
    Always,
    /// `false`
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PollMode {
    #[default]
    Adaptive,
    Busy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum XdpModeChoice {
    /// Native where the driver has it, else generic.
    #[default]
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Encap {
    Vxlan,
    #[default]
    VxlanGbp,
    VxlanGpe,
    Lisp,
    LispGpe,
}

impl Encap {
    pub const ALL: [Self; 5] =
        [Self::Vxlan, Self::VxlanGbp, Self::VxlanGpe, Self::Lisp, Self::LispGpe];

    /// As the configuration and the channel spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Vxlan => "vxlan",
            Self::VxlanGbp => "vxlan-gbp",
            Self::VxlanGpe => "vxlan-gpe",
            Self::Lisp => "lisp",
            Self::LispGpe => "lisp-gpe",
        }
    }
}

/// `control`: who is asked when an instance has no mapping for a packet. With nobody to ask
/// (`"static"`), a routed packet is dropped at once and a bridged one is flooded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Control {
    /// The LISP agent, which also registers the instance's hosts.
    pub lisp: bool,
    /// Any program on the channel.
    pub channel: bool,
}

impl Control {
    pub fn is_static(self) -> bool {
        self == Self::default()
    }

    /// As the configuration spells them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let all = [("lisp", self.lisp), ("channel", self.channel), ("static", self.is_static())];
        all.into_iter().filter_map(|(name, is_set)| is_set.then_some(name))
    }
}

/// How a VRF or a bridged segment appears on the fabric. IIDs and VNIs are unique on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instance {
    pub iid: Iid,
    pub vni: Vni,
    /// Never `Lisp` on a bridged segment, since it cannot carry Ethernet.
    pub encap: Encap,
    /// By default, set unless `control` is static.
    pub dont_learn: bool,
    /// By default, LISP when there is a `[mapping]`, and else static.
    pub control: Control,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub name: String,
    pub instance: Instance,
    pub petr: Vec<Rloc>,
    /// `relay-address`: this node's own address in the VRF, to which DHCP servers answer.
    /// Present whenever it has a segment's IPv4 `dhcp-servers`.
    pub relay_address: Option<Ipv4Addr>,
    /// The same for DHCPv6. Without it, the node makes one up in the segment's subnet.
    pub relay_address_v6: Option<Ipv6Addr>,
    /// `locators`: what its EIDs are registered with, such as paths or all the locators of a
    /// multihomed site. Empty means this node's RLOCs, with `priority` and `weight`.
    pub locators: Vec<Locator>,
    pub priority: u8,
    pub weight: u8,
    /// `source-lookup`: ask for source/destination EIDs.
    pub source_lookup: bool,
    /// `multicast`: route multicast, by replication lists.
    pub multicast: bool,
    /// `rtr`: re-encapsulate tunnel traffic that is not for a local host.
    pub rtr: bool,
    /// `check-previous-hop`: take a path's traffic only from the hop before this node.
    pub check_previous_hop: bool,
    /// `carrier`: the index of a VRF whose EIDs are RLOCs, and whose mappings steer this VRF's tunnel
    /// packets under a second header. It has no segment and no carrier of its own.
    pub carrier: Option<usize>,
    /// `service`: addresses on a handoff segment, at most one of each family, that re-encapsulated
    /// traffic visits first.
    pub service: Vec<IpAddr>,
    /// `[[route]]`
    pub routes: Vec<Route>,
    /// `kernel-table`: where a routing daemon puts its routes, and finds ours.
    pub kernel_table: Option<u32>,
    /// `export`: the fabric's prefixes, for the kernel table.
    pub export: Vec<IpNet>,
}

impl Vrf {
    pub fn relay_addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let v4 = self.relay_address.map(IpAddr::V4);
        v4.into_iter().chain(self.relay_address_v6.map(IpAddr::V6))
    }
}

/// A prefix behind an outside router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    /// On a handoff segment of the VRF, and of the prefix's family. Flows are shared among them.
    pub via: Vec<IpAddr>,
    /// By default, all but default routes are registered.
    pub register: bool,
}

/// A tenant LAN: routed, bridged or both. With neither it only switches between its own ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub name: String,
    pub routing: Option<Routing>,
    pub bridging: Option<Bridging>,
    /// `Proxy` needs routing; the others need a segment that is not routed only.
    pub arp: ArpMode,
    /// `ageing`: the seconds of silence after which a host is probed; 300 by default.
    pub ageing: Duration,
    /// Drop router advertisements and DHCP answers from ports that are not trusted.
    pub guard: bool,
    /// `source-guard`: such ports may send only from leased and pinned addresses.
    pub source_guard: bool,
    /// `loop-detection` and `multicast-snooping`; never on where the segment is routed only.
    pub loop_detection: bool,
    pub multicast_snooping: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Routing {
    /// An index into [`Config::vrfs`].
    pub vrf: usize,
    /// Each gateway address with its subnet's length. Never empty; no two in a VRF overlap.
    pub gateways: Vec<IpNet>,
    pub gateway_mac: MacAddr,
    pub register: Register,
    /// `dhcp-servers`: where to relay DHCP. The segment then has an IPv4 gateway.
    pub dhcp_servers: Vec<Ipv4Addr>,
    /// The IPv6 ones among them.
    pub dhcp6_servers: Vec<Ipv6Addr>,
    /// `dhcp-vrf`: the index of the servers' VRF, which by default is the segment's.
    pub dhcp_vrf: usize,
    /// `dns-servers` and `dns-search`, for router advertisements.
    pub dns_servers: Vec<Ipv6Addr>,
    pub dns_search: Vec<String>,
    /// `router-advertisements`; on by default. Sent only if there is an IPv6 gateway.
    pub router_advertisements: bool,
    /// `handoff`: the link leads to outside routers, so any source may send, and none is registered.
    pub handoff: bool,
    /// `kernel-interface`: a TAP device through which this machine's own programs use a handoff link.
    pub kernel_interface: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Register {
    #[default]
    Hosts,
    Subnet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridging {
    pub instance: Instance,
    /// Peers or underlay multicast groups. Empty means the mapping system's list.
    pub flood: Vec<Rloc>,
    pub learn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArpMode {
    Suppress,
    Proxy,
    Flood,
}

/// One (interface, VLAN) pair. The interface is not an underlay one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub interface: String,
    /// An index into [`Config::segments`].
    pub segment: usize,
    /// 1 to 4094; absent for untagged frames.
    pub vlan: Option<u16>,
    pub sgt: Sgt,
    /// `storm-limit`: flooded frames a second from this port; 10,000 by default.
    pub storm_limit: u32,
    /// `max-hosts`: IP hosts, stations and bindings on this port; 131,072 by default.
    pub max_hosts: u32,
    /// The segment's guards do not apply to it.
    pub trusted: bool,
}
