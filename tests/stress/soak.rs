//! Traffic that ends in every way, with hosts, links, mappings and the agent coming and going.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use xtr_model::MacAddr;

use super::frames::{from_made_up_mac, sweeping, to_gateway, with_header};
use super::{assert_nothing_is_lost, counters, resident_kib};
use crate::support::config::{port, routed, static_to, vrf};
use crate::support::{Fabric, Family, Host, Shell, Site, eventually, packets};

/// Each step sends one frame of each kind.
const STEPS_PER_CYCLE: u32 = 200;
const STEP: Duration = Duration::from_millis(4);
/// Each is cached. With a fixed number of them, memory that keeps growing is a leak.
const SWEPT_ADDRESSES: u32 = 10_000;
const MOST_GROWTH_KIB: u64 = 64 << 10;

fn frames(host: &Host, far: &Host, step: u32) -> [Vec<u8>; 10] {
    let to_far = |text: &str| packets::udp(&host.v4, &far.v4, 9, text);
    let full_size = to_far(&"full".repeat(368));
    let (visitor, mac) =
        (format!("10.1.0.{}", 100 + step % 100), MacAddr([2, 7, 0, 0, 0, (step / 500) as u8]));
    let mut damaged = to_gateway(host, &to_far("damaged"));
    let at = 12 + step as usize % 30;
    damaged[at] ^= (step.wrapping_mul(0x9e37_79b9) >> 24) as u8;
    [
        to_gateway(host, &to_far("plain")),
        to_gateway(host, &full_size),
        to_gateway(host, &with_header(&full_size, |header| header.dont_fragment = false)),
        to_gateway(host, &with_header(&to_far("expiring"), |header| header.time_to_live = 1)),
        sweeping(host, 10, step % SWEPT_ADDRESSES),
        to_gateway(
            host,
            &packets::udp(&host.v4, &format!("10.1.0.{}", 200 + step % 50), 9, "silent"),
        ),
        packets::arp_request(mac, &visitor, "10.1.0.1"),
        packets::note(MacAddr::BROADCAST, host.mac, "to all"),
        from_made_up_mac(step),
        damaged,
    ]
}

#[test]
fn every_packet_and_buffer_is_accounted_for_through_churn() {
    let seconds = std::env::var("XTR_SOAK_SECONDS").map_or(3, |text| text.parse().unwrap());
    let length = Duration::from_secs(seconds);
    let mut fabric = Fabric::with_map_server(Family::V4);
    fabric.mtu = 1500;
    let config = |n: u8| {
        let segment = format!("{}iid = 8010\nageing = 5\n", routed(n));
        fabric.server() + &vrf("vxlan-gbp") + &segment + &port("eth1", n)
    };
    let b = Site::start(&fabric, 2, 2, &config(2));
    let (machine, stranger) = (fabric.attach(1), fabric.attach(3));
    let [host, _flapping] = [1, 2].map(|n| fabric.host(&machine, &format!("eth{n}"), 1, 9 + n));
    let edge = machine.start(&(config(1) + &port("eth2", 1)));
    edge.admit(100, &host);
    b.edge.admit(100, &b.host);
    let (tap, peer) = (host.tap(), stranger.udp(&stranger.rloc, 0));
    let inbound = packets::lisp(&packets::udp("10.2.0.99", &host.v4, 9, &"full".repeat(368)));

    let (start, [forwarder, _], resident) = (Instant::now(), edge.pids(), resident_kib(&edge));
    let file = std::fs::read_to_string(edge.config_path()).unwrap() + "\n";
    let (mut cycle, mut next_report) = (0, Duration::ZERO);
    while start.elapsed() < length || cycle < 3 {
        match cycle % 10 {
            1 | 6 => drop(machine.sh("ip link set dev eth2 down")),
            2 => kill(Pid::from_raw(edge.pids()[1]), Signal::SIGKILL).unwrap(),
            _ => {}
        }
        for step in cycle * STEPS_PER_CYCLE..(cycle + 1) * STEPS_PER_CYCLE {
            frames(&host, &b.host, step).iter().for_each(|frame| tap.send(frame));
            // In fragments, and cut short.
            for len in [inbound.len(), step as usize % 40] {
                peer.send_to(&inbound[..len], (&*machine.rloc, 4341)).unwrap();
            }
            if cycle % 3 == 0 && step % STEPS_PER_CYCLE == STEPS_PER_CYCLE / 2 {
                let more =
                    if cycle % 2 == 0 { static_to(9, &stranger.rloc) } else { String::new() };
                std::fs::write(edge.config_path(), file.clone() + &more).unwrap();
                edge.xtr("reload").unwrap();
            }
            std::thread::sleep(STEP);
        }
        machine.sh("ip link set dev eth2 up");
        edge.wait_for_agent();
        host.assert_tcp(&b.host, &b.host.v4, 200_000);
        [&edge, &b.edge].into_iter().for_each(assert_nothing_is_lost);
        assert_eq!(edge.pids()[0], forwarder, "the forwarder was restarted");
        let growth = resident_kib(&edge).saturating_sub(resident);
        assert!(growth < MOST_GROWTH_KIB, "the node grew by {growth} KiB");
        cycle += 1;
        if start.elapsed() >= next_report.min(length) {
            next_report += Duration::from_secs(30);
            let (seconds, now) = (start.elapsed().as_secs(), counters(&edge));
            println!(
                "{seconds} s, {cycle} checks: {} in, {} out, {} ring drops, grown by {growth} KiB",
                now.rx, now.tx, now.ring_drops
            );
        }
    }
    for reason in ["too-big", "ttl-expired", "malformed", "host-unresolved"] {
        eventually(&format!("drops as {reason}"), || edge.drops(reason) > 0);
    }
}
