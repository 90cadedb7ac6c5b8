//! Stage 7, for floods and multicast: a copy for each port and peer, each with its own policy check.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header};
use xtr_wire::membership::{self, Query, all_routers, is_routed_group};
use xtr_wire::peer::LoopProbe;
use xtr_wire::tunnel::Payload;

use super::{Result, SlowPath, s5_policy};
use crate::pipeline::encap::{self, Outer};
use crate::pipeline::packet::Multicast;
use crate::pipeline::{
    Copies, Counters, DropReason, Flood, Origin, Oversize, Packet, Routable, Verdict, decap,
};
use crate::tables::{Feed, Lookup, NextHopGroup, PortId, PortState, SegmentFlag, TableId, View};

/// Returns the original's verdict.
pub fn replicate<'m>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    copies: &mut impl Copies<'m>,
) -> Verdict {
    let (origin, counters) = (packet.origin(), path.counters);
    let mut copier = Copier { bytes: packet.bytes(), origin, copies, counters, has_copied: false };
    let unwanted = match origin {
        Origin::Flood(how) => {
            flood(path, how, &mut copier);
            DropReason::NoFloodTarget
        }
        Origin::Multicast(how) => {
            copier.bytes = &packet.bytes()[how.at.into()..];
            if multicast::<Ipv4Header>(path, packet, how, &mut copier).is_none() {
                multicast::<Ipv6Header>(path, packet, how, &mut copier);
            }
            DropReason::NoReceiver
        }
        _ => DropReason::Unsupported,
    };
    if copier.has_copied { Verdict::Consumed } else { unwanted.into() }
}

/// Makes the copies of one packet.
struct Copier<'a, C> {
    bytes: &'a [u8],
    origin: Origin,
    copies: &'a mut C,
    counters: &'a Counters,
    has_copied: bool,
}

impl<'m, C: Copies<'m>> Copier<'_, C> {
    fn copy(&mut self, finish: impl FnOnce(&mut Packet<'m>) -> Result<Verdict>) {
        self.has_copied = true;
        self.counters.generated.add(1);
        let Some(buffer) = self.copies.buffer(self.bytes.len()) else {
            return self.counters.drops(DropReason::NoBuffer).add(1);
        };
        let mut copy = Packet::copied(buffer, self.bytes, self.origin);
        let verdict = finish(&mut copy).unwrap_or_else(Verdict::Drop);
        self.copies.dispose(copy, verdict);
    }
}

/// Head-end replication: each other port of the segment, and each peer on its list.
fn flood<'m>(path: &mut SlowPath<'_>, flood: Flood, copier: &mut Copier<'_, impl Copies<'m>>) {
    let (topology, frame) = (path.view.topology, copier.bytes);
    let Some(segment) = topology.segment(flood.segment) else { return };
    let view = path.view;
    let snooped = snooped::<Ipv4Header>(&view, segment.id, frame)
        .or_else(|| snooped::<Ipv6Header>(&view, segment.id, frame));
    let wants = |port: PortId| {
        let has_joined = |source, group| {
            view.flows().is_some_and(|it| it.is_receiver(segment.id, source, group, port))
        };
        Some(port) != flood.from
            && (view.port_state(port) != PortState::Blocked || LoopProbe::parse(frame).is_some())
            && snooped.is_none_or(|(source, group)| {
                has_joined(source, group) || has_joined(source, all_routers(group.is_ipv6()))
            })
    };
    for port in segment.ports.iter().filter(|&&id| wants(id)).map(|&id| &topology[id]) {
        copier.copy(|copy| {
            s5_policy::on_frame(path, segment, flood.tag, Some(port.sgt), frame)?;
            encap::send_frame(topology, copy, port)
        });
    }
    if flood.to_fabric
        && let Some(NextHopGroup::Replicate(tunnels)) =
            path.view.next_hops(MacAddr::BROADCAST.entry(&path.view, segment.id).route)
    {
        let outer = Outer::of_frame(frame, flood.tag);
        for tunnel in tunnels {
            copier.copy(|copy| {
                let room = encap::room(tunnel, Payload::Ethernet, flood.tag);
                let oversize = Oversize::of_frame(frame, room)?;
                path.counters.encapsulated(segment.id).add(1);
                Ok(encap::encapsulate(copy, tunnel, outer).fragmenting(oversize))
            });
        }
    }
}

/// The source and group of a frame that is only for the group's members and for multicast routers
/// (RFC 4541). A report is for the routers alone, since a member that heard it would keep quiet.
fn snooped<Ip: IpHeader>(
    view: &View<'_>,
    segment: TableId,
    frame: &[u8],
) -> Option<(IpAddr, IpAddr)> {
    let (ethernet, payload) = EthernetHeader::split(frame)?;
    let is_queried = view.has_flag(segment, SegmentFlag::queried(Ip::IS_V6))
        && ethernet.ether_type == Ip::ETHER_TYPE;
    let (ip, packet) = is_queried.then(|| Ip::parse(payload))??;
    let (source, group) = (ip.source().into(), ip.destination().into());
    if membership::read_report(ip, packet, |_| {}) {
        return Some((source, all_routers(Ip::IS_V6)));
    }
    let is_control = membership::is_igmp(ip) || Query::parse(ip, packet).is_some();
    let knows_members = view.has_flag(segment, SegmentFlag::snoops(Ip::IS_V6));
    (knows_members && is_routed_group(group) && !is_control).then_some((source, group))
}

/// Each port that has joined, and each branch of the (S,G) list that takes packets from this sender.
fn multicast<'m, Ip: Routable>(
    path: &mut SlowPath<'_>,
    packet: &Packet<'_>,
    Multicast { vrf, from, tag, .. }: Multicast,
    copier: &mut Copier<'_, impl Copies<'m>>,
) -> Option<()> {
    let (topology, flows) = (path.view.topology, path.view.flows()?);
    let (ip, bytes) = Ip::parse(copier.bytes)?;
    let (source, group) = (ip.source().into(), ip.destination().into());
    let receivers = flows.receivers(vrf, source, group).filter(|&port| Some(port) != from);
    for port in receivers.filter_map(|port| topology.port(port)) {
        copier.copy(|copy| {
            s5_policy::on_packet(path, tag, port.sgt, ip, bytes)?;
            let oversize = Oversize::of_packet(ip, bytes.len(), topology.mtu(port.interface))?;
            let to = MacAddr::of_group(group);
            Ok(encap::send_payload(copy, port, to, port.own_mac, Ip::ETHER_TYPE)
                .fragmenting(oversize))
        });
    }

    let list = flows.longest_match(vrf, source, group);
    let Some(NextHopGroup::Tree(branches)) = list.and_then(|(_, route)| path.view.next_hops(route))
    else {
        return Some(());
    };
    let outer = if from.is_some() { None } else { Some(decap::endpoints(packet).ok()?) };
    let is_rtr = topology.vrf(vrf)?.config.rtr;
    // What another hop sent has been past the first hops of all paths.
    let is_hop = |sender| {
        branches.iter().any(|branch| {
            branch.feed == Feed::Hop(sender)
                || branch.feed != Feed::Ports && branch.tunnel.peer() == sender
        })
    };
    let starts_here =
        is_rtr && outer.is_some_and(|(sender, to)| !to.is_multicast() && !is_hop(sender));
    let is_fed = |feed| match (feed, outer) {
        (Feed::Ports, None) => true,
        (Feed::Fabric, _) => starts_here,
        (Feed::Hop(hop), Some((sender, to))) => is_rtr && (hop == sender || hop == to),
        _ => false,
    };
    let (flow_hash, ttl, class) = (encap::ip_flow_hash(ip, bytes), ip.ttl(), ip.traffic_class());
    let outer = Outer { payload: Ip::PAYLOAD, tag, flow_hash, ttl, class };
    for tunnel in branches.iter().filter(|it| is_fed(it.feed)).map(|branch| &branch.tunnel) {
        copier.copy(|copy| {
            let oversize =
                Oversize::of_packet(ip, bytes.len(), encap::room(tunnel, Ip::PAYLOAD, tag))?;
            path.counters.encapsulated(vrf).add(1);
            Ok(encap::encapsulate(copy, tunnel, outer).fragmenting(oversize))
        });
    }
    Some(())
}
