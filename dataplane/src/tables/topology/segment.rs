//! A tenant LAN, and which addresses belong on it.

use std::net::IpAddr;

use ipnet::IpNet;
use xtr_model::MacAddr;
use xtr_model::config::{self, ArpMode, Register};

use super::{PortId, TableId};

pub struct Segment {
    pub id: TableId,
    pub config: config::Segment,
    pub vrf: Option<TableId>,
    /// The gateway's MAC, or the one that probes come from.
    pub own_mac: MacAddr,
    /// Whether frames are switched by MAC. Otherwise it is only routed.
    pub switches: bool,
    /// Whether its owners are asked for MACs and bindings.
    pub is_mapped: bool,
    pub ports: Vec<PortId>,
}

impl Segment {
    pub fn gateways(&self) -> &[IpNet] {
        self.config.routing.as_ref().map_or(&[], |routing| &routing.gateways)
    }

    /// The gateway whose subnet holds `address`.
    pub fn gateway_for(&self, address: IpAddr) -> Option<IpNet> {
        self.gateways().iter().copied().find(|subnet| subnet.contains(&address))
    }

    /// The gateway address that suits `peer` best: in its subnet, or at least of its family.
    pub fn gateway_towards(&self, peer: IpAddr) -> Option<IpAddr> {
        let same_family = || {
            self.gateways()
                .iter()
                .copied()
                .find(|gateway| gateway.addr().is_ipv4() == peer.is_ipv4())
        };
        self.gateway_for(peer).or_else(same_family).map(|gateway| gateway.addr())
    }

    /// Whether a host on this segment may have `address`.
    pub fn admits(&self, address: IpAddr) -> bool {
        self.gateway_for(address).is_some_and(|subnet| {
            let is_reserved = match subnet {
                IpNet::V4(subnet) => {
                    subnet.prefix_len() < 31
                        && (address == subnet.network() || address == subnet.broadcast())
                }
                IpNet::V6(_) => false,
            };
            address != subnet.addr() && !is_reserved
        })
    }

    /// Whether `address` is a neighbour's, and not one from behind a router.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.admits(address) || xtr_wire::ip::is_link_scoped(address)
    }

    pub fn is_gateway(&self, address: IpAddr) -> bool {
        self.gateways().iter().any(|gateway| {
            gateway.addr() == address
                || gateway.addr().is_ipv6() && address == xtr_wire::ndp::link_local(self.own_mac)
        })
    }

    /// Whether the whole subnet lives on this node, so that no host of it is remote.
    pub fn owns_subnets(&self) -> bool {
        self.config.routing.as_ref().is_some_and(|routing| routing.register == Register::Subnet)
            || self.is_handoff()
    }

    /// Whether it leads to outside routers.
    pub fn is_handoff(&self) -> bool {
        self.config.routing.as_ref().is_some_and(|routing| routing.handoff)
    }

    /// The TAP device that gets what is sent to this node itself.
    pub fn kernel_interface(&self) -> Option<&str> {
        self.config.routing.as_ref()?.kernel_interface.as_deref()
    }

    #[inline(always)]
    pub fn learns(&self) -> bool {
        self.config.bridging.as_ref().is_some_and(|bridging| bridging.learn)
    }

    pub fn relays_dhcp(&self) -> bool {
        self.config.routing.as_ref().is_some_and(|routing| !routing.dhcp_servers.is_empty())
    }

    pub fn advertises(&self) -> bool {
        self.config.routing.as_ref().is_some_and(|routing| routing.router_advertisements)
            && self.gateways().iter().any(|gateway| gateway.addr().is_ipv6())
    }

    pub fn arp(&self) -> ArpMode {
        self.config.arp
    }
}
