//! Processes that are killed, and nodes that are stopped and started.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use serde_json::json;
use xtr_lab::{Node, Signal};

use super::{AGENT, FORWARDER, Stream, kill_and_await, kill_now, rows, settings};
use crate::support::config::{port, routed, routed_site};
use crate::support::{Edge, Fabric, Family, Host, PATIENCE, Pair, Shell, XTR, eventually};

/// From now on the host sends nothing unless it is asked.
pub fn silence(host: &Host) {
    host.sysctl("net.ipv6.conf.eth0.disable_ipv6", "1").unwrap();
    let gateway = host.gateway(Family::V4);
    host.sh(&format!("ip neighbour replace {gateway} lladdr 00:00:5e:00:01:01 dev eth0"));
}

pub fn knows(node: &Node, host: &Host) -> bool {
    !rows(node, "neighbors", json!({ "eid": host.v4 })).is_empty()
}

#[test]
fn a_killed_agent_costs_no_packet_and_its_successor_withdraws_nothing() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "vxlan-gbp");
    let streams = [Stream::start(&a.host, &b.host), Stream::start(&b.host, &a.host)];
    for _ in 0..3 {
        kill_and_await(&a.edge, AGENT);
        assert_eq!(fabric.lig(100, &a.host.v4)["locators"][0]["address"], a.machine.rloc);
        a.edge.wait_until_registered(100, &a.host.v4);
    }
    streams.into_iter().for_each(Stream::assert_whole);
}

#[test]
fn after_a_killed_forwarder_traffic_returns_with_the_agents_mappings_and_hosts() {
    let Pair { a, b, fabric } = &mut Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_reaches(&b.host);
    silence(&a.host);
    // With no state file, and no way to write one, only the agent can bring the host back.
    fs::create_dir(a.edge.run_dir().join("state.json.new")).unwrap();
    let _ = fs::remove_file(a.edge.run_dir().join("state.json"));
    kill_and_await(&a.edge, FORWARDER);
    eventually("the silent host to be known again", || knows(&a.edge, &a.host));

    fabric.map_server.as_mut().unwrap().0.process().stop().unwrap();
    let (socket, mut lan) = (a.host.udp(&a.host.v4, 0), b.host.tap());
    let mut outages = Vec::new();
    for round in 0..5 {
        let (pid, text) = (a.edge.pids()[FORWARDER], format!("after kill {round}"));
        let killed = Instant::now();
        kill_now(pid);
        while lan.count(&text) == 0 {
            assert!(killed.elapsed() < PATIENCE, "traffic has not returned");
            socket.send_to(text.as_bytes(), (&*b.host.v4, 9)).unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
        outages.push(killed.elapsed());
        a.edge.wait_for_agent();
    }
    println!("traffic was back after {outages:?}");
}

#[test]
fn a_warm_start_calls_back_silent_hosts_and_takes_none_that_has_left() {
    let fabric = Fabric::with_map_server(Family::V4);
    let machine = fabric.attach(1);
    let [silent, leaver] =
        [("eth1", 10), ("eth2", 11)].map(|(port, n)| fabric.host(&machine, port, 1, n));
    let config = fabric.server() + &routed_site("lisp", 1) + &port("eth2", 1);
    let config = format!("state-file = 'lib/hosts.json'\n{}", machine.config(&config));
    let file = fabric.lab.dir().join("lib/hosts.json");
    let mut edge = Edge::start(&machine, &config);
    for host in [&silent, &leaver] {
        edge.admit(100, host);
        silence(host);
    }
    assert!(edge.process().stop().unwrap().success());
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let saved = fs::read_to_string(&file).unwrap();

    leaver.sh("ip address flush dev eth0");
    let mut lan = leaver.tap();
    edge.launch("run").unwrap();
    edge.wait_for_agent();
    edge.wait_until_registered(100, &silent.v4);
    lan.next([10, 1, 0, 11]);
    assert!(!knows(&edge, &leaver) && edge.row("database", 100, &leaver.v4).is_none());

    let newer = saved.replace("\"version\":1", "\"version\":2");
    for (content, words) in [(&saved[..saved.len() / 2], "is damaged"), (&newer, "has version 2")] {
        assert!(edge.process().stop().unwrap().success());
        fs::write(&file, content).unwrap();
        edge.launch("run").unwrap();
        assert!(
            edge.log().contains(words) && edge.log().contains("hosts.json.bad"),
            "{}",
            edge.log()
        );
        assert_eq!(fs::read_to_string(file.with_added_extension("bad")).unwrap(), content);
        assert!(!knows(&edge, &silent));
    }
}

#[test]
fn what_a_crash_left_changed_is_restored_by_the_next_run() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    fabric.host(&machine, "eth2", 2, 10);
    let both = routed_site("lisp", 1) + &routed(2) + &port("eth2", 2);
    let mut edge = Edge(Node::configure(XTR, &machine, &machine.config(&both)).unwrap());
    let before = settings(&machine);
    edge.launch("forward").unwrap();
    host.greet_gateways();
    silence(&host);
    eventually("the hosts to be saved", || edge.run_dir().join("state.json").exists());
    edge.process().signal(Signal::SIGKILL).unwrap();
    edge.process().wait(PATIENCE).unwrap();
    for name in ["eth0", "eth1", "eth2"] {
        let link = machine.link(name).unwrap();
        assert!(link["xdp"].is_null() && link["promiscuity"] == 0, "{link}");
    }
    fabric.attach(2).assert_ping(&machine.rloc);
    assert_ne!(settings(&machine), before, "VLAN offload is still off");

    // eth2 is no longer in the file.
    edge.rewrite(&machine.config(&routed_site("lisp", 1))).unwrap();
    edge.launch("forward").unwrap();
    eventually("the silent host to be known again", || knows(&edge, &host));
    assert!(edge.process().stop().unwrap().success());
    assert_eq!(settings(&machine), before);
}
