//! The configuration, arranged for the pipeline: interfaces, ports, segments and instances.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::config::{self, Config, Instance};
use xtr_model::{Eid, EidAddress, Iid, MacAddr, Sgt, Vni};

use zerocopy::FromZeros;

use super::groups::Groups;
use super::rules::Rules;
use super::segment::Segment;

/// The source of probes on a segment that has no gateway. They never leave the local ports.
const PROBE_MAC: MacAddr = MacAddr([0x02, b'x', b't', b'r', 0, 1]);

macro_rules! index_type {
    ($($(#[$meta:meta])* $name:ident),*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u16);

        impl $name {
            #[inline(always)]
            pub fn index(self) -> usize {
                self.0.into()
            }
        }
    )*};
}
index_type!(
    /// The underlay interfaces in the order of the configuration, then the tenant ones.
    InterfaceId,
    /// A `[[port]]` entry.
    PortId,
    /// An address space: each segment has one for its MACs and bindings, and then each VRF.
    TableId
);

pub struct Interface {
    pub name: String,
    pub is_underlay: bool,
    pub untagged: Option<PortId>,
    /// Indexed by VLAN; empty unless this is a trunk.
    pub tagged: Box<[Option<PortId>]>,

    /// Whether a sender on this machine may hand over a checksum that it left for an offload.
    unfinished_checksums: AtomicBool,
}

impl Interface {
    fn new(name: &str, is_underlay: bool) -> Self {
        Self {
            name: name.to_owned(),
            is_underlay,
            untagged: None,
            tagged: Box::default(),

            unfinished_checksums: AtomicBool::new(false),
        }
    }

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
    pub is_handoff: bool,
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

pub struct Topology {
    pub underlay: config::Underlay,
    pub has_mapping_system: bool,
    /// The agent's limit on Map-Requests a second.
    pub request_rate: u32,
    pub interfaces: Vec<Interface>,
    pub ports: Vec<Port>,
    pub segments: Vec<Segment>,
    pub vrfs: Vec<Vrf>,
    pub rules: Rules,
    pub groups: Groups,
    mtus: [AtomicU32; Config::MAX_INTERFACES],
    /// A table's index plus one, for every VNI. Only the pages of VNIs in use take memory.
    by_vni: Box<[u16; Vni::MAX as usize + 1]>,
    by_iid: AHashMap<Iid, TableId>,
}

impl Topology {
    pub fn new(config: &Config) -> Self {
        let vrf_id = |index: usize| TableId((config.segments.len() + index) as u16);
        let mut vrfs: Vec<Vrf> = (config.vrfs.iter().enumerate())
            .map(|(index, vrf)| Vrf {
                id: vrf_id(index),
                config: vrf.clone(),
                segments: Vec::new(),
                is_border: false,
                carrier: vrf.carrier.map(vrf_id),
                is_carrier: false,
            })
            .collect();
        config
            .vrfs
            .iter()
            .filter_map(|vrf| vrf.carrier)
            .for_each(|index| vrfs[index].is_carrier = true);
        let mut segments = Vec::new();
        for (index, segment) in config.segments.iter().enumerate() {
            let (id, routing) = (TableId(index as u16), segment.routing.as_ref());
            if let Some(routing) = routing {
                vrfs[routing.vrf].segments.push(id);
                vrfs[routing.vrf].is_border |= routing.handoff;
            }
            segments.push(Segment {
                id,
                config: segment.clone(),
                vrf: routing.map(|routing| vrf_id(routing.vrf)),
                own_mac: routing.map_or(PROBE_MAC, |routing| routing.gateway_mac),
                switches: segment.bridging.is_some() || routing.is_none(),
                is_mapped: segment.bridging.is_some() && config.mapping.is_some(),
                ports: Vec::new(),
            });
        }

        let mut topology = Self {
            underlay: config.underlay.clone(),
            has_mapping_system: config.mapping.is_some(),
            request_rate: config.mapping.as_ref().map_or(1000, |mapping| mapping.request_rate),
            interfaces: config
                .underlay
                .interfaces
                .iter()
                .map(|name| Interface::new(name, true))
                .collect(),
            ports: Vec::new(),
            segments,
            vrfs,
            rules: Rules::new(&config.policy),
            groups: Groups::new(&config.policy.groups),
            mtus: std::array::from_fn(|_| AtomicU32::new(1500)),
            by_vni: FromZeros::new_box_zeroed().expect("zeroed memory is only reserved"),
            by_iid: AHashMap::new(),
        };
        config.ports.iter().for_each(|port| topology.add_port(port));
        for table in (0..topology.table_count()).map(|index| TableId(index as u16)) {
            if let Some(instance) = topology.instance(table) {
                topology.by_vni[instance.vni.get() as usize] = table.0 + 1;
                topology.by_iid.insert(instance.iid, table);
            }
        }
        topology
    }

    fn add_port(&mut self, port: &config::Port) {
        let id = PortId(self.ports.len() as u16);
        let index =
            self.interfaces.iter().position(|known| known.name == port.interface).unwrap_or_else(
                || {
                    self.interfaces.push(Interface::new(&port.interface, false));
                    self.interfaces.len() - 1
                },
            );
        let interface = &mut self.interfaces[index];
        match port.vlan {
            None => interface.untagged = Some(id),
            Some(vlan) => {
                if interface.tagged.is_empty() {
                    interface.tagged = vec![None; 4096].into();
                }
                interface.tagged[usize::from(vlan)] = Some(id);
            }
        }
        let segment = &mut self.segments[port.segment];
        segment.ports.push(id);
        self.ports.push(Port {
            id,
            interface: InterfaceId(index as u16),
            vlan: port.vlan,
            segment: segment.id,
            vrf: segment.vrf,
            own_mac: segment.own_mac,
            sgt: port.sgt,
            storm_limit: port.storm_limit,
            is_handoff: segment.is_handoff(),
        });
    }

    pub(super) fn set_link(&self, id: InterfaceId, mtu: u32, unfinished_checksums: bool) {
        self.mtus[id.index()].store(mtu, Ordering::Relaxed);
        self.interface(id).unfinished_checksums.store(unfinished_checksums, Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn mtu(&self, id: InterfaceId) -> usize {
        self.mtus[id.index() % Config::MAX_INTERFACES].load(Ordering::Relaxed) as usize
    }

    pub fn table_count(&self) -> usize {
        self.segments.len() + self.vrfs.len()
    }

    #[inline(always)]
    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id.index()]
    }

    #[inline(always)]
    pub fn port(&self, id: PortId) -> &Port {
        &self.ports[id.index()]
    }

    #[inline(always)]
    pub fn segment_of(&self, port: &Port) -> &Segment {
        &self.segments[port.segment.index()]
    }

    /// `None` for a VRF's table.
    #[inline(always)]
    pub fn segment(&self, table: TableId) -> Option<&Segment> {
        self.segments.get(table.index())
    }

    /// `None` for a segment's table.
    pub fn vrf(&self, table: TableId) -> Option<&Vrf> {
        self.vrfs.get(table.index().checked_sub(self.segments.len())?)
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
        self.groups.find(
            [self.iid(segment.id), segment.vrf.and_then(|vrf| self.iid(vrf))],
            mac,
            address,
        )
    }

    /// The tag of a host on `port`.
    #[inline(always)]
    pub fn group_of(&self, port: &Port, mac: MacAddr, address: Option<IpAddr>) -> Sgt {
        self.group_rule(self.segment_of(port), Some(mac), address).unwrap_or(port.sgt)
    }
}
