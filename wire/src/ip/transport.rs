//! What a router needs of the transport header: ports, and the checksum field.

use super::{IpHeader, Ipv6Header, protocol};
use crate::udp::UdpHeader;
use crate::{Header, checksum};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transport {
    pub protocol: u8,
    /// From the start of the IP packet, and never past its end.
    pub offset: usize,
    pub fragment: Option<Fragment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// With the two addresses, this names the datagram.
    pub id: u32,
    /// In bytes.
    pub offset: u16,
}

impl Transport {
    /// False for fragments after the first.
    #[inline(always)]
    pub fn has_header(&self) -> bool {
        self.fragment.is_none_or(|fragment| fragment.offset == 0)
    }

    /// Whether the real protocol lies behind extension headers that are not in this packet.
    #[inline]
    pub fn is_hidden(&self) -> bool {
        Ipv6Header::is_extension(self.protocol)
    }

    /// The source port in the high half and the destination port in the low half.
    #[inline(always)]
    pub fn ports(&self, packet: &[u8]) -> Option<u32> {
        if !(has_ports(self.protocol) && self.has_header()) {
            return None;
        }
        packet.get(self.offset..)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// The segment, if the packet holds all of it and it is of this protocol.
    #[inline(always)]
    pub fn whole<'a>(&self, packet: &'a [u8], protocol: u8) -> Option<&'a [u8]> {
        packet.get(self.offset..).filter(|_| self.protocol == protocol && self.fragment.is_none())
    }
}

#[inline(always)]
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, protocol::TCP | protocol::UDP | protocol::SCTP)
}

/// Whether the IP header's checksum holds, and also the UDP checksum of a datagram that has one.
pub fn checksums_hold<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let udp_holds = |segment: &[u8]| {
        UdpHeader::split(segment).is_some_and(|(udp, _)| {
            let sum = ip.pseudo_sum(protocol::UDP, segment.len()) + checksum::sum(segment);
            udp.checksum == [0, 0] || checksum::verifies(sum)
        })
    };
    ip.is_intact(packet) && ip.transport(packet).whole(packet, protocol::UDP).is_none_or(udp_holds)
}

/// Completes a TCP or UDP checksum that a local sender left for an offload that never ran.
///
/// Such a field holds just the pseudo-header sum. Any other value is left alone, right or wrong.
#[inline]
pub fn finish_offloaded_checksum<Ip: IpHeader>(packet: &mut [u8]) {
    let Some((header, packet_bytes)) = Ip::parse(packet) else { return };
    let (transport, len) = (header.transport(packet_bytes), packet_bytes.len());
    let field_at = match transport.protocol {
        protocol::TCP => 16,
        protocol::UDP => 6,
        _ => return,
    };
    let unfinished =
        checksum::fold(header.pseudo_sum(transport.protocol, len - transport.offset)).to_ne_bytes();
    if let Some(segment) = packet.get_mut(transport.offset..len)
        && segment.get(field_at..field_at + 2) == Some(&unfinished)
        && transport.fragment.is_none()
    {
        finish_segment(segment, field_at);
    }
}

fn finish_segment(segment: &mut [u8], field_at: usize) {
    let sum = checksum::sum(segment);
    let is_udp = field_at == 6;
    let field = if is_udp { checksum::finish_nonzero(sum) } else { checksum::finish(sum) };
    segment[field_at..field_at + 2].copy_from_slice(&field);
}
