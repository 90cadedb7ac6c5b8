//! Next-hop groups: what a mapping leads to, with outer headers built ahead of time.

mod choice;
mod key;
mod rewrite;
mod writer;

use std::net::IpAddr;

use xtr_model::config::{Encap, Instance, Underlay};
use xtr_model::{MacAddr, NegativeAction, Rloc, Sgt};
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{self, Format};
use xtr_wire::udp::UdpHeader;

pub use self::choice::SiteStatus;
pub(super) use self::key::{GroupKey, Kind};
pub use self::rewrite::Rewrite;
pub(super) use self::writer::NextHopWriter;
use super::{InterfaceId, Needs, TableId};

/// The inner destination of routed VXLAN where a mapping names none: the default anycast gateway.
const DEFAULT_ROUTER_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);

const NEAR_HASHES: usize = 8;

/// Shared by all mappings with the same instance and locators.
#[repr(u8, align(64))]
pub enum NextHopGroup {
    Tunnel(Tunnel),
    /// Flows are split by [`Tunnel::last_hash`]. Those of the first tunnels are also here, in one line.
    Spread(Box<[Tunnel]>, [u16; NEAR_HASHES]),
    /// Each gets a copy.
    Replicate(Box<[Tunnel]>),
    /// The same for routed multicast, whose paths may pass through this node.
    Tree(Box<[Branch]>),
    /// From the fabric, only these RLOCs may use it.
    Guarded(Box<[Rloc]>, Box<NextHopGroup>),
    /// Its packets get a second header, in this VRF. The fast path cannot do that, so it offers no tunnel itself.
    Carried(TableId, Box<NextHopGroup>),
    /// Routers on a handoff segment. With none, the prefix is the fabric's own.
    Outside {
        next_hops: Box<[IpAddr]>,
        is_default: bool,
    },
    /// The next hop's MAC is not known yet.
    Resolving,
    /// No locator is usable and has a route.
    Unreachable,
    Negative(NegativeAction),
    /// An address in this segment's subnet, which may be a silent host.
    Connected(TableId),
    /// The MAC that an IP address in a bridged segment is bound to.
    Binding {
        mac: MacAddr,
        is_router: bool,
    },
}

/// One copy of a multicast packet.
pub struct Branch {
    pub feed: Feed,
    pub tunnel: Tunnel,
}

/// Which packets a branch takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Feed {
    /// Those of local hosts.
    Ports,
    /// Those from the fabric, where the hop before this node cannot be told.
    Fabric,
    /// Those that this RLOC sent, or that came to this underlay group.
    Hop(Rloc),
}

/// One way out towards a locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub interface: InterfaceId,
    pub own_mac: MacAddr,
    pub neighbor_mac: MacAddr,
    /// Our RLOC, of the locator's family.
    pub source: Rloc,
    pub mtu: u16,
    /// Its share among equal-cost paths.
    pub weight: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reachability {
    Resolving,
    /// There is a route, but the neighbour did not answer; the kernel keeps trying.
    Silent,
    NoRoute,
    /// Never empty.
    Via(Vec<NextHop>),
}

#[derive(Clone, Copy)]
pub enum OuterIp {
    /// An [`Ipv4Header::template`].
    V4(Ipv4Header),
    V6(Ipv6Header),
}

/// What the fast path reads comes first, so that it touches few cache lines.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Tunnel {
    pub interface: InterfaceId,
    /// The most that fits after the tunnel header.
    pub room: u16,
    /// The highest 16-bit flow hash that this tunnel takes, of those left by the ones before it.
    pub last_hash: u16,
    /// The tag of all hosts behind it, where policy for them is enforced on this side.
    pub remote_group: Option<Sgt>,
    pub rewrite: Option<Rewrite>,
    /// The fast path serves none of an entry's needs.
    pub needs: Needs,
    pub ethernet: EthernetHeader,
    pub ip: OuterIp,
    pub udp: UdpHeader,
    pub has_checksum: bool,
    pub format: Format,
    pub vni: u32,
    pub dont_learn: bool,
    pub inner_ethernet: EthernetHeader,
    /// Bits to add to a LISP header.
    pub hints: [u8; tunnel::HEADER_LEN],
}

impl Tunnel {
    /// `None` if the next hop's source is of another family than `peer`.
    pub fn new(
        underlay: &Underlay,
        instance: Instance,
        peer: Rloc,
        hop: &NextHop,
        router_mac: Option<MacAddr>,
    ) -> Option<Self> {
        let (ip, ether_type, ip_len) = match (hop.source, peer) {
            (IpAddr::V4(source), IpAddr::V4(peer)) => (
                OuterIp::V4(Ipv4Header::template(source, peer, protocol::UDP)),
                Ipv4Header::ETHER_TYPE,
                Ipv4Header::LEN,
            ),
            (IpAddr::V6(source), IpAddr::V6(peer)) => {
                let header = Ipv6Header::new(source, peer, protocol::UDP, 0, 0);
                (OuterIp::V6(header), Ipv6Header::ETHER_TYPE, Ipv6Header::LEN)
            }
            _ => return None,
        };
        let ports = underlay.udp_ports;
        let (format, port) = match instance.encap {
            Encap::Vxlan => (Format::Vxlan, ports.vxlan),
            Encap::VxlanGbp => (Format::VxlanGbp, ports.vxlan),
            Encap::VxlanGpe => (Format::VxlanGpe, ports.vxlan_gpe),
            Encap::Lisp => (Format::Lisp, ports.lisp),
            Encap::LispGpe => (Format::LispGpe, ports.lisp),
        };
        Some(Self {
            rewrite: None,
            hints: [0; _],
            ethernet: EthernetHeader::new(hop.neighbor_mac, hop.own_mac, ether_type),
            ip,
            udp: UdpHeader {
                source_port: 0.into(),
                destination_port: port.into(),
                length: 0.into(),
                checksum: [0, 0],
            },
            has_checksum: peer.is_ipv6() && !underlay.ipv6_send_zero_checksum,
            format,
            vni: instance.vni.get(),
            dont_learn: instance.dont_learn,
            inner_ethernet: EthernetHeader::new(
                router_mac.unwrap_or(DEFAULT_ROUTER_MAC),
                hop.own_mac,
                0,
            ),
            interface: hop.interface,
            room: hop.mtu.saturating_sub((ip_len + UdpHeader::LEN + tunnel::HEADER_LEN) as u16),
            last_hash: u16::MAX,
            remote_group: None,
            needs: Needs::NONE,
        })
    }

    /// Readies it for the fast path.
    fn prebuilt(self, remote_group: Option<Sgt>, needs: Needs) -> Self {
        let tunnel = Self { remote_group, needs, ..self };
        Self { rewrite: Rewrite::of(&tunnel), ..tunnel }
    }

    pub fn source(&self) -> Rloc {
        match self.ip {
            OuterIp::V4(header) => header.source().into(),
            OuterIp::V6(header) => header.source().into(),
        }
    }

    #[inline]
    pub fn peer(&self) -> Rloc {
        match self.ip {
            OuterIp::V4(header) => header.destination().into(),
            OuterIp::V6(header) => header.destination().into(),
        }
    }
}

impl NextHopGroup {
    /// Splits flows among `tunnels` in proportion to their weights.
    pub fn weighted(tunnels: Vec<(Tunnel, f64)>) -> Self {
        let total: f64 = tunnels.iter().map(|(_, weight)| weight).sum();
        let mut so_far = 0.0;
        let spread = tunnels.into_iter().map(|(tunnel, weight)| {
            so_far += weight;
            Tunnel { last_hash: (so_far / total * f64::from(u16::MAX)).round() as u16, ..tunnel }
        });
        match *spread.collect::<Vec<_>>() {
            [] => Self::Unreachable,
            [only] => Self::Tunnel(only),
            ref several => {
                let last_hash = |at: usize| several.get(at).map_or(u16::MAX, |it| it.last_hash);
                Self::Spread(several.into(), std::array::from_fn(last_hash))
            }
        }
    }

    /// The tunnel for a flow, if this next-hop group has any.
    #[inline(always)]
    pub fn pick(&self, flow_hash: u32) -> Option<&Tunnel> {
        match self {
            Self::Tunnel(tunnel) => Some(tunnel),
            _ => self.pick_near(flow_hash).or_else(|| self.pick_among_many(flow_hash)),
        }
    }

    /// As [`Self::pick`], only for a spread over a few tunnels.
    #[inline(always)]
    pub fn pick_near(&self, flow_hash: u32) -> Option<&Tunnel> {
        let Self::Spread(tunnels, last_hashes) = self else { return None };
        let is_past = |&last: &u16| u16::from(last < (flow_hash >> 16) as u16);
        let at = usize::from(last_hashes.iter().map(is_past).sum::<u16>());
        tunnels.get(at).filter(|_| at < NEAR_HASHES)
    }

    /// The rewrite of its only tunnel.
    fn rewrite(&self) -> Option<Rewrite> {
        if let Self::Tunnel(tunnel) = self { tunnel.rewrite } else { None }
    }

    pub fn uncarried(&self) -> &Self {
        if let Self::Carried(_, next_hops) = self { next_hops } else { self }
    }

    /// Whether some flow would go to this RLOC.
    pub fn leads_to(&self, rloc: Rloc) -> bool {
        match self {
            Self::Tunnel(tunnel) => tunnel.peer() == rloc,
            Self::Spread(tunnels, _) => tunnels.iter().any(|tunnel| tunnel.peer() == rloc),
            Self::Guarded(_, next_hops) | Self::Carried(_, next_hops) => next_hops.leads_to(rloc),
            _ => false,
        }
    }

    /// Whether a packet that this RLOC tunnelled here may go on.
    pub fn takes_from(&self, rloc: Rloc) -> bool {
        !matches!(self.uncarried(), Self::Guarded(senders, _) if !senders.contains(&rloc))
    }

    #[cold]
    #[inline(never)]
    fn pick_among_many(&self, flow_hash: u32) -> Option<&Tunnel> {
        let tunnels = match self {
            Self::Spread(tunnels, _) => tunnels,
            Self::Guarded(_, next_hops) => return next_hops.pick(flow_hash),
            _ => return None,
        };
        // A search without branches: which one matches is random, and would be mispredicted.
        tunnels.get(tunnels.partition_point(|tunnel| tunnel.last_hash < (flow_hash >> 16) as u16))
    }
}
