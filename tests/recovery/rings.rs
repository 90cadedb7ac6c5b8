//! Faults that AF_XDP programs are known for.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use xtr_lab::veth;

use super::assert_nothing_leaks;
use crate::support::config::{port, routed, routed_site};
use crate::support::cpus::two_cpus;
use crate::support::{Edge, Fabric, Family, Host, Shell, eventually, receive};

/// Two subnets on one node, with this many queues on each port.
fn local_hosts(fabric: &Fabric, queues: u32, workers: &str) -> (Edge, [Host; 2]) {
    let machine = fabric.attach(1);
    let hosts = [1, 2].map(|n| {
        let (host, name) = (Host::unplugged(&fabric.lab, n, 10), format!("eth{n}"));
        veth(host.end("eth0").queues(queues), machine.end(&name).queues(queues)).unwrap();
        host.configure();
        host
    });
    let config = routed_site("lisp", 1) + &routed(2) + &port("eth2", 2);
    let edge = machine.start(&format!("{config}[workers]\n{workers}"));
    hosts[0].assert_reaches(&hosts[1]);
    (edge, hosts)
}

#[test]
fn bursts_of_any_size_arrive_whole_and_a_lone_packet_does_not_wait() {
    let fabric = Fabric::new(Family::V4);
    let (edge, [from, to]) = local_hosts(&fabric, 1, "");
    let (sender, receiver) = (from.udp(&from.v4, 0), to.udp(&to.v4, 9));
    let burst = |size: u16| {
        let started = Instant::now();
        for number in 0..size {
            sender.send_to(&number.to_be_bytes(), (&*to.v4, 9)).unwrap();
        }
        (0..size).for_each(|number| assert_eq!(receive(&receiver).0, number.to_be_bytes()));
        started.elapsed()
    };
    // A batch is 256, and all this is many times the transmit ring.
    for size in [[1; 10].as_slice(), &[255, 257, 179]].concat().repeat(100) {
        burst(size);
    }
    assert_nothing_leaks(&edge);
    eventually("the transmit rings to be empty", || {
        edge.number("counters", "/buffers/sending") == 0
    });

    let from_sleep = |_| {
        std::thread::sleep(Duration::from_millis(20));
        burst(1)
    };
    let mut delays: Vec<_> = (0..9).map(from_sleep).collect();
    delays.sort();
    println!("a lone packet takes {:?} (median)", delays[4]);
    // A worker that missed its wake-up would sleep for a second.
    assert!(delays[4] < Duration::from_millis(200), "{delays:?}");
}

#[test]
fn a_thousand_flows_cross_between_two_ports_with_four_queues_each() {
    let fabric = Fabric::new(Family::V4);
    let (edge, [a, b]) = local_hosts(&fabric, 4, &format!("cpus = {:?}", two_cpus()));
    for (from, to) in [(&a, &b), (&b, &a)] {
        let receiver = to.udp(&to.v4, 9);
        from.enter(|| {
            for flow in 0..1000_u16 {
                UdpSocket::bind((&*from.v4, 0))?.send_to(&flow.to_be_bytes(), (&*to.v4, 9))?;
                assert_eq!(receive(&receiver).0, flow.to_be_bytes());
            }
            Ok(())
        })
        .unwrap();
    }
    for name in ["eth1", "eth2"] {
        let statistics = edge.namespace().sh(&format!("ethtool --statistics {name}"));
        let redirects = statistics.lines().filter(|line| line.contains("_xdp_redirect:"));
        assert_eq!(redirects.filter(|line| !line.ends_with(" 0")).count(), 4, "{statistics}");
    }
}
