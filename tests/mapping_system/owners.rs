//! Other programs on the channel, beside the agent and without it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::edit;
use crate::support::config::{routed_site, static_to, statics, vrf};
use crate::support::{
    Edge, Fabric, Family, PATIENCE, Pair, Rig, Shell, Site, eventually, squeezed,
};

struct Owner(BufReader<UnixStream>);

impl Owner {
    fn connect(edge: &Edge, name: &str, distance: u32) -> Self {
        let stream = UnixStream::connect(edge.run_dir().join("forwarder.sock")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut owner = Self(BufReader::new(stream));
        owner.send(json!({ "type": "hello", "version": 1, "owner": name, "distance": distance }));
        owner.next("synced");
        owner
    }

    fn send(&mut self, message: Value) {
        self.0.get_mut().write_all(format!("{message}\n").as_bytes()).unwrap();
    }

    /// The next event of one of these types, or an error.
    #[track_caller]
    fn next(&mut self, kinds: &str) -> Value {
        let events = (&mut self.0).lines().map(|line| serde_json::from_str(&line.unwrap()));
        let mut events = events.map(Result::<Value, _>::unwrap);
        events.find(|it| kinds.split(' ').chain(["error"]).any(|kind| it["type"] == kind)).unwrap()
    }

    /// Installs a mapping, or with no RLOC removes it, and waits for the acknowledgement.
    #[track_caller]
    fn set(&mut self, eid: &str, rloc: Option<&str>) {
        let kind = if rloc.is_some() { "install" } else { "remove" };
        let locators = json!([{ "address": rloc, "priority": 1, "weight": 1 }]);
        self.send(json!({ "type": kind, "id": 7, "iid": 100, "eid": eid, "locators": locators }));
        assert_eq!(self.next("ack"), json!({ "type": "ack", "id": 7 }));
    }
}

#[track_caller]
fn assert_says(edge: &Edge, command: &str, phrases: &[&str]) {
    let printed = squeezed(&edge.xtr(command).unwrap());
    assert!(phrases.iter().all(|phrase| printed.contains(phrase)), "{phrases:?} in {printed}");
}

#[test]
fn a_nearer_owner_overrides_the_agent_until_it_withdraws_and_the_views_say_so() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "vxlan-gbp");
    let (eid, other) = ("10.2.0.20/32", fabric.attach(3));
    a.host.assert_ping(&b.host.v4);
    let mut owner = Owner::connect(&a.edge, "steering", 20);
    owner.set(eid, Some(&other.rloc));
    let mut leaving = a.machine.wire();
    a.host.udp(&a.host.v4, 0).send_to(b"steered", (&*b.host.v4, 9)).unwrap();
    assert_eq!(leaving.next_datagram("steered").destination.ip().to_string(), other.rloc);

    let owners = |view| Vec::from_iter(a.edge.rows(view).iter().map(|it| it["owner"].clone()));
    assert_eq!(owners("map-cache 10.2.0.20"), ["steering"]);
    assert_eq!(owners("map-cache 10.2.0.20 --all"), ["steering", "lisp"]);
    let lost = &a.edge.rows("map-cache 10.2.0.20 --all")[1];
    assert!(lost["best"] == false && lost["expires_in"].is_u64(), "{lost}");
    assert_says(&a.edge, "show map-cache --all", &["steering 20 yes", "lisp 100 no"]);
    assert_says(&a.edge, "trace 10.1.0.10 10.2.0.20", &["by steering", "distance 20 beats 100"]);
    assert_says(&a.edge, "show status", &["steering: connected, distance 20, 1 mapping"]);

    let (pids, requests) = (a.edge.pids(), super::counter(&a.edge, "map-requests-sent"));
    owner.set(eid, None);
    a.host.assert_ping(&b.host.v4);
    assert_eq!(super::counter(&a.edge, "map-requests-sent"), requests, "the loser was kept");

    owner.set(eid, Some(&other.rloc));
    drop(owner);
    eventually("its end to show", || a.edge.xtr("show status").unwrap().contains("not connected"));
    assert_eq!(owners("map-cache 10.2.0.20"), ["steering"], "its mappings outlive it");
    a.edge.xtr("clear map-cache").unwrap();
    a.host.assert_ping(&b.host.v4);
    assert_eq!(a.edge.pids(), pids);
}

#[test]
fn an_instance_on_the_channel_needs_no_resolver_and_its_first_packet_waits() {
    let site =
        routed_site("vxlan", 1).replace(&vrf("vxlan"), &(vrf("vxlan") + "control = 'channel'\n"));
    let mut rig = Rig::start(Fabric::new(Family::V4), &site);
    let Site { edge, host, .. } = &rig.site;
    let complains = || {
        let report = edge.command("doctor").output().unwrap().stdout;
        String::from_utf8(report).unwrap().contains("no program takes its events")
    };
    assert!(complains());
    let mut owner = Owner::connect(edge, "mine", 50);
    assert!(!complains());
    host.udp(&host.v4, 0).send_to(b"first", ("10.2.0.20", 9)).unwrap();
    assert_eq!(owner.next("miss")["eid"], "10.2.0.20/32");
    owner.set("10.2.0.0/24", Some("198.18.0.2"));
    assert_eq!(rig.wire.next_datagram("first").destination.to_string(), "198.18.0.2:4789");
    assert_says(edge, "show instances", &["channel mine"]);
}

#[test]
fn the_agent_lets_go_of_an_instance_whose_control_changes_and_takes_it_back() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.assert_ping(&b.host.v4);
    edit(&a.edge, "name = 'red'", "name = 'red'\ncontrol = 'static'");
    a.edge.xtr("reload").unwrap();
    eventually("its mappings to go", || a.edge.number("status", "/mappings") == 0);
    eventually("its host to be withdrawn", || {
        !fabric.lig(100, &a.host.v4).to_string().contains("\"address\":\"198.18.0.1\"")
    });
    a.host.udp(&a.host.v4, 0).send_to(b"nobody is asked", (&*b.host.v4, 9)).unwrap();
    a.edge.wait_for_drops("no-mapping", 1);
    assert_eq!(a.edge.rows("database"), [] as [Value; 0]);

    edit(&a.edge, "control = 'static'", "");
    a.edge.xtr("reload").unwrap();
    a.edge.wait_until_registered(100, &a.host.v4);
    a.host.assert_ping(&b.host.v4);
}

#[test]
fn the_kernel_takes_a_locators_own_vni_and_mac() {
    let fabric = Fabric::new(Family::V4);
    let peer = fabric.attach(2);
    peer.sh("ip link add in address 02:00:00:00:00:77 up type vxlan id 5000 dstport 4789
             ip address add 10.2.0.20/8 dev in");
    let locator =
        "[{ address = '198.18.0.2', vni = 5000, mac = '02:00:00:00:00:77', encap = 'vxlan' }]";
    let site = Site::start(&fabric, 1, 1, &(routed_site("lisp", 1) + &statics(2, locator, "")));
    let (from, to) = (site.host.udp(&site.host.v4, 0), peer.udp("10.2.0.20", 9));
    for text in ["slow path", "fast path"] {
        from.send_to(text.as_bytes(), ("10.2.0.20", 9)).unwrap();
        assert_eq!(crate::support::receive(&to).0, text.as_bytes());
    }
    assert_says(&site.edge, "show map-cache", &["vxlan VNI 5000 MAC 02:00:00:00:00:77"]);
}

#[test]
fn what_a_group_that_divides_a_mapping_slows_shows_in_each_tool() {
    let flow = "[[static]]\niid = 100\neid = '10.1.0.0/24->10.2.0.128/25'\nrlocs = ['198.18.0.2']\n\
                [[policy.group]]\nprefix = '10.2.0.0/26'\nsgt = 20\n\
                [[policy.rule]]\nto = 20\nports = [22]\naction = 'deny'\n";
    let config =
        routed_site("vxlan", 1) + &static_to(2, "198.18.0.2") + flow + "[metrics]\nlisten = 9341";
    let mut rig = Rig::start(Fabric::new(Family::V4), &config);
    let socket = rig.site.host.udp(&rig.site.host.v4, 0);
    rig.encapsulate_from(&socket, "the next hop is resolved");
    rig.site.edge.xtr("clear counters").unwrap();
    for (to, count) in [("10.2.0.20", 3), ("10.2.0.200", 5)] {
        for text in (0..count).map(|number| format!("{to} {number}")) {
            socket.send_to(text.as_bytes(), (to, 9)).unwrap();
            rig.wire.next_datagram(&text);
        }
    }
    let Site { edge, machine, .. } = &rig.site;
    assert_eq!(edge.number("counters", "/slow_path/group-by-prefix"), 3);
    assert_says(edge, "show counters", &["SLOW PATH", "group-by-prefix 3"]);
    assert_says(edge, "show instances", &["source-mapping", "group-by-prefix"]);
    assert_says(edge, "trace 10.1.0.10 10.2.0.20", &["group-by-prefix keeps it off the fast path"]);
    let report = String::from_utf8(edge.command("doctor").output().unwrap().stdout).unwrap();
    assert!(report.contains("took the slow path for group-by-prefix"), "{report}");
    eventually("the metric", || {
        let metrics = machine.attempt("curl --silent --noproxy * http://127.0.0.1:9341/metrics");
        metrics.contains("xtr_slow_path_packets_total{cause=\"group-by-prefix\"} 3")
    });
}

#[test]
fn a_script_that_writes_and_leaves_loses_no_command() {
    let rig = Rig::start(Fabric::new(Family::V4), &routed_site("vxlan", 1));
    let edge = &rig.site.edge;
    let mut lines = json!({ "type": "hello", "version": 1, "owner": "script" }).to_string() + "\n";
    for number in 0..1000 {
        let locators = json!([{ "address": "198.18.0.2", "priority": 1, "weight": 1 }]);
        let eid = std::net::Ipv4Addr::from(0x1400_0000 + number);
        lines += &format!(
            "{}\n",
            json!({ "type": "install", "iid": 100, "eid": eid, "locators": locators })
        );
    }
    // It has gone before the forwarder reads the first line.
    let forwarder = Pid::from_raw(edge.pids()[0]);
    kill(forwarder, Signal::SIGSTOP).unwrap();
    let socket = UnixStream::connect(edge.run_dir().join("forwarder.sock"));
    socket.unwrap().write_all(lines.as_bytes()).unwrap();
    kill(forwarder, Signal::SIGCONT).unwrap();
    eventually("all to be installed", || edge.number("status", "/mappings") == 1000);
}

#[test]
fn new_sockets_for_a_port_withdraw_no_host() {
    let rig = Rig::start(Fabric::new(Family::V4), &routed_site("vxlan", 1));
    let Site { edge, host, machine } = &rig.site;
    let mut owner = Owner::connect(edge, "watcher", 50);
    host.assert_ping("10.1.0.1");
    owner.next("eid-up");
    machine.sh("ip link set eth1 mtu 9000");
    eventually("new sockets", || edge.log().matches("eth1: tenant port").count() == 2);
    owner.send(json!({ "type": "remove", "id": 1, "iid": 100, "eid": "10.9.0.9" }));
    assert_eq!(owner.next("ack eid-down")["type"], "ack");
}
