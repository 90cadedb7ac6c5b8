//! Nodes and the built-in Map-Server.

use std::time::Duration;

use xtr_lab::MapServer;

use crate::support::config::{KEY, map_server, port, routed, routed_site, static_to, vrf};
use crate::support::{Fabric, Family, Pair, Rig, Shell, Site, XTR, eventually, squeezed};

#[test]
fn without_proxy_replies_the_owning_node_answers() {
    for family in Family::BOTH {
        let pair = Pair::start(Fabric::with_map_server(family), |fabric, n| {
            let keys = "proxy-reply = false\nauth = 'hmac-sha-1'\n";
            fabric.server() + keys + &routed_site("vxlan-gbp", n)
        });
        let Pair { a, b, fabric } = &pair.admitted();
        a.host.assert_reaches(&b.host);
        assert_eq!(fabric.lig(100, &b.host.v4)["authoritative"], true);
    }
}

#[test]
fn a_mapping_in_use_is_refreshed_or_else_goes_stale_and_an_unused_one_goes() {
    let pair = Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        format!("[mapping]\nttl = 1\n{}{}", fabric.server(), routed_site("lisp", n))
    });
    let Pair { a, b, fabric } = &pair.admitted();
    a.host.assert_reaches(&b.host);
    b.machine.sh(&format!("ip route add blackhole {}", fabric.rloc(100)));
    let [socket, cut_off] = [a, b].map(|site| site.host.udp(&site.host.v4, 9));
    let left = |eid| a.edge.row("map-cache", 100, eid).map(|row| row["expires_in"].as_u64());
    // A minute is the shortest TTL that the protocol has, so the packets are paced.
    let pace = Duration::from_millis(250);
    let unused_has_expired = || {
        std::thread::sleep(pace);
        socket.send_to(b"still here", (&*b.host.v4, 9))?;
        cut_off.send_to(b"still here", (&*a.host.v4, 9))?;
        assert!(left(&b.host.v4).is_some(), "the mapping in use has lapsed");
        Ok(left(&b.host.v6).is_none().then(|| left(&b.host.v4)))
    };
    let left = xtr_lab::wait_for("expiry", Duration::from_secs(120), unused_has_expired).unwrap();
    assert!(left.flatten().is_some_and(|seconds| (20..60).contains(&seconds)), "{left:?}");

    eventually("the mapping without a resolver to be stale", || {
        b.edge.row("map-cache", 100, &a.host.v4).unwrap()["stale"] == true
    });
    b.host.assert_ping(&a.host.v4);
    assert!(b.edge.xtr("show servers").unwrap().contains("unreachable"));
}

#[test]
fn a_negative_reply_sends_traffic_to_the_petr() {
    let fabric = Fabric::with_map_server(Family::V4);
    let petr = "petr = ['198.18.0.2']\n";
    let config = fabric.server() + &vrf("lisp") + petr + &routed(1) + &port("eth1", 1);
    let Rig { site, wire, .. } = &mut Rig::start(fabric, &config);
    site.host.udp(&site.host.v4, 0).send_to(b"to the world", "203.0.113.7:9").unwrap();
    assert_eq!(wire.next_datagram("to the world").destination.to_string(), "198.18.0.2:4341");
    // The widest prefix that holds the address and misses the site's 10.0.0.0/8.
    let row = site.edge.row("map-cache", 100, "128.0.0.0/1").unwrap();
    assert_eq!(row["action"], "native-forward");
}

#[test]
fn a_negative_reply_without_a_petr_drops_and_is_cached() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server() + &routed_site("lisp", 1);
    let Rig { site, wire, .. } = &mut Rig::start(fabric, &config);
    let socket = site.host.udp(&site.host.v4, 0);
    socket.send_to(b"to the world", "203.0.113.7:9").unwrap();
    site.edge.wait_for_drops("negative-mapping", 1);
    for last in 8..28 {
        socket.send_to(b"to the world", format!("203.0.113.{last}:9")).unwrap();
    }
    site.edge.wait_for_drops("negative-mapping", 21);
    assert_eq!(wire.count("to the world"), 0);
    assert_eq!(wire.count([0, 1, 203, 0, 113, 27]), 0, "the resolver was asked again");
}

#[test]
fn a_wrong_key_registers_nothing_and_stays_out_of_the_logs() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server().replace(KEY, "other-key") + &routed_site("lisp", 1);
    let site = Site::start(&fabric, 1, 1, &config);
    site.host.greet_gateways();
    let server_log = || fabric.map_server.as_ref().unwrap().0.log();
    eventually("the Map-Server to name the sender", || server_log().contains(&site.machine.rloc));
    assert_eq!(site.edge.row("database", 100, &site.host.v4).unwrap()["state"], "registering");
    assert_eq!(fabric.lig(100, &site.host.v4)["locators"], serde_json::json!([]));
    let logs = server_log() + &site.edge.log();
    assert!(!logs.contains(KEY) && !logs.contains("other-key"), "{logs}");
}

#[test]
fn a_node_registers_with_a_map_server_that_starts_late() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(100);
    let site = Site::start(&fabric, 1, 1, &(fabric.server() + &routed_site("lisp", 1)));
    site.host.greet_gateways();
    let mut server = MapServer::start(XTR, &machine, &map_server(&machine.rloc)).unwrap();
    site.edge.wait_until_registered(100, &site.host.v4);
    assert!(server.process().stop().unwrap().success());
}

#[test]
fn a_static_mapping_needs_no_lookup_beside_resolved_ones() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server() + &routed_site("lisp", 1) + &static_to(2, &fabric.rloc(2));
    let mut rig = Rig::start(fabric, &config);
    rig.encapsulate(Family::V4, "payload");
    let sources: Vec<_> =
        rig.site.edge.rows("map-cache").iter().map(|r| r["source"].clone()).collect();
    assert_eq!(sources, ["static", "static"]);
}

#[test]
fn lig_shows_positive_and_negative_answers() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "lisp");
    let record = fabric.lig(100, &b.host.v6);
    assert_eq!(record["eid"], "2001:db8:2::20/128");
    assert_eq!(record["locators"][0]["address"], b.machine.rloc);
    assert_eq!(record["ttl_minutes"], 1440);

    // Beside a running agent, which holds the LISP control port.
    let lig = |eid| a.machine.run_args([XTR, "lig", eid, "--iid=100", "--resolver=198.18.0.100"]);
    let found = squeezed(&lig(&b.host.v4).unwrap());
    assert!(found.starts_with("Map-Reply from 198.18.0.100 in "), "{found}");
    assert!(found.contains("100 10.2.0.20/32 1d00h no 198.18.0.2 (1/100)"), "{found}");
    assert!(lig("203.0.113.7").unwrap().contains("negative: native-forward"));
}

#[test]
fn lig_fails_clearly_when_no_resolver_answers() {
    let fabric = Fabric::new(Family::V4);
    let (asker, mute) = (fabric.attach(1), fabric.attach(2));
    let _socket = mute.udp(&mute.rloc, 4342);
    let mut lig = asker.command(XTR);
    let output = lig.args(["lig", "10.1.0.1", "--timeout=0.2", "--resolver", &mute.rloc]).output();
    let output = output.unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains(&mute.rloc), "{output:?}");
}
