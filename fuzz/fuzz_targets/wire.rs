//! Every parser in `wire/`, and the conversions to the model. What is read must read back.
#![no_main]

use std::net::Ipv4Addr;

use libfuzzer_sys::fuzz_target;
use xtr_lisp::{decode_eid, decode_mapping, encode_eid, mac_afi_of};
use xtr_wire::arp::Arp;
use xtr_wire::control::reliable::{Deframer, Frame};
use xtr_wire::control::security::{Grant, OneTimeKey, Protection, verify_reply};
use xtr_wire::control::{MapReply, Message, Record, verify};
use xtr_wire::dhcp::{RelayInformation, relay_reply, relay_request};
use xtr_wire::hints::Hints;
use xtr_wire::icmp::TooBigReport;
use xtr_wire::ip::{self, IpHeader, Ipv4Header, Ipv6Header};
use xtr_wire::membership::{Query, read_report};
use xtr_wire::ndp::Discovery;
use xtr_wire::tunnel::{Family, TunnelHeader};
use xtr_wire::{checksum, dhcp6, ethernet, icmp, peer, tcp};

fuzz_target!(|input: &[u8]| {
    let [parser, number, bytes @ ..] = input else { return };
    match parser % 8 {
        0 => message(bytes),
        1 => stream(bytes, usize::from(*number) + 1),
        2 => security(bytes),
        3 => link(bytes),
        4 => dhcp(bytes),
        5 => ipv4(bytes, usize::from(*number)),
        6 => packet::<Ipv6Header>(bytes),
        _ => signalling(bytes),
    }
});

fn message(bytes: &[u8]) {
    verify(bytes, b"key");
    let _ = verify_reply(bytes, OneTimeKey([0; 16]));
    let Ok(read) = Message::parse(bytes) else { return };
    assert_eq!(Message::parse(&read.to_signed_bytes(b"key")).as_ref(), Ok(&read));
    match read {
        Message::Encapsulated(ecm) => message(&ecm.payload),
        Message::Reply(reply) => reply.records.iter().for_each(record),
        _ => {}
    }
}

fn record(record: &Record) {
    let Some(mapping) = decode_mapping(record) else { return };
    let again = encode_eid(mapping.eid, mac_afi_of(&record.eid.address));
    assert_eq!(decode_eid(&again), Some(mapping.eid));
    assert!(mapping.locators.iter().all(|locator| !locator.has_loop()));
    // The agent sends it down the channel.
    let line = serde_json::to_string(&mapping).unwrap();
    assert_eq!(serde_json::from_str(&line).ok(), Some(mapping), "{line}");
}

fn frames(bytes: &[u8], segment: usize) -> Vec<Frame> {
    let (mut deframer, mut frames) = (Deframer::default(), Vec::new());
    for segment in bytes.chunks(segment) {
        deframer.push(segment);
        frames.extend(std::iter::from_fn(|| deframer.next_frame().ok()?));
    }
    frames
}

fn stream(bytes: &[u8], segment: usize) {
    let read = frames(bytes, segment);
    let emitted: Vec<_> = read.iter().flat_map(Frame::to_bytes).collect();
    assert_eq!(frames(&emitted, usize::MAX), read);
}

fn security(bytes: &[u8]) {
    assert!(Grant::from_map_server(bytes, 0, b"key").is_err(), "a key was guessed");
    if let Some(opened) = Protection::parse(bytes).ok().and_then(|data| data.open_clear()) {
        Message::parse(&opened.vouch(&[], false).sign_reply(MapReply::default())).unwrap();
    }
}

fn link(bytes: &[u8]) {
    assert!(ethernet::innermost(bytes).is_none_or(|(_, start)| start <= bytes.len()));
    Arp::parse(bytes);
    if let Some(message) = peer::Message::parse(bytes) {
        assert_eq!(peer::Message::parse(&message.frame(Default::default())), Some(message));
    }
    if let Some(probe) = peer::LoopProbe::parse(bytes) {
        assert_eq!(peer::LoopProbe::parse(&probe.frame(Default::default())), Some(probe));
    }
    if let Some(hints) = bytes.first_chunk().map(Hints::parse) {
        assert_eq!(Hints::parse(&hints.bits(false)), hints);
    }
    for family in [Family::Vxlan, Family::VxlanGpe, Family::Lisp] {
        if let Ok((header, rest)) = TunnelHeader::parse(family, bytes) {
            assert!(header.vni < 1 << 24 && rest.len() < bytes.len());
        }
    }
}

/// The names and the cookie, between the addresses and the options, are filled in.
fn dhcp(bytes: &[u8]) {
    let inner = dhcp6::RelayReply::parse(bytes).map_or(bytes, |reply| reply.message);
    assert!(dhcp6::leases(inner).count() <= inner.len() / 28);
    let Some((head, options)) = bytes.split_at_checked(34) else { return };
    let message = [head, &[0; 202], &[99, 130, 83, 99], options].concat();
    let (relay_address, gateway) = (Ipv4Addr::new(10, 255, 0, 1), Ipv4Addr::new(10, 1, 0, 1));
    let relay = RelayInformation { relay_address, gateway, circuit_id: b"p1", remote_id: b"r" };
    relay_reply(&message);
    xtr_wire::dhcp::Message::parse(&message).and_then(|message| message.lease());
    if let Some(mut relayed) = relay_request(&message, &relay) {
        relayed[0] = 2;
        assert!(relay_reply(&relayed).is_none_or(|reply| reply.circuit_id == b"p1"));
    }
}

fn packet<Ip: IpHeader>(bytes: &[u8]) {
    TooBigReport::parse::<Ip>(bytes);
    ip::parse_udp_datagram(bytes);
    let Some((header, packet)) = Ip::parse(bytes) else { return };
    let transport = header.transport(packet);
    assert!(transport.offset <= packet.len());
    transport.ports(packet);
    ip::checksums_hold(header, packet);
    Query::parse(header, packet);

    let mut changed = packet.to_vec();
    tcp::clamp_mss::<Ip>(&mut changed, 576);
    let sum = |bytes| checksum::fold(checksum::sum(bytes)) % u16::MAX;
    assert_eq!(sum(&changed), sum(packet), "clamping changed the checksum's verdict");
    ip::finish_offloaded_checksum::<Ip>(&mut changed);
}

/// With the header's checksum made right, so that the packet can be cut.
fn ipv4(bytes: &[u8], mtu: usize) {
    packet::<Ipv4Header>(bytes);
    let Some((_, whole)) = Ipv4Header::parse(bytes) else { return };
    let (mut whole, header_len) = (whole.to_vec(), usize::from(whole[0] & 0x0f) * 4);
    whole[10..12].fill(0);
    let field = checksum::finish(checksum::sum(&whole[..header_len]));
    whole[10..12].copy_from_slice(&field);
    let Some(pieces) = ip::fragments(&whole, mtu) else { return };
    let mut data = Vec::new();
    for piece in pieces {
        let mut out = vec![0; piece.size()];
        piece.write(&mut out);
        assert!(out.len() <= mtu && checksum::verifies(checksum::sum(&out[..header_len])));
        data.extend_from_slice(&out[header_len..]);
    }
    assert_eq!(data, whole[header_len..]);
}

/// Neighbour discovery, MLD and IGMP, in packets that pass the hop-limit and checksum tests.
fn signalling(message: &[u8]) {
    let v6 = Ipv6Header::new([1; 16].into(), [2; 16].into(), 58, message.len(), 255);
    let packet = sealed(&v6, message);
    Discovery::parse(&v6, &packet);
    read_report(&v6, &packet, drop);
    let v4 = Ipv4Header::new([1; 4].into(), [2; 4].into(), 2, message.len(), 1);
    read_report(&v4, &sealed(&v4, message), drop);
}

fn sealed<Ip: IpHeader>(header: &Ip, message: &[u8]) -> Vec<u8> {
    let mut message = message.to_vec();
    if message.len() >= 4 {
        message[2..4].fill(0);
        let field = checksum::finish(icmp::sum(header, &message));
        message[2..4].copy_from_slice(&field);
    }
    [header.as_bytes(), &message].concat()
}
