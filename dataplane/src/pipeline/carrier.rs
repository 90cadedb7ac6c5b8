//! Tunnels within tunnels (draft-ietf-lisp-te section 5.2). A carrier's EIDs are RLOCs, so the hops of
//! its paths need a mapping for each node, and none for the hosts behind it.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::icmp::IcmpError;
use xtr_wire::ip::{Ipv4Header, Ipv6Header, parse_udp_datagram};
use xtr_wire::tunnel::{self, GroupTag, Payload, TunnelHeader};
use xtr_wire::udp::UdpHeader;
use zerocopy::IntoBytes;

use super::encap::{self, Outer};
use super::job::Job;
use super::observe::Decision;
use super::route::Routable;
use super::{DropReason, Notice, Origin, Packet, Pass, Patience, Step, Verdict, decap};
use crate::tables::{TableId, Target, Tunnel};

impl<'a> Pass<'a> {
    /// The tunnel that is to carry `inner`'s packets. `None` where they go directly.
    pub(super) fn carrier_for(
        &mut self,
        vrf: TableId,
        inner: &Tunnel,
        flow_hash: u32,
    ) -> Step<Option<&'a Tunnel>> {
        let (source, peer) = (inner.source(), inner.peer());
        let found = self.view.longest_match(vrf, peer);
        self.note(Decision::Lookup {
            table: vrf,
            address: peer.into(),
            tag: GroupTag::default(),
            found,
        });
        let route = self.by_source(vrf, [source, peer], found.route);
        if route.is_watched() {
            self.notify(Notice::Used { table: vrf, address: peer.into() });
        }
        match self.view.target(route) {
            None if self.view.can_resolve() => {
                self.notify(Notice::Miss {
                    table: vrf,
                    address: peer.into(),
                    source: Some(source),
                });
                self.hold((vrf, peer), Patience::Short).map_or(Ok(None), Err)
            }
            Some(Target::Resolving) => {
                Err(self.hold((vrf, peer), Patience::Long).ok_or(DropReason::NextHopUnresolved)?)
            }
            target => Ok(target.and_then(|target| target.pick(flow_hash))),
        }
    }

    pub(super) fn encapsulate_twice<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
        [inner, carrier]: [&Tunnel; 2],
        (tag, flow_hash): (GroupTag, u32),
    ) -> Step<Verdict> {
        let (payload, ip_len) = if inner.peer().is_ipv4() {
            (Payload::Ipv4, Ipv4Header::LEN)
        } else {
            (Payload::Ipv6, Ipv6Header::LEN)
        };
        let between = usize::from(inner.room) - encap::room(inner, Ip::PAYLOAD, tag);
        // Policy is for the tenant's packet, under its own header.
        let exempt = GroupTag { group: 0, applied: true };
        let mtu = encap::room(carrier, payload, exempt)
            .saturating_sub(ip_len + UdpHeader::LEN + tunnel::HEADER_LEN + between);
        if job.span.len() > mtu {
            return self.refuse::<Ip>(packet, job, IcmpError::TooBig { mtu: mtu as u16 });
        }
        let (ttl, class) = self.hop(packet, job, ip, mtu)?;
        self.counters.encapsulated(job.table).add(1);
        encap::encapsulate(
            packet,
            inner,
            Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class },
        );
        packet.set_span(packet.start() + EthernetHeader::LEN, packet.len() - EthernetHeader::LEN);
        Ok(encap::encapsulate(
            packet,
            carrier,
            Outer { payload, tag: exempt, flow_hash, ttl, class },
        ))
    }

    /// Takes off the carrier's header where its path ends. `Ok` for a packet that goes further.
    pub(super) fn open_carried<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        ip: &Ip,
    ) -> Step {
        let (topology, destination): (_, IpAddr) = (self.view.topology, ip.destination().into());
        let (Origin::Interface(interface), true) =
            (packet.origin(), decap::endpoints(packet)?.1 == destination)
        else {
            return Ok(());
        };
        let (_, to, payload) =
            parse_udp_datagram(job.inner(packet)).ok_or(DropReason::Unsupported)?;
        let ports = topology.underlay.udp_ports;
        let (header, _) = TunnelHeader::parse(decap::family(ports, to.port()), payload)?;
        let vrf = topology.table_of_vni(header.vni).and_then(|table| topology.vrf(table));
        // This also bounds the nesting, since a carrier has no carrier.
        if ![ports.vxlan, ports.vxlan_gpe, ports.lisp].contains(&to.port())
            || vrf.is_none_or(|vrf| vrf.carrier != Some(job.table))
        {
            return Err(DropReason::Unsupported.into());
        }
        // It is one hop, which is counted when the tenant's packet is routed.
        let (ttl, class) = job.next_ttl_and_class(ip)?;
        job.strip(packet);
        Ip::split_mut(packet.bytes_mut()).ok_or(DropReason::Malformed)?.0.rewrite(ttl + 1, class);
        packet
            .prepend(EthernetHeader::new(MacAddr::ZERO, MacAddr::ZERO, Ip::ETHER_TYPE).as_bytes());
        Err(self.handle_tunnel(packet, interface)?)
    }
}
