//! ARP and ND on a bridged segment are answered from the mapping system.

use std::net::IpAddr;

use xtr_model::MacAddr;

use crate::support::config::bridged_site;
use crate::support::packets::{self, ANY_ARP_ANSWER, arp_answer, arp_request};
use crate::support::{Campus, Datagram, Fabric, Family, Shell, Site, Tap, eventually};

/// How many tunnelled ARP requests, or solicitations to a multicast group, name this address.
fn flooded_questions(wire: &mut Tap, address: &str) -> usize {
    let target = match address.parse().unwrap() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let tunnelled = wire.frames().iter().filter_map(|frame| Datagram::in_frame(frame));
    let frames = tunnelled.filter(|outer| outer.destination.port() == 4789);
    let is_question = |frame: &[u8]| {
        let at = |offset| frame.get(offset..offset + target.len()) == Some(&target[..]);
        frame[0] & 1 == 1 && (frame[12..14] == [8, 6] && at(38) || frame[54] == 135 && at(62))
    };
    frames.filter(|outer| is_question(&[&outer.payload[8..], &[0; 64]].concat())).count()
}

#[test]
fn a_known_address_is_answered_with_the_real_mac_and_nothing_is_flooded() {
    let Campus { sites: [a, b, c], .. } = &Campus::start("");
    b.host.assert_ping(&c.host.v6);
    b.edge.wait_until_registered(8010, &b.host.v6);
    let mut wire = a.machine.wire();
    a.host.assert_reaches(&b.host);
    for address in b.host.addresses() {
        let entry = a.host.sh(&format!("ip neighbour show {address}"));
        assert!(entry.contains(&b.host.mac.to_string()), "{entry}");
        assert_eq!(flooded_questions(&mut wire, address), 0, "{address}");
    }
}

#[test]
fn an_unknown_address_is_flooded_and_its_silent_owner_found() {
    let Campus { sites: [a, b, _], .. } = &Campus::start("");
    b.host.sh(
        "ip address add 10.1.0.77/24 dev eth0\nip address add 2001:db8:1::77/64 dev eth0 nodad",
    );
    let mut wire = a.machine.wire();
    for address in ["10.1.0.77", "2001:db8:1::77"] {
        a.host.assert_ping(address);
        eventually("a copy for each peer", || flooded_questions(&mut wire, address) >= 2);
    }
}

#[test]
fn with_arp_flood_even_a_known_address_is_flooded() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server() + &bridged_site(&["198.18.0.1", "198.18.0.2"], "arp = 'flood'");
    let [a, b] = [1, 2].map(|n| Site::start(&fabric, n, 1, &config));
    b.host.assert_ping(&a.host.v4);
    let (mut wire, mut lan) = (a.machine.wire(), a.host.tap());
    lan.send(&arp_request(a.host.mac, &a.host.v4, &b.host.v4));
    lan.next(arp_answer(b.host.mac, &b.host.v4));
    assert_eq!(flooded_questions(&mut wire, &b.host.v4), 1);
}

#[test]
fn probes_and_announcements_get_no_false_answer() {
    let Campus { sites: [a, b, _], .. } = &Campus::start("");
    let (mut lan, mut far) = (a.host.tap(), b.host.tap());
    lan.send(&arp_request(a.host.mac, "0.0.0.0", &a.host.v4));
    lan.send(&arp_request(a.host.mac, "0.0.0.0", "10.1.0.99"));
    lan.send(&arp_request(a.host.mac, &a.host.v4, &a.host.v4));
    lan.send(&arp_request(a.host.mac, &a.host.v4, &b.host.v4));
    lan.next(arp_answer(b.host.mac, &b.host.v4));
    lan.send(&packets::note(MacAddr::BROADCAST, a.host.mac, "there"));
    far.next("there");
    far.send(&packets::note(MacAddr::BROADCAST, b.host.mac, "and back"));
    lan.next("and back");
    assert_eq!(lan.count(ANY_ARP_ANSWER), 1);
}

#[test]
fn a_real_conflict_across_the_fabric_is_still_found() {
    let Campus { sites: [a, b, _], .. } = &Campus::start("");
    let mut lan = a.host.tap();
    lan.send(&arp_request(a.host.mac, "0.0.0.0", &b.host.v4));
    lan.next(arp_answer(b.host.mac, &b.host.v4));

    a.host.sysctl("net.ipv6.conf.eth0.accept_dad", "1").unwrap();
    let state = |address| a.host.sh(&format!("ip address show to {address}"));
    for address in [&b.host.v6, "2001:db8:1::99"] {
        a.host.sh(&format!("ip address add {address}/64 dev eth0"));
    }
    eventually("the taken address to fail", || state(&*b.host.v6).contains("dadfailed"));
    eventually("the free address to pass", || !state("2001:db8:1::99").contains("tentative"));
}
