//! Cases that real hosts seldom produce.

use etherparse::{Icmpv4Type, SlicedPacket, TransportSlice, icmpv4};

use super::*;

#[test]
fn the_largest_packet_fits_exactly_and_one_byte_more_is_told_the_size() {
    for (encap, overhead) in
        [("vxlan", 30), ("vxlan-gbp", 30), ("vxlan-gpe", 24), ("lisp", 16), ("lisp-gpe", 24)]
    {
        for (rloc, ip_len) in [("198.18.0.", 20), ("2001:db8:f::", 40)] {
            let (mut pipeline, mtu) = (pipeline(encap, rloc, ""), 1500 - overhead - ip_len);
            let (verdict, sent) =
                run(&mut pipeline, ACCESS, &routed("10.3.0.7", 9, &vec![0; mtu - 28]));
            assert_eq!((verdict, sent.len()), (Verdict::Send(UNDERLAY), 1514), "{encap} {rloc}");

            let (verdict, sent) =
                run(&mut pipeline, ACCESS, &routed("10.3.0.7", 9, &vec![0; mtu - 27]));
            let Some(TransportSlice::Icmpv4(icmp)) =
                SlicedPacket::from_ethernet(&sent).unwrap().transport
            else {
                panic!("{verdict:?}")
            };
            let expected =
                icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu as u16 };
            assert_eq!(
                (verdict, icmp.icmp_type()),
                (Verdict::Send(ACCESS), Icmpv4Type::DestinationUnreachable(expected))
            );
            assert_eq!(icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()));
            assert_eq!(pipeline.counters().drops(DropReason::TooBig).get(), 1);
        }
    }
}

#[test]
fn a_sender_is_told_of_a_network_that_has_no_mapping() {
    let mut pipeline = pipeline("vxlan-gbp", "198.18.0.", "");
    let (verdict, sent) = run(&mut pipeline, ACCESS, &routed("10.9.0.1", 9, b""));
    assert_eq!((verdict, &sent[34..36]), (Verdict::Send(ACCESS), &[3, 0][..]));
    assert_eq!(pipeline.counters().drops(DropReason::NoMapping).get(), 1);
}

#[test]
fn each_refusal_has_its_reason() {
    let mut pipeline = pipeline("vxlan-gbp", "198.18.0.", "");
    let inbound = |to| udp((mac(20), mac(10)), "10.2.0.7", to, 9, b"");
    let over_vxlan = |header, to| tunnelled("198.18.0.", 4789, header, &inbound(to));
    let mut congested = over_vxlan("0800000000006400", "10.1.0.10");
    congested[15] = 3;
    let unbridgeable =
        tunnelled("198.18.0.", 4341, "080000000000c800", &inbound("10.1.0.10")[14..]);
    let from = |macs, source| udp(macs, source, "10.3.0.7", 9, b"");
    assert_drops(
        &mut pipeline,
        [
            (ACCESS, routed("10.3.0.7", 9, b"")[..30].to_vec(), DropReason::Malformed),
            (ACCESS, routed("224.0.0.9", 9, b""), DropReason::Unroutable),
            (ACCESS, routed("10.1.0.255", 9, b""), DropReason::Unroutable),
            (ACCESS, tagged(&routed("10.3.0.7", 9, b""), 5), DropReason::UnknownVlan),
            (TRUNK, routed("10.3.0.7", 9, b""), DropReason::UnknownVlan),
            (ACCESS, from((mac(10), GATEWAY), "10.7.0.1"), DropReason::SpoofedSource),
            (ACCESS, from((mac(10), GATEWAY), "10.1.0.1"), DropReason::SpoofedSource),
            (ACCESS, from((GATEWAY, mac(11)), "10.1.0.10"), DropReason::BadSourceMac),
            (ACCESS, from((mac(10), mac(10)), "10.1.0.10"), DropReason::SamePort),
            (UNDERLAY, over_vxlan("0800000000006500", "10.1.0.10"), DropReason::UnknownVni),
            (UNDERLAY, over_vxlan("0800000000006400", "10.3.0.7"), DropReason::NotLocal),
            (UNDERLAY, unbridgeable, DropReason::Unsupported),
            (UNDERLAY, congested, DropReason::Congestion),
        ],
    );
}

#[test]
fn a_vlan_tag_in_the_payload_hides_no_port_from_policy() {
    let mut pipeline =
        pipeline("vxlan-gbp", "198.18.0.", "policy.rule = [{ ports = [22], action = 'deny' }]");
    for (port, expected) in [(22, Verdict::Drop(DropReason::Policy)), (23, Verdict::Send(ACCESS))] {
        let frame = tagged(&udp((mac(20), mac(10)), "10.1.0.20", "10.1.0.10", port, b""), 0);
        assert_eq!(
            run(&mut pipeline, UNDERLAY, &tunnelled("198.18.0.", 4789, "080000000000c800", &frame))
                .0,
            expected
        );
    }
}

#[test]
fn a_tag_in_the_payload_carries_no_frame_past_a_check() {
    let rules = "policy.rule = [{ from = 30, action = 'deny' }]\npolicy.group = [{ prefix = '10.1.0.10', sgt = 30 }]";
    let native = config("vxlan-gbp", "198.18.0.", rules)
        .replace("port = [", "port = [{ interface = 'access', vlan = 9, segment = 'lan' }, ");
    let mut writer = TableWriter::new(&Config::parse(&native).unwrap()).unwrap();
    writer.add_station(PortId(1), MacAddr(mac(10))).unwrap();
    writer.add_station(PortId(2), MacAddr(mac(11))).unwrap();
    let mut pipeline = Pipeline::new(writer.tables().clone());
    let under = |kind: [u8; 2], vlan, frame: Vec<u8>| {
        [&frame[..12], &kind, &[0, vlan], &frame[12..]].concat()
    };
    let from_10 = || udp((mac(10), mac(11)), "10.1.0.10", "10.1.0.11", 9, b"");
    let from_11 = || udp((mac(11), mac(10)), "10.1.0.11", "10.1.0.10", 9, b"");
    for kind in [[0x81, 0], [0x88, 0xa8]] {
        assert_drops(
            &mut pipeline,
            [
                (ACCESS, tagged(&under(kind, 0, from_10()), 0), DropReason::NestedVlan),
                (ACCESS, tagged(&under(kind, 7, from_10()), 0), DropReason::Policy),
                (TRUNK, tagged(&under(kind, 9, from_11()), 5), DropReason::NestedVlan),
            ],
        );
    }
}

#[test]
fn a_broadcast_mac_does_not_hide_the_destinations_group() {
    let policy = "policy.rule = [{ to = 20, action = 'deny' }]\npolicy.group = [{ mac = '02:00:00:00:00:0b', sgt = 20 }]";
    let mut pipeline = pipeline("vxlan-gbp", "198.18.0.", policy);
    for (to, to_trunk) in
        [("10.1.0.11", Verdict::Drop(DropReason::Policy)), ("10.1.0.255", Verdict::Send(TRUNK))]
    {
        let frame = udp((mac(10), [0xff; 6]), "10.1.0.10", to, 9, b"");
        let verdicts = outcomes(&mut pipeline, ACCESS, &frame).into_iter().map(|copy| copy.0);
        assert_eq!(verdicts.collect::<Vec<_>>(), [to_trunk, Verdict::Send(UNDERLAY)]);
    }
}

#[test]
fn a_held_packet_does_not_report_its_sender_again() {
    let mut pipeline = pipeline("vxlan-gbp", "198.18.0.", "");
    let frame = udp((mac(12), GATEWAY), "10.1.0.12", "10.1.0.99", 9, b"");
    for (second, attempt) in [Attempt::First, Attempt::Again, Attempt::Last].into_iter().enumerate()
    {
        pipeline.retry(
            &mut Packet::received(&mut buffer_with(&frame), frame.len(), ACCESS),
            Duration::from_secs(second as u64),
            attempt,
        );
        let punts: Vec<_> = std::iter::from_fn(|| pipeline.punt_queue.pop()).collect();
        assert!(punts.iter().any(|punt| matches!(punt, Punt::Probe { .. })));
        assert_eq!(
            punts.iter().any(|punt| matches!(punt, Punt::Seen { .. })),
            attempt == Attempt::First
        );
    }
}

#[test]
fn flows_that_differ_in_one_field_spread_over_source_ports_and_locators() {
    let mut pipeline = pipeline("vxlan-gbp", "198.18.0.", "");
    let by_port: Vec<_> = (0..250).map(|number| routed("10.2.0.7", 1000 + number, b"")).collect();
    let by_address: Vec<_> =
        (1..=250).map(|number| routed(&format!("10.2.0.{number}"), 9, b"")).collect();
    for frames in [by_port, by_address] {
        let sent: Vec<_> = frames.iter().map(|frame| run(&mut pipeline, ACCESS, frame).1).collect();
        let ports: std::collections::HashSet<_> =
            sent.iter().map(|frame| u16::from_be_bytes([frame[34], frame[35]])).collect();
        assert!(ports.len() > 240 && ports.iter().all(|&port| port >= 49152), "{ports:?}");
        let to_first = sent.iter().filter(|frame| frame[33] == 2).count();
        assert!((100..=150).contains(&to_first), "{to_first} of 250");
    }
}

#[test]
fn the_manual_explains_every_drop_reason() {
    let manual = include_str!("../../../../docs/drops.md");
    for reason in DropReason::ALL {
        assert!(manual.contains(&format!("| `{}` |", reason.name())), "{reason:?}");
    }
}
