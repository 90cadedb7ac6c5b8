//! Starting, failing to start, and stopping.

use std::fs;
use std::process::Command;

use xtr_lab::{Namespace, Node, Signal};

use super::{has_ended, settings};
use crate::support::config::{port, routed_site};
use crate::support::{Edge, Fabric, Family, Machine, PATIENCE, Pair, Shell, Site, XTR, eventually};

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
        (site.clone() + "[workers]\nring-size = 128", &["ring-size", "256"]),
    ] {
        let node = Node::configure(XTR, &machine, &machine.config(&config)).unwrap();
        assert_refused(&machine, &mut node.command("run"), words);
    }

    let node = Node::configure(XTR, &machine, &machine.config(&site)).unwrap();
    let mut unprivileged = machine.command("setpriv");
    unprivileged.args(["--bounding-set=-all,+dac_override", "--inh-caps=-all", XTR, "run", "-c"]);
    assert_refused(&machine, unprivileged.arg(node.config_path()), &["root"]);

    let mut unlockable = machine.command("prlimit");
    unlockable.args(["--memlock=65536", "setpriv", "--bounding-set=-ipc_lock,-sys_resource"]);
    unlockable.args([XTR, "run", "-c"]).arg(node.config_path());
    assert_refused(&machine, &mut unlockable, &["interface eth0", "queue 0", "limit is 64 KiB"]);
    assert!(!node.run_dir().exists());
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
    for _ in 0..20 {
        eventually("traffic", || a.edge.number("counters", "/decapsulated") > 300);
        assert!(a.edge.process().stop().unwrap().success());
        assert!(a.machine.link("eth1").unwrap()["xdp"].is_null());
        a.edge.launch("run").unwrap();
    }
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

#[test]
fn zero_copy_that_is_demanded_of_a_veth_is_refused_before_anything_is_touched() {
    let fabric = Fabric::new(Family::V4);
    let machine = cabled(&fabric);
    let config = machine.config(&(routed_site("lisp", 1) + "[workers]\nzero-copy = true"));
    let node = Node::configure(XTR, &machine, &config).unwrap();
    assert_refused(&machine, &mut node.command("run"), &["eth0", "veth has no zero-copy", "auto"]);
}

/// The start then fails for a missing port, so that none of that memory is taken.
#[test]
fn the_kernel_memory_of_many_queues_is_foretold() {
    let fabric = Fabric::new(Family::V4);
    let (machine, lan) = (fabric.attach(1), fabric.lab.namespace("lan").unwrap());
    xtr_lab::veth(lan.end("eth0"), machine.end("eth1").queues(64)).unwrap();
    let config = machine.config(&(routed_site("lisp", 1) + &port("eth7", 1)));
    let node = Node::configure(XTR, &machine, &config).unwrap();
    let log = String::from_utf8(node.command("forward").output().unwrap().stderr).unwrap();
    assert!(log.contains("65 queues will take about 7") && log.contains("eth7"), "{log}");
}

#[test]
fn the_programs_stay_while_the_forwarder_is_away_and_go_with_the_supervisor() {
    let fabric = Fabric::new(Family::V4);
    let (machine, site) = (cabled(&fabric), routed_site("lisp", 1));
    let before = settings(&machine);
    let mut edge = machine.start(&site);
    let forwarder = edge.pids()[super::FORWARDER];
    edge.process().signal(Signal::SIGSTOP).unwrap();
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(forwarder), Signal::SIGKILL).unwrap();
    eventually("the forwarder to end", || has_ended(forwarder));
    assert_eq!(machine.ip("link").unwrap().matches("prog/xdp").count(), 2);

    edge.process().signal(Signal::SIGTERM).unwrap();
    edge.process().signal(Signal::SIGCONT).unwrap();
    edge.process().wait(PATIENCE).unwrap();
    assert_eq!(settings(&machine), before);
}
