//! One host floods the node with misses or with new sources, and the others carry on.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use xtr_lab::tcp_transfer;
use xtr_model::MacAddr;

use super::frames::{from_made_up_mac, sweeping};
use super::{assert_nothing_is_lost, counters, resident_kib};
use crate::support::config::{GATEWAY_MAC, bridged, port, routed_site};
use crate::support::{Fabric, Family, Host, PATIENCE, Pair, Shell, Site, Tap, packets, receive};

/// Frames sent before waiting for the established flow, which shares their ring.
const ROUND: u32 = 1000;
const MOST_GROWTH_KIB: u64 = 32 << 10;

/// Sends `rounds` of the flood from `site`'s host, with a packet to `far` after each. None of those
/// may be lost. `meanwhile` is given each round's number.
fn flood(
    site: &Site,
    far: &Host,
    rounds: u32,
    frame: impl Fn(u32) -> Vec<u8>,
    mut meanwhile: impl FnMut(u32),
) {
    let (tap, before) = (site.host.tap(), resident_kib(&site.edge));
    let (sender, receiver) = (site.host.udp(&site.host.v4, 0), far.udp(&far.v4, 9));
    for round in 0..rounds {
        (0..ROUND).for_each(|step| tap.send(&frame(round * ROUND + step)));
        sender.send_to(&round.to_be_bytes(), (&*far.v4, 9)).unwrap();
        assert_eq!(receive(&receiver).0, round.to_be_bytes());
        meanwhile(round);
    }
    let growth = resident_kib(&site.edge).saturating_sub(before);
    println!("{} frames made the node grow by {growth} KiB", rounds * ROUND);
    assert!(growth < MOST_GROWTH_KIB);
    assert_nothing_is_lost(&site.edge);
}

/// Does `work` while `tap` sends 10,000 frames a second.
fn under_flood<T>(tap: &Tap, frame: impl Fn() -> Vec<u8> + Sync, work: impl FnOnce() -> T) -> T {
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut sent = 0;
            while !is_over.load(Ordering::Relaxed) && start.elapsed() < 4 * PATIENCE {
                let due = start.elapsed().as_millis() * 10;
                (std::mem::replace(&mut sent, due)..due).for_each(|_| tap.send(&frame()));
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let outcome = work();
        is_over.store(true, Ordering::Relaxed);
        outcome
    })
}

/// Prints the processor time that a flood takes, and what it costs TCP in turns with and without it.
/// `XTR_COST_TURNS` asks for enough turns to mean something.
fn print_cost(what: &str, site: &Site, to: &Host, frame: impl Fn(u32) -> Vec<u8> + Sync) {
    let turns = std::env::var("XTR_COST_TURNS").map_or(1, |turns| turns.parse().unwrap());
    let (from, step) = (&site.host, AtomicU32::new(1 << 23));
    let next = || frame(step.fetch_add(1, Ordering::Relaxed));

    // The host needs processor time to make a flood, so in the other turns it makes one for nobody.
    xtr_lab::veth(from.end("void"), from.end("nobody")).unwrap();
    let (at_node, at_nobody) = (from.tap(), Tap::open(from, "void"));

    let clocks = site.edge.pids().map(|pid| clock_getcpuclockid(Pid::from_raw(pid)).unwrap());
    let used = || clocks.iter().map(|clock| Duration::from(clock.now().unwrap())).sum::<Duration>();
    let (before, start) = (used(), Instant::now());
    under_flood(&at_node, next, || std::thread::sleep(Duration::from_millis(200) * turns as u32));
    let load = 100.0 * (used() - before).div_duration_f64(start.elapsed());

    let goodput =
        || tcp_transfer(from, to, &to.v4, 30_000_000, 4 * PATIENCE).unwrap().gigabits_per_second();
    let mut ratios: Vec<_> = (0..turns)
        .map(|_| under_flood(&at_node, next, goodput) / under_flood(&at_nobody, next, goodput))
        .collect();
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| 100.0 * ratios[turns * quarter / 4]);
    println!("{what}: {load:.1}% of a core; TCP keeps {median:.0}% ({low:.0}% to {high:.0}%)");
}

#[test]
fn a_sweep_starves_no_other_host_on_its_port() {
    // Nothing answers for a local subnet, so each of its addresses waits as long as it may.
    let Pair { a, b, .. } = &Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        let more = if n == 1 { "gateways = ['11.0.0.1/8', " } else { "gateways = [" };
        fabric.server() + &routed_site("vxlan-gbp", n).replace("gateways = [", more)
    })
    .admitted();
    a.host.assert_reaches(&b.host);
    let (neighbour, gateway) = (MacAddr([2, 0, 0, 0, 1, 11]), GATEWAY_MAC.parse().unwrap());
    let (tap, mut far_lan) = (a.host.tap(), b.host.tap());
    tap.send(&packets::arp_request(neighbour, "10.1.0.11", "10.1.0.11"));
    let far_hosts: Vec<_> = (100..110).map(|number| format!("10.2.0.{number}")).collect();
    for address in &far_hosts {
        far_lan.send(&packets::arp_request(b.host.mac, address, address));
        b.edge.wait_until_registered(100, address);
    }

    let frame = |step| sweeping(&a.host, 10 + (step % 2) as u8, step / 2);
    flood(a, &b.host, 100, frame, |round| {
        if round % 10 == 9 {
            let (address, text) =
                (&far_hosts[round as usize / 10], format!("first in round {round}."));
            tap.send(&packets::ip_frame(
                gateway,
                neighbour,
                &packets::udp("10.1.0.11", address, 9, &text),
            ));
            far_lan.next(text);
        }
    });
    assert!(a.edge.drops("hold-full") > 10_000);
    print_cost("a sweep", a, &b.host, frame);
}

#[test]
fn a_million_source_macs_starve_no_other_port() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = fabric.server() + &bridged() + &port("eth1", 1);
    let b = Site::start(&fabric, 2, 1, &config);
    let machine = fabric.attach(1);
    let [host, newcomer] = [1, 2].map(|n| fabric.host(&machine, &format!("eth{n}"), 1, 9 + n));
    let edge = machine.start(&(config + "max-hosts = 5000\n" + &port("eth2", 1)));
    let a = Site { edge, host, machine };
    for (site, other) in [(&a, &b), (&b, &a)] {
        site.edge.wait_for_flood_list([other.machine.rloc.as_str()].into_iter());
    }
    a.host.assert_reaches(&b.host);

    flood(&a, &b.host, 1000, from_made_up_mac, |round| {
        if round == 500 {
            newcomer.announce();
        }
    });
    // It spoke once, in the middle of the flood.
    a.edge.wait_until_registered(8010, &newcomer.v4);
    assert!((4990..5010).contains(&a.edge.number("status", "/hosts")));
    assert!(counters(&a.edge).rx > 1_000_000);
    print_cost("made-up MACs", &a, &b.host, from_made_up_mac);
}
