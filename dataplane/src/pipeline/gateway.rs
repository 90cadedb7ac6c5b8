//! What the gateway itself says: echo replies and ICMP errors.

use std::net::IpAddr;

use xtr_wire::Header;
use xtr_wire::checksum;
use xtr_wire::ethernet::{EthernetHeader, VlanTag};
use xtr_wire::icmp::{self, IcmpError, IcmpHeader};
use xtr_wire::ip::{DEFAULT_TTL, IpHeader, checksums_hold, is_link_scoped, is_routable, protocol};
use zerocopy::IntoBytes;

use super::ingress::is_for_dhcp_server;
use super::job::{Job, Via};
use super::observe::Decision;
use super::route::Routable;
use super::{DropReason, Origin, Packet, Pass, Step, Verdict, encap};

/// The most VLAN tags that an answer repeats from a bridged frame's payload.
pub(super) const MAX_TAGS_LEN: usize = 2 * VlanTag::LEN;

impl Pass<'_> {
    /// Handles an IP packet to one of this node's own addresses.
    pub(super) fn for_gateway<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
    ) -> Step<Verdict> {
        let Some((&ip, bytes)) = Ip::parse(job.inner(packet)).filter(|_| job.via != Via::Own)
        else {
            return Err(DropReason::Unsupported.into());
        };
        // What the gateway answers or relays gets new checksums.
        if !checksums_hold(&ip, bytes) {
            return Err(DropReason::Malformed.into());
        }
        if is_for_dhcp_server(&ip, bytes)
            && let Some(origin) = self.dhcp_origin(job, ip.destination().into())
        {
            return Ok(self.relay_dhcp(packet, job, origin));
        }
        let transport = ip.transport(bytes);
        if transport.whole(bytes, protocol::UDP).is_some() {
            // This is how a traceroute to the gateway learns that it has arrived.
            return self.refuse::<Ip>(packet, job, IcmpError::PortUnreachable);
        }
        let message = transport.whole(bytes, icmp::protocol_of::<Ip>()).unwrap_or_default();
        let Some(reply) =
            IcmpHeader::split(message).and_then(|(request, _)| request.echo_reply::<Ip>())
        else {
            return Err(DropReason::Unsupported.into());
        };
        if !checksum::verifies(icmp::sum(&ip, message)) {
            return Err(DropReason::Malformed.into());
        }
        if !self.may_answer(job) {
            return Err(DropReason::RateLimit.into());
        }
        self.counters.answered.add(1);
        let body = transport.offset + IcmpHeader::LEN..bytes.len();
        self.send_back(packet, job, body, reply, (ip.destination(), &ip))
    }

    /// Where the relay should take a message to this address from: a server, or a client renewing.
    fn dhcp_origin(&self, job: &Job, destination: IpAddr) -> Option<Origin> {
        let topology = self.view.topology;
        if topology.vrf(job.table)?.config.relay_address.is_some_and(|relay| destination == relay) {
            return Some(Origin::Vrf(job.table));
        }
        job.port()
            .filter(|&port| topology.segment_of(topology.port(port)).relays_dhcp())
            .map(Origin::Port)
    }

    /// Leaves a client's whole frame, or a server's IP packet.
    pub(super) fn relay_dhcp(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        origin: Origin,
    ) -> Verdict {
        if !self.may_answer(job) {
            return DropReason::RateLimit.into();
        }
        if matches!(origin, Origin::Vrf(_)) {
            job.strip(packet);
        }
        packet.state.origin = origin;
        Verdict::Relay
    }

    /// Drops an IP packet and, where that is allowed, turns it into an error for its sender.
    pub(super) fn refuse<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        error: IcmpError,
    ) -> Step<Verdict> {
        let reason = match error {
            IcmpError::TimeExceeded => DropReason::TtlExpired,
            IcmpError::TooBig { .. } => DropReason::TooBig,
            IcmpError::Unreachable => DropReason::NegativeMapping,
            IcmpError::PortUnreachable => DropReason::Unsupported,
        };
        let Some((&ip, bytes)) = Ip::parse(job.inner(packet)) else { return Err(reason.into()) };
        let source = match error {
            IcmpError::PortUnreachable => Some(ip.destination()),
            _ => self
                .error_source(job, ip.source().into(), ip.destination().into())
                .and_then(Ip::address),
        };
        // A bridge also carries what never leaves the link.
        let is_bridged = self.view.topology.segment(job.table).is_some();
        let is_host = |address: IpAddr| {
            is_routable(address)
                || is_bridged && is_link_scoped(address) && !address.is_unspecified()
        };
        let is_due =
            job.via != Via::Own && is_host(ip.source().into()) && deserves(error, &ip, bytes);
        let Some(source) =
            source.filter(|&source| is_due && (!is_bridged || is_host(source.into())))
        else {
            return Err(reason.into());
        };
        if !self.may_report_error(job) {
            return Err(reason.into());
        }
        // The buffer goes on as a new packet, so the old one is counted here.
        self.counters.drops(reason).add(1);
        self.note(Decision::Refused(reason));
        self.observer.inspect(|observer| observer.capture(packet, reason.into()));
        self.counters.generated.add(1);
        let quoted = bytes.len().min(icmp::max_error_len::<Ip>() - Ip::LEN - IcmpHeader::LEN);
        self.send_back(packet, job, 0..quoted, IcmpHeader::error::<Ip>(error), (source, &ip))
    }

    fn error_source(&self, job: &Job, sender: IpAddr, destination: IpAddr) -> Option<IpAddr> {
        let topology = self.view.topology;
        if topology.segment(job.table).is_some() {
            // A bridge has no address, so it speaks for the host that the packet cannot reach.
            return Some(destination);
        }
        if let Some(port) = job.port() {
            return topology.segment_of(topology.port(port)).gateway_towards(sender);
        }
        let serving =
            topology.segments_in(job.table).find_map(|segment| segment.gateway_for(destination));
        let any = || {
            topology.segments_in(job.table).find_map(|segment| segment.gateway_towards(destination))
        };
        // An RTR may have no segment.
        let relay = || topology.vrf(job.table)?.config.relay_address.map(IpAddr::V4);
        serving.map(|gateway| gateway.addr()).or_else(any).or_else(relay)
    }

    /// Makes an ICMP message of `body`, a part of the IP packet, and sends it to `original`'s source.
    fn send_back<Ip: Routable>(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        body: std::ops::Range<usize>,
        header: IcmpHeader,
        (source, original): (Ip::Address, &Ip),
    ) -> Step<Verdict> {
        let Some((&ethernet, _)) = EthernetHeader::split(packet.bytes()) else {
            return Err(DropReason::Malformed.into());
        };
        // The tags in a bridged frame's payload, which the answer needs to find its way back.
        let mut tags = [0; MAX_TAGS_LEN];
        let tags_at = packet.start() + EthernetHeader::LEN;
        let tags_len = job.port().map_or(0, |_| job.span.start - tags_at).min(tags.len());
        tags[..tags_len].copy_from_slice(&packet.buffer[job.span.start - tags_len..job.span.start]);
        packet.set_span(job.span.start + body.start, body.len());
        let ip = Ip::new(
            source,
            original.source(),
            icmp::protocol_of::<Ip>(),
            IcmpHeader::LEN + body.len(),
            DEFAULT_TTL,
        );
        packet.prepend(header.sealed(&ip, packet.bytes()).as_bytes());
        packet.prepend(ip.as_bytes());
        if let Some(port) = job.port() {
            let EthernetHeader { source: destination, destination: source, .. } = ethernet;
            packet.prepend(&tags[..tags_len]);
            packet.prepend(EthernetHeader { source, destination, ..ethernet }.as_bytes());
            return encap::send_frame(self.view.topology, packet, self.view.topology.port(port));
        }
        packet.state.origin = Origin::Vrf(job.table);
        self.route_own(packet, job.table)
    }
}

/// RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4.
fn deserves<Ip: IpHeader>(error: IcmpError, ip: &Ip, packet: &[u8]) -> bool {
    let transport = ip.transport(packet);
    let is_error = transport.protocol == icmp::protocol_of::<Ip>()
        && packet
            .get(transport.offset..)
            .and_then(IcmpHeader::split)
            .is_none_or(|(header, _)| header.is_error::<Ip>());
    transport.has_header()
        && !is_error
        && ip.is_intact(packet)
        && (ip.dont_fragment() || !matches!(error, IcmpError::TooBig { .. }))
}
