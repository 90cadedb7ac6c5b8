//! Two borders for one prefix, and two uplinks for one node.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::*;
use crate::support::{PATIENCE, Site, eventually};

const PROBE_INTERVAL: Duration = Duration::from_millis(200);
const MISSES: u32 = 3;

#[test]
fn two_borders_share_by_priority_and_weight_and_back_each_other_up() {
    let fabric = Fabric::with_map_server(Family::V4);
    let outside = Outside::new(&fabric);
    let [(first, first_machine), (second, _)] = [(1, 3), (2, 2)].map(|(link, priority)| {
        let machine = fabric.attach(10 + link);
        outside.cable(&machine, "eth1", link);
        let vrf = format!("{}priority = {priority}\nweight = 50\n", config::vrf("vxlan-gbp"));
        let exit = handoff("red", "eth1", link) + &routes("red", link, &["10.22.0.0/24"]);
        let border = machine.start(&(fabric.server() + &vrf + &exit));
        border.wait_until_registered(100, "10.22.0.0/24");
        (border, machine)
    });
    route_back(&outside.router, 1, 2);
    let probing =
        format!("[probing]\ninterval-ms = {}\nmisses = {MISSES}\n", PROBE_INTERVAL.as_millis());
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &probing + &site(1, "")));
    let sink = outside.host.udp(&outside.host.v4, 9);

    let source = a.host.udp(&a.host.v4, 0);
    let carried = || [&first, &second].map(|border| border.number("counters", "/decapsulated"));
    let flows: Vec<_> = (10..50).map(|port| outside.host.udp(&outside.host.v4, port)).collect();
    let in_use = || {
        let before = carried();
        (10..50).for_each(|port| {
            assert_eq!(source.send_to(b"flow", (&*outside.host.v4, port)).unwrap(), 4)
        });
        flows.iter().for_each(|socket| assert_receives(socket, "flow"));
        let after = carried();
        [0, 1].map(|index| after[index] > before[index])
    };
    assert_eq!(in_use(), [false, true]);
    for (border, from, to, expected) in [
        (&second, 2, 5, [true, false]),
        (&first, 3, 255, [false, true]),
        (&first, 255, 5, [true, true]),
        (&first, 5, 3, [true, false]),
    ] {
        reload(border, &format!("priority = {from}"), &format!("priority = {to}"));
        eventually(&format!("priority {to} to take effect"), || in_use() == expected);
    }

    let state =
        || a.edge.rows("locators").into_iter().find(|row| row["rloc"] == *first_machine.rloc);
    eventually("the first border to answer probes", || {
        state().is_some_and(|row| row["state"] == "up" && row["rtt_ms"].as_f64() > Some(0.0))
    });
    let (is_done, started) = (AtomicBool::new(false), Instant::now());
    let gap = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) && started.elapsed() < 2 * PATIENCE {
                let stamp = (started.elapsed().as_micros() as u64).to_be_bytes();
                source.send_to(&stamp, (&*outside.host.v4, 9)).unwrap();
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        let next =
            || Duration::from_micros(u64::from_be_bytes(receive(&sink).0.try_into().unwrap()));
        let mut last = next();
        // The edge's own link stays up, so only its probes can tell.
        first_machine.sh("ip link set eth0 down");
        let (died, mut gap) = (started.elapsed(), Duration::ZERO);
        while last < died + PROBE_INTERVAL {
            let sent = next();
            (gap, last) = (gap.max(sent.saturating_sub(last)), sent);
        }
        is_done.store(true, Ordering::Relaxed);
        gap
    });
    println!(
        "traffic was back after {gap:?}; the probes allow {:?}",
        PROBE_INTERVAL * (MISSES + 1)
    );
    assert_eq!(state().unwrap()["state"], "down");
    assert_eq!(in_use(), [false, true]);

    first_machine.sh("ip link set eth0 up");
    eventually("the first border to be used again", || {
        state().unwrap()["state"] == "up" && in_use() == [true, false]
    });
}

#[test]
fn a_node_with_two_uplinks_registers_both_and_stays_in_the_fabric_without_the_first() {
    let fabric = Fabric::with_map_server(Family::V4);
    let (machine, server) = (fabric.attach(2), &fabric.map_server.as_ref().unwrap().1);
    xtr_lab::veth(machine.end("first").mtu(1600), server.end("direct").mtu(1600)).unwrap();
    machine.add_address("first", "198.17.0.1/24").unwrap();
    server.add_address("direct", "198.17.0.100/24").unwrap();
    let host = fabric.host(&machine, "eth1", 2, 20);
    let config =
        format!("[underlay]\ninterfaces = ['first', 'eth0']\n{}{}", fabric.server(), site(2, ""));
    let node = Edge::start(&machine, &config);
    node.admit(100, &host);
    let locators = || fabric.lig(100, &host.v4)["locators"].as_array().map_or(0, Vec::len);
    assert_eq!(locators(), 2);

    server.sh("ip link set direct down");
    eventually("the dead RLOC to be withdrawn", || locators() == 1);
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &site(1, "")));
    a.edge.admit(100, &a.host);
    host.assert_reaches(&a.host);
    server.sh("ip link set direct up");
    eventually("it to be back", || locators() == 2);
}
