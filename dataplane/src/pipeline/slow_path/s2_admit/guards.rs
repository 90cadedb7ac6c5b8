//! What a port that is not trusted may not send (RFC 6105, RFC 7113, RFC 7610). What might hide such
//! a message from us, and still be read by a host, is refused too.

use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, is_link_scoped, protocol};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, dhcp, dhcp6, ndp};

use crate::pipeline::DropReason;
use crate::pipeline::slow_path::Result;
use crate::tables::{Port, Segment};

/// What starts an 802.3 frame that carries an EtherType (RFC 1042).
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
const LOWEST_ETHER_TYPE: u16 = 0x0600;
const MOBILITY_HEADER: u8 = 135;
/// From here on, each number is an extension header that we do not walk, or may become one.
const HIP_HEADER: u8 = 139;

/// Whether a guard, or the snooping of leases, must see a packet that is plain in all else.
#[inline(always)]
pub fn concerns_guards<Ip: IpHeader>((carried, ports): (u8, u32)) -> bool {
    let lowest = if Ip::IS_V6 { dhcp6::CLIENT_PORT } else { dhcp::SERVER_PORT };
    (carried == protocol::UDP) & ((ports as u16).wrapping_sub(lowest) < 2)
        | Ip::IS_V6 & (carried >= MOBILITY_HEADER)
}

pub fn check(port: &Port, segment: &Segment, frame: &[u8]) -> Result {
    let (mut carried, mut at) = innermost(frame).ok_or(DropReason::Malformed)?;
    if carried < LOWEST_ETHER_TYPE
        && let Some(&[high, low, ..]) = frame[at..].strip_prefix(&SNAP)
    {
        (carried, at) = (u16::from_be_bytes([high, low]), at + SNAP.len() + 2);
    }
    let is_checked = at == EthernetHeader::LEN
        && match carried {
            ether_type::ARP => Arp::parse(&frame[at..]).is_some(),
            ether_type::IPV6 => !hides_neighbor_message(&frame[at..]),
            _ => true,
        };
    match carried {
        ether_type::IPV4 => check_packet::<Ipv4Header>(port, segment, &frame[at..])?,
        ether_type::IPV6 => check_packet::<Ipv6Header>(port, segment, &frame[at..])?,
        ether_type::ARP => {}
        _ => return Ok(()),
    }
    if port.guards_source && !is_checked { Err(DropReason::SourceGuard) } else { Ok(()) }
}

/// Whether it is, or may be, neighbour discovery whose claim we cannot read.
fn hides_neighbor_message(bytes: &[u8]) -> bool {
    Ipv6Header::parse(bytes).is_some_and(|(ip, packet)| {
        let transport = ip.transport(packet);
        let kind = packet.get(transport.offset).copied();
        let may_be = transport.is_hidden()
            || transport.protocol == protocol::ICMPV6 && kind.is_none_or(ndp::is_neighbors_word);
        may_be && transport.has_header() && ndp::Message::parse(ip, packet).is_none()
    })
}

fn check_packet<Ip: IpHeader>(port: &Port, segment: &Segment, bytes: &[u8]) -> Result {
    let (ip, packet) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
    let (transport, source) = (ip.transport(packet), ip.source().into());
    if segment.is_gateway(source) {
        return Err(DropReason::SpoofedSource);
    }
    if !port.guards || !transport.has_header() {
        return Ok(());
    }
    let rest = &packet[transport.offset..];
    let is_router = match transport.protocol {
        _ if !Ip::IS_V6 => false,
        protocol::ICMPV6 => rest.first().copied().is_none_or(ndp::is_routers_word),
        MOBILITY_HEADER | HIP_HEADER.. => is_link_scoped(source) && ip.ttl() == ndp::ON_LINK,
        _ => transport.is_hidden(),
    };
    let to_port = rest.get(2..4).map(|it| u16::from_be_bytes([it[0], it[1]]));
    let message = rest.get(UdpHeader::LEN..).unwrap_or_default();
    let is_server = transport.protocol == protocol::UDP
        && match (Ip::IS_V6, to_port) {
            (_, None) | (false, Some(dhcp::CLIENT_PORT)) | (true, Some(dhcp6::CLIENT_PORT)) => true,
            (false, Some(dhcp::SERVER_PORT)) => dhcp::is_reply(message),
            (true, Some(dhcp6::SERVER_PORT)) => dhcp6::is_reply(message),
            _ => false,
        };
    match (is_router, is_server) {
        (true, _) => Err(DropReason::RogueRouter),
        (_, true) => Err(DropReason::RogueDhcp),
        _ => Ok(()),
    }
}
