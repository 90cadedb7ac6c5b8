//! What hosts send: IP headers against etherparse, and DHCP through the relay.

use std::net::Ipv4Addr;

use proptest::prelude::*;
use xtr_wire::dhcp::{RelayInformation, relay_reply, relay_request};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, finish_offloaded_checksum};
use xtr_wire::{Header, MacAddr, checksum};

const RELAY: RelayInformation = RelayInformation {
    relay_address: Ipv4Addr::new(10, 255, 0, 1),
    gateway: Ipv4Addr::new(10, 1, 0, 1),
    circuit_id: b"p1",
    remote_id: b"r",
};

fn bootp(operation: u8, options: &[u8]) -> Vec<u8> {
    let mut message = vec![0; 236];
    message[..3].copy_from_slice(&[operation, 1, 6]);
    message[28..34].copy_from_slice(&[2, 0, 0, 0, 0, 9]);
    [&message[..], &[99, 130, 83, 99], options].concat()
}

#[test]
fn the_relay_adds_its_option_and_takes_it_out_of_the_reply() {
    let mut relayed = relay_request(&bootp(1, &[53, 1, 1, 255]), &RELAY).unwrap();
    assert_eq!((relayed[3], &relayed[24..28]), (1, &[10, 255, 0, 1][..]));
    assert_eq!(
        hex::encode(&relayed[240..265]),
        "35010152130102703102017205040a0100010b040a010001ff"
    );
    assert_eq!(relay_request(&relayed, &RELAY), None, "a client may not pose as a relay");

    relayed[0] = 2;
    relayed[16..20].copy_from_slice(&[10, 1, 0, 50]);
    let reply = relay_reply(&relayed).unwrap();
    assert_eq!(
        (&reply.circuit_id[..], reply.mac, reply.address),
        (&b"p1"[..], MacAddr([2, 0, 0, 0, 0, 9]), Ipv4Addr::new(10, 1, 0, 50))
    );
    assert_eq!(reply.message[240..245], [53, 1, 1, 255, 0]);
    relayed[10] = 0x80;
    assert_eq!(relay_reply(&relayed).unwrap().mac, MacAddr::BROADCAST);
}

#[test]
fn an_unfinished_checksum_is_finished_and_a_wrong_one_stays_wrong() {
    let mut right = Vec::new();
    etherparse::PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64)
        .udp(1, 2)
        .write(&mut right, b"odd")
        .unwrap();
    let unfinished =
        checksum::fold(Ipv4Header::parse(&right).unwrap().0.pseudo_sum(17, 11)).to_ne_bytes();
    for (field, expected) in
        [(unfinished, &right[26..28]), ([0x12, 0x34], &[0x12, 0x34]), ([0, 0], &[0, 0])]
    {
        let mut packet = [&right[..26], &field, &right[28..], b"padding"].concat();
        finish_offloaded_checksum::<Ipv4Header>(&mut packet);
        assert_eq!(&packet[26..28], expected);
    }
}

#[test]
fn a_rewritten_header_has_the_checksum_that_etherparse_computes() {
    // Every identification, so that the checksum takes every value.
    for identification in 0..=u16::MAX {
        let mut theirs =
            etherparse::Ipv4Header::new(8, 64, 17.into(), [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
        theirs.identification = identification;
        theirs.header_checksum = theirs.calc_header_checksum();
        let ours = *Ipv4Header::split(&theirs.to_bytes()).unwrap().0;
        let mut changed = |ttl, class: u8| {
            (theirs.time_to_live, theirs.dscp, theirs.ecn) =
                (ttl, (class >> 2).try_into().unwrap(), (class & 3).try_into().unwrap());
            theirs.header_checksum = theirs.calc_header_checksum();
            *Ipv4Header::split(&theirs.to_bytes()).unwrap().0
        };
        let (mut decremented, mut rewritten) = (ours, ours);
        let by = 1 + (identification % 63) as u8;
        decremented.lower_ttl(by);
        rewritten.rewrite(7, 0xbb);
        assert_eq!((decremented, rewritten), (changed(64 - by, 0), changed(7, 0xbb)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 5000, ..Default::default() })]

    #[test]
    fn any_options_are_relayed_whole_or_refused(options in prop::collection::vec(prop_oneof![0u8..6, Just(82), Just(255)], 0..30)) {
        if let Some(mut relayed) = relay_request(&bootp(1, &options), &RELAY) {
            relayed[0] = 2;
            prop_assert_eq!(relay_reply(&relayed).unwrap().circuit_id, b"p1");
        }
        prop_assert!(relay_reply(&bootp(2, &options)).is_none_or(|reply| reply.message.len() == 300));
    }

    #[test]
    fn any_extension_chain_ends_inside_the_packet(first in prop::sample::select(&[0u8, 43, 44, 51, 60]), chain in prop::collection::vec(prop::sample::select(&[0u8, 1, 17, 44, 51, 60]), 0..80)) {
        let ip = Ipv6Header::new([0; 16].into(), [0; 16].into(), first, chain.len(), 64);
        let packet = [zerocopy::IntoBytes::as_bytes(&ip), &chain].concat();
        prop_assert!(ip.transport(&packet).offset <= packet.len());
    }
}
