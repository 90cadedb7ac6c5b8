//! ARP for IPv4 over Ethernet (RFC 826, RFC 5227).

use std::net::Ipv4Addr;

use zerocopy::network_endian::U16;

use crate::{Header, MacAddr, header};

const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 0x08, 0, 6, 4];
const REQUEST: u16 = 1;
const REPLY: u16 = 2;

header! {
    pub struct Arp {
        kind: [u8; 6],
        operation: U16,
        pub sender_mac: MacAddr,
        sender: [u8; 4],
        pub target_mac: MacAddr,
        target: [u8; 4],
    }
}

impl Arp {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (arp, _) = Self::split(bytes)?;
        (arp.kind == ETHERNET_AND_IPV4 && matches!(arp.operation.get(), REQUEST | REPLY))
            .then_some(*arp)
    }

    pub fn request(sender_mac: MacAddr, sender: Ipv4Addr, target: Ipv4Addr) -> Self {
        Self {
            kind: ETHERNET_AND_IPV4,
            operation: REQUEST.into(),
            sender_mac,
            sender: sender.octets(),
            target_mac: MacAddr::ZERO,
            target: target.octets(),
        }
    }

    /// The reply to this request: its target is at `mac`.
    pub fn reply(&self, mac: MacAddr) -> Self {
        Self {
            operation: REPLY.into(),
            target_mac: self.sender_mac,
            ..Self::request(mac, self.target(), self.sender())
        }
    }

    pub fn is_request(&self) -> bool {
        self.operation == REQUEST
    }

    pub fn sender(&self) -> Ipv4Addr {
        self.sender.into()
    }

    pub fn target(&self) -> Ipv4Addr {
        self.target.into()
    }
}
