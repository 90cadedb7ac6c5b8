//! Makes the tunnel packet that a peer would send, for a dry run to start from.

use xtr_model::{MacAddr, Rloc, Sgt};
use xtr_wire::tunnel::{GroupTag, Payload};

use crate::pipeline::encap::{self, Outer};
use crate::pipeline::{HEADROOM, Origin, Packet};
use crate::tables::{NextHop, TableId, Topology, Tunnel};

/// `payload` is a frame for a segment's table, and an IP packet for a VRF's.
pub fn from_peer(
    topology: &Topology,
    table: TableId,
    (peer, own): (Rloc, Rloc),
    sgt: Sgt,
    ttl: u8,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let (interface, mac) = (topology.first_uplink, MacAddr([2, 0, 0, 0, 0, 0]));
    let hop = NextHop {
        interface,
        own_mac: mac,
        neighbor_mac: mac,
        source: peer,
        mtu: u16::MAX,
        weight: 1,
    };
    let tunnel = Tunnel::new(&topology.underlay, topology.instance(table)?, own, &hop, None)?;
    let kind = match payload.first()? >> 4 {
        _ if topology.segment(table).is_some() => Payload::Ethernet,
        4 => Payload::Ipv4,
        _ => Payload::Ipv6,
    };
    let mut buffer = vec![0; HEADROOM + payload.len()];
    let mut packet = Packet::copied(&mut buffer, payload, Origin::Interface(interface));
    let tag = GroupTag { group: sgt.0, applied: false };
    encap::encapsulate(
        &mut packet,
        &tunnel,
        Outer { payload: kind, tag, flow_hash: 0, ttl, class: 0 },
    );
    Some(packet.bytes().to_vec())
}
