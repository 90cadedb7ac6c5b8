//! The kernel's notifications of changes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::{Neighbor, NeighborKey, messages, read_neighbor, route_address};

/// Datagrams read in one call, so that a storm of changes cannot starve other work.
const MAX_DATAGRAMS: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// A route to this prefix.
    Route(IpNet),
    Neighbor(NeighborKey, Neighbor),
    /// A link, address, rule or default route, or notifications were lost: look at it all again.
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
        ] {
            socket.add_membership(group)?;
        }
        Ok(Self(socket))
    }

    pub fn changes(&mut self) -> Vec<Change> {
        let mut changes = Vec::new();
        for _ in 0..MAX_DATAGRAMS {
            match self.0.recv_from_full() {
                Ok((datagram, _)) => changes.extend(messages(&datagram).filter_map(|message| {
                    match message.map(|message| message.payload) {
                        Some(NetlinkPayload::InnerMessage(message)) => read_change(&message),
                        _ => Some(Change::Anything),
                    }
                })),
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

fn read_change(message: &Message) -> Option<Change> {
    match message {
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
