//! IGMP, MLD and PIM: for the querier of a routed segment, and for snooping on a switched one.

use xtr_wire::ip::protocol;
use xtr_wire::membership::{self, Query, is_routed_group};

use crate::pipeline::slow_path::{PacketContext, SlowPath};
use crate::pipeline::{Packet, Punt, Routable, Verdict};

/// For a frame to a group. `None` where it goes on.
pub fn listen<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
) -> Option<Verdict> {
    let (topology, port) = (path.view.topology, context.port_id());
    let (segment, (ip, bytes)) = (topology.segment(context.table)?, context.ip::<Ip>(packet)?);
    let snoops = segment.config.multicast_snooping;
    let query = Query::parse(&ip, bytes);
    // The gateway answers a query, or a snooping switch below would keep solicitations from it.
    let is_for_gateway =
        Ip::IS_V6 && query.is_some() && port.is_some() && segment.has_ipv6_gateway();
    if is_for_gateway
        || snoops && (query.is_some() || ip.transport(bytes).protocol == protocol::PIM)
    {
        path.punt(Punt::Querier { segment: segment.id, port, is_v6: Ip::IS_V6, query });
    }
    let is_querier =
        !segment.switches && segment.vrf.is_some_and(|it| topology.routes_multicast(it));
    let port = port.filter(|_| snoops || is_querier)?;
    let is_report = membership::read_report(&ip, bytes, |interest| {
        if is_routed_group(interest.group) {
            path.punt(Punt::Interest { port, interest });
        }
    });
    (is_report && is_querier).then_some(Verdict::Consumed)
}
