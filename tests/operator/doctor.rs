//! `xtr doctor`: each finding, and that its printed fix clears it.

use std::fs;
use std::process::Command;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use serde_json::Value;
use xtr_lab::{Namespace, Node, veth};

use super::{outcome, success};
use crate::support::config::{KEY, routed_site, static_to};
use crate::support::{Edge, Fabric, Family, Shell, Site, XTR, eventually};

/// The check and the fix of each warning and fault.
fn findings(doctor: &mut Command) -> Vec<(String, String)> {
    let (code, printed) = outcome(doctor);
    assert!(!printed.contains(KEY));
    let rows: Vec<Value> = serde_json::from_str(&printed).expect(&printed);
    assert_eq!(code, i32::from(rows.iter().any(|row| row["level"] == "fault")), "{printed}");
    // The machine's governor is not the test's to change.
    let is_ours = |fix: &&str| !fix.contains("scaling_governor");
    let finding = |row: &Value| {
        Some((row["check"].as_str()?.to_owned(), row["fix"].as_str().filter(is_ours)?.to_owned()))
    };
    rows.iter().filter_map(finding).collect()
}

fn of(node: &Node) -> Vec<(String, String)> {
    findings(&mut node.command("doctor --json"))
}

/// Expects exactly these findings, and runs their fixes as a user would paste them.
#[track_caller]
fn follow(node: &Node, expected: &[&str]) {
    let found = of(node);
    assert_eq!(Vec::from_iter(found.iter().map(|(check, _)| check)), expected, "{found:?}");
    for (_, fix) in found {
        success(node.namespace().command("sh").args(["-c", &fix]));
    }
}

fn settings(machine: &Namespace) -> String {
    machine.sh("ip -4 address\nip route\nip -details link\nethtool -l eth1\nethtool -k eth1")
}

#[test]
fn following_the_fixes_makes_a_broken_machine_a_working_node() {
    let mut fabric = Fabric::new(Family::V4);
    fabric.mtu = 1500;
    let machine = fabric.attach(1);
    let lan = fabric.lab.namespace("lan").unwrap();
    veth(lan.end("eth0"), machine.end("eth1").queues(4)).unwrap();
    machine.sh("ip link add br0 type bridge
                ip link set dev eth1 master br0 down
                ip route add 198.19.0.0/16 via 198.18.0.254");
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    let cpus = Vec::from_iter((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()));
    let config = format!(
        "rlocs = ['198.18.9.1']\n[workers]\ncpus = [{}]\nxdp-mode = 'generic'\n{}{}",
        cpus[0],
        routed_site("vxlan-gbp", 1),
        static_to(2, "198.18.7.2")
    );
    let mut node = Edge(Node::configure(XTR, &machine, &machine.config(&config)).unwrap());

    let before = settings(&machine);
    let (code, table) = outcome(&mut node.command("doctor"));
    assert_eq!(settings(&machine), before, "it changes nothing");
    assert!(code == 1 && table.contains("3 faults"), "{table}");
    assert!(table.contains("eth0 has MTU 1500; hosts at 1500 need 1550"), "{table}");
    assert!(
        table.contains("fix: ip route replace 198.18.7.2 via 198.18.0.254 dev eth0"),
        "{table}"
    );
    follow(&node, &["links", "links", "links", "queues", "mtu", "routes"]);
    eventually("a clean bill", || of(&node).is_empty());

    node.launch("run").unwrap();
    let pid = node.number("status", "/pid").to_string();
    let both = format!("{},{}", cpus[0], cpus[1]);
    machine.run_args(["taskset", "--all-tasks", "--pid", "--cpu-list", &both, &pid]).unwrap();
    machine.sh("ethtool -K eth1 rxvlan on");
    follow(&node, &["cpus", "driver", "driver", "offloads"]);
    assert!(of(&node).iter().all(|(check, _)| check == "driver"), "that one needs a restart");
    assert!(node.process().stop().unwrap().success());
    node.launch("run").unwrap();
    follow(&node, &[]);
    assert!(node.xtr("doctor").unwrap().contains("native XDP on eth0 (copy mode), eth1"));
}

#[test]
fn a_silent_resolver_and_a_wrong_key_are_found() {
    let fabric = Fabric::with_map_server(Family::V4);
    let good = fabric.server() + &routed_site("vxlan-gbp", 1);
    let resolvers = "[mapping]\nresolvers = ['198.18.0.100', '198.18.0.101']\n";
    let site = Site::start(&fabric, 1, 1, &(resolvers.to_owned() + &good.replace(KEY, "other")));
    site.host.greet_gateways();
    eventually("the server to be given up", || {
        site.edge
            .rows("servers")
            .iter()
            .any(|row| row["role"] == "server" && row["advice"].is_string())
    });
    let [(_, resolver), (_, server)] = &of(&site.edge)[..] else { panic!("{:?}", of(&site.edge)) };
    assert!(resolver.contains("xtr-map-server   # on 198.18.0.101"), "{resolver}");
    assert!(server.contains("match the key") && server.contains("198.18.0.100"), "{server}");

    let file = site.edge.config_path();
    let text = fs::read_to_string(file).unwrap().replace(resolvers, "").replace("other", KEY);
    fs::write(file, text).unwrap();
    site.edge.xtr("reload").unwrap();
    site.edge.wait_until_registered(100, &site.host.v4);
    follow(&site.edge, &[]);
}

#[test]
fn a_path_that_loses_full_size_frames_is_found_by_sending_some() {
    for family in Family::BOTH {
        let fabric = Fabric::new(family);
        let (machine, peer) = (fabric.attach(1), fabric.attach(2));
        let _host = fabric.host(&machine, "eth1", 1, 10);
        let config = routed_site("vxlan-gbp", 1) + &static_to(2, &peer.rloc);
        let node = machine.start(&config);
        let len = family.pick(1550, 1570);
        let table = node.xtr("doctor").unwrap();
        assert!(table.contains(&format!("packets of {len} bytes reach 1 peer")), "{table}");

        peer.sh("ip link set dev eth0 mtu 1500");
        let [(check, fix)] = &of(&node)[..] else { panic!("{:?}", of(&node)) };
        assert_eq!(check, "frames");
        success(peer.command("sh").args(["-c", fix]));
        assert_eq!(of(&node), []);
    }
}

#[test]
fn the_shells_limits_and_the_cpus_are_checked() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let node = Node::configure(XTR, &machine, &machine.config("[workers]\ncpus = [1023]")).unwrap();
    let mut limited = machine.command("prlimit");
    limited.args(["--memlock=65536:", "setpriv", "--bounding-set=-ipc_lock", XTR, "doctor", "-c"]);
    let (_, table) = outcome(limited.arg(node.config_path()));
    let fix = format!("fix: prlimit --pid {} --memlock=unlimited", std::process::id());
    assert!(table.contains("may lock only 64 KiB") && table.contains(&fix), "{table}");
    assert!(table.contains("there is no CPU 1023"), "{table}");
}

#[test]
fn a_mode_that_is_demanded_in_vain_and_a_trunk_that_hides_its_tags_are_faults() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let _host = fabric.host(&machine, "eth1", 1, 10);
    let site = routed_site("vxlan-gbp", 1);
    let configure = |text: &str| Node::configure(XTR, &machine, &machine.config(text)).unwrap();
    let node = configure(&(site.clone() + "[workers]\nzero-copy = true"));
    follow(&node, &["driver", "driver"]);
    follow(&node, &[]);

    machine.sh("ip link add br0 up type bridge\nip link set dev eth1 master br0");
    let node = configure(&(site.replace("eth1", "br0") + "vlan = 10"));
    let (code, table) = outcome(&mut node.command("doctor"));
    assert!(code == 1 && table.contains("br0 hides VLAN tags"), "{table}");
}
