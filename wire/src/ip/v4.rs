//! The IPv4 header (RFC 791).

mod fragments;

use std::net::{IpAddr, Ipv4Addr};

use zerocopy::IntoBytes;
use zerocopy::network_endian::U16;

pub use fragments::{Piece, fragments};

use super::{Fragment, IpHeader, PORTS_LEN, Transport};
use crate::ethernet::ether_type;
use crate::{Header, checksum, header};

const PLAIN_HEADER: u8 = 0x45;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

header! {
    pub struct Ipv4Header {
        version_and_len: u8,
        traffic_class: u8,
        total_len: U16,
        identification: U16,
        fragment: U16,
        ttl: u8,
        protocol: u8,
        checksum: [u8; 2],
        source: [u8; 4],
        destination: [u8; 4],
    }
}

/// As [`checksum::finish`], for a sum of a few words. The TTL is the first byte of its word and the
/// traffic class the second byte of another, so such a sum counts the two as one word.
#[inline(always)]
fn finish(sum: u32) -> [u8; 2] {
    (!(sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16).to_ne_bytes()
}

impl Ipv4Header {
    #[inline(always)]
    fn header_len(&self) -> usize {
        usize::from(self.version_and_len & 0x0f) * 4
    }

    /// Computes the checksum afresh, given the sum of any options.
    fn seal(&mut self, options_sum: u64) {
        self.checksum = [0, 0];
        self.checksum = checksum::finish(checksum::sum(self.as_bytes()) + options_sum);
    }

    /// Lets routers cut the packet, whose fragments then carry this `identification`.
    pub fn allow_fragments(&mut self, identification: u16) {
        (self.identification, self.fragment) = (identification.into(), U16::ZERO);
        self.seal(0);
    }

    /// A header for [`Self::fill_from`]: its checksum field holds the sum of all but the first word
    /// and the TTL.
    pub fn template(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8) -> Self {
        let mut header = Self::new(source, destination, protocol, 0, 0);
        header.checksum = [0, 0];
        header.checksum = checksum::fold(checksum::sum(&header.as_bytes()[4..])).to_ne_bytes();
        header
    }

    /// Completes a copy of `template` for one packet.
    #[inline(always)]
    pub fn fill_from(&mut self, template: &Self, payload_len: usize, ttl: u8, traffic_class: u8) {
        let start = (u32::from(traffic_class) << 16) + (u32::from(PLAIN_HEADER) << 24);
        let first_word = (start + (Self::LEN + payload_len) as u32).to_be();
        self.as_mut_bytes()[..4].copy_from_slice(&first_word.to_ne_bytes());
        self.ttl = ttl;
        let [fixed, ttl] = [template.checksum, [ttl, 0]].map(u16::from_ne_bytes).map(u32::from);
        let (sum, carried) = first_word.overflowing_add(fixed + ttl);
        self.checksum = finish(sum + u32::from(carried));
    }
}

impl IpHeader for Ipv4Header {
    type Address = Ipv4Addr;
    const ETHER_TYPE: u16 = ether_type::IPV4;
    const IS_V6: bool = false;

    fn new(
        source: Ipv4Addr,
        destination: Ipv4Addr,
        protocol: u8,
        payload_len: usize,
        ttl: u8,
    ) -> Self {
        let mut header = Self {
            version_and_len: PLAIN_HEADER,
            traffic_class: 0,
            total_len: ((Self::LEN + payload_len) as u16).into(),
            // RFC 6864: a datagram that is never fragmented needs no identification.
            identification: U16::ZERO,
            fragment: DONT_FRAGMENT.into(),
            ttl,
            protocol,
            checksum: [0, 0],
            source: source.octets(),
            destination: destination.octets(),
        };
        header.seal(0);
        header
    }

    #[inline(always)]
    fn parse(bytes: &[u8]) -> Option<(&Self, &[u8])> {
        let (header, _) = Self::split(bytes)?;
        let packet = bytes.get(..header.total_len.get().into())?;
        (matches!(header.version_and_len, PLAIN_HEADER..=0x4f)
            && header.header_len() <= packet.len())
        .then_some((header, packet))
    }

    #[inline(always)]
    fn plain_len(&self) -> Option<usize> {
        let len = self.total_len.get().into();
        let is_whole = self.fragment.get() & (MORE_FRAGMENTS | FRAGMENT_OFFSET) == 0;
        if self.version_and_len != PLAIN_HEADER || !is_whole || len < Self::LEN + PORTS_LEN {
            std::hint::cold_path();
            return None;
        }
        Some(len)
    }

    #[inline(always)]
    fn next_protocol(&self) -> u8 {
        self.protocol
    }

    #[inline(always)]
    fn lower_ttl(&mut self, by: u8) {
        let step = u16::from_ne_bytes([by, 0]);
        // An end-around carry that also turns 0xffff into 0, as summing afresh would (RFC 1624).
        let (sum, carried) = u16::from_ne_bytes(self.checksum).overflowing_add(step + 1);
        self.checksum = (sum - u16::from(!carried)).to_ne_bytes();
        self.ttl -= by;
    }

    fn address(address: IpAddr) -> Option<Ipv4Addr> {
        match address {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        }
    }

    #[inline(always)]
    fn source(&self) -> Ipv4Addr {
        self.source.into()
    }

    #[inline(always)]
    fn destination(&self) -> Ipv4Addr {
        self.destination.into()
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.ttl
    }

    #[inline(always)]
    fn traffic_class(&self) -> u8 {
        self.traffic_class
    }

    #[inline(always)]
    fn rewrite(&mut self, ttl: u8, traffic_class: u8) {
        let (old, new) = (
            u16::from_ne_bytes([self.ttl, self.traffic_class]),
            u16::from_ne_bytes([ttl, traffic_class]),
        );
        self.checksum = finish(
            u32::from(!u16::from_ne_bytes(self.checksum)) + u32::from(!old) + u32::from(new),
        );
        self.ttl = ttl;
        self.traffic_class = traffic_class;
    }

    fn set_payload_len(&mut self, len: usize) {
        self.total_len = ((Self::LEN + len) as u16).into();
        self.seal(0);
    }

    fn is_intact(&self, packet: &[u8]) -> bool {
        checksum::verifies(checksum::sum(&packet[..self.header_len()]))
    }

    #[inline(always)]
    fn dont_fragment(&self) -> bool {
        self.fragment.get() & DONT_FRAGMENT != 0
    }

    #[inline(always)]
    fn transport(&self, _packet: &[u8]) -> Transport {
        let field = self.fragment.get();
        let fragment = (field & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0).then(|| Fragment {
            id: u32::from(self.protocol) << 16 | u32::from(self.identification.get()),
            offset: (field & FRAGMENT_OFFSET) * 8,
        });
        Transport { protocol: self.protocol, offset: self.header_len(), fragment }
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        u64::from(u32::from_ne_bytes(self.source)) + u64::from(u32::from_ne_bytes(self.destination))
    }

    #[inline(always)]
    fn address_mix(&self) -> u64 {
        u64::from(u32::from_le_bytes(self.source))
            | u64::from(u32::from_le_bytes(self.destination)) << 32
    }
}
