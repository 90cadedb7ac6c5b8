//! The IPv6 header and its extension headers (RFC 8200).

use std::net::{IpAddr, Ipv6Addr};

use zerocopy::network_endian::{U16, U32};

use super::{Fragment, IpHeader, PORTS_LEN, Transport};
use crate::ethernet::ether_type;
use crate::{Header, checksum, header};

const VERSION: u32 = 6 << 28;
const CLASS_SHIFT: u32 = 20;
const FLOW_LABEL: u32 = 0x000f_ffff;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

header! {
    pub struct Ipv6Header {
        version_class_label: U32,
        payload_len: U16,
        next_header: u8,
        hop_limit: u8,
        source: [u8; 16],
        destination: [u8; 16],
    }
}

impl Ipv6Header {
    /// Completes a copy of a tunnel's header for one packet.
    #[inline(always)]
    pub fn fill(&mut self, payload_len: usize, hop_limit: u8, traffic_class: u8, flow_label: u32) {
        self.version_class_label =
            (VERSION | u32::from(traffic_class) << CLASS_SHIFT | flow_label & FLOW_LABEL).into();
        self.payload_len = (payload_len as u16).into();
        self.hop_limit = hop_limit;
    }

    #[inline(always)]
    pub(super) fn is_extension(next_header: u8) -> bool {
        matches!(
            next_header,
            HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
        )
    }

    /// Stops early, with an extension header as the protocol, where the chain is cut short.
    #[cold]
    fn skip_extensions(mut found: Transport, packet: &[u8]) -> Transport {
        while Self::is_extension(found.protocol) {
            let Some(&[next, len, high, low, id @ ..]) =
                packet.get(found.offset..).and_then(<[u8]>::first_chunk::<8>)
            else {
                break;
            };
            let end = found.offset
                + match found.protocol {
                    FRAGMENT => 8,
                    AUTHENTICATION => (usize::from(len) + 2) * 4,
                    _ => (usize::from(len) + 1) * 8,
                };
            if end > packet.len() {
                break;
            }
            if found.protocol == FRAGMENT {
                let offset = u16::from_be_bytes([high, low]) & !0b111;
                found.fragment = Some(Fragment { id: u32::from_be_bytes(id), offset });
            }
            (found.protocol, found.offset) = (next, end);
            if !found.has_header() {
                break;
            }
        }
        found
    }
}

impl IpHeader for Ipv6Header {
    type Address = Ipv6Addr;
    const ETHER_TYPE: u16 = ether_type::IPV6;
    const IS_V6: bool = true;

    fn new(
        source: Ipv6Addr,
        destination: Ipv6Addr,
        protocol: u8,
        payload_len: usize,
        ttl: u8,
    ) -> Self {
        Self {
            version_class_label: VERSION.into(),
            payload_len: (payload_len as u16).into(),
            next_header: protocol,
            hop_limit: ttl,
            source: source.octets(),
            destination: destination.octets(),
        }
    }

    #[inline(always)]
    fn parse(bytes: &[u8]) -> Option<(&Self, &[u8])> {
        let (header, _) = Self::split(bytes)?;
        let packet = bytes.get(..Self::LEN + usize::from(header.payload_len.get()))?;
        (header.version_class_label.get() >> 28 == 6).then_some((header, packet))
    }

    #[inline(always)]
    fn plain_len(&self) -> Option<usize> {
        let len = usize::from(self.payload_len.get());
        let is_v6 = self.version_class_label.get() >> 28 == 6;
        (is_v6 && !Self::is_extension(self.next_header) && len >= PORTS_LEN)
            .then_some(Self::LEN + len)
    }

    #[inline(always)]
    fn next_protocol(&self) -> u8 {
        self.next_header
    }

    #[inline(always)]
    fn lower_ttl(&mut self, by: u8) {
        self.hop_limit -= by;
    }

    fn address(address: IpAddr) -> Option<Ipv6Addr> {
        match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => Some(address),
        }
    }

    #[inline(always)]
    fn source(&self) -> Ipv6Addr {
        self.source.into()
    }

    #[inline(always)]
    fn destination(&self) -> Ipv6Addr {
        self.destination.into()
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.hop_limit
    }

    #[inline(always)]
    fn traffic_class(&self) -> u8 {
        (self.version_class_label.get() >> CLASS_SHIFT) as u8
    }

    #[inline(always)]
    fn rewrite(&mut self, ttl: u8, traffic_class: u8) {
        self.fill(
            self.payload_len.get().into(),
            ttl,
            traffic_class,
            self.version_class_label.get(),
        );
    }

    fn set_payload_len(&mut self, len: usize) {
        self.payload_len = (len as u16).into();
    }

    fn is_intact(&self, _packet: &[u8]) -> bool {
        true
    }

    #[inline(always)]
    fn dont_fragment(&self) -> bool {
        true
    }

    #[inline(always)]
    fn transport(&self, packet: &[u8]) -> Transport {
        let first = Transport { protocol: self.next_header, offset: Self::LEN, fragment: None };
        if Self::is_extension(self.next_header) {
            Self::skip_extensions(first, packet)
        } else {
            first
        }
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        checksum::sum(&self.source) + checksum::sum(&self.destination)
    }

    #[inline(always)]
    fn address_mix(&self) -> u64 {
        let halves = |address: [u8; 16]| {
            let bits = u128::from_le_bytes(address);
            (bits as u64).rotate_left(13) ^ (bits >> 64) as u64
        };
        halves(self.source).rotate_left(29) ^ halves(self.destination)
    }
}
