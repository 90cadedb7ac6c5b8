//! Questions to the kernel.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};

use super::{InterfaceAddress, Neighbor, NeighborKey, Netlink, family, read_neighbor};

impl Netlink {
    pub fn addresses(&mut self) -> io::Result<Vec<InterfaceAddress>> {
        let answers = self.request(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        Ok(answers.iter().filter_map(read_address).collect())
    }

    pub fn neighbor(&mut self, key: NeighborKey) -> Neighbor {
        match self
            .request(Message::GetNeighbour(neighbor_message(key)), 0)
            .ok()
            .and_then(|mut answers| answers.pop())
        {
            Some(Message::NewNeighbour(message)) => {
                read_neighbor(&message).map_or(Neighbor::Unresolved, |(_, state)| state)
            }
            _ => Neighbor::Unresolved,
        }
    }

    /// Has the kernel resolve or confirm a neighbour, as if it had a packet for it. This would turn
    /// a static entry into a dynamic one.
    pub fn use_neighbor(&mut self, key: NeighborKey) -> io::Result<()> {
        let mut request = neighbor_message(key);
        request.header.flags = NeighbourFlags::Use;
        self.request(Message::NewNeighbour(request), NLM_F_CREATE).map(drop)
    }
}

fn neighbor_message(key: NeighborKey) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(key.address);
    message.header.ifindex = key.interface_index;
    message.attributes.push(NeighbourAttribute::Destination(match key.address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

fn read_address(message: &Message) -> Option<InterfaceAddress> {
    let Message::NewAddress(AddressMessage { header, attributes, .. }) = message else {
        return None;
    };
    let mut address = None;
    for attribute in attributes {
        match *attribute {
            // Where both are given, the other is a point-to-point peer's.
            AddressAttribute::Local(local) => address = Some(local),
            AddressAttribute::Address(either) => address = address.or(Some(either)),
            _ => {}
        }
    }
    let address = address?;
    let is_temporary = address.is_ipv6() && header.flags.contains(AddressHeaderFlags::Secondary);
    Some(InterfaceAddress {
        interface_index: header.index,
        address,
        is_global: header.scope == AddressScope::Universe && !is_temporary,
        is_tentative: header.flags.contains(AddressHeaderFlags::Tentative),
    })
}
