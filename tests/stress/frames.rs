//! Frames that a well-behaved host does not send.

use std::net::Ipv4Addr;

use etherparse::Ipv4Header;
use xtr_model::MacAddr;

use crate::support::Host;
use crate::support::config::GATEWAY_MAC;
use crate::support::packets::{self, ip_frame};

pub fn to_gateway(host: &Host, packet: &[u8]) -> Vec<u8> {
    ip_frame(GATEWAY_MAC.parse().unwrap(), host.mac, packet)
}

/// `packet` with its IPv4 header changed, and that header's lengths and checksum right.
pub fn with_header(packet: &[u8], change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, payload) = Ipv4Header::from_slice(packet).unwrap();
    change(&mut header);
    header.set_payload_len(payload.len()).unwrap();
    let mut changed = Vec::new();
    header.write(&mut changed).unwrap();
    [&changed, payload].concat()
}

/// With IPv4 options or two IPv6 extension headers, all of them padding.
pub fn with_options(packet: &[u8]) -> Vec<u8> {
    if packet[0] >> 4 == 4 {
        return with_header(packet, |header| header.options = [1; 8].into());
    }
    let (header, payload) = packet.split_at(40);
    let (hop_by_hop, destination) = ([60, 0, 1, 4, 0, 0, 0, 0], [header[6], 0, 1, 4, 0, 0, 0, 0]);
    let len = (payload.len() as u16 + 16).to_be_bytes();
    [&header[..4], &len, &[0], &header[7..], &hop_by_hop, &destination, payload].concat()
}

/// One step of a sweep that visits each address of `network`.0.0.0/8 once, in scattered order.
pub fn sweeping(host: &Host, network: u8, step: u32) -> Vec<u8> {
    let target =
        Ipv4Addr::from(u32::from(network) << 24 | step.wrapping_mul(0x9e_3779) & 0xff_ffff);
    to_gateway(host, &packets::udp(&host.v4, &target.to_string(), 7, "sweep"))
}

/// From a MAC that no other step has, to one that does not exist.
pub fn from_made_up_mac(step: u32) -> Vec<u8> {
    let [a, b, c, d] = step.to_be_bytes();
    packets::note(MacAddr([6, 1, 0, 0, 0, 0]), MacAddr([6, 0, a, b, c, d]), "made up")
}
