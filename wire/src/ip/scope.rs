//! How far an address may travel.

use std::net::IpAddr;

/// An address that a host uses before it has a real one, or that never leaves the link.
#[inline(always)]
pub fn is_link_scoped(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_unspecified() || address.is_link_local(),
        IpAddr::V6(address) => address.is_unspecified() || address.is_unicast_link_local(),
    }
}

/// Whether a router may forward to this address.
#[inline(always)]
pub fn is_routable(address: IpAddr) -> bool {
    if let IpAddr::V6(address) = address {
        if matches!(address.octets()[0], 0x01..=0xfd) {
            return true;
        }
        std::hint::cold_path();
    }
    !is_link_scoped(address)
        && match address {
            IpAddr::V4(address) => matches!(address.octets()[0], 1..=126 | 128..=223),
            IpAddr::V6(address) => !(address.is_multicast() || address.is_loopback()),
        }
}
