//! ARP and neighbour discovery, read and answered alike.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv6Header};
use xtr_wire::ndp::{self, Discovery, NeighborPacket};
use zerocopy::IntoBytes;

use crate::pipeline::{DropReason, Packet, Sign};

/// An ARP or ND message, as far as the two are alike.
pub struct NeighborMessage {
    /// The address that it shows the sender to have.
    pub claim: IpAddr,
    /// The MAC that it gives for that address.
    pub mac: MacAddr,
    /// Only a neighbour advertisement says.
    pub is_router: Option<bool>,
    kind: Kind,
}

enum Kind {
    Arp(Arp),
    Discovery(ndp::Message),
}

impl NeighborMessage {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ethernet, payload) = EthernetHeader::split(frame)?;
        match ethernet.ether_type.get() {
            ether_type::ARP => Arp::parse(payload).map(|arp| Self {
                claim: arp.sender().into(),
                mac: arp.sender_mac,
                is_router: None,
                kind: Kind::Arp(arp),
            }),
            ether_type::IPV6 => {
                let (ip, packet) = Ipv6Header::parse(payload)?;
                let message = ndp::Message::parse(ip, packet)?;
                let (claim, is_router) = match message.discovery {
                    Discovery::NeighborAdvertisement { target, .. } => {
                        (target, Some(message.is_router))
                    }
                    _ => (ip.source(), None),
                };
                Some(Self {
                    claim: claim.into(),
                    mac: message.mac.unwrap_or(ethernet.source),
                    is_router,
                    kind: Kind::Discovery(message),
                })
            }
            _ => None,
        }
    }

    pub fn sign(&self) -> Sign {
        match self.kind {
            _ if self.claim.is_unspecified() => Sign::Probe,
            Kind::Arp(arp) if arp.sender() == arp.target() => Sign::Announcement,
            Kind::Arp(arp) if arp.is_request() => Sign::Question,
            Kind::Arp(_) => Sign::Answer,
            Kind::Discovery(_) if self.is_router.is_none() => Sign::Question,
            Kind::Discovery(message) if !message.overrides => Sign::Shared,
            Kind::Discovery(message) if message.is_solicited => Sign::Answer,
            Kind::Discovery(_) => Sign::Announcement,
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
    ) -> Result<(MacAddr, u16), DropReason> {
        match (&self.kind, self.question(), self.claim) {
            (Kind::Arp(arp), ..) => {
                packet.replace(arp.reply(mac).as_bytes());
                Ok((self.mac, ether_type::ARP))
            }
            (_, Some(IpAddr::V6(target)), IpAddr::V6(from)) => {
                let from = Some(from).filter(|from| !from.is_unspecified());
                packet.replace(
                    NeighborPacket::advertisement(target, mac, is_router, from).as_bytes(),
                );
                Ok((
                    from.map_or(MacAddr::of_group(ndp::ALL_NODES.into()), |_| self.mac),
                    ether_type::IPV6,
                ))
            }
            _ => Err(DropReason::Unsupported),
        }
    }

    pub fn is_router_solicitation(&self) -> bool {
        matches!(self.kind, Kind::Discovery(it) if it.discovery == Discovery::RouterSolicitation)
    }

    pub fn question(&self) -> Option<IpAddr> {
        match self.kind {
            Kind::Arp(arp) if arp.is_request() => Some(arp.target().into()),
            Kind::Discovery(ndp::Message {
                discovery: Discovery::NeighborSolicitation { target },
                ..
            }) => Some(target.into()),
            _ => None,
        }
    }
}
