//! Segments bridged across the fabric.

use std::time::Instant;

use xtr_model::MacAddr;

use crate::support::config::{bridged, bridged_site, port, routed, routed_site, vrf};
use crate::support::packets::{self, note, tagged};
use crate::support::{
    Campus, Datagram, Fabric, Family, PATIENCE, Rig, Shell, Site, eventually, receive,
};

const STRANGER: MacAddr = MacAddr([2, 0, 0, 0, 0x77, 0x77]);

fn learning_rig(port_keys: &str) -> Rig {
    Rig::start(Fabric::new(Family::V4), &(bridged_site(&["198.18.0.2"], "") + port_keys))
}

#[test]
fn frames_cross_unchanged_in_each_encapsulation_that_carries_ethernet() {
    for encap in ["vxlan", "vxlan-gbp", "vxlan-gpe", "lisp-gpe"] {
        let Campus { sites: [a, b, _], .. } = &Campus::start(&format!("encap = '{encap}'"));
        a.host.assert_talks_with(&b.host);
        a.edge.wait_until_cached(8010, &b.host.mac.to_string(), &b.machine.rloc);
        let (sender, mut receiver) = (a.host.tap(), b.host.tap());
        let packet = packets::udp(&a.host.v4, &b.host.v4, 9, "TTL and all");
        for frame in [
            note(b.host.mac, a.host.mac, "not IP"),
            packets::ip_frame(b.host.mac, a.host.mac, &packet),
        ] {
            sender.send(&frame);
            assert_eq!(receiver.next(&frame), frame);
        }
    }
}

#[test]
fn a_flooded_frame_reaches_each_other_host_exactly_once() {
    let Campus { sites, .. } = &Campus::start("");
    let mut taps = sites.each_ref().map(|site| site.host.tap());
    let multicast = MacAddr([1, 0, 0x5e, 1, 2, 3]);
    let kinds =
        [("broadcast", MacAddr::BROADCAST), ("multicast", multicast), ("unknown", STRANGER)];
    // The last round shows that no copy of the others is still on its way.
    for (kind, to) in kinds.into_iter().chain([("last", MacAddr::BROADCAST)]) {
        for sender in 0..3 {
            let text = format!("{kind} from {sender}");
            taps[sender].send(&note(to, sites[sender].host.mac, &text));
            for receiver in (0..3).filter(|&receiver| receiver != sender) {
                taps[receiver].next(&text);
            }
        }
    }
    for (receiver, tap) in taps.iter_mut().enumerate() {
        for (kind, _) in kinds {
            let copies = [0, 1, 2].map(|sender| tap.count(format!("{kind} from {sender}")));
            assert_eq!(copies, [0, 1, 2].map(|sender| usize::from(sender != receiver)), "{kind}");
        }
    }
    sites.iter().for_each(|site| site.edge.assert_accounts_balance());
}

/// A Map-Reply that says "drop" to an ECM, over IPv4 or IPv6, that asks for one MAC.
fn drop_reply(request: &[u8]) -> Vec<u8> {
    let inner = Datagram::in_packet(&request[4..]).expect("an ECM").payload;
    let (nonce, eid) = (&inner[4..12], &inner[inner.len() - 20..]);
    let (one_minute, no_locators, drop) = ([0, 0, 0, 1], [0, 48], [3 << 5, 0, 0, 0]);
    [&[0x20, 0, 0, 1], nonce, &one_minute, &no_locators, &drop, eid].concat()
}

#[test]
fn unknown_unicast_is_dropped_when_the_negative_reply_says_so() {
    let fabric = Fabric::new(Family::V4);
    let resolver = fabric.attach(100).udp(&fabric.rloc(100), 4342);
    let mapping = "[mapping]\nresolvers = ['198.18.0.100']\n".to_owned();
    let config = mapping + &bridged_site(&["198.18.0.2"], "");
    let Rig { site, wire, lan, .. } = &mut Rig::start(fabric, &config);
    lan.send(&note(STRANGER, site.host.mac, "asks"));
    let (request, node) = receive(&resolver);
    assert!(request.ends_with(&STRANGER.0));
    resolver.send_to(&drop_reply(&request), node).unwrap();
    eventually("the negative mapping", || site.edge.number("status", "/agent/mappings") == 1);

    let before = site.edge.drops("negative-mapping");
    lan.send(&note(STRANGER, site.host.mac, "unwanted"));
    site.edge.wait_for_drops("negative-mapping", before + 1);
    lan.send(&note(MacAddr::BROADCAST, site.host.mac, "flooded"));
    wire.next("flooded");
    assert_eq!(wire.count("unwanted"), 0);
}

#[test]
fn a_source_is_learned_only_without_the_d_bit() {
    let mut rig = learning_rig("");
    let frame = note(MacAddr::BROADCAST, STRANGER, "the same frame");
    rig.inject(4789, &packets::gbp(8010, 0, packets::DONT_LEARN, &frame));
    rig.lan.next(&frame);
    // Once a later source is in the table, the first would be there too.
    let later = MacAddr([2, 0, 0, 0, 0x77, 0x78]);
    rig.inject(4789, &packets::gbp(8010, 0, 0, &note(MacAddr::BROADCAST, later, "later")));
    rig.site.edge.wait_until_cached(8010, &later.to_string(), "198.18.0.2");
    assert_eq!(rig.site.edge.row("map-cache", 8010, &STRANGER.to_string()), None);

    rig.inject(4789, &packets::gbp(8010, 0, 0, &frame));
    rig.site.edge.wait_until_cached(8010, &STRANGER.to_string(), "198.18.0.2");
    let row = rig.site.edge.row("map-cache", 8010, &STRANGER.to_string()).unwrap();
    assert_eq!(row["source"], "learned");
    assert_eq!(rig.wire.count("the same frame"), 0, "split horizon");
}

#[test]
fn a_segments_own_ports_are_switched_locally() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let hosts = [1, 2, 3].map(|n| fabric.host(&machine, &format!("eth{n}"), 1, 10 + n));
    let ports = ["eth1", "eth2", "eth3"].map(|name| port(name, 1)).concat();
    let edge = machine.start(&format!("[[segment]]\nname = 'lan1'\n{ports}"));
    hosts[0].assert_talks_with(&hosts[1]);

    let [sender, mut receiver, mut bystander] = hosts.each_ref().map(|host| host.tap());
    sender.send(&note(hosts[1].mac, hosts[0].mac, "private"));
    sender.send(&note(MacAddr::BROADCAST, hosts[0].mac, "public"));
    receiver.next("private");
    bystander.next("public");
    assert_eq!(bystander.count("private"), 0);
    assert_eq!(edge.number("counters", "/encapsulated"), 0);
}

#[test]
fn a_trunk_maps_each_vlan_to_its_segment_and_keeps_an_inner_tag() {
    let flood = "flood = ['198.18.0.2']\n";
    let second = "[[segment]]\nname = 'lan2'\niid = 8020\n";
    let (ten, twenty) = (port("eth1", 1) + "vlan = 10\n", port("eth1", 2) + "vlan = 20\n");
    let config = bridged() + flood + second + flood + &ten + &twenty;
    let mut rig = Rig::start(Fabric::new(Family::V4), &config);
    let frame = |text| note(MacAddr::BROADCAST, rig.site.host.mac, text);

    let (untagged, unknown) = (frame("stray"), tagged(30, &frame("stray")));
    let sent = [(10, 8010, frame("ten")), (20, 8020, tagged(99, &frame("twenty")))];
    rig.lan.send(&untagged);
    rig.lan.send(&unknown);
    for (vlan, vni, inner) in sent {
        rig.lan.send(&tagged(vlan, &inner));
        let outer = rig.wire.next_datagram(&inner);
        assert_eq!(outer.payload[4..], packets::gbp(vni, 0, 0, &inner)[4..]);
    }
    assert_eq!(rig.wire.count("stray"), 0);

    // A packet socket is shown the frame without its outer tag; tcpdump puts it back.
    let mut tcpdump = rig.site.host.spawn("tcpdump -n -e -l --immediate-mode -i eth0").unwrap();
    tcpdump.wait_for_log("listening on", PATIENCE).unwrap();
    let from_afar = note(MacAddr::BROADCAST, STRANGER, "from afar");
    rig.inject(4789, &packets::gbp(8010, 0, 0, &from_afar));
    tcpdump.wait_for_log("vlan 10, p 0, ethertype Unknown (0x88b5)", PATIENCE).unwrap();
    rig.inject(4789, &packets::gbp(8020, 0, 0, &tagged(99, &from_afar)));
    tcpdump.wait_for_log("vlan 20, p 0, ethertype 802.1Q (0x8100), vlan 99", PATIENCE).unwrap();
}

#[test]
fn link_local_control_frames_stay_off_the_fabric() {
    let Rig { site, wire, lan, .. } = &mut learning_rig("");
    for last in [0x00, 0x02, 0x03, 0x0e] {
        lan.send(&note(MacAddr([1, 0x80, 0xc2, 0, 0, last]), site.host.mac, "STP, LACP or LLDP"));
    }
    lan.send(&note(MacAddr::BROADCAST, site.host.mac, "ordinary"));
    wire.next("ordinary");
    assert_eq!(wire.count("STP, LACP or LLDP"), 0);
}

#[test]
fn a_broadcast_storm_is_limited_and_unicast_goes_on() {
    let mut rig = learning_rig("storm-limit = 100");
    rig.inject(4789, &packets::gbp(8010, 0, 0, &note(MacAddr::BROADCAST, STRANGER, "here")));
    let Rig { site, wire, lan, .. } = &mut rig;
    site.edge.wait_until_cached(8010, &STRANGER.to_string(), "198.18.0.2");
    let start = Instant::now();
    for _ in 0..20 {
        for _ in 0..100 {
            lan.send(&note(MacAddr::BROADCAST, site.host.mac, "storm"));
        }
        lan.send(&note(STRANGER, site.host.mac, "unicast"));
        wire.next("unicast");
    }
    let (passed, allowed) = (wire.count("storm"), 100.0 * (2.0 + start.elapsed().as_secs_f64()));
    assert!(passed > 0 && passed as f64 <= allowed, "{passed} passed");
    site.edge.wait_for_drops("storm-limit", 2000 - passed as u64);
}

#[test]
fn one_segment_is_bridged_and_routed_at_once() {
    let fabric = Fabric::with_map_server(Family::V4);
    let both = fabric.server() + &vrf("vxlan-gbp") + &routed(1) + "iid = 8010\n" + &port("eth1", 1);
    let [a, b] = [1, 2].map(|n| Site::start(&fabric, n, 1, &both));
    let elsewhere = Site::start(&fabric, 3, 3, &(fabric.server() + &routed_site("vxlan-gbp", 3)));
    for site in [&a, &b, &elsewhere] {
        site.edge.admit(100, &site.host);
    }
    a.host.assert_talks_with(&b.host);
    a.host.assert_talks_with(&elsewhere.host);
    assert!(a.host.attempt(&format!("ping -c 1 {}", b.host.v4)).contains("ttl=64"));
    assert!(a.host.attempt(&format!("ping -c 1 {}", elsewhere.host.v4)).contains("ttl=62"));
}

#[test]
fn a_static_mac_mapping_needs_neither_flooding_nor_learning() {
    let mapping = format!("[[static]]\niid = 8010\neid = '{STRANGER}'\nrlocs = ['198.18.0.2']");
    let config = bridged() + "learn = false\n" + &port("eth1", 1) + &mapping;
    let Rig { site, wire, lan, .. } = &mut Rig::start(Fabric::new(Family::V4), &config);
    lan.send(&note(STRANGER, site.host.mac, "direct"));
    assert_eq!(wire.next_datagram("direct").destination.to_string(), "198.18.0.2:4789");
}

#[test]
fn a_learned_mac_ages_out() {
    let config = bridged_site(&["198.18.0.2"], "ageing = 2");
    let rig = Rig::start(Fabric::new(Family::V4), &config);
    let is_known = || rig.site.edge.row("map-cache", 8010, &STRANGER.to_string()).is_some();
    eventually("the MAC to be learned", || {
        rig.inject(4789, &packets::gbp(8010, 0, 0, &note(MacAddr::BROADCAST, STRANGER, "here")));
        is_known()
    });
    eventually("the MAC to be forgotten", || !is_known());
}
