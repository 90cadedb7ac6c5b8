//! Seeded properties of the packet parsers: they agree with etherparse, and no damage panics them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{ArpOperation, ArpPacket, PacketBuilder, SlicedPacket, TransportSlice};
use proptest::collection::vec;
use proptest::prelude::*;
use xtr_wire::arp::Arp;
use xtr_wire::hints::Hints;
use xtr_wire::icmp::TooBigReport;
use xtr_wire::ip::{self, IpHeader, Ipv4Header, Ipv6Header};
use xtr_wire::membership::{Interest, read_report};
use xtr_wire::ndp::{Discovery, NeighborPacket};
use xtr_wire::tunnel::{Family, Format, GroupTag, Payload, TunnelHeader};
use xtr_wire::{MacAddr, checksum, ethernet, tcp};
use zerocopy::IntoBytes;

fn ends() -> impl Strategy<Value = [SocketAddr; 2]> {
    let v4 = any::<[Ipv4Addr; 2]>().prop_map(|pair| pair.map(IpAddr::from));
    let v6 = any::<[Ipv6Addr; 2]>().prop_map(|pair| pair.map(IpAddr::from));
    (prop_oneof![v4, v6], any::<[u16; 2]>())
        .prop_map(|(ips, ports)| [0, 1].map(|end| SocketAddr::new(ips[end], ports[end])))
}

/// A TCP SYN with any options, or a UDP datagram, as etherparse builds it.
fn packet([from, to]: [SocketAddr; 2], options: Option<&[u8]>, payload: &[u8]) -> Vec<u8> {
    let builder = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 9),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 9),
        _ => unreachable!("both ends are of one family"),
    };
    let mut bytes = Vec::new();
    match options {
        Some(options) => {
            let syn = builder.tcp(from.port(), to.port(), 1, 1).syn();
            syn.options_raw(options).unwrap().write(&mut bytes, payload)
        }
        None => builder.udp(from.port(), to.port()).write(&mut bytes, payload),
    }
    .unwrap();
    bytes
}

/// Each function that takes a packet from the network.
fn read_every_way<Ip: IpHeader>(bytes: &[u8]) {
    TooBigReport::parse::<Ip>(&[&[3, 4, 0, 0, 0, 0, 0, 9], bytes].concat());
    ip::finish_offloaded_checksum::<Ip>(&mut bytes.to_vec());
    let Some((header, packet)) = Ip::parse(bytes) else { return };
    let transport = header.transport(packet);
    assert!(transport.offset <= packet.len() && packet.len() <= bytes.len());
    transport.ports(packet);
    ip::checksums_hold(header, packet);

    let mut clamped = packet.to_vec();
    tcp::clamp_mss::<Ip>(&mut clamped, 100);
    let sum = |bytes| checksum::fold(checksum::sum(bytes)) % u16::MAX;
    assert_eq!(sum(&clamped), sum(packet), "a checksum stays as right or wrong as it was");
}

#[test]
fn a_filled_template_is_the_header_that_etherparse_builds_at_every_length() {
    let (from, to) = ([198, 18, 0, 1], [203, 0, 113, 250]);
    let template = Ipv4Header::template(from.into(), to.into(), ip::protocol::UDP);
    for (ttl, class) in [(0, 0), (63, 0xb8), (255, 255)] {
        for len in 0..=u16::MAX - 20 {
            let mut ours = template;
            ours.fill_from(&template, len.into(), ttl, class);
            let mut theirs =
                etherparse::Ipv4Header::new(len, ttl, etherparse::IpNumber::UDP, from, to).unwrap();
            theirs.dscp = (class >> 2).try_into().unwrap();
            theirs.ecn = (class & 3).try_into().unwrap();
            theirs.header_checksum = theirs.calc_header_checksum();
            assert_eq!(ours.as_bytes(), &theirs.to_bytes()[..], "{len}");
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn udp_datagrams_agree_with_etherparse_both_ways(ends in ends(), payload: Vec<u8>) {
        let [from, to] = ends;
        let (ours, theirs) = (ip::udp_datagram(from, to, &payload).unwrap(), packet(ends, None, &payload));
        prop_assert_eq!(ip::parse_udp_datagram(&theirs), Some((from, to, &payload[..])));
        let segment = |bytes| match SlicedPacket::from_ip(bytes).unwrap().transport {
            Some(TransportSlice::Udp(udp)) => udp.slice(),
            other => panic!("{other:?}"),
        };
        prop_assert_eq!(segment(&ours), segment(&theirs));
    }

    #[test]
    fn damaged_ip_packets_never_panic(
        ends in ends(), is_tcp: bool, options in vec(prop_oneof![0..5u8, any::<u8>()], 0..40),
        payload: Vec<u8>, damage in vec((0..64usize, any::<u8>()), 0..4),
    ) {
        let mut bytes = packet(ends, is_tcp.then_some(&options), &payload);
        let length = bytes.len();
        damage.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        for end in (0..=length).rev().step_by(5) {
            read_every_way::<Ipv4Header>(&bytes[..end]);
            read_every_way::<Ipv6Header>(&bytes[..end]);
            ip::parse_udp_datagram(&bytes[..end]);
            for piece in ip::fragments(&bytes[..end], 68).into_iter().flatten() {
                prop_assert!(piece.size() <= 68);
                piece.write(&mut vec![0; piece.size()]);
            }
        }
    }

    #[test]
    fn an_arp_request_reads_back_and_etherparse_agrees(mac: [u8; 6], from: Ipv4Addr, to: Ipv4Addr, end in 0..28usize) {
        let ours = Arp::request(MacAddr(mac), from, to);
        let theirs = ArpPacket::from_slice(ours.as_bytes()).unwrap().try_eth_ipv4().unwrap();
        prop_assert_eq!((theirs.operation, theirs.sender_mac), (ArpOperation::REQUEST, mac));
        prop_assert_eq!((theirs.sender_ipv4, theirs.target_ipv4), (from.octets(), to.octets()));
        prop_assert_eq!(Arp::parse(ours.as_bytes()), Some(ours));
        prop_assert_eq!(Arp::parse(&ours.as_bytes()[..end]), None);
    }

    #[test]
    fn a_neighbor_advertisement_reads_back_and_any_options_are_survived(
        low: u64, mac: [u8; 6], options in vec(0..4u8, 0..40),
    ) {
        let (target, mac) = (Ipv6Addr::from(0xfd << 120 | u128::from(low)), MacAddr(mac));
        let sent = NeighborPacket::advertisement(target, mac, false, None);
        let expected = Discovery::NeighborAdvertisement { target, mac: Some(mac) };
        prop_assert_eq!(Discovery::parse(&sent.ip, sent.as_bytes()), Some(expected));

        let mut message = [&[135, 0, 0, 0, 0, 0, 0, 0][..], &target.octets(), &options].concat();
        let header = Ipv6Header::new(target, target, 58, message.len(), 255);
        let field = checksum::finish(xtr_wire::icmp::sum(&header, &message));
        message[2..4].copy_from_slice(&field);
        let read = Discovery::parse(&header, &[header.as_bytes(), &message].concat());
        let expected = Discovery::NeighborSolicitation { target };
        prop_assert!(read.is_none_or(|read| read == expected));
        prop_assert!(read.is_some() || options.len() >= 8);
    }

    #[test]
    fn the_payload_is_found_under_any_vlan_tags(tags in vec((any::<bool>(), any::<u16>()), 0..5), end: usize) {
        let mut frame = vec![2; 12];
        for &(is_service, control) in &tags {
            frame.extend(if is_service { [0x88, 0xa8] } else { [0x81, 0x00] });
            frame.extend(control.to_be_bytes());
        }
        frame.extend([0x08, 0x06]);
        prop_assert_eq!(ethernet::innermost(&frame), Some((0x0806, frame.len())));
        let cut = &frame[..end % frame.len()];
        prop_assert!(ethernet::innermost(cut).is_none_or(|(_, start)| start <= cut.len()));
    }

    #[test]
    fn a_tunnel_header_reads_back_in_each_format_with_a_tag(vni in 0..1u32 << 24, group: u16, applied: bool) {
        let tag = GroupTag { group, applied };
        let header = TunnelHeader { vni, payload: Payload::Ethernet, tag, dont_learn: false };
        for (format, family) in [
            (Format::VxlanGbp, Family::Vxlan),
            (Format::VxlanGpe, Family::VxlanGpe),
            (Format::LispGpe, Family::Lisp),
        ] {
            let mut bytes = header.emit(format).to_vec();
            bytes.extend(format.needs_shim(tag).then(|| header.emit_shim()).into_iter().flatten());
            prop_assert_eq!(TunnelHeader::parse(family, &bytes), Ok((header, &[][..])));
        }
    }

    #[test]
    fn hints_that_are_read_are_written_alike(header: [u8; 8]) {
        let hints = Hints::parse(&header);
        prop_assert_eq!(Hints::parse(&hints.bits(false)), hints);
    }

    #[test]
    fn a_report_that_is_cut_or_overstates_its_records_says_no_more_than_it_holds(
        records in vec((any::<Ipv4Addr>(), vec(any::<Ipv4Addr>(), 0..4)), 0..4), extra: u8, cut in 0..40usize,
    ) {
        let (mut message, mut said) = (vec![0x22, 0, 0, 0, 0, 0, extra, records.len() as u8], Vec::new());
        for (group, sources) in records {
            message.extend([[5, 0, 0, sources.len() as u8], group.octets()].concat());
            for source in sources {
                message.extend(source.octets());
                said.push(Interest { group: group.into(), source: Some(source.into()), is_wanted: true });
            }
        }
        for end in [message.len(), message.len().saturating_sub(cut).max(8)] {
            let mut part = message[..end].to_vec();
            let field = checksum::finish(checksum::sum(&part));
            part[2..4].copy_from_slice(&field);
            let (header, mut read) = (Ipv4Header::new([1; 4].into(), [2; 4].into(), 2, end, 1), Vec::new());
            let packet = [header.as_bytes(), &part].concat();
            prop_assert!(read_report(&header, &packet, |interest| read.push(interest)));
            prop_assert!(said.starts_with(&read) && (read == said || end < message.len()));
        }
    }

    #[test]
    fn a_mac_reads_back_and_other_text_never_panics(mac: [u8; 6], text in "[0-9a-fA-F:.+é-]{0,20}") {
        prop_assert_eq!(MacAddr(mac).to_string().parse().ok(), Some(MacAddr(mac)));
        let digits = text.chars().filter(char::is_ascii_hexdigit).count();
        prop_assert!(text.parse::<MacAddr>().is_err() || (6..=12).contains(&digits));
    }
}
