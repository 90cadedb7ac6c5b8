//! The frames of one kind of traffic, built once with etherparse.
//!
//! A frame is a header, a stamp and filler. Its sequence number decides its flow and its size, so
//! the sink knows every byte that should arrive.

use etherparse::PacketBuilder;
use xtr_model::MacAddr;

use super::plan::{self, GATEWAY_MAC, HOST, HOST_MAC, NEXT_HOP_MAC, RLOC, VNI, VXLAN_PORT};
use super::{Direction, Job, Size, Traffic};

/// Ethernet, IPv4 and UDP.
pub const HEADER: usize = 42;
/// The same, and VXLAN.
pub const TUNNEL: usize = 50;
pub const STAMP: usize = 18;
pub const TTL: u8 = 64;
const FCS: usize = 4;

static FILLER: [u8; 1500] = {
    let mut bytes = [0; 1500];
    let mut at = 0;
    while at < bytes.len() {
        bytes[at] = (at % 251) as u8;
        at += 1;
    }
    bytes
};

/// One flow at one size.
pub struct Template {
    /// What the tunnel headers are on the way in, or should be on the way out.
    pub tunnel: [u8; TUNNEL],
    pub header: [u8; HEADER],
    /// The destination MAC after the contender.
    pub delivered_to: MacAddr,
    length: u16,
}

impl Template {
    pub fn filler(&self) -> &'static [u8] {
        &FILLER[..usize::from(self.length) - HEADER - STAMP]
    }
}

pub struct Frames {
    pub traffic: Traffic,
    /// Each flow at the first size, then each at the second, and so on.
    templates: Vec<Template>,
    /// Which size each packet of a repeating run has.
    mix: &'static [u8; 12],
}

impl Frames {
    pub fn new(traffic: Traffic, rloc_mac: MacAddr) -> Self {
        let (sizes, mix): (&[usize], _) = match traffic.size {
            Size::Small => (&[64], &[0; 12]),
            Size::Imix => (&[64, 594, 1518], &[0, 1, 0, 0, 1, 0, 2, 0, 1, 0, 0, 1]),
            Size::Large => (&[1400], &[0; 12]),
        };
        let flows = |&size| {
            (0..traffic.spread.flows).map(move |flow| template(traffic, rloc_mac, flow, size - FCS))
        };
        Self { traffic, templates: sizes.iter().flat_map(flows).collect(), mix }
    }

    /// The flow and the template of a packet.
    #[inline]
    pub fn of(&self, sequence: u64) -> (usize, &Template) {
        let flows = self.traffic.spread.flows as usize;
        let flow = sequence as usize % flows;
        (flow, &self.templates[usize::from(self.mix[sequence as usize % 12]) * flows + flow])
    }

    /// Hands `write` the pieces of one frame.
    #[inline]
    pub fn emit(&self, sequence: u64, sent_at: u64, write: &mut dyn FnMut(&[&[u8]])) {
        let (_, template) = self.of(sequence);
        let stamp = stamp(sequence, sent_at);
        let pieces = [&template.tunnel[..], &template.header, &stamp, template.filler()];
        write(&pieces[usize::from(self.traffic.direction == Direction::Encap)..]);
    }
}

/// Its last word makes it sum to zero, so the template's UDP checksum stays right.
#[inline]
pub fn stamp(sequence: u64, sent_at: u64) -> [u8; STAMP] {
    let mut stamp = [0; STAMP];
    stamp[..8].copy_from_slice(&sequence.to_be_bytes());
    stamp[8..16].copy_from_slice(&sent_at.to_be_bytes());
    let balance = !ones_complement_sum(&stamp);
    stamp[16..].copy_from_slice(&balance.to_be_bytes());
    stamp
}

/// Of an even number of bytes, at most a header's worth.
#[inline]
pub fn ones_complement_sum(bytes: &[u8]) -> u16 {
    let words = bytes.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    fold(fold(words.sum())) as u16
}

fn template(traffic: Traffic, rloc_mac: MacAddr, flow: u32, length: usize) -> Template {
    let remote = plan::remote(flow % traffic.spread.destinations);
    let (source_port, port) = (10_000 + (flow % 50_000) as u16, 7000 + (flow / 50_000) as u16);
    let (hop_mac, remote_mac) = match traffic.job {
        Job::Bridged | Job::Unchanged => (None, remote.mac),
        Job::Routed | Job::Tagged => (Some(GATEWAY_MAC), remote.router_mac),
    };
    let (mut hosts, mut macs) = ([HOST, remote.address], [HOST_MAC, remote_mac]);
    let (mut rlocs, mut underlay_macs) = ([RLOC, remote.rloc], [rloc_mac, NEXT_HOP_MAC]);
    let mut group = plan::HOST_GROUP;
    if traffic.direction == Direction::Decap {
        hosts.reverse();
        macs.reverse();
        rlocs.reverse();
        underlay_macs.reverse();
        group = plan::REMOTE_GROUP;
    }
    let udp = |macs: [MacAddr; 2], ips: [std::net::Ipv4Addr; 2], ports: [u16; 2], data: &[u8]| {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2(macs[0].0, macs[1].0)
            .ipv4(ips[0].octets(), ips[1].octets(), TTL)
            .udp(ports[0], ports[1])
            .write(&mut frame, data)
            .expect("the payload fits in a datagram");
        frame
    };
    let payload = [&[0; STAMP], &FILLER[..length - HEADER - STAMP]].concat();
    let inner = udp([macs[0], hop_mac.unwrap_or(macs[1])], hosts, [source_port, port], &payload);

    let (flags, group) = if traffic.job == Job::Tagged { (0x88, group) } else { (0x08, 0) };
    let vxlan = [&[flags, 0][..], &group.to_be_bytes(), &(VNI << 8).to_be_bytes(), &inner].concat();
    let entropy = 49_152 + (flow % 16_384) as u16;
    let mut outer = udp(underlay_macs, rlocs, [entropy, VXLAN_PORT], &vxlan);
    // RFC 7348 section 5: the outer checksum should be sent as zero.
    outer[HEADER - 2..HEADER].fill(0);
    Template {
        tunnel: *outer.first_chunk().expect("the headers were just built"),
        header: *inner.first_chunk().expect("the headers were just built"),
        delivered_to: macs[1],
        length: length as u16,
    }
}

#[cfg(test)]
pub(super) mod tests {
    use etherparse::{NetSlice, SlicedPacket, TransportSlice};

    use super::*;
    use crate::traffic::Spread;

    pub fn frames(direction: Direction, size: Size, job: Job) -> Frames {
        let spread = Spread { flows: 5, destinations: 3 };
        Frames::new(Traffic { direction, size, job, spread }, plan::RLOC_MAC)
    }

    pub fn frame(frames: &Frames, sequence: u64) -> Vec<u8> {
        let mut frame = Vec::new();
        frames.emit(sequence, 0xfedc_ba98_7654, &mut |pieces| frame = pieces.concat());
        frame
    }

    #[test]
    fn imix_has_its_sizes_and_every_stamp_leaves_the_checksum_right() {
        let frames = frames(Direction::Encap, Size::Imix, Job::Routed);
        let mut sizes = Vec::new();
        for sequence in 0xffff_fff0..0xffff_fffc {
            let frame = frame(&frames, sequence);
            let packet = SlicedPacket::from_ethernet(&frame).unwrap();
            let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) =
                (packet.net, packet.transport)
            else {
                panic!("not UDP over IPv4");
            };
            let right = udp.to_header().calc_checksum_ipv4(&ip.header().to_header(), udp.payload());
            assert_eq!(Ok(udp.checksum()), right);
            sizes.push(frame.len() + FCS);
        }
        sizes.sort();
        assert_eq!(sizes, [64, 64, 64, 64, 64, 64, 64, 594, 594, 594, 594, 1518]);
    }
}
