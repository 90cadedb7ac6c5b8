//! What a border needs of the kernel: its own interfaces set up, and a routing table shared.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use xtr_model::MacAddr;

use super::{Netlink, Nexthops, family, route_address};

/// Marks the routes that we export. No daemon has registered this number.
const OUR_PROTOCOL: RouteProtocol = RouteProtocol::Other(120);
/// High, so that an export hides no route of the machine's own.
const EXPORT_METRIC: u32 = 4096;

pub struct KernelRoute {
    pub table: u32,
    pub prefix: IpNet,
    pub metric: u32,
    pub gateways: Vec<IpAddr>,
    pub is_our_export: bool,
}

impl Netlink {
    pub fn bring_up(&mut self, index: u32, mac: MacAddr, mtu: u32) -> io::Result<()> {
        let mut link = LinkMessage::default();
        (link.header.index, link.header.flags) = (index, LinkFlags::Up);
        link.header.change_mask = LinkFlags::Up;
        link.attributes = vec![LinkAttribute::Address(mac.0.into()), LinkAttribute::Mtu(mtu)];
        self.request(Message::SetLink(link), 0).map(drop)
    }

    pub fn set_address(&mut self, index: u32, address: IpNet, is_wanted: bool) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.index) = (family(address.addr()), index);
        (message.header.prefix_len, message.header.flags) =
            (address.prefix_len(), AddressHeaderFlags::Nodad);
        message.attributes.push(AddressAttribute::Local(address.addr()));
        if is_wanted {
            self.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
        } else {
            self.request(Message::DelAddress(message), 0).map(drop)
        }
    }

    /// The routes of one table. It needs [`Self::open_filtering`].
    pub fn routes(&mut self, table: u32) -> io::Result<Vec<KernelRoute>> {
        let (mut routes, mut nexthops) = (Vec::new(), Nexthops::default());
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RouteMessage::default();
            request.header.address_family = family;
            request.attributes.push(RouteAttribute::Table(table));
            let answers = match self.request(Message::GetRoute(request), NLM_F_DUMP) {
                // A table exists only once it has had a route.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                answers => answers?,
            };
            for answer in answers {
                let Message::NewRoute(route) = answer else { continue };
                let hops = self.hops_of(&route, &mut nexthops)?.unwrap_or_default();
                let gateways = hops.iter().filter_map(|hop| hop.gateway).collect();
                routes.extend(read_route(&route, gateways));
            }
        }
        Ok(routes)
    }

    /// An export is a blackhole route: a daemon can announce it, and the kernel sends nothing by it.
    pub fn set_export(&mut self, table: u32, prefix: IpNet, is_wanted: bool) -> io::Result<()> {
        let mut route = RouteMessage::default();
        route.header.address_family = family(prefix.addr());
        route.header.destination_prefix_length = prefix.prefix_len();
        (route.header.kind, route.header.protocol) = (RouteType::BlackHole, OUR_PROTOCOL);
        route.attributes = vec![
            RouteAttribute::Table(table),
            RouteAttribute::Destination(prefix.addr().into()),
            RouteAttribute::Priority(EXPORT_METRIC),
        ];
        if is_wanted {
            self.request(Message::NewRoute(route), NLM_F_CREATE | NLM_F_EXCL).map(drop)
        } else {
            self.request(Message::DelRoute(route), 0).map(drop)
        }
    }
}

fn read_route(route: &RouteMessage, gateways: Vec<IpAddr>) -> Option<KernelRoute> {
    let mut address: IpAddr = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut table, mut metric) = (route.header.table.into(), 0);
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(destination) => address = route_address(destination)?,
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Priority(priority) => metric = *priority,
            _ => {}
        }
    }
    Some(KernelRoute {
        table,
        prefix: IpNet::new(address, route.header.destination_prefix_length).ok()?.trunc(),
        metric,
        gateways,
        is_our_export: route.header.kind == RouteType::BlackHole
            && route.header.protocol == OUR_PROTOCOL,
    })
}
