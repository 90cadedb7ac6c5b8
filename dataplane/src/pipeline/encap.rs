//! The last step: puts on the headers of the way out, in the packet's headroom.

use xtr_model::MacAddr;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{self, GroupTag, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, checksum};
use zerocopy::IntoBytes;

use super::{DropReason, Packet, Step, Verdict};
use crate::tables::{OuterIp, Port, Topology, Tunnel, mix};

/// The longest outer headers: IPv6, and routed VXLAN's inner Ethernet header.
const MAX_OVERHEAD: usize =
    2 * EthernetHeader::LEN + Ipv6Header::LEN + UdpHeader::LEN + tunnel::HEADER_LEN;

/// RFC 7348 asks for source ports in the dynamic range.
const DYNAMIC_PORTS: u16 = 0xc000;

/// What differs from packet to packet in the outer headers.
#[derive(Clone, Copy)]
pub struct Outer {
    pub payload: Payload,
    pub tag: GroupTag,
    pub flow_hash: u32,
    pub ttl: u8,
    pub class: u8,
}

/// The same for all packets of a flow, on every worker and after a restart.
#[inline(always)]
pub fn flow_hash(addresses: u64, rest: u64) -> u32 {
    let hash = mix(addresses ^ 0x243f_6a88_85a3_08d3, rest ^ 0x1319_8a2e_0370_7345);
    // One multiplication leaves a pattern where only a port counts up.
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// All fragments of a datagram hash alike, since only the first has ports.
#[inline(always)]
pub fn ip_flow_hash<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> u32 {
    let transport = ip.transport(packet);
    let ports = if transport.fragment.is_none() { transport.ports(packet).unwrap_or(0) } else { 0 };
    flow_hash(ip.address_mix(), u64::from(transport.protocol) << 32 | u64::from(ports))
}

/// The bytes between the tunnel header and the tenant's.
#[inline(always)]
fn extra_len(tunnel: &Tunnel, payload: Payload, tag: GroupTag) -> usize {
    if tunnel.format.needs_ethernet() && payload != Payload::Ethernet {
        EthernetHeader::LEN
    } else if tunnel.format.needs_shim(tag) {
        tunnel::SHIM_LEN
    } else {
        0
    }
}

/// The longest payload that fits the tunnel.
#[inline(always)]
pub fn room(tunnel: &Tunnel, payload: Payload, tag: GroupTag) -> usize {
    usize::from(tunnel.room).saturating_sub(extra_len(tunnel, payload, tag))
}

/// Wraps the whole packet, which must fit [`room`].
#[inline(always)]
pub fn encapsulate(packet: &mut Packet<'_>, tunnel: &Tunnel, outer: Outer) -> Step<Verdict> {
    let (at, len) = (packet.start(), packet.len());
    let (head, body) = packet.buffer.split_at_mut_checked(at).ok_or(DropReason::NoBuffer)?;
    let head = head.last_chunk_mut::<MAX_OVERHEAD>().ok_or(DropReason::NoBuffer)?;
    let header = TunnelHeader {
        vni: tunnel.vni,
        payload: outer.payload,
        tag: outer.tag,
        dont_learn: tunnel.dont_learn,
    };

    let extra = extra_len(tunnel, outer.payload, outer.tag);
    let (head, between) = head.split_at_mut(MAX_OVERHEAD - extra);
    if let Some((ethernet, _)) = EthernetHeader::split_mut(between) {
        let carried =
            if outer.payload == Payload::Ipv4 { ether_type::IPV4 } else { ether_type::IPV6 };
        *ethernet = EthernetHeader { ether_type: carried.into(), ..tunnel.inner_ethernet };
    } else if let Some(shim) = between.first_chunk_mut() {
        *shim = header.emit_shim();
    }
    let (head, tunnel_header) = head.split_last_chunk_mut().ok_or(DropReason::NoBuffer)?;
    *tunnel_header = header.emit(tunnel.format);

    let udp_len = UdpHeader::LEN + tunnel::HEADER_LEN + extra + len;
    let (head, udp) = last_header::<UdpHeader>(head)?;
    *udp = UdpHeader {
        source_port: (outer.flow_hash as u16 | DYNAMIC_PORTS).into(),
        destination_port: tunnel.port.into(),
        length: (udp_len as u16).into(),
        checksum: [0, 0],
    };
    let head = match &tunnel.ip {
        OuterIp::V4(template) => {
            let (head, ip) = last_header::<Ipv4Header>(head)?;
            *ip = *template;
            ip.fill_from(template, udp_len, outer.ttl, outer.class);
            head
        }
        OuterIp::V6 { header, with_checksum } => {
            let (head, ip) = last_header::<Ipv6Header>(head)?;
            *ip = *header;
            ip.fill(udp_len, outer.ttl, outer.class, outer.flow_hash);
            if *with_checksum {
                let parts = [udp.as_bytes(), tunnel_header, between, &body[..len]];
                udp.checksum = udp_checksum(header.pseudo_sum(protocol::UDP, udp_len), parts);
            }
            head
        }
    };
    let (head, ethernet) = last_header::<EthernetHeader>(head)?;
    *ethernet = tunnel.ethernet;
    let overhead = MAX_OVERHEAD - head.len();
    packet.set_span(at - overhead, len + overhead);
    Ok(Verdict::Send(tunnel.interface))
}

#[inline(always)]
fn last_header<H: Header>(bytes: &mut [u8]) -> Step<(&mut [u8], &mut H)> {
    Ok(H::mut_from_suffix(bytes).map_err(|_| DropReason::NoBuffer)?)
}

#[inline(never)]
fn udp_checksum(pseudo_sum: u64, parts: [&[u8]; 4]) -> [u8; 2] {
    checksum::finish_nonzero(pseudo_sum + parts.into_iter().map(checksum::sum).sum::<u64>())
}

/// Sends the whole packet out of a tenant port as the payload of a new frame.
#[inline(always)]
pub fn send_payload(
    packet: &mut Packet<'_>,
    port: &Port,
    destination: MacAddr,
    source: MacAddr,
    carried: u16,
) -> Verdict {
    let outermost = match port.vlan {
        None => carried,
        Some(vlan) => {
            packet.prepend(VlanTag { control: vlan.into(), ether_type: carried.into() }.as_bytes());
            ether_type::VLAN
        }
    };
    packet.prepend(EthernetHeader::new(destination, source, outermost).as_bytes());
    Verdict::Send(port.interface)
}

/// Sends the packet, a whole frame, out of a tenant port.
#[inline(always)]
pub fn send_frame(topology: &Topology, packet: &mut Packet<'_>, port: &Port) -> Step<Verdict> {
    let interface = topology.interface(port.interface);
    let (&ethernet, payload) =
        EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    let (len, is_tagged) = (payload.len(), ethernet.ether_type == ether_type::VLAN);
    // A link takes one VLAN tag on top of its MTU.
    if len > interface.mtu() + if is_tagged && port.vlan.is_none() { VlanTag::LEN } else { 0 } {
        return Err(DropReason::TooBig.into());
    }
    if port.vlan.is_some() {
        packet.set_span(packet.start() + EthernetHeader::LEN, len);
        return Ok(send_payload(
            packet,
            port,
            ethernet.destination,
            ethernet.source,
            ethernet.ether_type.get(),
        ));
    }
    if is_tagged && !interface.tagged.is_empty() {
        // On a trunk the payload's tag would carry the frame into another segment.
        return Err(DropReason::NestedVlan.into());
    }
    Ok(Verdict::Send(port.interface))
}
