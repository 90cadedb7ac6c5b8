//! Bonds as uplinks and as tenant ports.

use serde_json::Value;

use crate::scene::{
    Far, GuestNode, Kernel, Model, Plan, Scene, Wiring, assert_every_size, eventually,
};
use crate::support::Family;

const LACP: &str = "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4 miimon 100";

/// A script that makes `bond` of the two NICs whose names start with `side`.
fn bond(bond: &str, side: &str, options: &str) -> String {
    format!(
        "mtu=$(ip -o link show dev {side}0 | sed 's/.* mtu \\([0-9]*\\) .*/\\1/')
         ip link add {bond} mtu $mtu type bond {options}
         for nic in {side}0 {side}1; do
             ip link set dev $nic down
             # LACP takes only a link whose speed it knows.
             ethtool -i $nic | grep -q virtio && ethtool -s $nic speed 1000 duplex full
             ip link set dev $nic master {bond}
         done
         ip link set dev {bond} up"
    )
}

fn member(node: &GuestNode, bond: &str, name: &str) -> Value {
    let devices = node.port(bond)["devices"].as_array().unwrap().clone();
    devices.into_iter().find(|device| device["name"] == name).unwrap_or_default()
}

fn sent(node: &GuestNode, bond: &str, name: &str) -> u64 {
    member(node, bond, name)["tx_packets"].as_u64().unwrap()
}

fn active_backup(kernel: Kernel, model: Model) -> Scene {
    let (uplinks, ports) = (Wiring::Direct(2), Wiring::Direct(2));
    let scene = Plan { uplinks, ports, far: Far::Routed, ..Plan::new(kernel, model) }.boot();
    for (name, side) in [("up", "u"), ("down", "t")] {
        scene.sh(&bond(&format!("b{name}"), side, "mode active-backup miimon 100"));
    }
    scene.address("bup");
    scene
}

fn follows_failover(kernel: Kernel, model: Model, mode: &str, zero_copy: bool) {
    let scene = active_backup(kernel, model);
    let login = scene.login();
    let mut node = scene.start_with(&scene.config("bup", "bdown", ""));
    for (bond, side) in [("bup", "u"), ("bdown", "t")] {
        node.assert_mode(bond, mode, zero_copy);
        assert_eq!(scene.xdp_program(bond), None);
        let mut members = [0, 1].map(|number| format!("{side}{number}"));
        eventually("both members to have a carrier", || {
            members.iter().all(|name| member(&node, bond, name)["state"] != "down")
        });
        members.sort_by_key(|name| member(&node, bond, name)["state"] != "up");
        let [active, backup] = &members;
        scene.wait_for_traffic();
        let idle = sent(&node, bond, backup);
        scene.assert_traffic();
        assert_eq!(
            (sent(&node, bond, backup), &member(&node, bond, backup)["state"]),
            (idle, &"standby".into())
        );

        scene.guest.unplug(active).unwrap();
        eventually("the backup to take over", || member(&node, bond, backup)["state"] == "up");
        scene.wait_for_traffic();
        assert!(sent(&node, bond, backup) > idle);
        scene.guest.plug(active).unwrap();
        eventually("it to stand by", || member(&node, bond, active)["state"] == "standby");

        // No link goes down, so only the node can tell the switch.
        scene.sh(&format!("ip link set dev {bond} type bond active_slave {active}"));
        eventually("it to be in use again", || member(&node, bond, active)["state"] == "up");
        scene.wait_for_traffic();
        login.assert_alive();
    }
    scene.assert_traffic();
    assert!(
        node.port("bdown")["early_drops"]["standby"].as_u64() > Some(0),
        "broadcasts reach both"
    );
    assert_eq!(node.findings(), [], "{}", node.attempt("doctor").stdout);
    node.stop();
    assert!(["u0", "u1", "t0", "t1"].iter().all(|name| scene.xdp_program(name).is_none()));
}

#[test]
fn active_backup_follows_failover_in_zero_copy() {
    follows_failover(Kernel::Newest, Model::VirtioIommu, "native", true);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn active_backup_follows_failover_on_igb() {
    follows_failover(Kernel::V6_12, Model::Igb, "native", false);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn active_backup_follows_failover_without_native_xdp() {
    follows_failover(Kernel::V6_1, Model::E1000e, "generic", false);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn members_come_and_go_and_a_bond_survives_reload_and_restart() {
    let scene = active_backup(Kernel::V6_12, Model::Virtio);
    let config = scene.config("bup", "bdown", "");
    let node = scene.start_with(&config);
    scene.sh("ip link set dev t0 nomaster; ip link set dev t1 nomaster");
    eventually("an empty bond", || node.port("bdown")["devices"] == Value::Array(Vec::new()));
    assert_eq!((scene.xdp_program("t0"), &node.port("bdown")["up"]), (None, &false.into()));
    scene.sh("ip link set dev t1 master bdown");
    scene.wait_for_traffic();

    node.rewrite(&(config.clone() + "[[port]]\ninterface = 'u1'\nsegment = 'lan1'\n"));
    let refusal = node.attempt("reload").stderr;
    assert!(refusal.contains("u1's frames are bup's already"), "{refusal}");
    node.rewrite(&config[..config.find("[[port]]").unwrap()]);
    node.xtr("reload");
    assert_eq!(scene.xdp_program("t1"), None);
    node.rewrite(&config);
    node.xtr("reload");
    scene.wait_for_traffic();

    scene.sh(&format!("kill -KILL {}", node.forwarder_pid()));
    scene.wait_for_traffic();
    scene.assert_traffic();
    let pinger = scene.host.spawn(&format!("ping -n -i 0.2 -c 600 {}", scene.far.v4)).unwrap();
    let trace = node.xtr("trace --live --count 2 --protocol icmp");
    drop(pinger);
    assert!(trace.contains("t1, the one member in use"), "{trace}");
}

fn follows_lacp(kernel: Kernel, model: Model, zero_copy: bool) {
    let (uplinks, ports) = (Wiring::Switched(2), Wiring::Switched(2));
    let scene = Plan { uplinks, ports, cpus: 2, ..Plan::new(kernel, model) }.boot();
    for side in ["u", "t"] {
        scene.switch(&bond(&format!("sb{side}"), &format!("s{side}"), LACP));
        scene.bridge(&format!("lan{side}"), &[&format!("s{side}"), &format!("sb{side}")]);
        scene.sh(&bond(&format!("b{side}"), side, LACP));
    }
    scene.address("bu");
    let node = scene.start_with(&scene.config("bu", "bt", "[workers]\ncpus = [0, 1]"));
    let members = [("bu", "u0"), ("bu", "u1"), ("bt", "t0"), ("bt", "t1")];
    let wait_for_all = || {
        let is_up = |&(bond, name): &(&str, &str)| member(&node, bond, name)["state"] == "up";
        eventually("LACP to choose every member", || members.iter().all(is_up));
        let negotiated = "grep -c 'port state: 63' /proc/net/bonding/* | grep -c :4";
        eventually("both ends to agree", || {
            let count = |prefix| scene.guest.run(&format!("{prefix} sh -c \"{negotiated}\""));
            ["", "ip netns exec switch"]
                .into_iter()
                .all(|it| count(it).is_ok_and(|it| it.trim() == "2"))
        });
        scene.wait_for_traffic();
    };
    let spread = || {
        let before = members.map(|(bond, name)| sent(&node, bond, name));
        assert_every_size(&scene.host, &scene.far, Family::V4, 1500);
        assert_every_size(&scene.far, &scene.host, Family::V4, 1500);
        let after = members.map(|(bond, name)| sent(&node, bond, name));
        std::array::from_fn::<_, 4, _>(|index| after[index] - before[index] > 50)
    };
    wait_for_all();
    for bond in ["bu", "bt"] {
        node.assert_mode(bond, "native", zero_copy);
    }
    scene.assert_traffic();
    assert_eq!(spread(), [true; 4]);

    // The cables stay live, so only LACP tells that these lead nowhere.
    scene.switch(
        "for nic in su0 st1; do ip link set dev $nic nomaster; ip link set dev $nic up; done",
    );
    eventually("LACP to give them up", || {
        [("bu", "u0"), ("bt", "t1")]
            .iter()
            .all(|(bond, name)| member(&node, bond, name)["state"] == "standby")
    });
    scene.wait_for_traffic();
    assert_eq!(spread(), [false, true, true, false]);

    scene.switch("ip link set dev su0 down; ip link set dev su0 master sbu");
    scene.switch("ip link set dev st1 down; ip link set dev st1 master sbt");
    wait_for_all();
    assert_eq!(spread(), [true; 4]);
    node.assert_no_damaged_frames();
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn lacp_spreads_flows_and_is_followed_in_zero_copy_on_igb() {
    follows_lacp(Kernel::Newest, Model::Igb, true);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn lacp_spreads_flows_and_is_followed_on_virtio() {
    follows_lacp(Kernel::V6_1, Model::Virtio, false);
}

/// Generic XDP on the bond itself, where its members' GRO would merge the hosts' segments.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_bond_that_is_served_on_top_carries_tcp_and_says_why() {
    let scene = Plan { ports: Wiring::Direct(2), ..Plan::new(Kernel::V6_12, Model::Igb) }.boot();
    scene.guest.unplug("t1").unwrap();
    scene.sh(&bond("b0", "t", "mode balance-rr miimon 100"));
    let settings = scene.sh("ethtool -k t0");
    let mut node = scene.start_with(&scene.config("u0", "b0", ""));
    node.assert_mode("b0", "generic", false);
    scene.assert_traffic();
    assert_eq!(node.port("b0")["early_drops"]["too-long"], 0);
    let doctor = node.attempt("doctor").stdout;
    assert!(doctor.contains("b0's mode is none of"), "{doctor}");

    scene.sh("ethtool -K t0 gro on");
    node.follow_advice(&["offloads"]);
    node.stop();
    assert_eq!(scene.sh("ethtool -k t0"), settings);
}
