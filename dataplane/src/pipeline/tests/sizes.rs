//! Frames that do not fit, in cases that real hosts seldom produce.

use etherparse::{Icmpv6Type, SlicedPacket, TransportSlice};

use super::*;

fn verdicts(outcomes: &[(Verdict, Vec<u8>)]) -> Vec<Verdict> {
    outcomes.iter().map(|outcome| outcome.0).collect()
}

#[test]
fn a_bridge_tells_link_local_and_tagged_senders_what_fits() {
    let mut pipeline = pipeline("vxlan", "198.18.0.", "");
    // To a station that is mapped, and to one that must be flooded to.
    for to in [mac(20), mac(21)] {
        let frame = udp((mac(10), to), "fe80::10", "fe80::20", 9, &[0; 1452]);
        let inner_tag = [&frame[..12], &[0x88, 0xa8, 0, 7], &frame[12..]].concat();
        for (frame, tags, mtu) in [(&frame, 0, 1450), (&inner_tag, 4, 1446)] {
            let (verdict, answer) = run(&mut pipeline, ACCESS, frame);
            assert_eq!(verdict, Verdict::Send(ACCESS));
            assert_eq!(answer[..14 + tags], [&mac(10), &to, &frame[12..14 + tags]].concat());
            let Some(TransportSlice::Icmpv6(icmp)) =
                SlicedPacket::from_ethernet(&answer).unwrap().transport
            else {
                panic!("{}", hex::encode(answer))
            };
            assert_eq!(icmp.icmp_type(), Icmpv6Type::PacketTooBig { mtu });
        }
    }
}

#[test]
fn a_flooded_frame_goes_whole_to_ports_and_in_fragments_to_peers() {
    let mut pipeline = pipeline("vxlan", "198.18.0.", "");
    let whole = udp((mac(10), [0xff; 6]), "10.1.0.10", "10.1.0.255", 9, &[0; 1472]);
    let (to_trunk, to_peer) = (Verdict::Send(TRUNK), Verdict::Send(UNDERLAY));
    let refused = outcomes(&mut pipeline, ACCESS, &whole);
    assert_eq!(verdicts(&refused), [to_trunk, DropReason::TooBig.into()]);
    let cut = outcomes(&mut pipeline, ACCESS, &fragmentable(whole));
    assert_eq!(verdicts(&cut), [to_trunk, to_peer, to_peer]);
    assert_eq!(cut.iter().map(|copy| copy.1.len()).collect::<Vec<_>>(), [1518, 828, 820]);
}

#[test]
fn a_damaged_packet_is_not_given_a_new_checksum() {
    let config = config("vxlan", "198.18.0.", "")
        .replace("gateways =", "dhcp-servers = ['10.3.0.7'], gateways =")
        .replace("name = \"red\",", "name = \"red\", relay-address = '10.255.0.1',");
    let mut pipeline = Pipeline::new(node(&config).tables().clone());
    let discover = udp((mac(10), [0xff; 6]), "0.0.0.0", "255.255.255.255", 67, &[0; 300]);
    let renewal = routed("10.1.0.1", 67, &[0; 300]);
    let long = fragmentable(routed("10.3.0.7", 9, &[0; 1472]));
    let (ip_checksum, udp_checksum) = (24, 40);
    for (mut frame, at, intact, damaged) in [
        (discover.clone(), ip_checksum, Verdict::Relay, Verdict::Send(TRUNK)),
        (discover, udp_checksum, Verdict::Relay, Verdict::Send(TRUNK)),
        (renewal, udp_checksum, Verdict::Relay, DropReason::Malformed.into()),
        (long, ip_checksum, Verdict::Send(UNDERLAY), DropReason::TooBig.into()),
    ] {
        assert_eq!(outcomes(&mut pipeline, ACCESS, &frame)[0].0, intact);
        frame[at] ^= 1;
        assert_eq!(outcomes(&mut pipeline, ACCESS, &frame)[0].0, damaged);
    }
}

#[test]
fn the_allow_list_holds_to_the_edges_of_its_prefixes() {
    let allow = "allow = ['2001:db8:f::/126', '198.18.0.4/30', '198.18.0.5', '10.0.0.0/8']";
    let mut pipeline = pipeline_with("lisp", "198.18.0.", allow);
    let inner = udp((mac(20), mac(10)), "10.2.0.7", "10.1.0.10", 9, b"");
    let payload = [&[8, 0, 0, 0, 0, 0, 100, 0], &inner[14..]].concat();
    for (subnet, allowed) in [("198.18.0.", 4..=7), ("2001:db8:f::", 0..=3)] {
        for peer in 0..10 {
            let (from, to) = (format!("{subnet}{peer}"), format!("{subnet}1"));
            let frame = udp((mac(2), mac(1)), &from, &to, 4341, &payload);
            let is_allowed = allowed.contains(&peer);
            let expected =
                if is_allowed { Verdict::Send(ACCESS) } else { DropReason::NotAllowed.into() };
            assert_eq!(run(&mut pipeline, UNDERLAY, &frame).0, expected, "{from}");
        }
    }
}
