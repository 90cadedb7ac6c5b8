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
    /// Where its DHCP servers are.
    pub dhcp_vrf: Option<TableId>,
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
                IpNet::V6(_) => self.router_anycast(subnet) == Some(address),
            };
            address != subnet.addr() && !is_reserved
        })
    }

    /// The address that every router of an IPv6 subnet has (RFC 4291 section 2.6.1), but for a
    /// link between routers (RFC 6164).
    pub fn router_anycast(&self, subnet: IpNet) -> Option<IpAddr> {
        let has_one = subnet.addr().is_ipv6() && subnet.prefix_len() < 127 && !self.is_handoff();
        has_one.then(|| subnet.network())
    }

    /// Whether `address` is a neighbour's, and not one from behind a router.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.admits(address) || xtr_wire::ip::is_link_scoped(address)
    }

    pub fn is_gateway(&self, address: IpAddr) -> bool {
        self.gateways().iter().any(|gateway| {
            gateway.addr() == address
                || self.router_anycast(*gateway) == Some(address)
                || gateway.addr().is_ipv6() && address == xtr_wire::ndp::link_local(self.own_mac)
        })
    }

    /// Whether its whole subnets are registered. No host of them is remote, unless they are shared.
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

    /// Those of one IP version.
    pub fn dhcp_servers(&self, is_v6: bool) -> impl Iterator<Item = IpAddr> {
        let routing = self.config.routing.iter();
        let v4 = routing.clone().flat_map(|it| &it.dhcp_servers).map(|&it| IpAddr::V4(it));
        let v6 = routing.flat_map(|it| &it.dhcp6_servers).map(|&it| IpAddr::V6(it));
        v4.chain(v6).filter(move |server| server.is_ipv6() == is_v6)
    }

    pub fn relays_dhcp(&self, is_v6: bool) -> bool {
        self.dhcp_servers(is_v6).next().is_some()
    }

    pub fn has_ipv6_gateway(&self) -> bool {
        self.gateways().iter().any(|gateway| gateway.addr().is_ipv6())
    }

    pub fn advertises(&self) -> bool {
        self.config.routing.as_ref().is_some_and(|routing| routing.router_advertisements)
            && self.has_ipv6_gateway()
    }

    pub fn arp(&self) -> ArpMode {
        self.config.arp
    }
}
