//! The kernel's notifications of changes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use netlink_packet_core::{NetlinkBuffer, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::nexthops::BUCKET_MESSAGES;
use super::{Neighbor, NeighborKey, messages, read_neighbor, route_address};

/// Datagrams read in one call, so that a storm of changes cannot starve other work.
const MAX_DATAGRAMS: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// A route to this prefix.
    Route(IpNet),
    Neighbor(NeighborKey, Neighbor),
    /// A link, address, rule, nexthop object or default route, or notifications were lost: look at
    /// it all again.
    Anything,
}

pub struct Monitor(Socket);

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            // Routes change and vanish with their nexthop objects, with no message of their own.
            libc::RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        Ok(Self(socket))
    }

    pub fn changes(&mut self) -> Vec<Change> {
        let mut changes = Vec::new();
        for _ in 0..MAX_DATAGRAMS {
            match self.0.recv_from_full() {
                Ok((datagram, _)) => changes.extend(messages(&datagram).filter_map(read_change)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => changes.push(Change::Anything),
            }
        }
        changes
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn read_change(bytes: &[u8]) -> Option<Change> {
    // A resilient group tells of each bucket that it moves. We go by its members' weights.
    if BUCKET_MESSAGES.contains(&NetlinkBuffer::new(bytes).message_type()) {
        return None;
    }
    let Ok(NetlinkPayload::InnerMessage(message)) =
        NetlinkMessage::deserialize(bytes).map(|message| message.payload)
    else {
        return Some(Change::Anything);
    };
    match &message {
        Message::NewRoute(route) | Message::DelRoute(route) => {
            Some(destination(route).map_or(Change::Anything, Change::Route))
        }
        Message::NewNeighbour(message) => {
            read_neighbor(message).map(|(key, state)| Change::Neighbor(key, state))
        }
        Message::DelNeighbour(message) => {
            read_neighbor(message).map(|(key, _)| Change::Neighbor(key, Neighbor::Unresolved))
        }
        _ => Some(Change::Anything),
    }
}

fn destination(route: &RouteMessage) -> Option<IpNet> {
    let address = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(address) => route_address(address),
        _ => None,
    })?;
    IpNet::new(address, route.header.destination_prefix_length).ok()
}
