//! The first stage for frames from tenant ports: which port, which sender, routed or switched.

use std::net::{IpAddr, Ipv4Addr};

use xtr_model::{MacAddr, Sgt};
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, finish_offloaded_checksum, protocol};
use xtr_wire::ndp::Discovery;
use xtr_wire::tunnel::GroupTag;
use xtr_wire::{Header, dhcp};
use zerocopy::IntoBytes;

use super::job::{Job, Jobs, Via};
use super::route::Routable;
use super::{DropReason, Notice, Origin, Packet, Pass, Step, Verdict, encap, settle};
use crate::tables::{Interface, Lookup, Port, PortId, Segment, TableId};

impl Pass<'_> {
    /// Queues a job for the second stage, or ends with a verdict.
    #[inline(always)]
    pub(super) fn classify(&mut self, packet: &mut Packet<'_>, index: u8, jobs: &mut Jobs) -> Step {
        let topology = self.view.topology;
        let (port, unfinished) = match packet.origin {
            Origin::Interface(id) => {
                let interface = topology.interface(id);
                let unfinished = interface.has_unfinished_checksums();
                if interface.is_underlay {
                    return self.classify_tunnel(packet, unfinished, index, jobs);
                }
                (port_of(interface, packet)?, unfinished)
            }
            // It was held, and its checksum was finished then.
            Origin::Port(port) => (port, false),
            Origin::Vrf(vrf) => return Err(self.route_own(packet, vrf)),
            Origin::ToPort(port) => {
                return Err(settle(encap::send_frame(topology, packet, topology.port(port))));
            }
            Origin::Flood(_) => return Err(Verdict::Flood),
        };
        let port = topology.port(port);
        let (ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let ethernet = *ethernet;
        if ethernet.destination == port.own_mac
            && let Some(vrf) = port.vrf
        {
            let from = Sender { port, mac: ethernet.source, index, unfinished };
            match ethernet.ether_type.get() {
                ether_type::IPV4 => {
                    return self.classify_routed::<Ipv4Header>(packet, from, vrf, jobs);
                }
                ether_type::IPV6 if !is_discovery(packet.bytes()) => {
                    return self.classify_routed::<Ipv6Header>(packet, from, vrf, jobs);
                }
                _ => {}
            }
        }
        self.classify_switched(
            packet,
            Sender { port, mac: ethernet.source, index, unfinished },
            jobs,
        )
    }

    #[inline(always)]
    fn classify_routed<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        from: Sender<'_>,
        vrf: TableId,
        jobs: &mut Jobs,
    ) -> Step {
        let at = packet.start() + EthernetHeader::LEN;
        let bytes = packet.bytes_mut().get_mut(EthernetHeader::LEN..).unwrap_or_default();
        let (ip, whole) = Ip::parse(bytes).ok_or(DropReason::Malformed)?;
        let (source, destination, len) = (ip.source(), ip.destination(), whole.len());
        if from.unfinished {
            finish_offloaded_checksum::<Ip>(bytes);
        }
        let mut job = from.job(vrf, at, len);
        job.tag.group = match self.view.settled_host(
            source.entry(&self.view, vrf).local,
            from.port.id,
            from.mac,
        ) {
            Some(host) => host.sgt.0,
            None => {
                self.admit_routed::<Ip>(packet, job, from.mac, source.into(), destination.into())?.0
            }
        };
        self.queue_routed::<Ip>(job, destination, jobs);
        Ok(())
    }

    #[cold]
    fn admit_routed<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: Job,
        mac: MacAddr,
        source: IpAddr,
        destination: IpAddr,
    ) -> Step<Sgt> {
        let port = self.view.topology.port(job.port);
        let segment = self.view.topology.segment_of(port);
        if !mac.is_station() || mac == port.own_mac {
            return Err(DropReason::BadSourceMac.into());
        }
        if is_link_scoped(source) && segment.is_gateway(destination) {
            return Err(self.for_gateway::<Ip>(packet, &job));
        }
        if !segment.admits(source) {
            return Err(DropReason::SpoofedSource.into());
        }
        self.notify(Notice::Seen { port: port.id, mac, address: Some(source) });
        Ok(self.view.topology.group_of(port, mac, Some(source)))
    }

    /// Everything but IP for the gateway to route.
    #[inline(never)]
    fn classify_switched(
        &mut self,
        packet: &mut Packet<'_>,
        from: Sender<'_>,
        jobs: &mut Jobs,
    ) -> Step {
        let (topology, port) = (self.view.topology, from.port);
        let segment = topology.segment_of(port);
        let (&ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        if !from.mac.is_station() || from.mac == port.own_mac {
            return Err(DropReason::BadSourceMac.into());
        }
        if ethernet.destination.is_link_control() {
            return Err(DropReason::LinkControl.into());
        }
        let mut job = from.job(segment.id, packet.start(), packet.len());
        if segment.switches {
            job.tag.group = match self.view.settled_host(
                from.mac.entry(&self.view, segment.id).local,
                port.id,
                from.mac,
            ) {
                Some(station) => station.sgt.0,
                None => {
                    self.notify(Notice::Seen { port: port.id, mac: from.mac, address: None });
                    topology.group_of(port, from.mac, None).0
                }
            };
        }
        let is_routed = match ethernet.ether_type.get() {
            ether_type::IPV4 => self.inspect::<Ipv4Header>(packet, from, &mut job, jobs)?,
            ether_type::IPV6 if !is_discovery(packet.bytes()) => {
                self.inspect::<Ipv6Header>(packet, from, &mut job, jobs)?
            }
            ether_type::ARP | ether_type::IPV6 => {
                self.neighbor_message(packet, &job)?;
                false
            }
            _ => false,
        };
        if is_routed {
            Ok(())
        } else if ethernet.destination == port.own_mac {
            Err(DropReason::Unsupported.into())
        } else if segment.switches {
            self.queue_bridged(job, ethernet.destination, jobs);
            Ok(())
        } else {
            Err(DropReason::NotForGateway.into())
        }
    }

    /// Checks an IP packet that is not addressed to the gateway. True if it was queued for routing
    /// all the same.
    #[inline(always)]
    fn inspect<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        from: Sender<'_>,
        job: &mut Job,
        jobs: &mut Jobs,
    ) -> Step<bool> {
        let (topology, port) = (self.view.topology, from.port);
        let segment = topology.segment_of(port);
        let (ethernet, bytes) =
            EthernetHeader::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?;
        let is_unicast = !ethernet.destination.is_group();
        if from.unfinished {
            finish_offloaded_checksum::<Ip>(bytes);
        }
        let Some((ip, whole)) = Ip::parse(bytes) else { return Ok(false) };
        let (source, destination) = (ip.source(), ip.destination());
        if topology.groups.has_prefixes() {
            job.tag.group = topology.group_of(port, from.mac, Some(source.into())).0;
        }
        let Some(vrf) = port.vrf else { return Ok(false) };
        if !is_unicast
            && destination.into() == Ipv4Addr::BROADCAST
            && segment.relays_dhcp()
            && is_for_dhcp_server(ip, whole)
        {
            return Err(self.relay_dhcp(packet, job, Origin::Port(port.id)));
        }
        if self.view.settled_host(source.entry(&self.view, vrf).local, port.id, from.mac).is_none()
        {
            self.observe(segment, port, from.mac, source.into())?;
        }
        // A host that has moved here still has its old neighbours' own MACs in its cache.
        let is_astray = !segment.switches
            && is_unicast
            && segment.admits(destination.into())
            && segment.admits(source.into());
        if is_astray {
            let tag = GroupTag {
                group: topology.group_of(port, from.mac, Some(source.into())).0,
                applied: false,
            };
            let at = usize::from(job.at) + EthernetHeader::LEN;
            self.queue_routed::<Ip>(
                Job { via: Via::PortAstray, tag, ..from.job(vrf, at, whole.len()) },
                destination,
                jobs,
            );
        }
        Ok(is_astray)
    }

    /// Reports a sender's address if it is news, and refuses one that a routed segment cannot have.
    pub(super) fn observe(
        &mut self,
        segment: &Segment,
        port: &Port,
        mac: MacAddr,
        address: IpAddr,
    ) -> Step {
        if is_link_scoped(address) {
            return Ok(());
        }
        let is_routed = segment.admits(address);
        if !is_routed && segment.gateway_towards(address).is_some() {
            return Err(DropReason::SpoofedSource.into());
        }
        let tables = [segment.vrf.filter(|_| is_routed), segment.switches.then_some(segment.id)];
        let is_news = |table| {
            self.view.settled_host(self.view.entry(table, address).local, port.id, mac).is_none()
        };
        if tables.into_iter().flatten().any(is_news) {
            self.notify(Notice::Seen { port: port.id, mac, address: Some(address) });
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Sender<'a> {
    port: &'a Port,
    mac: MacAddr,
    index: u8,
    /// Whether its checksums may need finishing.
    unfinished: bool,
}

impl Sender<'_> {
    #[inline(always)]
    fn job(&self, table: TableId, at: usize, len: usize) -> Job {
        Job {
            table,
            port: self.port.id,
            at: at as u16,
            len: len as u16,
            index: self.index,
            via: Via::Port,
            ..Job::default()
        }
    }
}

/// Finds the port, and removes the VLAN tag that named it.
#[inline(always)]
fn port_of(interface: &Interface, packet: &mut Packet<'_>) -> Step<PortId> {
    let (&ethernet, rest) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    if ethernet.ether_type != ether_type::VLAN {
        return Ok(interface.untagged.ok_or(DropReason::UnknownVlan)?);
    }
    let (&tag, _) = VlanTag::split(rest).ok_or(DropReason::Malformed)?;
    let port = match tag.vlan() {
        0 => interface.untagged,
        vlan => interface.tagged.get(usize::from(vlan)).copied().flatten(),
    };
    let port = port.ok_or(DropReason::UnknownVlan)?;
    let headers = EthernetHeader::LEN + VlanTag::LEN;
    packet.set_span(packet.start() + headers, packet.len() - headers);
    packet.prepend(EthernetHeader { ether_type: tag.ether_type, ..ethernet }.as_bytes());
    packet.origin = Origin::Port(port);
    Ok(port)
}

/// Whether an IPv6 frame is neighbour discovery.
#[inline(always)]
pub(super) fn is_discovery(frame: &[u8]) -> bool {
    let parsed = frame.get(EthernetHeader::LEN..).and_then(Ipv6Header::parse);
    parsed.is_some_and(|(ip, packet)| ip.ttl() == u8::MAX && Discovery::parse(ip, packet).is_some())
}

/// An address that a host uses before it has a real one, or that never leaves the link.
pub(super) fn is_link_scoped(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_unspecified() || address.is_link_local(),
        IpAddr::V6(address) => address.is_unspecified() || address.is_unicast_link_local(),
    }
}

pub(super) fn is_for_dhcp_server<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let transport = ip.transport(packet);
    !Ip::IS_V6
        && transport.whole(packet, protocol::UDP).is_some()
        && transport.ports(packet).is_some_and(|ports| ports as u16 == dhcp::SERVER_PORT)
}
