//! Rings that are nearly empty, full or stuck, and answers that are asked for too often.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::frames::{to_gateway, with_header};
use super::{assert_nothing_is_lost, counters};
use crate::support::config::{bridged_site, port};
use crate::support::{Fabric, Family, Pair, Rig, Shell, eventually, packets, receive};

/// Does `work` while the forwarder stands still, so that it finds all the packets at once.
fn while_stopped(forwarder: i32, work: impl FnOnce()) {
    kill(Pid::from_raw(forwarder), Signal::SIGSTOP).unwrap();
    work();
    kill(Pid::from_raw(forwarder), Signal::SIGCONT).unwrap();
}

#[test]
fn bursts_of_any_size_arrive_whole_and_a_single_packet_does_not_wait() {
    let Pair { a, b, .. } = &Pair::fixed(Fabric::new(Family::V4), "[workers]\nring-size = 512");
    a.host.assert_reaches(&b.host);
    let (sender, receiver) = (a.host.udp(&a.host.v4, 0), b.host.udp(&b.host.v4, 9));
    sender.connect((&*b.host.v4, 9)).unwrap();
    let send = |size: u16| (0..size).for_each(|n| _ = sender.send(&n.to_be_bytes()).unwrap());
    let expect =
        |size: u16| (0..size).for_each(|n| assert_eq!(receive(&receiver).0, n.to_be_bytes()));

    let mut delays: Vec<_> = (0..21)
        .map(|_| {
            // Long enough for both workers to fall asleep.
            std::thread::sleep(Duration::from_millis(5));
            let start = Instant::now();
            send(1);
            expect(1);
            start.elapsed()
        })
        .collect();
    delays.sort();
    println!("a single packet crosses two idle nodes in {:?}", delays[10]);
    // A worker that waited for more would wake only once a second.
    assert!(delays[10] < Duration::from_millis(100), "{delays:?}");

    let [forwarder, _] = a.edge.pids();
    for size in [1, 255, 257, 179].into_iter().cycle().take(1000) {
        while_stopped(forwarder, || send(size));
        expect(size);
    }
    [&a.edge, &b.edge].into_iter().for_each(assert_nothing_is_lost);
}

#[test]
fn what_a_full_ring_turns_away_is_shown() {
    let rig = Rig::routed(Family::V4, "lisp", "[workers]\nring-size = 256");
    let (edge, host) = (&rig.site.edge, &rig.site.host);
    // Only the test's own frames are to come from this host.
    host.sysctl("net.ipv6.conf.eth0.disable_ipv6", "1").unwrap();
    let frame = to_gateway(host, &packets::udp(&host.v4, "10.9.0.9", 9, "nowhere"));
    while_stopped(edge.pids()[0], || (0..5000).for_each(|_| rig.lan.send(&frame)));
    eventually("each packet to be counted", || {
        let counters = counters(edge);
        counters.ring_drops + counters.drops["no-mapping"] == 5000
    });
    assert!(counters(edge).ring_drops > 0);
    assert_nothing_is_lost(edge);
}

#[test]
fn a_port_that_is_down_holds_no_buffers_and_its_losses_are_named() {
    let fabric = Fabric::new(Family::V4);
    let (machine, _peer) = (fabric.attach(1), fabric.attach(2));
    let [from, to, stalled] =
        [1, 2, 3].map(|n| fabric.host(&machine, &format!("eth{n}"), 1, 10 + n));
    let ports = format!("storm-limit = 1000000\n{}{}", port("eth2", 1), port("eth3", 1));
    let config = bridged_site(&["198.18.0.2"], "") + &ports + "[workers]\nring-size = 256";
    let edge = machine.start(&config);
    let (sender, receiver) = (from.udp(&from.v4, 0), to.udp("0.0.0.0", 9));
    sender.set_broadcast(true).unwrap();

    let port_3 = || edge.rows("ports").into_iter().find(|row| row["name"] == "eth3").unwrap();
    for (namespace, link) in [(&*machine, "eth3"), (&*stalled, "eth0")] {
        namespace.sh(&format!("ip link set dev {link} down"));
        eventually("the port to be down", || port_3()["up"] == false);
        edge.xtr("clear counters").unwrap();
        for _ in 0..10 {
            (0..100).for_each(|_| _ = sender.send_to(b"to all", "10.1.0.255:9").unwrap());
            (0..100).for_each(|_| drop(receive(&receiver)));
        }
        eventually("each copy to be counted", || counters(&edge).drops["no-carrier"] >= 1000);
        let (now, port) = (counters(&edge), port_3());
        assert!(now.buffers.sending < 256 && now.drops["tx-full"] == 0, "{now:?}");
        assert!(port["tx_packets"] == 0 && port["tx_bytes"] == 0, "{port}");
        namespace.sh(&format!("ip link set dev {link} up"));
        eventually("the port to be up", || port_3()["up"] == true);
    }
    from.assert_tcp(&to, &to.v4, 2_000_000);

    from.assert_ping(&stalled.v4);
    assert_nothing_is_lost(&edge);
}

#[test]
fn every_kind_of_answer_is_rate_limited() {
    let rig = Rig::routed(Family::V4, "lisp", "");
    let (edge, host) = (&rig.site.edge, &rig.site.host);
    host.greet_gateways();
    let echo = {
        let (mut packet, ip) =
            (Vec::new(), etherparse::PacketBuilder::ipv4([10, 1, 0, 10], [10, 1, 0, 1], 64));
        ip.icmpv4_echo_request(1, 1).write(&mut packet, b"").unwrap();
        packet
    };
    let solicitation = {
        let [from, to] = [&host.v6, "2001:db8:1::1"]
            .map(|address| address.parse::<std::net::Ipv6Addr>().unwrap().octets());
        let (mut packet, ip) = (Vec::new(), etherparse::PacketBuilder::ipv6(from, to, 255));
        ip.icmpv6_raw(135, 0, [0; 4]).write(&mut packet, &to).unwrap();
        packet
    };
    let expiring =
        with_header(&packets::udp(&host.v4, "10.2.0.20", 9, ""), |header| header.time_to_live = 1);
    let [forwarder, _] = edge.pids();
    for (frame, per_second) in [
        (packets::arp_request(host.mac, &host.v4, "10.1.0.1"), 5000),
        (to_gateway(host, &solicitation), 5000),
        (to_gateway(host, &echo), 5000),
        (to_gateway(host, &expiring), 250),
    ] {
        let (before, start) = (counters(edge), Instant::now());
        let mut after = before.clone();
        // On a slow machine the allowance may grow as fast as one burst is handled.
        eventually("some to go unanswered", || {
            while_stopped(forwarder, || (0..2000).for_each(|_| rig.lan.send(&frame)));
            eventually("the burst to be handled", || counters(edge).rx >= after.rx + 2000);
            edge.assert_accounts_balance();
            after = counters(edge);
            after.tx - before.tx < (after.rx - before.rx) * 3 / 4
        });
        let (answers, allowed) =
            (after.tx - before.tx, f64::from(per_second) * (start.elapsed().as_secs_f64() + 0.2));
        assert!(answers > 0 && (answers as f64) < allowed, "{answers} answers");
    }
}
