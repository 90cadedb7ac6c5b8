//! One host floods the node with misses or with new sources, and the others carry on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use xtr_lab::tcp_transfer;
use xtr_model::MacAddr;

use super::frames::{from_made_up_mac, sweeping};
use super::{assert_nothing_is_lost, counters, resident_kib};
use crate::support::config::{GATEWAY_MAC, bridged, port, routed_site};
use crate::support::{Fabric, Family, Host, PATIENCE, Pair, Shell, Site, packets, receive};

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

/// Prints what a flood of 10,000 frames a second costs a TCP flow, from turns with and without it.
/// `XTR_COST_TURNS` asks for more turns than a check that it works needs.
fn print_cost(what: &str, from: &Host, to: &Host, frame: impl Fn(u32) -> Vec<u8> + Sync) {
    let turns = std::env::var("XTR_COST_TURNS").map_or(1, |turns| turns.parse().unwrap());
    let (tap, mut step) = (from.tap(), 1 << 23);
    let mut goodput = |per_millisecond: u32| {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (start, first) = (Instant::now(), step);
                while !is_over.load(Ordering::Relaxed) {
                    let due = first + start.elapsed().as_millis() as u32 * per_millisecond;
                    (std::mem::replace(&mut step, due)..due)
                        .for_each(|step| tap.send(&frame(step)));
                    std::thread::sleep(Duration::from_millis(2));
                }
            });
            let transfer = tcp_transfer(from, to, &to.v4, 50_000_000, 4 * PATIENCE);
            is_over.store(true, Ordering::Relaxed);
            transfer.unwrap().gigabits_per_second()
        })
    };
    let mut ratios: Vec<_> = (0..turns).map(|_| goodput(10) / goodput(0)).collect();
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| 100.0 * ratios[turns * quarter / 4]);
    println!(
        "under {what}, TCP keeps {median:.0}% of its speed (quartiles {low:.0}% and {high:.0}%)"
    );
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
    print_cost("a sweep", &a.host, &b.host, frame);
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
    print_cost("made-up MACs", &a.host, &b.host, from_made_up_mac);
}
