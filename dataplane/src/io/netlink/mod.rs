//! The kernel's links, addresses, routes and neighbours, over rtnetlink.

#[cfg(test)]
pub mod canned;
mod handoff;
mod links;
mod monitor;
mod nexthops;
mod queries;
mod requests;
mod routes;

use std::net::IpAddr;

use netlink_packet_core::NetlinkBuffer;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::RouteAddress;
use xtr_model::MacAddr;

pub use handoff::KernelRoute;
#[cfg(test)]
pub use links::{Bond, BondMember};
pub use links::{Link, Vlan};
pub use monitor::{Change, Monitor};
pub use nexthops::Nexthops;
pub use requests::Netlink;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceAddress {
    pub interface_index: u32,
    pub address: IpAddr,
    /// Of global scope, and not a short-lived privacy address.
    pub is_global: bool,
    /// Duplicate-address detection has not passed it yet.
    pub is_tentative: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NeighborKey {
    pub interface_index: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbor {
    /// Lately confirmed, or static.
    Confirmed(MacAddr),
    /// Usable, but the kernel checks it only when told that it is in use.
    Stale(MacAddr),
    Unresolved,
    Failed,
}

/// One of a route's next hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub via: NeighborKey,
    pub weight: u16,
    pub mtu: Option<u32>,
}

/// The messages in a datagram. Each has a whole header.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = datagram.get(..len)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn route_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn read_neighbor(message: &NeighbourMessage) -> Option<(NeighborKey, Neighbor)> {
    let (mut address, mut mac) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some((*ip).into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some((*ip).into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => {
                mac = bytes.as_slice().try_into().ok().map(MacAddr)
            }
            _ => {}
        }
    }
    let neighbor = match (message.header.state, mac) {
        (
            NeighbourState::Reachable | NeighbourState::Permanent | NeighbourState::Noarp,
            Some(mac),
        ) => Neighbor::Confirmed(mac),
        (NeighbourState::Stale | NeighbourState::Delay | NeighbourState::Probe, Some(mac)) => {
            Neighbor::Stale(mac)
        }
        (NeighbourState::Failed, _) => Neighbor::Failed,
        _ => Neighbor::Unresolved,
    };
    Some((NeighborKey { interface_index: message.header.ifindex, address: address? }, neighbor))
}
