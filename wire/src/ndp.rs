//! IPv6 neighbour and router discovery (RFC 4861).

use std::net::Ipv6Addr;

use zerocopy::IntoBytes;

use crate::icmp::{self, IcmpHeader};
use crate::ip::{IpHeader, Ipv6Header, protocol};
use crate::{Header, MacAddr, checksum, header};

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);

/// No router has forwarded a packet that still has this hop limit.
pub const ON_LINK: u8 = 255;

const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOR_SOLICITATION: u8 = 135;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;
const REDIRECT: u8 = 137;

const ROUTER: u32 = 1 << 31;
const SOLICITED: u32 = 1 << 30;
const OVERRIDE: u32 = 1 << 29;

const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const PREFIX_OPTION: u8 = 3;
const DNS_SERVERS_OPTION: u8 = 25;
const DNS_SEARCH_OPTION: u8 = 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discovery {
    RouterSolicitation,
    NeighborSolicitation { target: Ipv6Addr },
    NeighborAdvertisement { target: Ipv6Addr, mac: Option<MacAddr> },
}

impl Discovery {
    /// Reads a message that passes the RFC's validity checks from a whole IPv6 packet.
    pub fn parse(ip: &Ipv6Header, packet: &[u8]) -> Option<Self> {
        Message::parse(ip, packet).map(|message| message.discovery)
    }
}

/// A [`Discovery`] with all that it says of its sender. The flags are an advertisement's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    pub discovery: Discovery,
    /// The target's in an advertisement, and else the source's.
    pub mac: Option<MacAddr>,
    pub is_router: bool,
    pub is_solicited: bool,
    pub overrides: bool,
}

impl Message {
    /// `None` unless it passes the checks of sections 6.1.1, 7.1.1 and 7.1.2.
    pub fn parse(ip: &Ipv6Header, packet: &[u8]) -> Option<Self> {
        let message = ip.transport(packet).whole(packet, protocol::ICMPV6)?;
        let (header, body) = IcmpHeader::split(message)?;
        let (mac_option, flags) = match header.kind {
            ROUTER_SOLICITATION | NEIGHBOR_SOLICITATION => (SOURCE_MAC_OPTION, 0),
            NEIGHBOR_ADVERTISEMENT => (TARGET_MAC_OPTION, header.parameter.get()),
            _ => return None,
        };
        if ip.ttl() != ON_LINK || header.code != 0 || !checksum::verifies(icmp::sum(ip, message)) {
            return None;
        }
        let (target, mut options) = match header.kind {
            ROUTER_SOLICITATION => (Ipv6Addr::UNSPECIFIED, body),
            _ => body.split_first_chunk::<16>().map(|(&target, rest)| (target.into(), rest))?,
        };
        let mut mac = None;
        while let Some(&[kind, units, address @ ..]) = options.first_chunk::<8>() {
            // Hosts differ in which of two they believe.
            if kind == mac_option && mac.replace(MacAddr(address)).is_some() {
                return None;
            }
            options = options.get(usize::from(units) * 8..).filter(|_| units > 0)?;
        }
        let (is_nameless, to) = (ip.source().is_unspecified(), ip.destination());
        let is_solicited = flags & SOLICITED != 0;
        let (discovery, is_valid) = match header.kind {
            ROUTER_SOLICITATION => (Discovery::RouterSolicitation, !is_nameless || mac.is_none()),
            NEIGHBOR_SOLICITATION => (
                Discovery::NeighborSolicitation { target },
                !is_nameless || mac.is_none() && to == solicited_node(to),
            ),
            _ => (
                Discovery::NeighborAdvertisement { target, mac },
                !(is_solicited && to.is_multicast()),
            ),
        };
        let (is_router, overrides) = (flags & ROUTER != 0, flags & OVERRIDE != 0);
        (is_valid && !target.is_multicast()).then_some(Self {
            discovery,
            mac,
            is_router,
            is_solicited,
            overrides,
        })
    }
}

/// Whether this ICMPv6 type is one that only a router may send.
pub fn is_routers_word(kind: u8) -> bool {
    matches!(kind, ROUTER_ADVERTISEMENT | REDIRECT)
}

/// Whether this ICMPv6 type can change a neighbour cache without being a router's.
pub fn is_neighbors_word(kind: u8) -> bool {
    matches!(kind, ROUTER_SOLICITATION | NEIGHBOR_SOLICITATION | NEIGHBOR_ADVERTISEMENT)
}

header! {
    /// A whole solicitation or advertisement with its one link-layer address option.
    pub struct NeighborPacket {
        pub ip: Ipv6Header,
        icmp: IcmpHeader,
        target: [u8; 16],
        option: [u8; 2],
        mac: MacAddr,
    }
}

impl NeighborPacket {
    pub fn solicitation(source: Ipv6Addr, source_mac: MacAddr, target: Ipv6Addr) -> Self {
        let icmp = IcmpHeader::new(NEIGHBOR_SOLICITATION, 0, 0);
        Self::new(source, solicited_node(target), icmp, target, SOURCE_MAC_OPTION, source_mac)
    }

    /// Says that `target` is at `mac`: to `asker`, or unprompted to all nodes.
    pub fn advertisement(
        target: Ipv6Addr,
        mac: MacAddr,
        is_router: bool,
        asker: Option<Ipv6Addr>,
    ) -> Self {
        let flags = OVERRIDE | if is_router { ROUTER } else { 0 } | asker.map_or(0, |_| SOLICITED);
        let icmp = IcmpHeader::new(NEIGHBOR_ADVERTISEMENT, 0, flags);
        Self::new(target, asker.unwrap_or(ALL_NODES), icmp, target, TARGET_MAC_OPTION, mac)
    }

    fn new(
        from: Ipv6Addr,
        to: Ipv6Addr,
        icmp: IcmpHeader,
        target: Ipv6Addr,
        option: u8,
        mac: MacAddr,
    ) -> Self {
        let ip = Ipv6Header::new(from, to, protocol::ICMPV6, Self::LEN - Ipv6Header::LEN, ON_LINK);
        let mut packet = Self { ip, icmp, target: target.octets(), option: [option, 1], mac };
        packet.icmp = icmp.sealed(&ip, &packet.as_bytes()[Ipv6Header::LEN + IcmpHeader::LEN..]);
        packet
    }
}

/// What a router says of itself and its link (section 4.2, and RFC 8106).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouterAdvertisement {
    pub mac: MacAddr,
    /// As a default router, and of the DNS options. With 0, hosts drop both.
    pub lifetime_seconds: u16,
    /// The M and O flags: DHCPv6 has addresses and other settings.
    pub has_dhcp: bool,
    pub prefixes: Vec<(Ipv6Addr, u8)>,
    /// Whether hosts may make their own addresses in those of length 64.
    pub is_autonomous: bool,
    /// Gives the prefixes no lifetime, so that hosts stop using them.
    pub withdraws_prefixes: bool,
    pub dns_servers: Vec<Ipv6Addr>,
    /// Names whose labels have 1 to 63 bytes.
    pub dns_search: Vec<String>,
}

impl RouterAdvertisement {
    /// The whole IPv6 packet.
    pub fn packet(&self, to: Ipv6Addr) -> Vec<u8> {
        const MANAGED_AND_OTHER: u32 = 0xc0 << 16;
        const PREFIX_ON_LINK: u8 = 0x80;
        const PREFIX_AUTONOMOUS: u8 = 0x40;
        const VALID_SECONDS: u32 = 30 * 86_400;
        const PREFERRED_SECONDS: u32 = 7 * 86_400;

        // The reachable time and retransmission timer are left to the host.
        let mut body = vec![0; 8];
        add_option(&mut body, SOURCE_MAC_OPTION, &self.mac.0);
        for &(prefix, len) in &self.prefixes {
            let autonomous = if len == 64 && self.is_autonomous { PREFIX_AUTONOMOUS } else { 0 };
            let times = match self.withdraws_prefixes {
                true => [0; 3],
                false => [VALID_SECONDS, PREFERRED_SECONDS, 0],
            };
            let (start, times) = ([len, PREFIX_ON_LINK | autonomous], times.map(u32::to_be_bytes));
            let value = [&start, times.as_flattened(), &prefix.octets()].concat();
            add_option(&mut body, PREFIX_OPTION, &value);
        }
        let servers = self.dns_servers.iter().flat_map(Ipv6Addr::octets);
        let labels = self.dns_search.iter().flat_map(|name| name.split('.').chain([""]));
        let names = labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        for (kind, list) in [
            (DNS_SERVERS_OPTION, Vec::from_iter(servers)),
            (DNS_SEARCH_OPTION, Vec::from_iter(names)),
        ] {
            if !list.is_empty() {
                let lifetime = u32::from(self.lifetime_seconds).to_be_bytes();
                add_option(&mut body, kind, &[&[0, 0], &lifetime[..], &list].concat());
            }
        }
        let len = IcmpHeader::LEN + body.len();
        let ip = Ipv6Header::new(link_local(self.mac), to, protocol::ICMPV6, len, ON_LINK);
        let parameter = u32::from(crate::ip::DEFAULT_TTL) << 24
            | if self.has_dhcp { MANAGED_AND_OTHER } else { 0 }
            | u32::from(self.lifetime_seconds);
        let icmp = IcmpHeader::new(ROUTER_ADVERTISEMENT, 0, parameter).sealed(&ip, &body);
        [ip.as_bytes(), icmp.as_bytes(), &body].concat()
    }
}

/// `body` must end on a boundary of 8 bytes, as it then does again.
fn add_option(body: &mut Vec<u8>, kind: u8, value: &[u8]) {
    body.extend([kind, (2 + value.len()).div_ceil(8) as u8]);
    body.extend(value);
    body.resize(body.len().next_multiple_of(8), 0);
}

/// A whole IPv6 packet that advertises a default router and its on-link prefixes.
pub fn router_advertisement(
    mac: MacAddr,
    lifetime_seconds: u16,
    prefixes: &[(Ipv6Addr, u8)],
) -> Vec<u8> {
    let (prefixes, rest) = (prefixes.to_vec(), RouterAdvertisement::default());
    RouterAdvertisement { mac, lifetime_seconds, prefixes, is_autonomous: true, ..rest }
        .packet(ALL_NODES)
}

/// The link-local address made from a MAC (RFC 4291 appendix A).
pub fn link_local(mac: MacAddr) -> Ipv6Addr {
    let [a, b, c, d, e, f] = mac.0;
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}

pub fn solicited_node(target: Ipv6Addr) -> Ipv6Addr {
    let [.., a, b, c] = target.octets();
    [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c].into()
}
