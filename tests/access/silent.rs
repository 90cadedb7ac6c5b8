//! Hosts that never speak first.

use super::*;
use crate::support::Site;
use crate::support::config::routed_site;

/// Two edges with subnet 1, and a node that has no part of it.
fn start(fabric: &Fabric, lan: Lan, keys: &str) -> ([Floor<2>; 2], Site) {
    let floors = [(1, [10, 11]), (2, [20, 21])]
        .map(|(node, hosts)| Floor::start(fabric, node, hosts, lan, keys, ""));
    let far = Site::start(fabric, 3, 3, &(fabric.server() + &routed_site("vxlan-gbp", 3)));
    far.edge.admit(100, &far.host);
    for floor in &floors {
        eventually("the subnets to be told", || {
            floor.edge.number("counters", "/control/subnet-queries-sent") >= 2
        });
    }
    (floors, far)
}

#[test]
fn a_silent_host_is_found_from_anywhere_on_whichever_edge_has_it() {
    for (lan, keys) in [(Lan::Routed, ""), (Lan::Both, ""), (Lan::Routed, "register = 'subnet'")] {
        let fabric = fabric();
        let ([a, b], far) = start(&fabric, lan, keys);
        assert_eq!(holder(&b.edge, &b.hosts[0].v4), None);
        for floor in [&a, &b] {
            floor.hosts[0]
                .addresses()
                .into_iter()
                .for_each(|address| eventually_pings(&far.host, address));
        }
        // And from its own subnet, on another edge.
        eventually_pings(&a.hosts[0], &b.hosts[1].v4);
        eventually_pings(&b.hosts[0], &a.hosts[1].v6);
        a.hosts[0].assert_talks_with(&b.hosts[0]);
    }
}

#[test]
fn a_sweep_does_not_keep_another_sender_from_finding_a_host() {
    let fabric = fabric();
    let ([_, b], far) = start(&fabric, Lan::Routed, "");
    let tap = far.host.tap();
    let gateway = MacAddr([0, 0, 0x5e, 0, 1, 1]);
    let mut sent = 0;
    eventually("the sweep to reach its limit", || {
        for _ in 0..100 {
            sent += 1;
            let packet =
                packets::udp("2001:db8:3::66", &format!("2001:db8:1::1:{sent:x}"), 9, "sweep");
            tap.send(&packets::ip_frame(gateway, MacAddr([2, 0, 0, 0, 6, 6]), &packet));
        }
        far.edge.rows("map-cache").iter().any(|row| row["action"] == "send-map-request")
    });
    eventually_pings(&far.host, &b.hosts[0].v6);
    assert!(b.edge.number("counters", "/control/searches-received") < sent);
}
