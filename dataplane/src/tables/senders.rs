//! The local hosts whose packets need no report, by port, MAC and address together.
//!
//! The other tables say the same. But there the hosts lie scattered among all the mappings, and
//! checking one takes a second load.

use std::net::IpAddr;

use xtr_model::Sgt;

use super::exact::Key;
use super::{Address, PortId};

/// Few, so that a small site's hosts lie on few pages.
pub(super) const MIN_SLOTS: usize = 1 << 13;

/// `mac_bits` are from [`xtr_model::MacAddr::to_bits`]. The port implies the table.
#[inline(always)]
pub(super) fn key(port: PortId, mac_bits: u64, address: Address) -> Key<3> {
    const { assert!(xtr_model::config::Config::MAX_PORTS <= 1 << 14) };
    let (kind, bits): (u16, u128) = match address {
        Address::Mac(_) => (1, 0),
        Address::Ip(IpAddr::V4(address)) => (2, u32::from_le_bytes(address.octets()).into()),
        Address::Ip(IpAddr::V6(address)) => (3, u128::from_le_bytes(address.octets())),
    };
    [mac_bits << 16 | u64::from(port.0 << 2 | kind), bits as u64, (bits >> 64) as u64]
}

/// A value of the table: the sender's group, if there is such a sender.
#[derive(Clone, Copy, Default)]
pub struct Settled(pub(super) u32);

impl Settled {
    pub(super) fn in_group(group: Sgt) -> Self {
        Self(1 << 16 | u32::from(group.0))
    }

    #[inline(always)]
    pub fn group(self) -> Option<Sgt> {
        (self.0 != 0).then_some(Sgt(self.0 as u16))
    }
}
