//! A cable between two access ports, or within a switch below one.

use xtr_lab::veth;

use super::*;

/// A switch without spanning tree or addresses, whose ports do not forward yet.
fn dumb_switch(fabric: &Fabric, name: &str) -> Namespace {
    let switch = fabric.lab.namespace(name).unwrap();
    switch.sysctl("net.ipv6.conf.all.disable_ipv6", "1").unwrap();
    switch.sysctl("net.ipv6.conf.default.disable_ipv6", "1").unwrap();
    switch.sh("ip link add br0 up type bridge mcast_snooping 0");
    switch
}

/// Two nodes with a host on `eth1`. Each of `ends` is a node's `eth8` or `eth9`, cabled to the switch.
struct Scene {
    edges: [Edge; 2],
    hosts: [Host; 2],
    switch: Namespace,
    fabric: Fabric,
}

impl Scene {
    fn start(lan: Lan, ends: &[usize], keys: &str) -> Self {
        let fabric = fabric();
        let (switch, machines) = (dumb_switch(&fabric, "below"), [1, 2].map(|n| fabric.attach(n)));
        let mut ports = [port("eth1", 1), port("eth1", 1)];
        for (at, &node) in ends.iter().enumerate() {
            let name = format!("eth{}", 8 + at);
            veth(switch.end(&format!("p{at}")), machines[node].end(&name)).unwrap();
            ports[node] += &port(&name, 1);
        }
        let hosts = [0, 1].map(|n| fabric.host(&machines[n], "eth1", 1, 10 * (n as u8 + 1)));
        let edges = [0, 1].map(|n| {
            machines[n].start(&format!("{}{}{keys}\n{}", fabric.server(), lan.config(), ports[n]))
        });
        join(&[(&edges[0], &machines[0]), (&edges[1], &machines[1])]);
        hosts[0].assert_ping(&hosts[1].v4);
        Self { edges, hosts, switch, fabric }
    }

    fn blocked(&self) -> Vec<(usize, serde_json::Value)> {
        let of_node =
            |node: usize| self.edges[node].rows("loops").into_iter().map(move |row| (node, row));
        (0..2).flat_map(of_node).collect()
    }

    /// Closes the loop, and returns the node that has blocked a port.
    fn storm(&self, close: &str) -> usize {
        let (sender, mut bystander) = (self.hosts[0].tap(), self.hosts[1].tap());
        self.switch.sh(close);
        for number in 0..7 {
            sender.send(&packets::note(
                MacAddr::BROADCAST,
                self.hosts[0].mac,
                &format!("round {number}"),
            ));
        }
        bystander.next("round 6");
        eventually("one port to be blocked", || self.blocked().len() == 1);
        let (node, row) = self.blocked().remove(0);
        let name = row["interface"].as_str().unwrap();
        wait_for_line(&self.edges[node], &["WARN", name, "blocked", "loop"]);
        let ports = self.edges[node].xtr("show ports").unwrap();
        assert!(
            ports.lines().any(|line| line.starts_with(name) && line.contains("blocked")),
            "{ports}"
        );
        eventually_pings(&self.hosts[1], &self.hosts[0].v4);
        println!("the bystander got {} frames", bystander.count("round"));
        node
    }

    fn cut(&self, cut: &str) {
        self.switch.sh(cut);
        eventually("the port to return", || self.blocked().is_empty());
        self.hosts[1].assert_ping(&self.hosts[0].v4);
        for edge in &self.edges {
            assert!(!edge.log().contains("duplicate"), "{}", edge.log());
            edge.assert_accounts_balance();
        }
    }
}

const JOIN: &str = "ip link set dev p0 master br0\nip link set dev p1 master br0";

#[test]
fn a_cable_between_two_ports_gets_one_blocked_before_it_storms() {
    for (lan, ends) in
        [(Lan::Bridged, [0, 0]), (Lan::Bridged, [0, 1]), (Lan::Both, [0, 1]), (Lan::Both, [1, 1])]
    {
        let scene = Scene::start(lan, &ends, "");
        let mut bystander = scene.hosts[1].tap();
        let node = scene.storm(JOIN);
        assert_eq!(scene.edges[node].number("status", "/blocked_ports"), 1);
        scene.cut("ip link set dev p1 nomaster");
        assert!(bystander.count("round") < 100, "{lan:?} {ends:?}: {}", bystander.count("round"));
    }
}

#[test]
fn a_switch_with_two_uplinks_keeps_one_and_its_hosts_work_through_a_failover() {
    let scene = Scene::start(Lan::Both, &[0, 1], "");
    let below = Host::unplugged(&scene.fabric.lab, 1, 30);
    veth(below.end("eth0").mac(below.mac), scene.switch.end("desk")).unwrap();
    scene.switch.sh("ip link set dev desk master br0");
    below.configure();
    let blocking = scene.storm(JOIN);
    for host in &scene.hosts {
        eventually_pings(&below, &host.v4);
        below.assert_tcp(host, &host.v4, 200_000);
    }
    assert_eq!(scene.edges[blocking].xtr("clear loops").unwrap(), "Cleared 1 blocked port.\n");
    eventually("the loop to be found again", || scene.blocked().len() == 1);
    scene.cut(&format!("ip link set dev p{} down", 1 - blocking));
    scene.hosts.iter().for_each(|host| eventually_pings(&below, &host.v4));
}

#[test]
fn a_loop_inside_a_switch_below_blocks_its_one_port() {
    let scene = Scene::start(Lan::Bridged, &[0], "");
    scene.switch.sh(
        "ip link add left up master br0 type veth peer name right\nip link set dev p0 master br0",
    );
    // Its own storm would otherwise take both cores.
    scene.switch.sh("tc qdisc add dev left root tbf rate 2mbit burst 2k limit 10k
         tc qdisc add dev right root tbf rate 2mbit burst 2k limit 10k");
    assert_eq!(scene.storm("ip link set dev right up master br0"), 0);
    assert!(scene.edges[0].xtr("show loops").unwrap().contains("a switch below it"));
    scene.cut("ip link del left");
}

#[test]
fn one_cable_between_two_segments_is_left_alone_and_a_second_is_blocked() {
    let fabric = fabric();
    let (machine, switch) = (fabric.attach(1), dumb_switch(&fabric, "cables"));
    let hosts =
        [("eth1", 10), ("eth2", 20)].map(|(name, number)| fabric.host(&machine, name, 1, number));
    let mut config = "[[segment]]\nname = 'lan1'\n[[segment]]\nname = 'lan2'\n".to_owned();
    for number in 1..=6 {
        config += &port(&format!("eth{number}"), 2 - number % 2);
        if number > 2 {
            veth(switch.end(&format!("p{number}")), machine.end(&format!("eth{number}"))).unwrap();
        }
    }
    let edge = machine.start(&config);
    let stays = |is_blocked: bool| {
        let end = edge.number("status", "/uptime_seconds") + 4;
        eventually("longer than a block lasts", || edge.number("status", "/uptime_seconds") >= end);
        assert!(
            edge.log().contains("is blocked") == is_blocked && !edge.log().contains("no longer"),
            "{}",
            edge.log()
        );
    };
    switch.sh("ip link set dev p3 master br0\nip link set dev p4 master br0");
    hosts[0].assert_ping(&hosts[1].v4);
    stays(false);
    switch.sh("ip link add br1 up type bridge\nip link set dev p5 master br1\nip link set dev p6 master br1");
    stays(true);
    eventually_pings(&hosts[0], &hosts[1].v4);
}

#[test]
fn a_block_lasts_through_a_reload_and_is_found_again_after_a_restart() {
    let scene = Scene::start(Lan::Bridged, &[0, 0], "");
    let edge = &scene.edges[scene.storm(JOIN)];
    edge.xtr("reload").unwrap();
    assert_eq!(scene.blocked().len(), 1);
    restart_forwarder(edge);
    eventually("the loop to be found again", || scene.blocked().len() == 1);
}

#[test]
fn without_loop_detection_no_probe_is_sent() {
    let probes = |keys| {
        let scene = Scene::start(Lan::Bridged, &[], keys);
        let mut tap = scene.hosts[0].tap();
        let uptime = || scene.edges[0].number("status", "/uptime_seconds");
        let start = uptime();
        eventually("two seconds to pass", || uptime() > start + 1);
        tap.count(b"\x88\xb6xtr")
    };
    assert_eq!((probes("") > 0, probes("loop-detection = false")), (true, 0));
}
