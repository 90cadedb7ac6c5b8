//! Just enough ARP for a contender to find the host and the next hop that the tester plays.

use std::net::Ipv4Addr;

use etherparse::{ArpEthIpv4Packet, ArpOperation, NetSlice, PacketBuilder, SlicedPacket};
use xtr_model::MacAddr;

use super::plan::{GATEWAY, HOST, HOST_MAC, NEXT_HOP, NEXT_HOP_MAC};

type Station = (Ipv4Addr, MacAddr);

/// The host asks for its gateway, which shows the contender where it is.
pub fn announcement() -> Vec<u8> {
    frame(ArpOperation::REQUEST, (HOST, HOST_MAC), (GATEWAY, MacAddr::BROADCAST))
}

/// The reply, if `received` asks for one of the tester's addresses.
#[inline]
pub fn answer(received: &[u8]) -> Option<Vec<u8>> {
    if received.get(12..14)? != [8, 6] {
        return None;
    }
    let NetSlice::Arp(arp) = SlicedPacket::from_ethernet(received).ok()?.net? else { return None };
    let request = arp.to_packet().try_eth_ipv4().ok()?;
    let asked = |(address, _): &Station| address.octets() == request.target_ipv4;
    let ours = [(HOST, HOST_MAC), (NEXT_HOP, NEXT_HOP_MAC)].into_iter().find(asked)?;
    let asker = (request.sender_ipv4.into(), MacAddr(request.sender_mac));
    (request.operation == ArpOperation::REQUEST).then(|| frame(ArpOperation::REPLY, ours, asker))
}

fn frame(operation: ArpOperation, from: Station, to: Station) -> Vec<u8> {
    let arp = ArpEthIpv4Packet {
        operation,
        sender_mac: from.1.0,
        sender_ipv4: from.0.octets(),
        target_mac: to.1.0,
        target_ipv4: to.0.octets(),
    };
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2(from.1.0, to.1.0).arp(arp.into());
    builder.write(&mut frame).expect("a vector takes any length");
    frame.resize(60, 0);
    frame
}
