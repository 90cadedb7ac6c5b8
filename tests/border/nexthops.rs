//! Imported routes that name nexthop objects, whether or not the kernel spells those out.

use super::*;
use crate::support::config::static_to;
use crate::support::{Site, Tap, eventually};

#[test]
fn imports_follow_nexthops_and_groups_that_are_replaced_and_deleted() {
    for compat_mode in ["0", "1"] {
        let fabric = Fabric::new(Family::V4);
        let (outside, machine) = (Outside::new(&fabric), fabric.attach(9));
        machine.sysctl("net.ipv4.nexthop_compat_mode", compat_mode).unwrap();
        let mut config = config::vrf("vxlan-gbp") + "kernel-table = 100\n";
        for link in [1, 2] {
            let port = format!("eth{link}");
            outside.cable(&machine, &port, link);
            let with_tap = format!("handoff = true\nkernel-interface = 'tap{link}'");
            config += &handoff("red", &port, link).replace("handoff = true", &with_tap);
        }
        let border = machine.start(&(config + &static_to(1, &fabric.rloc(1))));
        let a = Site::start(&fabric, 1, 1, &(site(1, "") + &static_to(22, &machine.rloc)));

        let wait_for_links = |family: Family, expected: [bool; 2]| {
            let to = (outside.host.address(family), 9);
            let flows = Vec::from_iter((0..32).map(|_| a.host.udp(a.host.address(family), 0)));
            let mut taps = ["link1", "link2"].map(|link| Tap::open(&outside.router, link));
            let text = |round: u32| format!("round {round}.");
            let (mut round, dropped) = (0, || border.drops("not-local"));
            let before = dropped();
            eventually(&format!("{family:?} flows to use the links {expected:?}"), || {
                let shares = taps.each_mut().map(|tap| tap.count(text(round)));
                round += 1;
                for flow in &flows {
                    flow.send_to(text(round).as_bytes(), to).unwrap();
                }
                match expected {
                    [false, false] => dropped() > before,
                    _ => {
                        shares.map(|it| it > 0) == expected && shares[0] + shares[1] == flows.len()
                    }
                }
            });
        };
        let [v4, v6] = prefixes(22);
        machine.sh(&format!(
            "ip nexthop add id 1 via 172.31.1.2 dev tap1
             ip nexthop add id 2 via 172.31.2.2 dev tap2
             ip nexthop add id 6 via 2001:db8:312::2 dev tap2
             ip nexthop add id 10 group 1/2
             ip route add {v4} nhid 10 table 100
             ip route add {v6} nhid 6 table 100"
        ));
        wait_for_links(Family::V4, [true, true]);
        wait_for_links(Family::V6, [false, true]);
        machine.sh("ip nexthop delete id 2");
        wait_for_links(Family::V4, [true, false]);
        machine.sh("ip nexthop replace id 6 via 2001:db8:311::2 dev tap1");
        wait_for_links(Family::V6, [true, false]);
        machine.sh("ip nexthop replace id 1 via 2001:db8:312::2 dev tap2");
        wait_for_links(Family::V4, [false, true]);
        machine.sh("ip -6 nexthop replace id 6 blackhole");
        wait_for_links(Family::V6, [false, false]);
        machine.sh("ip nexthop delete id 1");
        wait_for_links(Family::V4, [false, false]);
    }
}
