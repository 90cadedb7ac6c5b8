//! Queues, threads and polling.

use std::thread;
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use xtr_lab::veth;

use crate::support::config::GATEWAY_MAC;
use crate::support::cpus::{allowed_cpus, two_cpus};
use crate::support::{Edge, Fabric, Family, Host, Pair, Rig, Shell, packets, receive};

#[test]
fn two_workers_on_unequal_queue_counts_lose_and_reorder_nothing() {
    const FLOWS: usize = 250;
    const ROUNDS: u8 = 50;
    let cpus = two_cpus();
    let mut fabric = Fabric::new(Family::V4);
    let [(a, a_host), (b, b_host)] = [(1, 4, 3), (2, 4, 1)].map(|(n, underlay, tenant)| {
        fabric.queues = underlay;
        let (machine, host) = (fabric.attach(n), Host::unplugged(&fabric.lab, n, 10));
        veth(host.end("eth0").queues(tenant), machine.end("eth1").queues(tenant)).unwrap();
        host.configure();
        (
            machine.start(&Pair::fixed_config(&fabric, n, &format!("[workers]\ncpus = {cpus:?}"))),
            host,
        )
    });
    a_host.assert_reaches(&b_host);

    for (from, to) in [(&a_host, &b_host), (&b_host, &a_host)] {
        let receiver = to.udp(&to.v4, 9);
        let flows: Vec<_> = (0..FLOWS).map(|_| from.udp(&from.v4, 0)).collect();
        let mut expected = [0; FLOWS];
        // Two rounds are in flight at a time, so a busy machine overflows no ring.
        for round in 0..=ROUNDS {
            for (flow, socket) in flows.iter().enumerate().filter(|_| round < ROUNDS) {
                socket.send_to(&[flow as u8, round], (&*to.v4, 9)).unwrap();
            }
            for _ in (0..FLOWS).filter(|_| round > 0) {
                let [flow, number] = receive(&receiver).0.try_into().unwrap();
                assert_eq!(number, expected[usize::from(flow)], "flow {flow} is out of order");
                expected[usize::from(flow)] += 1;
            }
        }
        assert_eq!(expected, [ROUNDS; FLOWS]);
    }
    for edge in [&a, &b] {
        for worker in 0..2 {
            assert!(edge.number("counters", &format!("/worker_rx/{worker}")) > 1000);
        }
        edge.assert_accounts_balance();
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", a.pids()[0])).unwrap();
    let threads =
        threads.map(|entry| entry.unwrap().file_name().to_str().unwrap().parse().unwrap());
    let pinnings: Vec<_> = threads.map(|thread| allowed_cpus(Pid::from_raw(thread))).collect();
    assert!(cpus.iter().all(|&cpu| pinnings.contains(&vec![cpu])), "{pinnings:?}");
}

#[test]
fn dropping_far_more_packets_than_there_are_buffers_leaves_the_node_working() {
    let mut rig = Rig::routed(Family::V4, "lisp", "[workers]\nring-size = 256");
    let (host, gateway) = (&rig.site.host, GATEWAY_MAC.parse().unwrap());
    let (sender, frame) = (host.tap(), |from, to| {
        packets::ip_frame(gateway, host.mac, &packets::udp(from, to, 9, "dropped"))
    });
    let frames = [frame("10.9.0.9", "10.2.0.20"), frame(&host.v4, "10.9.0.9")];
    for _ in 0..400 {
        for _ in 0..50 {
            frames.iter().for_each(|frame| sender.send(frame));
            rig.inject(4341, b"short");
        }
        rig.encapsulate(Family::V4, "still forwarded");
    }
    rig.site.edge.wait_for_drops("spoofed-source", 20_000);
    rig.site.edge.wait_for_drops("no-mapping", 20_000);
    rig.site.edge.assert_accounts_balance();
}

/// The share of one core that the node's three processes use.
fn load(edge: &mut Edge, period: Duration) -> f64 {
    let pids = [&edge.pids()[..], &[edge.process().pid().cast_signed()]].concat();
    let clock = |&pid| clock_getcpuclockid(Pid::from_raw(pid)).unwrap().now().unwrap();
    let used = || pids.iter().map(clock).map(Duration::from).sum::<Duration>();
    let (before, start) = (used(), Instant::now());
    thread::sleep(period);
    (used() - before).div_duration_f64(start.elapsed())
}

#[test]
fn an_idle_node_uses_under_two_percent_of_a_core() {
    let Pair { a, b, .. } = &mut Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_talks_with(&b.host);
    let load = load(&mut a.edge, Duration::from_secs(3));
    println!("idle load: {:.3}% of a core", 100.0 * load);
    assert!(load < 0.02, "{load}");
}

#[test]
fn a_busy_polling_worker_forwards_and_never_sleeps() {
    let Pair { a, b, .. } = &mut Pair::start(Fabric::new(Family::V4), |fabric, n| {
        Pair::fixed_config(fabric, n, if n == 1 { "[workers]\npoll = 'busy'" } else { "" })
    });
    a.host.assert_talks_with(&b.host);
    assert!(load(&mut a.edge, Duration::from_millis(500)) > 0.05);
}

#[test]
fn both_xdp_modes_forward_and_say_which_they_are() {
    for (choice, mode) in [("auto", "native"), ("generic", "generic")] {
        let workers = format!("[workers]\nxdp-mode = '{choice}'\nring-size = 256");
        let Pair { a, b, .. } = &Pair::fixed(Fabric::new(Family::V4), &workers);
        if mode == "generic" {
            // Only native XDP makes a veth's peer cut TCP into frames, as a real wire carries it.
            for site in [a, b] {
                site.host.sh("ethtool --offload eth0 tso off");
                assert!(site.edge.log().contains("tso off"), "the log gives this advice");
            }
        }
        a.host.assert_talks_with(&b.host);
        for index in 0..2 {
            assert_eq!(a.edge.view("status")["interfaces"][index]["xdp_mode"], mode);
        }
        assert_eq!(a.machine.sh("ip link show eth1").contains("xdpgeneric"), mode == "generic");
        assert!(a.edge.log().contains(mode), "{}", a.edge.log());
    }
}
