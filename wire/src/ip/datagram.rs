//! Whole UDP datagrams, for the control plane and other slow paths.

use std::net::SocketAddr;

use zerocopy::IntoBytes;

use super::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use crate::udp::UdpHeader;
use crate::{Header, checksum};

/// An IP packet with valid checksums. `None` if the families differ or the payload is too long.
pub fn udp_datagram(
    source: SocketAddr,
    destination: SocketAddr,
    payload: &[u8],
) -> Option<Vec<u8>> {
    build::<Ipv4Header>(source, destination, payload)
        .or_else(|| build::<Ipv6Header>(source, destination, payload))
}

/// The source, destination and payload of an unfragmented datagram. Checksums are not verified.
pub fn parse_udp_datagram(bytes: &[u8]) -> Option<(SocketAddr, SocketAddr, &[u8])> {
    parse::<Ipv4Header>(bytes).or_else(|| parse::<Ipv6Header>(bytes))
}

fn build<Ip: IpHeader>(
    source: SocketAddr,
    destination: SocketAddr,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let len = UdpHeader::LEN + payload.len();
    u16::try_from(Ip::LEN + len).ok()?;
    let (from, to) = (Ip::address(source.ip())?, Ip::address(destination.ip())?);
    let ip = Ip::new(from, to, protocol::UDP, len, u8::MAX);
    let mut udp = UdpHeader {
        source_port: source.port().into(),
        destination_port: destination.port().into(),
        length: (len as u16).into(),
        checksum: [0, 0],
    };
    udp.checksum = checksum::finish_nonzero(
        ip.pseudo_sum(protocol::UDP, len) + checksum::sum(udp.as_bytes()) + checksum::sum(payload),
    );
    Some([ip.as_bytes(), udp.as_bytes(), payload].concat())
}

fn parse<Ip: IpHeader>(bytes: &[u8]) -> Option<(SocketAddr, SocketAddr, &[u8])> {
    let (ip, packet) = Ip::parse(bytes)?;
    let segment = ip.transport(packet).whole(packet, protocol::UDP)?;
    let (udp, _) = UdpHeader::split(segment)?;
    Some((
        SocketAddr::new(ip.source().into(), udp.source_port.get()),
        SocketAddr::new(ip.destination().into(), udp.destination_port.get()),
        segment.get(UdpHeader::LEN..udp.length.get().into())?,
    ))
}
