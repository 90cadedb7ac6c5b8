//! Ethernet addresses.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

#[derive(
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    FromBytes,
    IntoBytes,
    KnownLayout,
    Immutable,
)]
#[serde(try_from = "String", into = "String")]
#[repr(transparent)]
pub struct MacAddr(pub [u8; 6]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a MAC address; write it like 00:00:5e:00:01:01")]
pub struct InvalidMac(String);

impl MacAddr {
    pub const ZERO: Self = Self([0; 6]);
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Multicast or broadcast.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// Whether a station may send from this address.
    #[inline]
    pub fn is_station(self) -> bool {
        !self.is_group() && self != Self::ZERO
    }

    /// Whether this is one of the IEEE 802.1D addresses that no bridge forwards (BPDU, LACP, LLDP),
    /// or Cisco's for CDP, VTP and per-VLAN spanning tree.
    pub fn is_link_control(self) -> bool {
        matches!(self.0, [1, 0x80, 0xc2, 0, 0, 0..=0x0f] | [1, 0, 0x0c, 0xcc, 0xcc, 0xcc | 0xcd])
    }

    /// Whether this is a MAC that routers take turns at: VRRP's, HSRP's or GLBP's.
    pub fn is_virtual_router(self) -> bool {
        matches!(
            self.0,
            [0, 0, 0x5e, 0, 1 | 2, _]
                | [0, 0, 0x0c, 0x07, 0xac, _]
                | [0, 0, 0x0c, 0x9f, 0xf0..=0xff, _]
                | [0, 5, 0x73, 0xa0, 0..=0x0f, _]
                | [0, 7, 0xb4, 0, _, _]
        )
    }

    /// The address that frames for an IP multicast group go to.
    pub fn of_group(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Self([1, 0, 0x5e, b & 0x7f, c, d])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Self([0x33, 0x33, a, b, c, d])
            }
        }
    }

    /// The six bytes as one number, for hashing and comparing. First byte lowest.
    #[inline]
    pub fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from(u32::from_le_bytes([a, b, c, d])) | u64::from(u16::from_le_bytes([e, f])) << 32
    }

    /// The inverse of [`Self::to_bits`]; the top 16 bits are ignored.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        let [a, b, c, d, e, f, _, _] = bits.to_le_bytes();
        Self([a, b, c, d, e, f])
    }
}

impl FromStr for MacAddr {
    type Err = InvalidMac;

    /// Reads `00:00:5e:00:01:01`, `00-00-5E-00-01-01` and `0000.5e00.0101`.
    fn from_str(text: &str) -> Result<Self, InvalidMac> {
        let spelled = |separator: char, width: usize| {
            text.split(separator).count() == 12 / width
                && text.split(separator).all(|group| {
                    group.len() == width && group.bytes().all(|digit| digit.is_ascii_hexdigit())
                })
        };
        if !(spelled(':', 2) || spelled('-', 2) || spelled('.', 4)) {
            return Err(InvalidMac(text.to_owned()));
        }
        let digits = text.chars().filter_map(|digit| digit.to_digit(16));
        let [_, _, bytes @ ..] = digits.fold(0, |n, digit| n << 4 | u64::from(digit)).to_be_bytes();
        Ok(Self(bytes))
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl TryFrom<String> for MacAddr {
    type Error = InvalidMac;

    fn try_from(text: String) -> Result<Self, InvalidMac> {
        text.parse()
    }
}

impl From<MacAddr> for String {
    fn from(mac: MacAddr) -> Self {
        mac.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_spelling_reads_the_same() {
        for text in ["00:00:5e:00:01:0a", "00-00-5E-00-01-0A", "0000.5e00.010a"] {
            assert_eq!(text.parse(), Ok(MacAddr([0, 0, 0x5e, 0, 1, 10])));
        }
    }

    #[test]
    fn near_misses_are_refused() {
        for text in ["", "00:00:5e:00:01", "00:00:5e:00:01:0g", "0000.5e00.01", "+0:00:5e:00:01:01"]
        {
            assert!(text.parse::<MacAddr>().is_err(), "{text}");
        }
    }
}
