//! IPv4 and IPv6 behind one trait, so that forwarding logic is written once.

mod datagram;
mod scope;
mod transport;
mod v4;
mod v6;

use std::net::IpAddr;

pub use datagram::{parse_udp_datagram, udp_datagram};
pub use scope::{is_link_scoped, is_routable};
pub use transport::{Fragment, Transport, checksums_hold, finish_offloaded_checksum, has_ports};
pub use v4::{Ipv4Header, Piece, fragments};
pub use v6::Ipv6Header;

use crate::Header;

pub mod protocol {
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMPV6: u8 = 58;
    pub const PIM: u8 = 103;
    pub const VRRP: u8 = 112;
    pub const SCTP: u8 = 132;
}

/// The TTL of packets that a node originates.
pub const DEFAULT_TTL: u8 = 64;

/// The two ports at the start of a transport header.
const PORTS_LEN: usize = 4;

pub trait IpHeader: Header + Copy + 'static {
    type Address: Copy + Eq + Into<IpAddr>;
    const ETHER_TYPE: u16;
    const IS_V6: bool;

    /// A header with no options and a correct checksum.
    fn new(
        source: Self::Address,
        destination: Self::Address,
        protocol: u8,
        payload_len: usize,
        ttl: u8,
    ) -> Self;

    /// The header and the whole packet, without link padding, if version and lengths are sound.
    fn parse(bytes: &[u8]) -> Option<(&Self, &[u8])>;

    /// The packet's length, if it has no option, extension header or fragment field, and is long
    /// enough to have ports. The caller must check that it is all there.
    fn plain_len(&self) -> Option<usize>;

    /// What follows this header directly.
    fn next_protocol(&self) -> u8;

    /// `address`, if it is of this version.
    fn address(address: IpAddr) -> Option<Self::Address>;

    fn source(&self) -> Self::Address;
    fn destination(&self) -> Self::Address;
    fn ttl(&self) -> u8;

    /// DSCP and ECN.
    fn traffic_class(&self) -> u8;

    /// Changes what a router may change, keeping a checksum as right or wrong as it was.
    fn rewrite(&mut self, ttl: u8, traffic_class: u8);

    /// As [`Self::rewrite`] for the TTL alone, which must be at least `by`.
    fn lower_ttl(&mut self, by: u8);

    /// For a header of our own making, which has no options.
    fn set_payload_len(&mut self, len: usize);

    /// Whether the header's checksum, if it has one, holds. `packet` is from [`Self::parse`].
    fn is_intact(&self, packet: &[u8]) -> bool;

    /// Whether a router must refuse this packet rather than fragment it.
    fn dont_fragment(&self) -> bool;

    /// Finds the transport header in `packet`, which [`Self::parse`] returned with this header.
    fn transport(&self, packet: &[u8]) -> Transport;

    /// The checksum sum of both addresses.
    fn address_sum(&self) -> u64;

    /// Both addresses mixed into one number, for flow hashing.
    fn address_mix(&self) -> u64;

    /// The pseudo-header sum for a transport segment of `len` bytes.
    #[inline(always)]
    fn pseudo_sum(&self, protocol: u8, len: usize) -> u64 {
        self.address_sum()
            + crate::checksum::word(protocol.into())
            + crate::checksum::word(len as u16)
    }
}

/// The inner traffic class after decapsulation: the outer DSCP (RFC 9300 section 5.3) and the ECN
/// field of RFC 6040 figure 4. `None` means that the packet must be dropped.
#[inline(always)]
pub fn decapsulated_class(outer: u8, inner: u8) -> Option<u8> {
    Some(outer & !ECN | decapsulated_ecn(outer, inner)?)
}

/// As [`decapsulated_class`], but the inner DSCP stays: for bridged frames.
#[inline(always)]
pub fn bridged_class(outer: u8, inner: u8) -> Option<u8> {
    Some(inner & !ECN | decapsulated_ecn(outer, inner)?)
}

const ECN: u8 = 0b11;

#[inline(always)]
fn decapsulated_ecn(outer: u8, inner: u8) -> Option<u8> {
    const NOT_ECT: u8 = 0b00;
    const ECT_1: u8 = 0b01;
    const ECT_0: u8 = 0b10;
    const CE: u8 = 0b11;
    match (outer & ECN, inner & ECN) {
        (CE, NOT_ECT) => None,
        (CE, _) => Some(CE),
        (ECT_1, ECT_0) => Some(ECT_1),
        (_, inner) => Some(inner),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ecn_follows_figure_4_of_rfc_6040() {
        // Rows are inner and columns outer, both in the order Not-ECT, ECT(0), ECT(1), CE.
        let order = [0, 2, 1, 3];
        let figure = [
            [Some(0), Some(0), Some(0), None],
            [Some(2), Some(2), Some(1), Some(3)],
            [Some(1), Some(1), Some(1), Some(3)],
            [Some(3), Some(3), Some(3), Some(3)],
        ];
        for (inner, row) in order.into_iter().zip(figure) {
            for (outer, ecn) in order.into_iter().zip(row) {
                assert_eq!(
                    decapsulated_class(0xb8 | outer, 0x20 | inner),
                    ecn.map(|ecn| 0xb8 | ecn)
                );
                assert_eq!(bridged_class(0xb8 | outer, 0x20 | inner), ecn.map(|ecn| 0x20 | ecn));
            }
        }
    }
}
