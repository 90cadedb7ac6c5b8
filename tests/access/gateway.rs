//! What RFCs 1812, 4291, 4861 and 8106 ask of a router on a link.

use super::*;
use crate::support::config::static_to;
use crate::support::{Rig, receive};

#[test]
fn the_gateway_answers_at_all_its_addresses_and_says_why_a_packet_goes_nowhere() {
    let fabric = fabric();
    let floor = Floor::plain(&fabric, 1, [10], Lan::Routed);
    let host = &floor.hosts[0];
    host.assert_ping("2001:db8:1::");
    eventually("a link-local address", || {
        host.sh("ip address show scope link -tentative").contains("fe80")
    });
    assert!(host.sh("ping -n -c 1 -W 15 ff02::2%eth0").contains("from fe80::200:5eff:fe00:101"));
    for (arguments, answer) in [
        ("10.1.0.99", "From 10.1.0.1 icmp_seq=1 Destination Host Unreachable"),
        (
            "2001:db8:1::99",
            "From 2001:db8:1::1 icmp_seq=1 Destination unreachable: Address unreachable",
        ),
        ("-I fe80::ff:fe00:10a%eth0 2001:db8:2::20", "Beyond scope"),
    ] {
        // As from another subnet, or the host would ask for it by ARP.
        host.sh("ip route replace 10.1.0.99 via 10.1.0.1\nip route replace 2001:db8:1::99 via 2001:db8:1::1");
        let printed = host.attempt(&format!("ping -n -c 1 -W 15 {arguments}"));
        assert!(printed.contains(answer), "{printed}");
    }
    for gateway in Family::BOTH.map(|family| host.gateway(family)) {
        let refusal =
            host.enter(|| Ok(std::net::TcpStream::connect((&*gateway, 22)).unwrap_err())).unwrap();
        assert_ne!(refusal.kind(), std::io::ErrorKind::TimedOut);
    }
    floor.edge.assert_accounts_balance();
}

#[test]
fn advertisements_carry_the_flags_and_dns_and_take_back_what_a_reload_removes() {
    let fabric = fabric();
    let keys = "dhcp-servers = ['2001:db8:2::20']\ndns-servers = ['2001:db8:2::53']\ndns-search = ['example.com']";
    let floor = Floor::start(&fabric, 1, [10], Lan::Routed, keys, "");
    let (host, edge) = (&floor.hosts[0], &floor.edge);
    let fields = ["flag.m", "flag.o"].map(|it| format!("-e icmpv6.nd.ra.{it}")).join(" ");
    let line = format!(
        "tshark -l -i eth0 -Y icmpv6.type==134 -T fields {fields} -e icmpv6.opt.rdnss -e icmpv6.opt.dnssl"
    );
    let mut tshark = host.spawn(&line).unwrap();
    host.sysctl("net.ipv6.conf.eth0.accept_ra", "1").unwrap();
    let solicitation = discovery("fe80::99", "ff02::2", 133, 0, &[]);
    eventually("tshark to read an advertisement", || {
        host.tap().send(&packets::ip_frame(
            MacAddr([0x33, 0x33, 0, 0, 0, 2]),
            host.mac,
            &solicitation,
        ));
        tshark.log().replace("True", "1").contains("1\t1\t2001:db8:2::53\texample.com")
    });
    tshark.stop().unwrap();

    let config = std::fs::read_to_string(edge.config_path()).unwrap();
    let reload = |config: &str| {
        std::fs::write(edge.config_path(), config).map(|()| edge.xtr("reload").unwrap()).unwrap()
    };
    let addresses = |which: &str| host.sh(&format!("ip -6 address show {which}"));
    reload(&config.replace("2001:db8:1::1/64", "2001:db8:7::1/64"));
    eventually("an address in the new prefix", || addresses("").contains("2001:db8:7:"));
    reload(&config);
    eventually("it to be deprecated", || addresses("deprecated").contains("2001:db8:7:"));
    eventually("a default router", || host.sh("ip -6 route show default").contains("fe80:"));
    reload(&config.replace(keys, "router-advertisements = false"));
    eventually("the router to have left", || {
        !host.sh("ip -6 route show default").contains("fe80:")
    });
}

#[test]
fn fragments_that_come_last_first_all_pass_a_rule_for_their_port() {
    let policy = "[policy]\ndefault = 'deny'\n[[policy.rule]]\nprotocol = 'udp'\nports = [5000]\naction = 'permit'\n";
    let rig = Rig::routed(Family::V4, "vxlan-gbp", policy);
    let (host, edge) = (&rig.site.host, &rig.site.edge);
    host.greet_gateways();
    let (socket, text) = (host.udp(&host.v4, 5000), "x".repeat(2992));
    for (id, port) in [(1, 5001), (2, 5000)] {
        let whole = packets::udp("10.2.0.20", &host.v4, port, &text);
        for (number, part) in whole[20..].chunks(1000).enumerate().rev() {
            let mut ip =
                etherparse::Ipv4Header::new(1000, 64, 17.into(), [10, 2, 0, 20], [10, 1, 0, 10])
                    .unwrap();
            (ip.identification, ip.dont_fragment, ip.more_fragments) = (id, false, number < 2);
            ip.fragment_offset = (125 * number as u16).try_into().unwrap();
            ip.header_checksum = ip.calc_header_checksum();
            rig.inject(4341, &packets::lisp(&[&ip.to_bytes()[..], part].concat()));
        }
    }
    assert_eq!(receive(&socket).0.len(), text.len());
    edge.wait_for_drops("policy", 3);
    assert_eq!(
        edge.rows("policy").iter().map(|row| row["hits"].clone()).collect::<Vec<_>>(),
        [3, 3]
    );
}

#[test]
fn a_priority_tagged_frame_is_padded_when_its_tag_is_gone() {
    let fabric = fabric();
    let floor = Floor::start(&fabric, 1, [10, 11], Lan::Both, "", &static_to(2, "198.18.0.2"));
    let [from, to] = &floor.hosts;
    let mut tap = to.tap();
    from.assert_ping(&to.v4);
    for destination in [to.mac, MacAddr::BROADCAST] {
        let udp =
            packets::ip_frame(destination, from.mac, &packets::udp(&from.v4, &to.v4, 9, "short"));
        for frame in [udp, packets::note(destination, from.mac, "short")] {
            from.tap().send(&packets::tagged(0xa000, &frame)[..60]);
            assert_eq!(tap.next("short"), frame);
        }
    }
}
