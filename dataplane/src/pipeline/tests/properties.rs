//! Seeded random packets into and out of tunnels, with etherparse as the judge.

use etherparse::{
    IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader,
    NetSlice, SlicedPacket, TcpHeader, TcpOptionElement, TransportSlice,
};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const CASES: usize = 300;
/// Each encapsulation, and the length of its tunnel header for a packet with a group tag.
const ENCAPS: [(&str, usize); 5] =
    [("vxlan", 8), ("vxlan-gbp", 8), ("vxlan-gpe", 16), ("lisp", 8), ("lisp-gpe", 16)];
/// Router Alert, which every fragment gets, and Record Route, which only the first does.
const COPIED: [u8; 4] = [0x94, 4, 0, 0];
const NOT_COPIED: [u8; 8] = [7, 7, 4, 0, 0, 0, 0, 1];

/// All that is drawn for one packet, so that what should come out can be built the same way.
#[derive(Clone, Debug)]
struct Plan {
    is_v6: bool,
    has_options: bool,
    dont_fragment: bool,
    ttl: u8,
    class: u8,
    /// For a TCP SYN: how many bytes precede the option, and its value.
    mss: Option<(usize, u16)>,
    payload: Vec<u8>,
    /// Added to the transport checksum.
    damage: u16,
}

impl Plan {
    fn draw(random: &mut SmallRng) -> Self {
        let lens = [0..20, 0..1400, 1330..1480, 1400..3000];
        let len = lens.choose(random).unwrap().clone();
        let is_v6 = random.random();
        Self {
            is_v6,
            has_options: random.random(),
            dont_fragment: is_v6 || random.random(),
            ttl: random.random_range(2..=255),
            class: random.random(),
            mss: random
                .random_bool(0.4)
                .then(|| (random.random_range(0..4), random.random_range(1300..1500))),
            payload: (0..random.random_range(len)).map(|_| random.random()).collect(),
            damage: *[0, 0, 0, 0x1234].choose(random).unwrap(),
        }
    }

    /// From host 10 to the remote host, or back.
    fn packet(&self, is_outbound: bool) -> Vec<u8> {
        let ends = |v4: [&str; 2], v6| {
            let [near, far] = if self.is_v6 { v6 } else { v4 }.map(|end| end.parse().unwrap());
            if is_outbound { (near, far) } else { (far, near) }
        };
        let ip = match ends(["10.1.0.10", "10.3.0.7"], ["2001:db8:1::10", "2001:db8:3::7"]) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip =
                    Ipv4Header::new(0, self.ttl, IpNumber::UDP, from.octets(), to.octets())
                        .unwrap();
                (ip.dont_fragment, ip.identification) = (self.dont_fragment, 77);
                ip.dscp = (self.class >> 2).try_into().unwrap();
                ip.ecn = (self.class & 3).try_into().unwrap();
                if self.has_options {
                    ip.options = [&NOT_COPIED[..], &COPIED].concat()[..].try_into().unwrap();
                }
                IpHeaders::Ipv4(ip, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination) = (from.octets(), to.octets());
                let ip = Ipv6Header {
                    traffic_class: self.class,
                    hop_limit: self.ttl,
                    source,
                    destination,
                    ..Default::default()
                };
                let padding =
                    Ipv6RawExtHeader::new_raw(IpNumber::UDP, &[1, 4, 0, 0, 0, 0]).unwrap();
                let options = self.has_options.then_some(padding);
                let extensions = Ipv6Extensions {
                    hop_by_hop_options: options.clone(),
                    destination_options: options,
                    ..Default::default()
                };
                IpHeaders::Ipv6(ip, extensions)
            }
            _ => unreachable!("both ends are of one family"),
        };
        let (builder, mut packet) = (PacketBuilder::ip(ip), Vec::new());
        let checksum_from_end = if let Some((before, mss)) = self.mss {
            let mut tcp = TcpHeader::new(40000, 80, 1, 1000);
            let mut options = vec![TcpOptionElement::Noop; before];
            options.push(TcpOptionElement::MaximumSegmentSize(mss));
            tcp.syn = true;
            tcp.set_options(&options).unwrap();
            let header_len = tcp.header_len();
            builder.tcp_header(tcp).write(&mut packet, &self.payload).unwrap();
            header_len - 16
        } else {
            builder.udp(40000, 9).write(&mut packet, &self.payload).unwrap();
            2
        };
        let at = packet.len() - self.payload.len() - checksum_from_end;
        let field = packet[at..].first_chunk_mut().unwrap();
        let (sum, carry) = u16::from_be_bytes(*field).overflowing_add(self.damage);
        *field = (sum + u16::from(carry)).to_be_bytes();
        packet
    }

    fn frame(&self, (from, to): ([u8; 6], [u8; 6]), is_outbound: bool) -> Vec<u8> {
        let kind: &[u8] = if self.is_v6 { &[0x86, 0xdd] } else { &[8, 0] };
        [&to, &from, kind, &self.packet(is_outbound)].concat()
    }

    /// After a router hop, and through a tunnel whose MTU is `clamp`.
    fn forwarded(&self, hops: u8, clamp: Option<usize>) -> Self {
        let most = clamp
            .filter(|_| !(self.is_v6 && self.has_options))
            .map_or(u16::MAX, |mtu| (mtu - if self.is_v6 { 60 } else { 40 }) as u16);
        let mss = self.mss.map(|(before, mss)| (before, mss.min(most)));
        Self { ttl: self.ttl - hops, mss, ..self.clone() }
    }
}

/// Checks a tunnel packet's outer headers, and returns its UDP payload.
fn unwrapped(frame: &[u8]) -> &[u8] {
    assert!(frame.len() <= 1514);
    let sliced = SlicedPacket::from_ethernet(frame).unwrap();
    let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("it is not UDP") };
    let header_len = match sliced.net.unwrap() {
        NetSlice::Ipv4(ip) => {
            let ip = ip.header().to_header();
            assert_eq!((ip.header_checksum, udp.checksum()), (ip.calc_header_checksum(), 0));
            20
        }
        NetSlice::Ipv6(ip) => {
            let expected =
                udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), udp.payload());
            assert_eq!(udp.checksum(), expected.unwrap());
            40
        }
        NetSlice::Arp(_) => panic!("it is ARP"),
    };
    assert_eq!(14 + header_len + usize::from(udp.length()), frame.len());
    udp.payload()
}

/// The packet that these fragments, in this order, were cut from.
fn reassembled(fragments: &[&[u8]]) -> Vec<u8> {
    if let [whole] = fragments {
        return whole.to_vec();
    }
    let (mut first, mut data) = (Ipv4Header::from_slice(fragments[0]).unwrap().0, Vec::new());
    for (number, fragment) in fragments.iter().enumerate() {
        let (ip, part) = Ipv4Header::from_slice(fragment).unwrap();
        let mut expected = first.clone();
        if number > 0 && !first.options.is_empty() {
            expected.options = [&[1; 8][..], &COPIED].concat()[..].try_into().unwrap();
        }
        expected.more_fragments = number + 1 < fragments.len();
        expected.fragment_offset = IpFragOffset::try_new(data.len() as u16 / 8).unwrap();
        expected.total_len = fragment.len() as u16;
        expected.header_checksum = expected.calc_header_checksum();
        assert_eq!((ip, data.len() % 8), (expected, 0));
        data.extend_from_slice(part);
    }
    first.more_fragments = false;
    first.set_payload_len(data.len()).unwrap();
    let mut packet = Vec::new();
    first.write(&mut packet).unwrap();
    [packet, data].concat()
}

/// The MTU that an ICMP error names.
fn advertised_mtu(frame: &[u8]) -> usize {
    match SlicedPacket::from_ethernet(frame).unwrap().transport.unwrap() {
        TransportSlice::Icmpv4(icmp) if (icmp.type_u8(), icmp.code_u8()) == (3, 4) => {
            u32::from_be_bytes(icmp.bytes5to8()) as usize
        }
        TransportSlice::Icmpv6(icmp) if icmp.type_u8() == 2 => {
            u32::from_be_bytes(icmp.bytes5to8()) as usize
        }
        other => panic!("{other:?}"),
    }
}

/// Each encapsulation over each family, with clamping on and off.
fn nodes() -> impl Iterator<Item = (&'static str, usize, &'static str, bool)> {
    ENCAPS.into_iter().flat_map(|(encap, header_len)| {
        [("198.18.0.", false), ("198.18.0.", true), ("2001:db8:f::", false), ("2001:db8:f::", true)]
            .map(|(rloc, clamps)| (encap, header_len, rloc, clamps))
    })
}

#[test]
fn a_packet_enters_the_tunnel_whole_or_in_fragments_or_its_sender_is_told() {
    let (mut random, mut seen) = (SmallRng::seed_from_u64(3), [0; 3]);
    for (encap, header_len, rloc, clamps) in nodes() {
        let mut pipeline = pipeline_with(encap, rloc, &format!("mss-clamp = {clamps}"));
        let room = 1500 - 8 - if rloc.contains(':') { 40 } else { 20 };
        for _ in 0..CASES {
            let (plan, is_bridged) = (Plan::draw(&mut random), random.random::<bool>());
            let has_ethernet = is_bridged || encap == "vxlan" || encap == "vxlan-gbp";
            let header_len = if is_bridged && encap == "lisp" { 16 } else { header_len };
            let before = header_len + if has_ethernet { 14 } else { 0 };
            let mtu = room - before;
            let frame = plan.frame((mac(10), if is_bridged { mac(20) } else { GATEWAY }), true);
            let is_too_big = frame.len() - 14 > mtu;
            // A router drops what follows the packet.
            let padding = vec![0xee; if is_bridged { 0 } else { random.random_range(0..20) }];
            // Errors are rationed, and the clock stands still.
            pipeline.state =
                State::new(pipeline.punt_queue.clone(), PortLimits::new(), Echoes::new());
            let sent = outcomes(&mut pipeline, ACCESS, &[frame, padding].concat());
            if is_too_big && plan.dont_fragment {
                assert_eq!((sent[0].0, advertised_mtu(&sent[0].1)), (Verdict::Send(ACCESS), mtu));
                seen[0] += 1;
                continue;
            }
            assert!(sent.iter().all(|(verdict, _)| *verdict == Verdict::Send(UNDERLAY)));
            let parts: Vec<_> = sent.iter().map(|(_, frame)| &unwrapped(frame)[before..]).collect();
            let expected = plan.forwarded((!is_bridged).into(), clamps.then_some(mtu));
            assert_eq!(parts.len() > 1, is_too_big);
            assert_eq!(reassembled(&parts), expected.packet(true), "{encap} {rloc} {plan:?}");
            seen[1 + usize::from(is_too_big)] += 1;
        }
    }
    assert!(seen.iter().all(|&count| count > 200), "{seen:?}");
}

#[test]
fn a_packet_leaves_the_tunnel_as_it_was_sent() {
    let mut random = SmallRng::seed_from_u64(4);
    for (rloc, overhead) in [("198.18.0.", 50), ("2001:db8:f::", 70)] {
        for clamps in [false, true] {
            let mut pipeline = pipeline_with("vxlan", rloc, &format!("mss-clamp = {clamps}"));
            for _ in 0..CASES {
                let plan =
                    Plan { class: 0, ttl: random.random_range(2..=64), ..Plan::draw(&mut random) };
                let (frame, is_bridged) = (plan.frame((mac(20), mac(10)), false), random.random());
                if frame.len() > 1514 && (is_bridged || plan.dont_fragment) {
                    continue;
                }
                let header = if is_bridged { "080000000000c800" } else { "0800000000006400" };
                let padding = vec![0xee; random.random_range(0..20)];
                let arrival = [tunnelled(rloc, 4789, header, &frame), padding].concat();
                let sent = outcomes(&mut pipeline, UNDERLAY, &arrival);
                assert!(sent.iter().all(
                    |(verdict, frame)| *verdict == Verdict::Send(ACCESS) && frame.len() <= 1514
                ));
                let parts: Vec<_> = sent.iter().map(|(_, frame)| &frame[14..]).collect();
                let expected =
                    plan.forwarded((!is_bridged).into(), clamps.then_some(1500 - overhead));
                assert_eq!(reassembled(&parts), expected.packet(false), "{rloc} {plan:?}");
            }
        }
    }
}
