//! The first stage for packets from the underlay: the outer headers, and which instance they name.

use xtr_model::{MacAddr, Rloc};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, finish_offloaded_checksum, protocol};
use xtr_wire::tunnel::{Family, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;

use super::job::{Job, Jobs, Via};
use super::route::Routable;
use super::{DropReason, Notice, Packet, Pass, Step};
use crate::tables::{Local, Lookup, Segment};

impl Pass<'_> {
    #[inline(always)]
    pub(super) fn classify_tunnel(
        &mut self,
        packet: &mut Packet<'_>,
        unfinished: bool,
        index: u8,
        jobs: &mut Jobs,
    ) -> Step {
        let topology = self.view.topology;
        let (ethernet, rest) =
            EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let (udp, payload, outer_ttl, outer_class) = match ethernet.ether_type.get() {
            ether_type::IPV4 => outer::<Ipv4Header>(rest, true)?,
            _ => outer::<Ipv6Header>(rest, topology.underlay.ipv6_accept_zero_checksum)?,
        };
        let (port, ports) = (udp.destination_port.get(), topology.underlay.udp_ports);
        let (header, inner) = if port == ports.vxlan {
            TunnelHeader::parse(Family::Vxlan, payload)?
        } else if port == ports.vxlan_gpe {
            TunnelHeader::parse(Family::VxlanGpe, payload)?
        } else {
            TunnelHeader::parse(Family::Lisp, payload)?
        };
        let mut job = Job {
            tag: header.tag,
            table: topology.table_of_vni(header.vni).ok_or(DropReason::UnknownVni)?,
            at: (inner.as_ptr().addr() - packet.buffer.as_ptr().addr()) as u16,
            len: inner.len() as u16,
            index,
            via: Via::Tunnel,
            outer_ttl,
            outer_class,
            ..Job::default()
        };
        let carried = match (header.payload, topology.segment(job.table)) {
            (Payload::Ethernet, Some(segment)) => {
                return self.tunnel_frame(
                    packet,
                    segment,
                    job,
                    unfinished,
                    header.dont_learn,
                    jobs,
                );
            }
            (Payload::Ethernet, None) => {
                // The MACs of routed VXLAN are made up.
                let (ethernet, _) = EthernetHeader::split(inner).ok_or(DropReason::Malformed)?;
                job.at += EthernetHeader::LEN as u16;
                job.len -= EthernetHeader::LEN as u16;
                ethernet.ether_type.get()
            }
            (Payload::Ipv4, None) => ether_type::IPV4,
            (Payload::Ipv6, None) => ether_type::IPV6,
            (_, Some(_)) => return Err(DropReason::Unsupported.into()),
        };
        match carried {
            ether_type::IPV4 => self.tunnel_packet::<Ipv4Header>(packet, job, unfinished, jobs),
            ether_type::IPV6 => self.tunnel_packet::<Ipv6Header>(packet, job, unfinished, jobs),
            _ => Err(DropReason::Unsupported.into()),
        }
    }

    #[inline(always)]
    fn tunnel_packet<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: Job,
        unfinished: bool,
        jobs: &mut Jobs,
    ) -> Step {
        let bytes = job.inner_mut(packet);
        let (ip, whole) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
        self.queue_routed::<Ip>(Job { len: whole.len() as u16, ..job }, ip.destination(), jobs);
        if unfinished {
            finish_offloaded_checksum::<Ip>(bytes);
        }
        Ok(())
    }

    #[inline(never)]
    fn tunnel_frame(
        &mut self,
        packet: &mut Packet<'_>,
        segment: &Segment,
        job: Job,
        unfinished: bool,
        dont_learn: bool,
        jobs: &mut Jobs,
    ) -> Step {
        let (&mut ethernet, bytes) =
            EthernetHeader::split_mut(job.inner_mut(packet)).ok_or(DropReason::Malformed)?;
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
        match ethernet.ether_type.get() {
            ether_type::IPV4 if unfinished => finish_offloaded_checksum::<Ipv4Header>(bytes),
            ether_type::IPV6 if unfinished => finish_offloaded_checksum::<Ipv6Header>(bytes),
            _ => {}
        }
        if segment.learns() && !dont_learn && ethernet.source != segment.own_mac {
            self.learn(segment, ethernet.source, sender(packet)?);
        }
        self.queue_bridged(job, ethernet.destination, jobs);
        Ok(())
    }

    fn learn(&mut self, segment: &Segment, mac: MacAddr, from: Rloc) {
        let entry = mac.entry(&self.view, segment.id);
        let known_at = self
            .view
            .target(entry.route)
            .and_then(|target| target.pick(0))
            .map(|tunnel| tunnel.peer());
        if known_at != Some(from)
            || entry.route.is_watched()
            || !matches!(entry.local, Local::NONE | Local::AWAY)
        {
            self.notify(Notice::Learn { segment: segment.id, mac, from });
        }
    }
}

/// The UDP header and payload, and the outer TTL and traffic class.
///
/// A non-zero outer checksum is not verified, as RFC 7348 and RFC 9300 allow: the inner ones stay.
#[inline(always)]
fn outer<Ip: IpHeader>(
    bytes: &[u8],
    accept_zero_checksum: bool,
) -> Step<(&UdpHeader, &[u8], u8, u8)> {
    let (ip, packet) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
    let segment = ip.transport(packet).whole(packet, protocol::UDP).ok_or(DropReason::Malformed)?;
    let (udp, _) = UdpHeader::split(segment).ok_or(DropReason::Malformed)?;
    if !accept_zero_checksum && udp.checksum == [0, 0] {
        return Err(DropReason::ZeroChecksum.into());
    }
    let payload =
        segment.get(UdpHeader::LEN..udp.length.get().into()).ok_or(DropReason::Malformed)?;
    Ok((udp, payload, ip.ttl(), ip.traffic_class()))
}

/// The outer source of a tunnel packet that still has its outer headers.
pub(super) fn sender(packet: &Packet<'_>) -> Step<Rloc> {
    let bytes = packet.bytes().get(EthernetHeader::LEN..).unwrap_or_default();
    let v4 = Ipv4Header::parse(bytes).map(|(ip, _)| ip.source().into());
    Ok(v4
        .or_else(|| Ipv6Header::parse(bytes).map(|(ip, _)| ip.source().into()))
        .ok_or(DropReason::Malformed)?)
}
