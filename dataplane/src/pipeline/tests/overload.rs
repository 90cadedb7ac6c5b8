//! What one sender can make the node do, with the clock standing still.

use super::*;

const RESOLVER: &str = "mapping = { resolvers = ['198.18.0.100'] }";

/// How many of the punts that these frames cause are of the wanted kind.
fn punts(
    pipeline: &mut Pipeline,
    interface: InterfaceId,
    frames: impl Iterator<Item = Vec<u8>>,
    is_wanted: fn(&Punt) -> bool,
) -> usize {
    frames.for_each(|frame| drop(run(pipeline, interface, &frame)));
    assert!(!pipeline.punt_queue.is_full());
    std::iter::from_fn(|| pipeline.punt_queue.pop()).filter(is_wanted).count()
}

fn is_miss(punt: &Punt) -> bool {
    matches!(punt, Punt::Miss { .. })
}

fn probe(mac: [u8; 6], source: &str, octet: u8, number: u16) -> Vec<u8> {
    let [high, low] = number.to_be_bytes();
    udp((mac, GATEWAY), source, &format!("11.{octet}.{high}.{low}"), 9, b"")
}

fn made_up(number: u16) -> [u8; 6] {
    let [high, low] = number.to_be_bytes();
    [6, 0, 0, 0, high, low]
}

#[test]
fn a_sweep_gets_its_share_of_requests_whatever_source_it_claims() {
    let mut pipeline = pipeline("vxlan", "198.18.0.", RESOLVER);
    let by_strangers = (0..2000).map(|number| probe(made_up(number), "10.1.0.99", 1, number));
    assert_eq!(punts(&mut pipeline, ACCESS, by_strangers, is_miss), 500);
    let by_station = (0..2000).map(|number| probe(mac(10), "10.1.0.10", 2, number));
    assert_eq!(punts(&mut pipeline, ACCESS, by_station, is_miss), 250);
    let elsewhere = (0..2000).map(|number| tagged(&probe(mac(11), "10.1.0.11", 3, number), 5));
    assert_eq!(punts(&mut pipeline, TRUNK, elsewhere, is_miss), 250);
}

#[test]
fn made_up_macs_leave_room_for_other_ports_and_peers() {
    let mut pipeline = pipeline("vxlan", "198.18.0.", "");
    let frame = |number| [&mac(30)[..], &made_up(number), &[0x88, 0xb5]].concat();
    let from_peer = |subnet, number| tunnelled(subnet, 4789, "080000000000c800", &frame(number));
    let is_any = |_: &Punt| true;
    assert_eq!(punts(&mut pipeline, ACCESS, (0..9000).map(frame), is_any), 4097);
    assert_eq!(punts(&mut pipeline, TRUNK, (0..1).map(|n| tagged(&frame(n), 5)), is_any), 1);
    let from_one = (0..9000).map(|number| from_peer("198.18.0.", number));
    assert_eq!(punts(&mut pipeline, UNDERLAY, from_one, is_any), 4097);
    let from_another = (0..1).map(|number| from_peer("198.18.1.", number));
    assert_eq!(punts(&mut pipeline, UNDERLAY, from_another, is_any), 1);
}

#[test]
fn one_sender_cannot_use_up_its_ports_answers() {
    let mut pipeline = pipeline("vxlan", "198.18.0.", "");
    let ethernet = |mac| PacketBuilder::ethernet2(mac, GATEWAY);
    let echo = |mac, host, to, ttl| {
        let mut frame = Vec::new();
        let ip = ethernet(mac).ipv4([10, 1, 0, host], to, ttl);
        ip.icmpv4_echo_request(1, 1).write(&mut frame, b"").unwrap();
        frame
    };
    // A burst is a tenth of a second's worth: of 20,000 answers, and of 1,000 errors.
    for (to, ttl, burst) in [([10, 1, 0, 1], 64, 2000), ([10, 3, 0, 7], 1, 100)] {
        let mut answered = |frame: Vec<u8>| {
            (0..burst)
                .filter(|_| run(&mut pipeline, ACCESS, &frame).0 == Verdict::Send(ACCESS))
                .count()
        };
        assert_eq!(answered(echo(mac(10), 10, to, ttl)), burst / 4);
        assert_eq!(answered(echo(mac(12), 12, to, ttl)), burst / 2);
    }
}

#[test]
fn a_scanner_behind_an_outside_router_leaves_requests_for_others_there() {
    let segment = "{ name = 'out', vrf = 'red', gateways = ['172.31.0.1/30'], handoff = true }";
    let port = "{ interface = 'trunk', vlan = 6, segment = 'out' }";
    let config = config("vxlan", "198.18.0.", RESOLVER)
        .replace("/64\"] }]", &format!("/64\"] }}, {segment}]"))
        .replace("\"lan\" }]", &format!("'lan' }}, {port}]"));
    let mut pipeline = Pipeline::new(node(&config).tables().clone());
    for (octet, source) in [(1, "203.0.113.1"), (2, "203.0.113.2")] {
        let scan = (0..2000).map(|number| tagged(&probe(mac(40), source, octet, number), 6));
        assert_eq!(punts(&mut pipeline, TRUNK, scan, is_miss), 250);
    }
}
