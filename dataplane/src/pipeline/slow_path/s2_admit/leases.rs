//! Reads leases off the DHCP messages of guarded segments that pass no relay.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::ip::parse_udp_datagram;
use xtr_wire::{dhcp, dhcp6};

use crate::pipeline::slow_path::s4_lookup::Destination;
use crate::pipeline::slow_path::{PacketContext, SlowPath};
use crate::pipeline::{Packet, Punt, Routable};
use crate::tables::{Cause, Lookup, PortId};

/// For a packet that is about to be sent.
pub fn snoop<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    context: &PacketContext<'_>,
    destination: &Destination<'_>,
) -> Option<()> {
    let (view, topology) = (path.view, path.view.topology);
    let is_guarded = topology.needs(context.table).has(Cause::Guard)
        || context.port().is_some_and(|port| port.needs.has(Cause::Guard));
    let (_, bytes) = context.ip::<Ip>(packet).filter(|_| is_guarded)?;
    let (from, to, message) = parse_udp_datagram(bytes)?;
    let is_for_client = match (Ip::IS_V6, to.port()) {
        (false, dhcp::CLIENT_PORT) | (true, dhcp6::CLIENT_PORT) => true,
        (false, dhcp::SERVER_PORT) | (true, dhcp6::SERVER_PORT) => false,
        _ => return None,
    };
    path.blame(Cause::Guard);
    let v4 = dhcp::Message::parse(message).filter(|_| !Ip::IS_V6);
    let (port, mac): (PortId, MacAddr) = match *destination {
        Destination::Hold(_) => return None,
        _ if !is_for_client => (context.port_id()?, context.ethernet?.source),
        // Anyone could send a routed packet, so only the segment's own servers are believed.
        Destination::Host { port, mac, .. }
            if context.table == port.segment
                || topology.segment_of(port).dhcp_servers(Ip::IS_V6).any(|it| it == from.ip()) =>
        {
            (port.id, mac)
        }
        Destination::Flood => {
            let mac = v4.map_or(context.ethernet?.destination, |message| message.client);
            (view.host(mac.entry(&view, context.table).local)?.port(), mac)
        }
        _ => return None,
    };
    let mut report = |(address, seconds): (IpAddr, u32)| {
        // A client can only end its lease.
        if is_for_client || seconds == 0 {
            path.punt(Punt::Lease { port, mac, address, seconds });
        }
    };
    match Ip::IS_V6 {
        true => dhcp6::leases(message).for_each(|(address, time)| report((address.into(), time))),
        false => {
            v4.filter(|it| it.client == mac)?.lease().map(|(it, time)| report((it.into(), time)))?
        }
    }
    Some(())
}
