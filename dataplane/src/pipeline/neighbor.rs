//! ARP and neighbour discovery from tenant ports: the gateway, proxying and suppression.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_model::config::ArpMode;
use xtr_wire::Header;
use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv6Header, is_link_scoped};
use xtr_wire::ndp::{self, Discovery, NeighborPacket};
use zerocopy::IntoBytes;

use super::job::Job;
use super::{DropReason, Notice, Packet, Pass, Patience, Step, Verdict, encap};
use crate::tables::{Port, Route, Segment, TableId, Target};

/// An ARP or ND message, as far as the two are alike.
pub(super) struct Message {
    /// The address that it shows the sender to have.
    pub claim: IpAddr,
    /// The MAC that it gives for that address.
    pub mac: MacAddr,
    kind: Kind,
}

enum Kind {
    Arp(Arp),
    Discovery(Discovery),
}

impl Message {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ethernet, payload) = EthernetHeader::split(frame)?;
        match ethernet.ether_type.get() {
            ether_type::ARP => Arp::parse(payload).map(|arp| Self {
                claim: arp.sender().into(),
                mac: arp.sender_mac,
                kind: Kind::Arp(arp),
            }),
            ether_type::IPV6 => {
                let (ip, packet) = Ipv6Header::parse(payload)?;
                let discovery = Discovery::parse(ip, packet)?;
                let (claim, mac) = match discovery {
                    Discovery::NeighborAdvertisement { target, mac } => (target, mac),
                    _ => (ip.source(), None),
                };
                Some(Self {
                    claim: claim.into(),
                    mac: mac.unwrap_or(ethernet.source),
                    kind: Kind::Discovery(discovery),
                })
            }
            _ => None,
        }
    }

    /// Whether it is a duplicate-address probe or an announcement, which only `target`'s owner may answer.
    pub fn is_about(&self, target: IpAddr) -> bool {
        self.claim.is_unspecified() || self.claim == target
    }

    /// Makes `packet` the answer to this request, and returns its destination and EtherType.
    pub fn write_reply(
        &self,
        packet: &mut Packet<'_>,
        mac: MacAddr,
        is_router: bool,
    ) -> Step<(MacAddr, u16)> {
        match (&self.kind, self.claim) {
            (Kind::Arp(arp), _) => {
                packet.replace(arp.reply(mac).as_bytes());
                Ok((self.mac, ether_type::ARP))
            }
            (&Kind::Discovery(Discovery::NeighborSolicitation { target }), IpAddr::V6(from)) => {
                let from = Some(from).filter(|from| !from.is_unspecified());
                packet.replace(
                    NeighborPacket::advertisement(target, mac, is_router, from).as_bytes(),
                );
                Ok((
                    from.map_or(MacAddr::of_group(ndp::ALL_NODES.into()), |_| self.mac),
                    ether_type::IPV6,
                ))
            }
            _ => Err(DropReason::Unsupported.into()),
        }
    }

    pub fn question(&self) -> Option<IpAddr> {
        match self.kind {
            Kind::Arp(arp) if arp.is_request() => Some(arp.target().into()),
            Kind::Discovery(Discovery::NeighborSolicitation { target }) => Some(target.into()),
            _ => None,
        }
    }
}

impl Pass<'_> {
    /// `Ok` where the frame should be switched like any other.
    pub(super) fn neighbor_message(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        port: &Port,
    ) -> Step {
        let segment = self.view.topology.segment_of(port);
        let (&ethernet, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let Some(message) = Message::parse(packet.bytes()) else { return Ok(()) };
        if segment.is_gateway(message.claim) {
            return Err(DropReason::SpoofedSource.into());
        }
        if message.mac == ethernet.source {
            self.observe(segment, port, message.mac, message.claim)?;
        }
        if matches!(message.kind, Kind::Discovery(Discovery::RouterSolicitation))
            && segment.advertises()
        {
            self.notify(Notice::RouterSolicitation { port: port.id });
        }
        let is_ours_alone = ethernet.destination == port.own_mac;
        if let Some(target) =
            message.question().filter(|_| is_ours_alone || ethernet.destination.is_group())
        {
            let answer = match (segment.arp(), segment.vrf) {
                _ if segment.is_gateway(target) => Some(port.own_mac),
                _ if message.is_about(target) => None,
                (ArpMode::Proxy, Some(vrf)) => {
                    self.proxy(segment, vrf, port, message.claim, target)?
                }
                (ArpMode::Suppress, _) => self.suppress(segment, port, message.claim, target)?,
                _ => None,
            };
            if let Some(mac) = answer {
                if !self.may_answer(job) {
                    return Err(DropReason::RateLimit.into());
                }
                let (to, carried) = message.write_reply(packet, mac, segment.is_gateway(target))?;
                self.counters.answered.add(1);
                return Err(encap::send_payload(packet, port, to, mac, carried));
            }
        }
        self.offer_to_kernel(packet, job, port, None)?;
        if segment.switches && !is_ours_alone { Ok(()) } else { Err(Verdict::Consumed) }
    }

    /// Stands in, with the gateway's MAC, for a host that is known to be elsewhere.
    fn proxy(
        &mut self,
        segment: &Segment,
        vrf: TableId,
        port: &Port,
        asker: IpAddr,
        target: IpAddr,
    ) -> Step<Option<MacAddr>> {
        if !segment.admits(target) {
            return Ok(None);
        }
        let entry = self.view.longest_match(vrf, target);
        if let Some(host) = self.view.host(entry.local) {
            if host.port() == port.id {
                return Err(Verdict::Consumed);
            }
            return Ok(Some(if segment.switches { host.mac() } else { port.own_mac }));
        }
        if matches!(self.view.target(entry.route), Some(Target::Connected(_)) | None) {
            return Err(self.seek(
                segment,
                vrf,
                target,
                Some(asker).filter(|&asker| !is_link_scoped(asker)),
            ));
        }
        if self.view.entry(vrf, target).route == Route::NONE {
            // Only a prefix says that it is remote; it may yet be a silent host here.
            self.notify(Notice::Probe { segment: segment.id, address: target });
        }
        Ok(Some(port.own_mac))
    }

    /// Answers with the host's own MAC, so that the request need not be flooded.
    fn suppress(
        &mut self,
        segment: &Segment,
        port: &Port,
        asker: IpAddr,
        target: IpAddr,
    ) -> Step<Option<MacAddr>> {
        // Hosts know routers by link-local address, and would drop one whose answer lacked the
        // router flag, which a binding does not record.
        if is_link_scoped(target) {
            return Ok(None);
        }
        let entry = self.view.longest_match(segment.id, target);
        if let Some(host) = self.view.host(entry.local) {
            return if host.port() == port.id {
                Err(Verdict::Consumed)
            } else {
                Ok(Some(host.mac()))
            };
        }
        let can_resolve = segment.is_mapped && self.view.can_resolve();
        if can_resolve {
            // Also when it is cached: nothing else would tell that the address has changed hands.
            let source = Some(asker).filter(|&asker| !is_link_scoped(asker));
            self.notify(Notice::Miss { table: segment.id, address: target.into(), source });
        }
        match self.view.target(entry.route) {
            Some(&Target::Binding(mac)) => Ok(Some(mac)),
            None if can_resolve => {
                self.hold((segment.id, target), Patience::Short).map_or(Ok(None), Err)
            }
            _ => Ok(None),
        }
    }

    /// Asks again for a cached binding that a frame from the fabric contradicts.
    pub(super) fn check_binding(&mut self, segment: &Segment, frame: &[u8]) {
        if let Some(Message { claim, mac, .. }) = Message::parse(frame)
            && let Some(&Target::Binding(cached)) =
                self.view.target(self.view.entry(segment.id, claim).route)
            && cached != mac
        {
            self.notify(Notice::Miss { table: segment.id, address: claim.into(), source: None });
        }
    }
}
