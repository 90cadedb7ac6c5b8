//! Tunnels within tunnels (draft-ietf-lisp-te section 5.2). A carrier's EIDs are RLOCs, so the hops of
//! its paths need a mapping for each node, and none for the hosts behind it.

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{Ipv4Header, Ipv6Header, parse_udp_datagram};
use xtr_wire::tunnel::{self, GroupTag, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;
use zerocopy::IntoBytes;

use super::icmp::refuse;
use super::routed::hop;
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::slow_path::{self, PacketContext, Result, SlowPath};
use crate::pipeline::{DropReason, Packet, Routable, Verdict, decap};
use crate::tables::{Cause, Tunnel};

pub fn encapsulate_twice<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
    [inner, carrier]: [&Tunnel; 2],
    flow_hash: u32,
) -> Result<Verdict> {
    let (payload, ip_len) = match inner.peer().is_ipv4() {
        true => (Payload::Ipv4, Ipv4Header::LEN),
        false => (Payload::Ipv6, Ipv6Header::LEN),
    };
    let (tag, counters) = (context.tag, path.counters);
    let between = usize::from(inner.room) - encap::room(inner, Ip::PAYLOAD, tag);
    // Policy is for the tenant's packet, under its own header.
    let exempt = GroupTag { group: 0, applied: true };
    let mtu = encap::room(carrier, payload, exempt)
        .saturating_sub(ip_len + UdpHeader::LEN + tunnel::HEADER_LEN + between);
    if context.span.len() > mtu {
        return refuse::<Ip>(path, packet, context, IcmpError::TooBig { mtu: mtu as u16 });
    }
    hop::<Ip>(path, packet, context, mtu, |packet, (ttl, class)| {
        counters.encapsulated(context.table).add(1);
        encap::encapsulate(
            packet,
            inner,
            Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
        );
        packet.set_span(packet.start() + EthernetHeader::LEN, packet.len() - EthernetHeader::LEN);
        encap::encapsulate(packet, carrier, Outer { payload, tag: exempt, flow_hash, ttl, class })
    })
}

/// Takes off the carrier's header, and starts again with the tunnel packet that it held.
pub fn decapsulate<Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &mut Packet<'_>,
    context: &PacketContext<'_>,
) -> Result<Verdict> {
    let topology = path.view.topology;
    let (ip, bytes) = context.ip::<Ip>(packet).ok_or(DropReason::Malformed)?;
    let (_, to, payload) = parse_udp_datagram(bytes).ok_or(DropReason::Unsupported)?;
    let ports = topology.underlay.udp_ports;
    let (header, _) = TunnelHeader::parse(decap::family(ports, to.port()), payload)?;
    let vrf = topology.table_of_vni(header.vni).and_then(|table| topology.vrf(table));
    // This also bounds the nesting, since a carrier has no carrier.
    if ![ports.vxlan, ports.vxlan_gpe, ports.lisp].contains(&to.port())
        || vrf.is_none_or(|vrf| vrf.carrier != Some(context.table))
    {
        return Err(DropReason::Unsupported);
    }
    // It is one hop, which is counted when the tenant's packet is routed.
    let (ttl, class) = context.next_ttl_and_class(&ip)?;
    context.strip(packet);
    Ip::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?.0.rewrite(ttl + 1, class);
    packet.prepend(EthernetHeader::new(MacAddr::ZERO, MacAddr::ZERO, Ip::ETHER_TYPE).as_bytes());
    path.blame(Cause::Carrier);
    slow_path::forward(path, packet)
}
