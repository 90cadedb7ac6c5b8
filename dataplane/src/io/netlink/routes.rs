//! The next hops of the kernel's routes.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags, RouteType, RouteVia,
};

use super::nexthops::Hop;
use super::requests::is_transient;
use super::{NeighborKey, Netlink, Nexthops, Path, family, route_address};

impl Netlink {
    /// The live next hops of the route that the kernel itself would use, policy rules included.
    /// `vrf` is the index of a VRF device. After an error, nothing is known of the route.
    pub fn paths(
        &mut self,
        destination: IpAddr,
        source: Option<IpAddr>,
        vrf: Option<u32>,
        nexthops: &mut Nexthops,
    ) -> io::Result<Vec<Path>> {
        let mut request = RouteMessage::default();
        let len = if destination.is_ipv4() { 32 } else { 128 };
        request.header.address_family = family(destination);
        request.header.destination_prefix_length = len;
        request.header.source_prefix_length = source.map_or(0, |_| len);
        // The whole route, not just the one next hop that a hash picks.
        request.header.flags = RouteFlags::FibMatch;
        request.attributes.push(RouteAttribute::Destination(destination.into()));
        request.attributes.extend(source.map(|source| RouteAttribute::Source(source.into())));
        request.attributes.extend(vrf.map(RouteAttribute::Oif));
        let route = match self.request(Message::GetRoute(request), 0).map(|mut all| all.pop()) {
            Ok(Some(Message::NewRoute(route))) => route,
            Err(error) if is_transient(&error) => return Err(error),
            // Any other error is how the kernel says "no route".
            _ => return Ok(Vec::new()),
        };
        let hops = (self.hops_of(&route, nexthops)?).ok_or_else(|| {
            io::Error::new(ErrorKind::Interrupted, "its nexthop was just deleted")
        })?;
        let mtu = mtu_of(&route);
        let path = |Hop { interface_index, gateway, weight }| Path {
            via: NeighborKey { interface_index, address: gateway.unwrap_or(destination) },
            weight,
            mtu,
        };
        Ok(hops.into_iter().map(path).collect())
    }

    /// `None` if the route's nexthop object is being deleted.
    pub(super) fn hops_of(
        &mut self,
        route: &RouteMessage,
        nexthops: &mut Nexthops,
    ) -> io::Result<Option<Vec<Hop>>> {
        let id = route.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::NhId(id) => Some(*id),
            _ => None,
        });
        match id {
            _ if route.header.kind != RouteType::Unicast => Ok(Some(Vec::new())),
            // With `nexthop_compat_mode` the route repeats the hops, but with 8 bits of each weight.
            Some(id) => self.hops(id, nexthops),
            None => Ok(Some(inline_hops(route))),
        }
    }
}

fn mtu_of(route: &RouteMessage) -> Option<u32> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Metrics(metrics) => metrics.iter().find_map(|metric| match metric {
            RouteMetric::Mtu(mtu) => Some(*mtu),
            _ => None,
        }),
        _ => None,
    })
}

fn inline_hops(route: &RouteMessage) -> Vec<Hop> {
    let hop = |interface_index: u32, attributes: &[RouteAttribute], weight: u16| {
        let gateway = attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(gateway) => route_address(gateway),
            RouteAttribute::Via(RouteVia::Inet(gateway)) => Some((*gateway).into()),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some((*gateway).into()),
            _ => None,
        });
        Hop { interface_index, gateway, weight }
    };
    let mut single = Vec::new();
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Oif(index) => single.push(hop(*index, &route.attributes, 1)),
            RouteAttribute::MultiPath(hops) => {
                let live = hops.iter().filter(|it| !it.flags.contains(RouteNextHopFlags::Dead));
                return live
                    .map(|it| hop(it.interface_index, &it.attributes, u16::from(it.hops) + 1))
                    .collect();
            }
            _ => {}
        }
    }
    single
}

#[cfg(test)]
mod tests {
    use super::super::canned::Reply;
    use super::*;

    #[test]
    fn a_kernel_short_of_memory_has_not_said_that_there_is_no_route() {
        let (mut netlink, script) = Netlink::canned();
        script.add([Reply::error(libc::ENETUNREACH), Reply::error(libc::ENOBUFS)]);
        let mut ask = || netlink.paths([192, 0, 2, 2].into(), None, None, &mut Nexthops::default());
        assert_eq!(ask().unwrap(), []);
        assert!(ask().is_err());
    }
}
