//! Builds and reads packets with etherparse and literal bytes, never with xtr's own code.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use xtr_model::MacAddr;

/// IEEE 802's EtherType for local experiments.
const EXPERIMENTAL: u16 = 0x88b5;

#[derive(Debug)]
pub struct Datagram {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub ttl: u8,
    /// DSCP and ECN.
    pub tos: u8,
    pub checksum: u16,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        Self::from_sliced(SlicedPacket::from_ethernet(frame).ok()?)
    }

    pub fn in_packet(packet: &[u8]) -> Option<Self> {
        Self::from_sliced(SlicedPacket::from_ip(packet).ok()?)
    }

    fn from_sliced(packet: SlicedPacket) -> Option<Self> {
        let TransportSlice::Udp(udp) = packet.transport? else { return None };
        let (source, destination, ttl, tos): (IpAddr, IpAddr, _, _) = match packet.net? {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header();
                (ip.source_addr().into(), ip.destination_addr().into(), ip.ttl(), ip.slice()[1])
            }
            NetSlice::Ipv6(ip) => {
                let (ip, class) = (ip.header(), ip.header().traffic_class());
                (ip.source_addr().into(), ip.destination_addr().into(), ip.hop_limit(), class)
            }
            NetSlice::Arp(_) => return None,
        };
        Some(Self {
            source: (source, udp.source_port()).into(),
            destination: (destination, udp.destination_port()).into(),
            ttl,
            tos,
            checksum: udp.checksum(),
            payload: udp.payload().to_vec(),
        })
    }
}

/// An IP packet with TTL 64 and a UDP datagram to `port`.
pub fn udp(source: &str, destination: &str, port: u16, payload: &str) -> Vec<u8> {
    let builder = match (source.parse().unwrap(), destination.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{source} and {destination} differ in family"),
    };
    let mut packet = Vec::new();
    builder.udp(40_000, port).write(&mut packet, payload.as_bytes()).unwrap();
    packet
}

pub fn ethernet(to: MacAddr, from: MacAddr, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&to.0[..], &from.0, &ethertype.to_be_bytes(), payload].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

pub fn ip_frame(to: MacAddr, from: MacAddr, packet: &[u8]) -> Vec<u8> {
    ethernet(to, from, if packet[0] >> 4 == 4 { 0x0800 } else { 0x86dd }, packet)
}

/// A frame that is not IP, and that no host answers.
pub fn note(to: MacAddr, from: MacAddr, text: &str) -> Vec<u8> {
    ethernet(to, from, EXPERIMENTAL, text.as_bytes())
}

pub fn tagged(vlan: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0x00], &vlan.to_be_bytes(), &frame[12..]].concat()
}

fn octets(address: &str) -> [u8; 4] {
    address.parse::<Ipv4Addr>().unwrap().octets()
}

/// An ARP packet up to the end of its sender's address.
fn arp_start(operation: u8, mac: MacAddr, sender: &str) -> Vec<u8> {
    [&[0, 1, 8, 0, 6, 4, 0, operation][..], &mac.0, &octets(sender)].concat()
}

pub fn arp_request(mac: MacAddr, sender: &str, target: &str) -> Vec<u8> {
    let packet = [&arp_start(1, mac, sender)[..], &[0; 6], &octets(target)].concat();
    ethernet(MacAddr::BROADCAST, mac, 0x0806, &packet)
}

/// The bytes that mark an ARP reply: `address` is at `mac`.
pub fn arp_answer(mac: MacAddr, address: &str) -> Vec<u8> {
    arp_start(2, mac, address)
}

/// The bytes that mark any ARP reply.
pub const ANY_ARP_ANSWER: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 2];

/// What a hypervisor sends for a guest that has just moved.
pub fn rarp(mac: MacAddr) -> Vec<u8> {
    let packet = [&arp_start(3, mac, "0.0.0.0")[..], &mac.0, &[0; 4]].concat();
    ethernet(MacAddr::BROADCAST, mac, 0x8035, &packet)
}

pub const DONT_LEARN: u8 = 0x40;
pub const POLICY_APPLIED: u8 = 0x08;

/// A VXLAN-GBP header with the `flags` of its second byte, then the frame.
pub fn gbp(vni: u32, group: u16, flags: u8, frame: &[u8]) -> Vec<u8> {
    [&[0x88, flags][..], &group.to_be_bytes(), &(vni << 8).to_be_bytes(), frame].concat()
}

/// A LISP header for IID 100, then the packet.
pub fn lisp(packet: &[u8]) -> Vec<u8> {
    [&[0x08, 0, 0, 0, 0, 0, 100, 0], packet].concat()
}
