//! Starting, failing to start, restarting and stopping.

use std::fs;
use std::process::Command;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use xtr_lab::{Namespace, Node, Signal};

use crate::support::config::{port, routed_site};
use crate::support::{Edge, Fabric, Family, Machine, PATIENCE, Pair, Shell, Site, XTR, eventually};

/// What xtr may change on the interfaces while it runs.
fn settings(node: &Namespace) -> Vec<String> {
    let of = |interface| {
        let link = node.link(interface).unwrap();
        let offloads = node.sh(&format!("ethtool --show-offload {interface}"));
        format!("{} {} {} {offloads}", link["xdp"], link["promiscuity"], link["flags"])
    };
    ["eth0", "eth1"].map(of).into()
}

fn has_ended(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

fn cabled(fabric: &Fabric) -> Machine {
    let machine = fabric.attach(1);
    fabric.host(&machine, "eth1", 1, 10);
    machine
}

/// The command fails with one message that holds all the `words`, and changes nothing.
#[track_caller]
fn assert_refused(node: &Namespace, command: &mut Command, words: &[&str]) {
    let before = settings(node);
    let mut process = node.spawn_command("xtr", command.env("RUST_LOG", "warn")).unwrap();
    assert_eq!(process.wait(PATIENCE).unwrap().code(), Some(1));
    let log = process.log();
    assert!(log.starts_with("xtr: ") && log.matches("xtr: ").count() == 1, "{log}");
    assert!(words.iter().all(|word| log.contains(word)), "{log}");
    assert_eq!(settings(node), before);
}

#[test]
fn a_failed_start_gives_one_message_and_leaves_the_machine_as_it_was() {
    let fabric = Fabric::new(Family::V4);
    let machine = cabled(&fabric);
    let site = routed_site("lisp", 1);
    for (config, words) in [
        (site.replace("gateways", "gatways"), &["line 11", "did you mean `gateways`?"][..]),
        (site.clone() + &port("eth7", 1), &["eth7"]),
        (site.clone() + "[workers]\ncpus = [1000]", &["1000"]),
    ] {
        let node = Node::configure(XTR, &machine, &machine.config(&config)).unwrap();
        assert_refused(&machine, &mut node.command("run"), words);
    }

    let node = Node::configure(XTR, &machine, &machine.config(&site)).unwrap();
    let mut unprivileged = machine.command("setpriv");
    unprivileged.args(["--bounding-set=-all,+dac_override", "--inh-caps=-all", XTR, "run", "-c"]);
    assert_refused(&machine, unprivileged.arg(node.config_path()), &["root"]);
}

#[test]
fn an_agent_that_cannot_start_takes_the_forwarder_down_again() {
    let fabric = Fabric::new(Family::V4);
    let machine = cabled(&fabric);
    let node = Node::configure(XTR, &machine, &machine.config(&routed_site("lisp", 1))).unwrap();
    fs::create_dir_all(node.run_dir().join("agent.sock")).unwrap();
    assert_refused(&machine, &mut node.command("run"), &["agent.sock"]);
}

#[test]
fn a_control_port_that_is_taken_is_reported_and_used_once_free() {
    let fabric = Fabric::with_map_server(Family::V4);
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let squatter = machine.udp("0.0.0.0", 4342);
    let mut edge = machine.start(&(fabric.server() + &routed_site("lisp", 1)));
    edge.process().wait_for_log("cannot bind UDP port 4342", PATIENCE).unwrap();
    drop(squatter);
    edge.admit(100, &host);
}

#[test]
fn a_second_node_on_the_same_run_dir_or_port_is_refused() {
    let Pair { a, b, fabric } = &Pair::fixed(Fabric::new(Family::V4), "");
    assert_refused(&a.machine, &mut a.edge.command("run"), &[a.edge.run_dir().to_str().unwrap()]);

    let second = fabric.lab.dir().join("second.toml");
    let config = a.machine.config(&routed_site("lisp", 1));
    fs::write(&second, format!("run-dir = 'second'\n{config}")).unwrap();
    assert_refused(&a.machine, a.machine.command(XTR).args(["run", "-c"]).arg(second), &["XDP"]);
    a.host.assert_reaches(&b.host);
}

#[test]
fn no_way_of_ending_leaves_a_process_or_a_setting_behind() {
    let fabric = Fabric::new(Family::V4);
    let machine = cabled(&fabric);
    let before = settings(&machine);
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGKILL] {
        let mut edge = machine.start(&routed_site("lisp", 1));
        let (pids, port) = (edge.pids(), machine.link("eth1").unwrap());
        assert!(port["xdp"].is_object() && port["promiscuity"] == 1, "{port}");
        edge.process().signal(signal).unwrap();
        let status = edge.process().wait(PATIENCE).unwrap();
        if signal == Signal::SIGKILL {
            eventually("the children to end", || pids.into_iter().all(has_ended));
        } else {
            assert!(status.success() && pids.into_iter().all(has_ended), "{status}");
        }
        assert_eq!(settings(&machine), before, "{signal}");
        assert!(!edge.is_forwarding());
    }
}

#[test]
fn stopping_under_load_is_clean() {
    let Pair { a, b, .. } = &mut Pair::fixed(Fabric::new(Family::V4), "");
    let _flood = a.host.spawn(&format!("ping -q -f -l 256 -w 60 {}", b.host.v4)).unwrap();
    for _ in 0..5 {
        eventually("traffic", || a.edge.number("counters", "/decapsulated") > 1000);
        assert!(a.edge.process().stop().unwrap().success());
        assert!(a.machine.link("eth1").unwrap()["xdp"].is_null());
        a.edge.launch("run").unwrap();
    }
}

/// Kills the forwarder (0) or the agent (1), and waits for its successor.
fn kill_and_await(edge: &Edge, which: usize) {
    let before = edge.pids();
    kill(Pid::from_raw(before[which]), Signal::SIGKILL).unwrap();
    eventually("the process to end", || has_ended(before[which]));
    edge.wait_for_agent();
    let after = edge.pids();
    assert!(after[which] != before[which] && after[1 - which] == before[1 - which]);
}

#[test]
fn a_killed_forwarder_is_restarted_and_traffic_returns() {
    let Pair { a, b, .. } = &Pair::resolved(Family::V4, "vxlan-gbp");
    for _ in 0..3 {
        a.host.assert_reaches(&b.host);
        kill_and_await(&a.edge, 0);
    }
    a.host.assert_talks_with(&b.host);
}

#[test]
fn a_killed_agent_is_restarted_and_a_running_flow_loses_nothing() {
    let Pair { a, b, .. } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_reaches(&b.host);
    let mut stream = a.host.spawn(&format!("ping -n -c 300 -i 0.005 {}", b.host.v4)).unwrap();
    stream.wait_for_log("icmp_seq=", PATIENCE).unwrap();
    kill_and_await(&a.edge, 1);
    a.edge.wait_until_registered(100, &a.host.v4);
    stream.wait(PATIENCE).unwrap();
    // Replies that are late at the very end are not waited for.
    let log = stream.log();
    assert!((1..250).all(|number| log.contains(&format!("icmp_seq={number} "))), "{log}");
}

#[test]
fn the_forwarder_and_the_agent_run_apart_and_in_either_order() {
    let fabric = Fabric::with_map_server(Family::V4);
    let config = |n| fabric.server() + &routed_site("lisp", n);
    let far = Site::start(&fabric, 2, 2, &config(2));
    far.edge.admit(100, &far.host);
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let mut edge = Edge(Node::configure(XTR, &machine, &machine.config(&config(1))).unwrap());
    let mut agent = edge.spawn("agent").unwrap();
    assert!(!edge.is_forwarding());
    edge.launch("forward").unwrap();
    edge.wait_for_agent();
    edge.admit(100, &host);
    host.assert_reaches(&far.host);

    assert!(agent.stop().unwrap().success());
    host.assert_talks_with(&far.host);
    assert!(edge.view("status")["agent"].is_null());
    edge.wait_until_cached(100, &far.host.v4, &far.machine.rloc);
    assert!(edge.xtr("show database").unwrap_err().to_string().contains("agent is not running"));
    assert!(edge.process().stop().unwrap().success());
}
