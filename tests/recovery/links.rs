//! Interfaces that change under a running node.

use serde_json::{Value, json};
use xtr_lab::veth;

use super::reload::reload;
use super::restarts::{knows, silence};
use super::{FORWARDER, Stream, assert_nothing_leaks, kill_and_await, rows};
use crate::support::config::{port, routed};
use crate::support::{Edge, Fabric, Family, Host, Pair, Shell, eventually};

fn interface(edge: &Edge, name: &str) -> Value {
    rows(edge, "ports", json!({})).into_iter().find(|row| row["name"] == name).unwrap()
}

#[track_caller]
fn wait_for(edge: &Edge, name: &str, field: &str, value: impl Into<Value>) {
    let value = value.into();
    eventually(&format!("{field} of {name} to be {value}"), || {
        interface(edge, name)[field] == value
    });
}

#[track_caller]
fn wait_for_ping(from: &Host, target: &str) {
    eventually(&format!("an answer from {target}"), || {
        from.run(&format!("ping -n -c 1 -W 0.2 {target}")).is_ok()
    });
}

#[test]
fn a_port_flaps_vanishes_returns_and_grows_while_the_others_lose_nothing() {
    let Pair { a, b, fabric } = &Pair::fixed(Fabric::new(Family::V4), "");
    let host = fabric.host(&a.machine, "eth2", 3, 30);
    let without = Pair::fixed_config(fabric, 1, "");
    let with = without.clone() + &routed(3) + &port("eth2", 3);
    reload(a, &with);
    let (pids, stream) = (a.edge.pids(), Stream::start(&a.host, &b.host));
    host.assert_reaches(&a.host);

    silence(&host);
    a.machine.sh("ip link set eth2 down");
    eventually("the host to be withdrawn", || !knows(&a.edge, &host));
    a.machine.sh("ip link set eth2 up");
    eventually("the silent host to be called back", || knows(&a.edge, &host));

    a.machine.sh("ip link set eth2 down\nip link set eth2 name other");
    eventually("the program to go", || a.machine.link("other").unwrap()["xdp"].is_null());
    assert!(a.machine.sh("ethtool --show-offload other").contains("rx-vlan-offload: on"));
    a.machine.sh("ip link set other name eth2\nip link set eth2 up");
    wait_for_ping(&host, &a.host.v4);

    for queues in [1, 3, 4] {
        a.machine.sh("ip link delete eth2");
        wait_for(&a.edge, "eth2", "fault", "it does not exist");
        veth(host.end("eth0").mac(host.mac), a.machine.end("eth2").queues(queues)).unwrap();
        host.configure();
        wait_for_ping(&host, &a.host.v4);
        assert_eq!(interface(&a.edge, "eth2")["queues"], queues);
    }
    // The kernel refuses to take a queue from under a socket, so the count can only rise.
    reload(a, &without);
    eventually("the kernel to free the queues", || {
        a.machine.run("ethtool --set-channels eth2 rx 2 tx 2").is_ok()
    });
    reload(a, &with);
    wait_for(&a.edge, "eth2", "queues", 2);
    a.machine.sh("ethtool --set-channels eth2 rx 4 tx 4");
    wait_for(&a.edge, "eth2", "queues", 4);

    // The gateway answers in place, so this takes frames of several buffers both ways.
    a.machine.sh("ip link set eth2 mtu 9000");
    host.sh("ip link set eth0 mtu 9000");
    wait_for_ping(&host, "-M do -s 8000 10.3.0.1");
    stream.assert_whole();
    assert_eq!(a.edge.pids(), pids);
    assert_nothing_leaks(&a.edge);

    // A restart waits for what is missing, and forwards on the rest.
    a.machine.sh("ip link delete eth2");
    kill_and_await(&a.edge, FORWARDER);
    a.host.assert_reaches(&b.host);
    veth(host.end("eth0").mac(host.mac), a.machine.end("eth2")).unwrap();
    host.configure();
    wait_for_ping(&host, &a.host.v4);
}

#[test]
fn the_underlay_changes_its_mac_its_mtu_and_its_address_and_is_made_anew() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "vxlan-gbp");
    let (pids, mut wire) = (a.edge.pids(), a.machine.wire());
    a.host.assert_reaches(&b.host);
    let socket = a.host.udp(&a.host.v4, 0);
    let mut send = || {
        socket.send_to(b"outer header", (&*b.host.v4, 9)).unwrap();
        wire.next("outer header")
    };

    a.machine.sh("ip link set eth0 address 02:00:00:00:bb:01");
    eventually("the new MAC to be used", || send()[6..12] == [2, 0, 0, 0, 0xbb, 1]);

    a.machine.sh("ip link set eth0 mtu 1400");
    eventually("the new MTU to be told", || {
        let printed = a.host.attempt(&format!("ping -n -c 1 -W 0.2 -M do -s 1400 {}", b.host.v4));
        printed.contains("mtu = 1350")
    });

    a.machine.sh("ip address flush dev eth0\nip address add 198.18.0.77/24 dev eth0");
    eventually("the new RLOC to be registered", || {
        fabric.lig(100, &a.host.v4)["locators"][0]["address"] == "198.18.0.77"
    });
    assert_eq!(send()[26..30], [198, 18, 0, 77]);

    a.machine.sh("ip link delete eth0");
    wait_for(&a.edge, "eth0", "xdp_mode", "none");
    fabric.switch.connect(a.machine.end("eth0").mtu(1600)).unwrap();
    a.machine.add_address("eth0", "198.18.0.1/24").unwrap();
    b.machine.sh("ip neighbour flush dev eth0");
    wait_for_ping(&a.host, &b.host.v4);
    a.host.assert_talks_with(&b.host);
    assert_eq!(a.edge.pids(), pids);
}
