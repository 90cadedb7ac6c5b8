//! Puts on the headers of the way out, in the packet's headroom.

use std::mem::offset_of;

use xtr_model::MacAddr;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::ip::{DEFAULT_TTL, IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{
    self, Format, GroupTag, Payload, RoutedVxlanHeaders, TunnelHeader, VxlanHeaders,
};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, checksum};
use zerocopy::IntoBytes;

use super::{DropReason, Packet, Verdict};
use crate::tables::{OuterIp, Port, Rewrite, Topology, Tunnel};

/// The longest outer headers: IPv6, and routed VXLAN's inner Ethernet header.
pub const MAX_OVERHEAD: usize =
    2 * EthernetHeader::LEN + Ipv6Header::LEN + UdpHeader::LEN + tunnel::HEADER_LEN;

/// The bytes just before a payload. Headers are written into it from the back.
pub type Head = [u8; MAX_OVERHEAD];

/// RFC 7348 asks for source ports in the dynamic range, which have these bits in their first byte.
const DYNAMIC_PORTS: u8 = 0xc0;

/// What differs from packet to packet in the outer headers.
#[derive(Clone, Copy)]
pub struct Outer {
    pub payload: Payload,
    pub tag: GroupTag,
    pub flow_hash: u32,
    pub ttl: u8,
    pub class: u8,
}

impl Outer {
    /// For a bridged frame. That is no router hop, so the inner TTL plays no part.
    pub fn of_frame(frame: &[u8], tag: GroupTag) -> Self {
        fn of_ip<Ip: IpHeader>(bytes: &[u8]) -> Option<(u32, u8)> {
            Ip::parse(bytes).map(|(ip, packet)| (ip_flow_hash(ip, packet), ip.traffic_class()))
        }
        let (flow_hash, class) =
            EthernetHeader::split(frame).map_or((0, 0), |(ethernet, payload)| {
                let of_ip = match ethernet.ether_type.get() {
                    ether_type::IPV4 => of_ip::<Ipv4Header>(payload),
                    ether_type::IPV6 => of_ip::<Ipv6Header>(payload),
                    _ => None,
                };
                of_ip.unwrap_or_else(|| {
                    (flow_hash(ethernet.source.to_bits(), ethernet.destination.to_bits()), 0)
                })
            });
        Self { payload: Payload::Ethernet, tag, flow_hash, ttl: DEFAULT_TTL, class }
    }
}

/// The same for all packets of a flow, on every worker and after a restart.
#[inline(always)]
pub fn flow_hash(addresses: u64, rest: u64) -> u32 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    // A product's low bits see only the factors' low bits, so each round passes on its high half.
    let hash = addresses.wrapping_mul(GOLDEN_RATIO).rotate_left(32) ^ rest;
    (hash.wrapping_mul(GOLDEN_RATIO) >> 32) as u32
}

/// `ports` are their four bytes, read as a little-endian number.
#[inline(always)]
pub fn ip_flow_hash_of<Ip: IpHeader>(ip: &Ip, protocol: u8, ports: u32) -> u32 {
    flow_hash(ip.address_mix(), u64::from(ports) + u64::from(protocol))
}

/// All fragments of a datagram hash alike, since only the first has ports.
pub fn ip_flow_hash<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> u32 {
    let transport = ip.transport(packet);
    let ports = transport.ports(packet).filter(|_| transport.fragment.is_none());
    ip_flow_hash_of(ip, transport.protocol, ports.unwrap_or(0).swap_bytes())
}

/// Picks the bond's member for a frame on its way out. A tunnel's flow is in its source port.
#[inline]
pub fn member_hash(frame: &[u8]) -> u32 {
    fn of_ip<Ip: IpHeader>(bytes: &[u8]) -> Option<u32> {
        Ip::parse(bytes).map(|(ip, packet)| ip_flow_hash(ip, packet))
    }
    let of_ip = match innermost(frame) {
        Some((ether_type::IPV4, start)) => of_ip::<Ipv4Header>(&frame[start..]),
        Some((ether_type::IPV6, start)) => of_ip::<Ipv6Header>(&frame[start..]),
        _ => None,
    };
    let of_macs = || {
        let (ethernet, _) = EthernetHeader::split(frame)?;
        Some(flow_hash(ethernet.source.to_bits(), ethernet.destination.to_bits()))
    };
    of_ip.or_else(of_macs).unwrap_or(0)
}

/// Only ECT(1) and CE, the two odd codepoints, ever change a bridged frame.
#[inline(always)]
pub fn may_signal_congestion(outer_class: u8) -> bool {
    outer_class & 1 != 0
}

/// The longest payload that fits the tunnel.
#[inline(always)]
pub fn room(tunnel: &Tunnel, payload: Payload, tag: GroupTag) -> usize {
    let between = if tunnel.format.needs_ethernet() && payload != Payload::Ethernet {
        EthernetHeader::LEN
    } else if tunnel.format.needs_shim(tag) {
        tunnel::SHIM_LEN
    } else {
        0
    };
    usize::from(tunnel.room).saturating_sub(between)
}

/// Wraps the whole packet, which must fit [`room`].
pub fn encapsulate(packet: &mut Packet<'_>, tunnel: &Tunnel, outer: Outer) -> Verdict {
    let len = packet.len();
    packet.grow(|bytes| write_outer_headers(bytes, tunnel, outer, len));
    Verdict::Send(tunnel.interface)
}

/// Writes the headers for a payload of `len` bytes into the [`Head`] that `bytes` start with, and
/// returns their length. The payload itself must follow only where the tunnel has a checksum.
#[inline(never)]
pub fn write_outer_headers(bytes: &mut [u8], tunnel: &Tunnel, outer: Outer, len: usize) -> usize {
    let head = bytes.first_chunk_mut().expect("the caller includes a head");
    let overhead = write_tunnel_header(head, tunnel, outer, len);
    if tunnel.has_checksum {
        add_checksum(&mut bytes[MAX_OVERHEAD - overhead..]);
    }
    overhead
}

/// As [`write_outer_headers`], for a rewrite of LISP or GPE.
#[inline(always)]
pub fn write_lisp_or_gpe(head: &mut Head, rewrite: &Rewrite, outer: Outer, len: usize) -> usize {
    let header = TunnelHeader { vni: 0, payload: outer.payload, tag: outer.tag, dont_learn: false };
    let (head, overhead): (&mut [u8], _) = if has_shim(rewrite, outer.tag) {
        (put(head, &header.emit_shim()).0, size_of::<VxlanHeaders>() + tunnel::SHIM_LEN)
    } else {
        (head, size_of::<VxlanHeaders>())
    };
    let (headers, udp_len) =
        (put(head, &rewrite.headers).1, overhead - EthernetHeader::LEN - Ipv4Header::LEN + len);
    fill_udp(&mut headers.udp, udp_len, outer.flow_hash);
    headers.ip.fill_from(&rewrite.headers.ip, udp_len, outer.ttl, outer.class);
    if rewrite.is_gpe() {
        header.set_next_protocol(zerocopy::transmute_mut!(&mut headers.vxlan));
    }
    overhead
}

#[inline(always)]
pub fn has_shim(rewrite: &Rewrite, tag: GroupTag) -> bool {
    rewrite.is_gpe() && Format::VxlanGpe.needs_shim(tag)
}

/// As [`write_outer_headers`], for a rewrite of VXLAN.
#[inline(always)]
pub fn write_vxlan(head: &mut Head, rewrite: &Rewrite, outer: Outer, len: usize) -> usize {
    let (headers, overhead) = if outer.payload == Payload::Ethernet {
        (put(head, &rewrite.headers).1, size_of::<VxlanHeaders>())
    } else {
        let (_, routed) = last::<RoutedVxlanHeaders>(head);
        routed.as_mut_bytes()[..rewrite.routed().len()].copy_from_slice(rewrite.routed());
        routed.inner_ethernet.ether_type = carried(outer.payload).into();
        (&mut routed.outer, size_of::<RoutedVxlanHeaders>())
    };
    let udp_len = overhead - EthernetHeader::LEN - Ipv4Header::LEN + len;
    fill_udp(&mut headers.udp, udp_len, outer.flow_hash);
    headers.ip.fill_from(&rewrite.headers.ip, udp_len, outer.ttl, outer.class);
    headers.vxlan.fill_from(&rewrite.headers.vxlan, outer.tag.group);
    overhead
}

#[inline(always)]
fn carried(payload: Payload) -> u16 {
    if payload == Payload::Ipv4 { ether_type::IPV4 } else { ether_type::IPV6 }
}

#[inline(always)]
fn fill_udp(udp: &mut UdpHeader, len: usize, flow_hash: u32) {
    let [high, low] = (flow_hash as u16).to_le_bytes();
    udp.source_port = [high | DYNAMIC_PORTS, low].into();
    // The checksum too, which is zero: one store does both.
    udp.as_mut_bytes()[offset_of!(UdpHeader, length)..]
        .copy_from_slice(&u32::from((len as u16).swap_bytes()).to_le_bytes());
}

#[inline(always)]
fn write_tunnel_header(head: &mut Head, tunnel: &Tunnel, outer: Outer, len: usize) -> usize {
    let format = tunnel.format;
    let header = TunnelHeader {
        vni: tunnel.vni,
        payload: outer.payload,
        tag: outer.tag,
        dont_learn: tunnel.dont_learn,
    };
    let bytes =
        (u64::from_ne_bytes(header.emit(format)) | u64::from_ne_bytes(tunnel.hints)).to_ne_bytes();
    if format.needs_ethernet() && outer.payload != Payload::Ethernet {
        let (head, ethernet) = put(head, &tunnel.inner_ethernet);
        ethernet.ether_type = carried(outer.payload).into();
        write_underlay(put(head, &bytes).0, tunnel, outer, len)
    } else if format.needs_shim(outer.tag) {
        write_underlay(put(put(head, &header.emit_shim()).0, &bytes).0, tunnel, outer, len)
    } else {
        write_underlay(put(head, &bytes).0, tunnel, outer, len)
    }
}

/// `head` is what the tunnel header has left.
#[inline(always)]
fn write_underlay(head: &mut [u8], tunnel: &Tunnel, outer: Outer, len: usize) -> usize {
    let udp_len = UdpHeader::LEN + MAX_OVERHEAD - head.len() + len;
    let (head, udp) = put(head, &tunnel.udp);
    fill_udp(udp, udp_len, outer.flow_hash);
    match &tunnel.ip {
        OuterIp::V4(prebuilt) => {
            let (head, ip) = put(head, prebuilt);
            ip.fill_from(prebuilt, udp_len, outer.ttl, outer.class);
            MAX_OVERHEAD - put(head, &tunnel.ethernet).0.len()
        }
        OuterIp::V6(prebuilt) => {
            let (head, ip) = put(head, prebuilt);
            ip.fill(udp_len, outer.ttl, outer.class, outer.flow_hash);
            MAX_OVERHEAD - put(head, &tunnel.ethernet).0.len()
        }
    }
}

/// Copies `header` to the back of `head`, and returns what is left and the copy.
#[inline(always)]
fn put<'h, H: Header + Copy>(head: &'h mut [u8], header: &H) -> (&'h mut [u8], &'h mut H) {
    let (head, copy) = last(head);
    *copy = *header;
    (head, copy)
}

#[inline(always)]
fn last<H: Header>(head: &mut [u8]) -> (&mut [u8], &mut H) {
    H::mut_from_suffix(head).unwrap_or_else(|_| unreachable!("a head has room for any headers"))
}

/// Makes the outer headers of one of our tunnel packets agree with its frame's new length.
pub fn correct_lengths(frame: &mut [u8]) -> Option<()> {
    fn correct<Ip: IpHeader>(bytes: &mut [u8]) -> Option<&mut UdpHeader> {
        let (ip, segment) = Ip::split_mut(bytes)?;
        let len = segment.len();
        ip.set_payload_len(len);
        let (udp, _) = UdpHeader::split_mut(segment)?;
        udp.length = (len as u16).into();
        Some(udp)
    }
    let (ethernet, rest) = EthernetHeader::split_mut(frame)?;
    let udp = match ethernet.ether_type.get() {
        ether_type::IPV4 => correct::<Ipv4Header>(rest)?,
        _ => correct::<Ipv6Header>(rest)?,
    };
    if std::mem::take(&mut udp.checksum) == [0, 0] { Some(()) } else { add_checksum(frame) }
}

/// Only an IPv6 tunnel has an outer UDP checksum.
fn add_checksum(frame: &mut [u8]) -> Option<()> {
    let (ip, segment) = Ipv6Header::split_mut(frame.get_mut(EthernetHeader::LEN..)?)?;
    let sum = ip.pseudo_sum(protocol::UDP, segment.len()) + checksum::sum(segment);
    UdpHeader::split_mut(segment)?.0.checksum = checksum::finish_nonzero(sum);
    Some(())
}

/// Writes an Ethernet header with these two MACs, and returns its length.
#[inline(always)]
pub fn write_frame_header(
    head: &mut Head,
    addresses: [u8; 12],
    vlan: Option<u16>,
    carried: u16,
) -> usize {
    let (head, _) = put(head, &carried.to_be_bytes());
    let Some(vlan) = vlan else { return MAX_OVERHEAD - put(head, &addresses).0.len() };
    std::hint::cold_path();
    let (head, _) = put(put(head, &vlan.to_be_bytes()).0, &ether_type::VLAN.to_be_bytes());
    MAX_OVERHEAD - put(head, &addresses).0.len()
}

/// Sends the whole packet out of a tenant port as the payload of a new frame.
pub fn send_payload(
    packet: &mut Packet<'_>,
    port: &Port,
    destination: MacAddr,
    source: MacAddr,
    carried: u16,
) -> Verdict {
    let addresses = zerocopy::transmute!([destination, source]);
    packet.grow(|bytes| {
        bytes
            .first_chunk_mut()
            .map_or(0, |head| write_frame_header(head, addresses, port.vlan, carried))
    });
    Verdict::Send(port.interface)
}

/// Sends the packet, a whole frame, out of a tenant port.
pub fn send_frame(
    topology: &Topology,
    packet: &mut Packet<'_>,
    port: &Port,
) -> Result<Verdict, DropReason> {
    let interface = &topology[port.interface];
    let (&ethernet, payload) =
        EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    let (len, is_tagged) = (payload.len(), ether_type::is_tag(ethernet.ether_type.get()));
    // A link takes one VLAN tag on top of its MTU.
    if len
        > topology.mtu(port.interface)
            + if is_tagged && port.vlan.is_none() { VlanTag::LEN } else { 0 }
    {
        return Err(DropReason::TooBig);
    }
    if is_tagged && port.vlan.is_none() && !interface.tagged.is_empty() {
        // On a trunk the payload's tag would carry the frame into another segment.
        return Err(DropReason::NestedVlan);
    }
    packet.set_span(packet.start() + EthernetHeader::LEN, len);
    Ok(send_payload(packet, port, ethernet.destination, ethernet.source, ethernet.ether_type.get()))
}
