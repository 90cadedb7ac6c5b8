//! IPv6 neighbour and router discovery (RFC 4861).

use std::net::Ipv6Addr;

use zerocopy::IntoBytes;

use crate::icmp::{self, IcmpHeader};
use crate::ip::{IpHeader, Ipv6Header, protocol};
use crate::{Header, MacAddr, checksum, header};

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// No router has forwarded a packet that still has this hop limit.
const ON_LINK: u8 = 255;

const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOR_SOLICITATION: u8 = 135;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;

const ROUTER: u32 = 1 << 31;
const SOLICITED: u32 = 1 << 30;
const OVERRIDE: u32 = 1 << 29;

const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const PREFIX_OPTION: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discovery {
    RouterSolicitation,
    NeighborSolicitation { target: Ipv6Addr },
    NeighborAdvertisement { target: Ipv6Addr, mac: Option<MacAddr> },
}

impl Discovery {
    /// Reads a message that passes the RFC's validity checks from a whole IPv6 packet.
    pub fn parse(ip: &Ipv6Header, packet: &[u8]) -> Option<Self> {
        let message = ip.transport(packet).whole(packet, protocol::ICMPV6)?;
        let (header, body) = IcmpHeader::split(message)?;
        if !matches!(
            header.kind,
            ROUTER_SOLICITATION | NEIGHBOR_SOLICITATION | NEIGHBOR_ADVERTISEMENT
        ) || ip.ttl() != ON_LINK
            || header.code != 0
            || !checksum::verifies(icmp::sum(ip, message))
        {
            return None;
        }
        if header.kind == ROUTER_SOLICITATION {
            return Some(Self::RouterSolicitation);
        }
        let (&target, mut options) = body.split_first_chunk::<16>()?;
        let target = Some(Ipv6Addr::from(target)).filter(|target| !target.is_multicast())?;
        let mut mac = None;
        while let Some(&[kind, units, address @ ..]) = options.first_chunk::<8>() {
            if kind == TARGET_MAC_OPTION {
                mac = Some(MacAddr(address));
            }
            options = options.get(usize::from(units) * 8..).filter(|_| units > 0)?;
        }
        Some(match header.kind {
            NEIGHBOR_SOLICITATION => Self::NeighborSolicitation { target },
            _ => Self::NeighborAdvertisement { target, mac },
        })
    }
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

/// A whole IPv6 packet that advertises a default router and its on-link prefixes.
pub fn router_advertisement(
    mac: MacAddr,
    lifetime_seconds: u16,
    prefixes: &[(Ipv6Addr, u8)],
) -> Vec<u8> {
    const PREFIX_ON_LINK: u8 = 0x80;
    const PREFIX_AUTONOMOUS: u8 = 0x40;
    const VALID_SECONDS: u32 = 30 * 86_400;
    const PREFERRED_SECONDS: u32 = 7 * 86_400;

    // The reachable time and retransmission timer are left to the host.
    let mut body = vec![0; 8];
    body.extend([SOURCE_MAC_OPTION, 1]);
    body.extend(mac.0);
    for &(prefix, len) in prefixes {
        body.extend([
            PREFIX_OPTION,
            4,
            len,
            PREFIX_ON_LINK | if len == 64 { PREFIX_AUTONOMOUS } else { 0 },
        ]);
        body.extend([VALID_SECONDS, PREFERRED_SECONDS, 0].into_iter().flat_map(u32::to_be_bytes));
        body.extend(prefix.octets());
    }
    let ip = Ipv6Header::new(
        link_local(mac),
        ALL_NODES,
        protocol::ICMPV6,
        IcmpHeader::LEN + body.len(),
        ON_LINK,
    );
    let parameter = u32::from(crate::ip::DEFAULT_TTL) << 24 | u32::from(lifetime_seconds);
    let icmp = IcmpHeader::new(ROUTER_ADVERTISEMENT, 0, parameter).sealed(&ip, &body);
    [ip.as_bytes(), icmp.as_bytes(), &body].concat()
}

/// The link-local address made from a MAC (RFC 4291 appendix A).
pub fn link_local(mac: MacAddr) -> Ipv6Addr {
    let [a, b, c, d, e, f] = mac.0;
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}

fn solicited_node(target: Ipv6Addr) -> Ipv6Addr {
    let [.., a, b, c] = target.octets();
    [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c].into()
}
