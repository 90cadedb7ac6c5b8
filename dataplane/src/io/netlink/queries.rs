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
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags, RouteType, RouteVia,
};

use super::{
    InterfaceAddress, Neighbor, NeighborKey, Netlink, Path, family, read_neighbor, route_address,
};

impl Netlink {
    pub fn addresses(&mut self) -> io::Result<Vec<InterfaceAddress>> {
        let answers = self.request(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        Ok(answers.iter().filter_map(read_address).collect())
    }

    /// The live next hops of the route that the kernel itself would use, policy rules included.
    pub fn paths(&mut self, destination: IpAddr, source: Option<IpAddr>) -> Vec<Path> {
        let mut request = RouteMessage::default();
        let len = if destination.is_ipv4() { 32 } else { 128 };
        request.header.address_family = family(destination);
        request.header.destination_prefix_length = len;
        request.header.source_prefix_length = source.map_or(0, |_| len);
        // The whole route, not just the one next hop that a hash picks.
        request.header.flags = RouteFlags::FibMatch;
        request.attributes.push(RouteAttribute::Destination(destination.into()));
        request.attributes.extend(source.map(|source| RouteAttribute::Source(source.into())));
        // An error is how the kernel says "no route".
        match self.request(Message::GetRoute(request), 0).ok().and_then(|mut answers| answers.pop())
        {
            Some(Message::NewRoute(route)) if route.header.kind == RouteType::Unicast => {
                read_paths(&route, destination)
            }
            _ => Vec::new(),
        }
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

pub(super) fn read_paths(route: &RouteMessage, destination: IpAddr) -> Vec<Path> {
    let mtu = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Metrics(metrics) => metrics.iter().find_map(|metric| match metric {
            RouteMetric::Mtu(mtu) => Some(*mtu),
            _ => None,
        }),
        _ => None,
    });
    let path = |interface_index: u32, attributes: &[RouteAttribute], weight: u16| {
        let gateway = attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(gateway) => route_address(gateway),
            RouteAttribute::Via(RouteVia::Inet(gateway)) => Some((*gateway).into()),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some((*gateway).into()),
            _ => None,
        });
        Path {
            via: NeighborKey { interface_index, address: gateway.unwrap_or(destination) },
            weight,
            mtu,
        }
    };
    let mut paths = Vec::new();
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Oif(index) => paths.push(path(*index, &route.attributes, 1)),
            RouteAttribute::MultiPath(hops) => {
                let live = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                return live
                    .map(|hop| path(hop.interface_index, &hop.attributes, u16::from(hop.hops) + 1))
                    .collect();
            }
            _ => {}
        }
    }
    paths
}
