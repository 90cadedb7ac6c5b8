//! Frames from tenant ports: which port, which sender, routed or switched.

use std::net::{IpAddr, Ipv4Addr};

use xtr_model::MacAddr;
use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::ip::{
    IpHeader, Ipv4Header, Ipv6Header, checksums_hold, finish_offloaded_checksum, is_link_scoped,
    is_routable, protocol,
};
use xtr_wire::ndp::Discovery;
use xtr_wire::tunnel::GroupTag;
use xtr_wire::{Header, dhcp};
use zerocopy::IntoBytes;

use super::job::{Job, Via};
use super::observe::Decision;
use super::route::Routable;
use super::{DropReason, Notice, Origin, Packet, Pass, Sender, Step, Verdict, encap};
use crate::tables::{Interface, Local, Lookup, Port, PortId, Segment};

impl Pass<'_> {
    pub(super) fn handle(&mut self, packet: &mut Packet<'_>) -> Step<Verdict> {
        let topology = self.view.topology;
        let port = match packet.origin() {
            Origin::Interface(id) => match topology.interface(id) {
                interface if interface.is_underlay => return self.handle_tunnel(packet, id),
                interface => port_of(interface, packet)?,
            },
            Origin::Port(port) => port,
            Origin::Vrf(vrf) => return self.route_own(packet, vrf),
            Origin::ToPort(port) => {
                return encap::send_frame(topology, packet, topology.port(port));
            }
            Origin::Flood(_) | Origin::Multicast(_) => return Ok(Verdict::Flood),
        };
        self.handle_frame(packet, topology.port(port))
    }

    fn handle_frame(&mut self, packet: &mut Packet<'_>, port: &Port) -> Step<Verdict> {
        self.note(Decision::Port(port.id));
        let topology = self.view.topology;
        let segment = topology.segment_of(port);
        let (&ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let mac = ethernet.source;
        if !mac.is_station() || mac == port.own_mac {
            return Err(DropReason::BadSourceMac.into());
        }
        if ethernet.destination.is_link_control() {
            return Err(DropReason::LinkControl.into());
        }
        self.sender = Sender::strangers_on(port.id);
        if segment.switches && self.is_news(mac.entry(&self.view, segment.id).local, port, mac) {
            self.notify(Notice::Seen { port: port.id, mac, address: None });
        }
        let tag = GroupTag { group: topology.group_of(port, mac, None).0, applied: false };
        let mut job = Job {
            via: Via::Port(port.id),
            tag,
            table: segment.id,
            span: packet.start()..packet.end(),
        };
        match ethernet.ether_type.get() {
            ether_type::IPV4 => self.handle_ip::<Ipv4Header>(packet, port, ethernet, &mut job)?,
            ether_type::IPV6 if !is_discovery(packet.bytes()) => {
                self.handle_ip::<Ipv6Header>(packet, port, ethernet, &mut job)?
            }
            ether_type::ARP | ether_type::IPV6 => self.neighbor_message(packet, &job, port)?,
            tag if ether_type::is_tag(tag) => self.handle_inner_tag(packet, port, mac, &mut job)?,
            _ => {}
        }
        if ethernet.destination == port.own_mac {
            Err(DropReason::Unsupported.into())
        } else if segment.switches {
            self.bridge(packet, &job, segment)
        } else {
            Err(DropReason::NotForGateway.into())
        }
    }

    /// A tag that did not name the port is payload, but what it carries still has a sender.
    fn handle_inner_tag(
        &mut self,
        packet: &mut Packet<'_>,
        port: &Port,
        mac: MacAddr,
        job: &mut Job,
    ) -> Step {
        let topology = self.view.topology;
        // A receiver would take the frame for an untagged one that had passed every check.
        if VlanTag::split(job.after(EthernetHeader::LEN).inner(packet))
            .is_none_or(|(tag, _)| tag.vlan() == 0)
        {
            return Err(DropReason::NestedVlan.into());
        }
        let (carried, at) = innermost(packet.bytes()).ok_or(DropReason::Malformed)?;
        let payload = job.after(at).inner_mut(packet);
        finish_checksum(topology.interface(port.interface), carried, payload);
        let source = match carried {
            ether_type::IPV4 => Ipv4Header::parse(payload).map(|(ip, _)| ip.source().into()),
            ether_type::IPV6 => Ipv6Header::parse(payload).map(|(ip, _)| ip.source().into()),
            _ => None,
        };
        job.tag.group = topology.group_of(port, mac, source).0;
        Ok(())
    }

    /// `Ok` where the frame is not the gateway's business.
    fn handle_ip<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        port: &Port,
        ethernet: EthernetHeader,
        job: &mut Job,
    ) -> Step {
        let topology = self.view.topology;
        let (segment, mut routed) = (topology.segment_of(port), job.after(EthernetHeader::LEN));
        let is_for_gateway = ethernet.destination == port.own_mac;
        finish_checksum(
            topology.interface(port.interface),
            Ip::ETHER_TYPE,
            routed.inner_mut(packet),
        );
        let Some((&ip, whole)) = Ip::parse(routed.inner(packet)) else {
            return if is_for_gateway { Err(DropReason::Malformed.into()) } else { Ok(()) };
        };
        let (source, destination): (IpAddr, IpAddr) = (ip.source().into(), ip.destination().into());
        job.tag.group = topology.group_of(port, ethernet.source, Some(source)).0;
        let Some(vrf) = port.vrf else { return Ok(()) };
        let is_unicast = !ethernet.destination.is_group();
        if !is_unicast
            && destination == Ipv4Addr::BROADCAST
            && segment.relays_dhcp()
            && is_for_dhcp_server(&ip, whole)
        {
            return Err(self.relay_dhcp(packet, job, Origin::Port(port.id)));
        }
        // An outside router sends for any source, and is known by its ARP and ND alone.
        let is_on_link = segment.admits(source) || is_link_scoped(source);
        if port.is_handoff {
            // Strangers share one allowance of answers, which leaves the router its own.
            let is_for_us = self.view.entry(vrf, destination).local == Local::GATEWAY;
            self.sender = if is_for_us && !is_on_link {
                Sender::strangers_on(port.id)
            } else {
                Sender::outsider(port.id, source)
            };
        } else {
            self.observe(segment, port, ethernet.source, source)?;
        }

        routed = Job {
            tag: job.tag,
            table: vrf,
            span: routed.span.start..routed.span.start + whole.len(),
            ..routed
        };
        let is_admitted =
            if port.is_handoff { is_routable(source) } else { segment.admits(source) };
        if !is_unicast && !segment.switches {
            self.read_membership::<Ip>(packet, &routed, port)?;
            if is_admitted && (is_on_link || self.is_router_for(vrf, source, ethernet.source)) {
                self.route_multicast(packet, &routed, &ip)?;
            }
        }
        if port.is_handoff && is_on_link {
            self.offer_to_kernel(packet, job, port, Some(destination))?;
        }
        if is_for_gateway && is_link_scoped(source) && segment.is_gateway(destination) {
            return Err(self.for_gateway::<Ip>(packet, &routed)?);
        }
        if is_for_gateway && !is_admitted {
            return Err(DropReason::SpoofedSource.into());
        }
        if !is_for_gateway {
            // A host that has moved here still has its old neighbours' own MACs in its cache.
            if segment.switches
                || !(is_unicast && segment.admits(source) && segment.admits(destination))
            {
                return Ok(());
            }
            routed.via = Via::PortAstray(port.id);
        }
        Err(self.route::<Ip>(packet, &routed)?)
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
        let is_news = |table| self.is_news(self.view.entry(table, address).local, port, mac);
        if tables.into_iter().flatten().any(is_news) {
            self.notify(Notice::Seen { port: port.id, mac, address: Some(address) });
        }
        Ok(())
    }

    /// Whether a sender with this entry must be reported. One that is known gets its own share.
    fn is_news(&mut self, local: Local, port: &Port, mac: MacAddr) -> bool {
        if self.view.host(local).is_some_and(|host| host.port() == port.id && host.mac() == mac) {
            self.sender = Sender::station(port.id, mac);
        }
        self.view.settled_host(local, port.id, mac).is_none()
    }
}

/// Finishes a checksum that a sender behind `interface` may have left for an offload.
pub(super) fn finish_checksum(interface: &Interface, carried: u16, payload: &mut [u8]) {
    match (carried, interface.has_unfinished_checksums()) {
        (ether_type::IPV4, true) => finish_offloaded_checksum::<Ipv4Header>(payload),
        (ether_type::IPV6, true) => finish_offloaded_checksum::<Ipv6Header>(payload),
        _ => {}
    }
}

fn port_of(interface: &Interface, packet: &mut Packet<'_>) -> Step<PortId> {
    let (ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    if ethernet.ether_type == ether_type::VLAN {
        return remove_tag(interface, packet);
    }
    Ok(interface.untagged.ok_or(DropReason::UnknownVlan)?)
}

/// Takes off a frame's VLAN tag, and returns the port that it names.
fn remove_tag(interface: &Interface, packet: &mut Packet<'_>) -> Step<PortId> {
    let (&ethernet, rest) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
    let (&tag, payload) = VlanTag::split(rest).ok_or(DropReason::Malformed)?;
    let port = match tag.vlan() {
        0 => interface.untagged,
        vlan => interface.tagged.get(usize::from(vlan)).copied().flatten(),
    };
    let (port, len) = (port.ok_or(DropReason::UnknownVlan)?, payload.len());
    packet.set_span(packet.end() - len, len);
    packet.prepend(EthernetHeader { ether_type: tag.ether_type, ..ethernet }.as_bytes());
    packet.state.origin = Origin::Port(port);
    Ok(port)
}

/// Whether an IPv6 frame is neighbour discovery.
pub(super) fn is_discovery(frame: &[u8]) -> bool {
    let parsed = frame.get(EthernetHeader::LEN..).and_then(Ipv6Header::parse);
    parsed.is_some_and(|(ip, packet)| Discovery::parse(ip, packet).is_some())
}

pub(super) fn is_for_dhcp_server<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> bool {
    let transport = ip.transport(packet);
    !Ip::IS_V6
        && transport.whole(packet, protocol::UDP).is_some()
        && transport.ports(packet).is_some_and(|ports| ports as u16 == dhcp::SERVER_PORT)
        && checksums_hold(ip, packet)
}
