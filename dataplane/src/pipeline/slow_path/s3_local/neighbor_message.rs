//! ARP and neighbour discovery, read and answered alike.

use std::net::IpAddr;

use xtr_model::MacAddr;
use xtr_wire::Header;
use xtr_wire::arp::Arp;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv6Header};
use xtr_wire::ndp::{self, Discovery, NeighborPacket};
use zerocopy::IntoBytes;

use crate::pipeline::{DropReason, Packet};

/// An ARP or ND message, as far as the two are alike.
pub struct NeighborMessage {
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

impl NeighborMessage {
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
    ) -> Result<(MacAddr, u16), DropReason> {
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
            _ => Err(DropReason::Unsupported),
        }
    }

    pub fn is_router_solicitation(&self) -> bool {
        matches!(self.kind, Kind::Discovery(Discovery::RouterSolicitation))
    }

    pub fn question(&self) -> Option<IpAddr> {
        match self.kind {
            Kind::Arp(arp) if arp.is_request() => Some(arp.target().into()),
            Kind::Discovery(Discovery::NeighborSolicitation { target }) => Some(target.into()),
            _ => None,
        }
    }
}
