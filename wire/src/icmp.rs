//! ICMP and ICMPv6: echo and errors (RFC 792, RFC 1191, RFC 4443).

use std::net::IpAddr;

use zerocopy::IntoBytes;
use zerocopy::network_endian::U32;

use crate::ip::{IpHeader, protocol};
use crate::udp::UdpHeader;
use crate::{Header, checksum, header};

header! {
    pub struct IcmpHeader {
        pub kind: u8,
        pub code: u8,
        pub checksum: [u8; 2],
        pub parameter: U32,
    }
}

/// Why a router gave up on a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IcmpError {
    TimeExceeded,
    TooBig {
        mtu: u16,
    },
    Unreachable,
    PortUnreachable,
    HostUnreachable,
    ProtocolUnreachable,
    /// The source is link-local, and the destination is not on its link.
    BeyondScope,
}

/// A router's report that a UDP datagram was too big for the next link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooBigReport {
    pub mtu: u16,
    /// These three are the datagram's.
    pub source: IpAddr,
    pub destination: IpAddr,
    pub destination_port: u16,
}

impl TooBigReport {
    /// `None` unless the datagram that `message` quotes is longer than the MTU that it names. The
    /// caller verifies the checksum.
    pub fn parse<Ip: IpHeader>(message: &[u8]) -> Option<Self> {
        let (header, quoted) = IcmpHeader::split(message)?;
        let expected = IcmpHeader::error::<Ip>(IcmpError::TooBig { mtu: 0 });
        let parameter = header.parameter.get();
        let mtu = if Ip::IS_V6 { parameter.try_into().ok()? } else { parameter as u16 };
        let (ip, rest) = Ip::split(quoted)?;
        let (udp, _) = UdpHeader::split(rest)?;
        let is_report = (header.kind, header.code) == (expected.kind, expected.code)
            && ip.next_protocol() == protocol::UDP
            && ip.plain_len()? > mtu.into();
        is_report.then(|| Self {
            mtu,
            source: ip.source().into(),
            destination: ip.destination().into(),
            destination_port: udp.destination_port.get(),
        })
    }
}

/// The ICMP of an IP version.
pub const fn protocol_of<Ip: IpHeader>() -> u8 {
    if Ip::IS_V6 { protocol::ICMPV6 } else { protocol::ICMP }
}

/// The longest that an error may be, IP header included.
pub const fn max_error_len<Ip: IpHeader>() -> usize {
    if Ip::IS_V6 { 1280 } else { 576 }
}

/// The checksum sum of `message` as it is, inside a packet with header `ip`.
pub fn sum<Ip: IpHeader>(ip: &Ip, message: &[u8]) -> u64 {
    pseudo_sum(ip, message.len()) + checksum::sum(message)
}

fn pseudo_sum<Ip: IpHeader>(ip: &Ip, len: usize) -> u64 {
    if Ip::IS_V6 { ip.pseudo_sum(protocol::ICMPV6, len) } else { 0 }
}

impl IcmpHeader {
    pub(crate) fn new(kind: u8, code: u8, parameter: u32) -> Self {
        Self { kind, code, checksum: [0, 0], parameter: parameter.into() }
    }

    pub fn error<Ip: IpHeader>(error: IcmpError) -> Self {
        match (error, Ip::IS_V6) {
            (IcmpError::TimeExceeded, false) => Self::new(11, 0, 0),
            (IcmpError::TimeExceeded, true) => Self::new(3, 0, 0),
            (IcmpError::TooBig { mtu }, false) => Self::new(3, 4, mtu.into()),
            (IcmpError::TooBig { mtu }, true) => Self::new(2, 0, mtu.into()),
            (IcmpError::Unreachable, false) => Self::new(3, 0, 0),
            (IcmpError::Unreachable, true) => Self::new(1, 0, 0),
            (IcmpError::PortUnreachable, false) => Self::new(3, 3, 0),
            (IcmpError::PortUnreachable, true) => Self::new(1, 4, 0),
            (IcmpError::HostUnreachable, false) => Self::new(3, 1, 0),
            (IcmpError::HostUnreachable, true) => Self::new(1, 3, 0),
            (IcmpError::ProtocolUnreachable, false) => Self::new(3, 2, 0),
            // A parameter problem, which points at the Next Header field.
            (IcmpError::ProtocolUnreachable, true) => Self::new(4, 1, 6),
            (IcmpError::BeyondScope, false) => Self::new(3, 13, 0),
            (IcmpError::BeyondScope, true) => Self::new(1, 2, 0),
        }
    }

    /// An error must never be answered with another.
    pub fn is_error<Ip: IpHeader>(&self) -> bool {
        if Ip::IS_V6 { self.kind < 128 } else { matches!(self.kind, 3 | 4 | 5 | 11 | 12) }
    }

    /// The header of the reply, if this is an echo request.
    pub fn echo_reply<Ip: IpHeader>(&self) -> Option<Self> {
        let (request, reply) = if Ip::IS_V6 { (128, 129) } else { (8, 0) };
        (self.kind == request).then(|| Self::new(reply, 0, self.parameter.get()))
    }

    /// This header with the checksum for `body` in a packet with header `ip`.
    pub fn sealed<Ip: IpHeader>(mut self, ip: &Ip, body: &[u8]) -> Self {
        self.checksum = [0, 0];
        let own = self.as_bytes();
        self.checksum = checksum::finish(
            pseudo_sum(ip, own.len() + body.len()) + checksum::sum(own) + checksum::sum(body),
        );
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::Ipv4Header;

    #[test]
    fn a_too_big_report_counts_only_if_it_quotes_a_longer_udp_datagram() {
        let mut message = vec![3, 4, 0, 0, 0, 0, 0x05, 0x78];
        let ip = etherparse::PacketBuilder::ipv4([198, 18, 0, 1], [198, 18, 0, 2], 9);
        ip.udp(50_000, 4789).write(&mut message, &[0; 1373]).unwrap();
        message.truncate(36);
        let report = TooBigReport::parse::<Ipv4Header>(&message).unwrap();
        assert_eq!((report.mtu, report.destination_port), (1400, 4789));
        assert_eq!(report.destination, IpAddr::from([198, 18, 0, 2]));

        // Another type, another code, an MTU that the datagram fits, and TCP.
        for (at, byte) in [(0, 11), (1, 3), (7, 0x79), (17, 6)] {
            let mut other = message.clone();
            other[at] = byte;
            assert_eq!(TooBigReport::parse::<Ipv4Header>(&other), None, "{at}");
        }
        assert!((0..36).all(|len| TooBigReport::parse::<Ipv4Header>(&message[..len]).is_none()));
    }
}
