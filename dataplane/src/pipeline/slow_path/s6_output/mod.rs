//! Stage 6: rewrites the packet for its destination, and gives the verdict.

mod bridged;
mod carrier;
pub mod icmp;
mod routed;

use super::s4_lookup::Destination;
use super::{PacketContext, Result, SlowPath, s3_local};
use crate::pipeline::{Packet, Routable, Verdict};

pub fn send<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    destination: Destination<'_>,
) -> Result<Verdict> {
    let is_bridged = path.view.topology.segment(context.table).is_some();
    match destination {
        Destination::Host { port, .. } if is_bridged => {
            bridged::to_port(path, packet, context, port)
        }
        Destination::Host { port, mac, .. } => {
            routed::to_host::<Ip>(path, packet, context, port, mac)
        }
        Destination::Tunnel { tunnel, .. } if is_bridged => {
            bridged::to_tunnel(path, packet, context, tunnel)
        }
        Destination::Tunnel { tunnel, carrier: None, flow_hash } => {
            routed::to_tunnel::<Ip>(path, packet, context, tunnel, flow_hash)
        }
        Destination::Tunnel { tunnel, carrier: Some(carrier), flow_hash } => {
            carrier::encapsulate_twice::<Ip>(path, packet, context, [tunnel, carrier], flow_hash)
        }
        Destination::Flood => bridged::to_all(path, packet, context),
        Destination::Multicast => routed::to_receivers::<Ip>(path, packet, context),
        Destination::Gateway => s3_local::answer_for_gateway::<Ip>(path, packet, context),
        Destination::Decapsulate => carrier::decapsulate::<Ip>(path, packet, context),
        Destination::Unreachable(error, reason) => {
            icmp::refuse_as::<Ip>(path, packet, context, error, reason)
        }
        Destination::Hold(verdict) => Ok(verdict),
    }
}
