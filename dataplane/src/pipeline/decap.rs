//! Packets from the underlay: the outer headers, and which instance they name.

use std::net::IpAddr;

use xtr_model::config::UdpPorts;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type, innermost};
use xtr_wire::hints::Hints;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::{Family, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;

use super::ingress::finish_checksum;
use super::job::{Job, Via};
use super::neighbor::Message;
use super::observe::Decision;
use super::route::Routable;
use super::{DropReason, Notice, Packet, Pass, Sender, Step, Verdict};
use crate::tables::{InterfaceId, Local, Lookup, Segment, TableId, View};

/// The XDP program passes no other port than these three.
#[inline(always)]
pub(super) fn family(ports: UdpPorts, port: u16) -> Family {
    if port == ports.vxlan {
        Family::Vxlan
    } else if port == ports.vxlan_gpe {
        Family::VxlanGpe
    } else {
        Family::Lisp
    }
}

/// Whether a frame from this station behind this peer would teach nothing.
#[inline(always)]
pub(super) fn is_learned(view: &View<'_>, segment: TableId, mac: MacAddr, from: Rloc) -> bool {
    let entry = mac.entry(view, segment);
    let tunnel = view.unwatched_target(entry.route).and_then(|target| target.pick(0));
    tunnel.is_some_and(|tunnel| tunnel.peer() == from)
        && matches!(entry.local, Local::NONE | Local::AWAY)
}

impl Pass<'_> {
    pub(super) fn handle_tunnel(
        &mut self,
        packet: &mut Packet<'_>,
        interface: InterfaceId,
    ) -> Step<Verdict> {
        let topology = self.view.topology;
        let (ethernet, rest) =
            EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let (port, payload, via) = match ethernet.ether_type.get() {
            ether_type::IPV4 => outer::<Ipv4Header>(rest, true)?,
            _ => outer::<Ipv6Header>(rest, topology.underlay.ipv6_accept_zero_checksum)?,
        };
        self.sender = Sender::peer(endpoints(packet)?.0);
        let (header, inner) =
            TunnelHeader::parse(family(topology.underlay.udp_ports, port), payload)?;
        let table = topology.table_of_vni(header.vni).ok_or(DropReason::UnknownVni)?;
        self.note(Decision::Instance(table));
        let at = inner.as_ptr().addr() - packet.buffer.as_ptr().addr();
        let job = Job { via, tag: header.tag, table, span: at..at + inner.len() };
        if self.view.wants_hints()
            && port == topology.underlay.udp_ports.lisp
            && let Some(hints) = payload.first_chunk().map(Hints::parse)
            && hints != Hints::default()
        {
            self.report_hints(packet, &job, hints);
        }
        let (carried, ip_job) = match header.payload {
            Payload::Ethernet => {
                let (carried, at) = innermost(inner).ok_or(DropReason::Malformed)?;
                (carried, job.after(at))
            }
            Payload::Ipv4 => (ether_type::IPV4, job.clone()),
            Payload::Ipv6 => (ether_type::IPV6, job.clone()),
        };
        finish_checksum(topology.interface(interface), carried, ip_job.inner_mut(packet));
        if topology.vrf(table).is_some()
            && port == topology.underlay.udp_ports.vxlan
            && let Some(request) = Message::parse(job.inner(packet))
        {
            return self.answer_peer(packet, &job, &request, interface);
        }
        // The MACs of routed VXLAN are made up, so nothing looks at them.
        match (topology.segment(table), carried) {
            (Some(segment), _) if header.payload == Payload::Ethernet => {
                self.tunnel_frame(packet, &job, segment, header.dont_learn)
            }
            (None, ether_type::IPV4) => self.tunnel_packet::<Ipv4Header>(packet, ip_job),
            (None, ether_type::IPV6) => self.tunnel_packet::<Ipv6Header>(packet, ip_job),
            _ => Err(DropReason::Unsupported.into()),
        }
    }

    fn tunnel_packet<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        mut job: Job,
    ) -> Step<Verdict> {
        job.span.end =
            job.span.start + Ip::parse(job.inner(packet)).ok_or(DropReason::Malformed)?.1.len();
        self.route::<Ip>(packet, &job)
    }

    fn tunnel_frame(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        segment: &Segment,
        dont_learn: bool,
    ) -> Step<Verdict> {
        let (&ethernet, _) =
            EthernetHeader::split(job.inner(packet)).ok_or(DropReason::Malformed)?;
        if !ethernet.source.is_station() {
            return Err(DropReason::BadSourceMac.into());
        }
        if ethernet.destination.is_link_control() {
            return Err(DropReason::LinkControl.into());
        }
        if ethernet.destination == segment.own_mac {
            // Each node is the gateway of its own ports only.
            return Err(DropReason::NotLocal.into());
        }
        let (mac, (from, _)) = (ethernet.source, endpoints(packet)?);
        if segment.learns()
            && !dont_learn
            && mac != segment.own_mac
            && !is_learned(&self.view, segment.id, mac, from)
        {
            self.notify(Notice::Learn { segment: segment.id, mac, from });
        }
        self.bridge(packet, job, segment)
    }
}

/// The UDP destination port and payload, and what the outer IP header passes on.
///
/// A non-zero outer checksum is not verified, as RFC 7348 and RFC 9300 allow: the inner ones stay.
fn outer<Ip: IpHeader>(bytes: &[u8], accept_zero_checksum: bool) -> Step<(u16, &[u8], Via)> {
    let (ip, packet) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
    let segment = ip.transport(packet).whole(packet, protocol::UDP).ok_or(DropReason::Malformed)?;
    let (udp, _) = UdpHeader::split(segment).ok_or(DropReason::Malformed)?;
    if !accept_zero_checksum && udp.checksum == [0, 0] {
        return Err(DropReason::ZeroChecksum.into());
    }
    let payload =
        segment.get(UdpHeader::LEN..udp.length.get().into()).ok_or(DropReason::Malformed)?;
    Ok((
        udp.destination_port.get(),
        payload,
        Via::Tunnel { ttl: ip.ttl(), class: ip.traffic_class() },
    ))
}

/// The outer source and destination of a tunnel packet that still has its outer headers.
pub(super) fn endpoints(packet: &Packet<'_>) -> Step<(Rloc, Rloc)> {
    let bytes = packet.bytes().get(EthernetHeader::LEN..).unwrap_or_default();
    Ok(addresses::<Ipv4Header>(bytes)
        .or_else(|| addresses::<Ipv6Header>(bytes))
        .ok_or(DropReason::Malformed)?)
}

/// An IP packet's source and destination.
pub(super) fn addresses<Ip: IpHeader>(bytes: &[u8]) -> Option<(IpAddr, IpAddr)> {
    Ip::parse(bytes).map(|(ip, _)| (ip.source().into(), ip.destination().into()))
}
