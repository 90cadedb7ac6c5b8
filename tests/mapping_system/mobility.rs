//! Hosts that move between nodes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::mpsc::RecvTimeoutError::Timeout;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use xtr_lab::Switch;

use crate::support::config::{GATEWAY_MAC, bridged, port, routed_site};
use crate::support::{
    Edge, Fabric, Family, Host, Machine, PATIENCE, Shell, Site, eventually, packets, receive,
};

/// A host that a switch connects to node 1 or node 2, and its correspondent behind node 3.
struct Roaming {
    edges: [Edge; 2],
    machines: [Machine; 2],
    far: Site,
    host: Host,
    access: Switch,
    uplinks: [String; 2],
    is_bridged: bool,
    fabric: Fabric,
}

impl Roaming {
    fn start(is_bridged: bool) -> Self {
        let fabric = Fabric::with_map_server(Family::V4);
        let config = |subnet| {
            let bridged = bridged() + &port("eth1", 1);
            fabric.server() + &if is_bridged { bridged } else { routed_site("vxlan-gbp", subnet) }
        };
        let access = fabric.lab.switch("access").unwrap();
        access.namespace().sysctl("net.ipv6.conf.all.disable_ipv6", "1").unwrap();
        let machines = [1, 2].map(|n| fabric.attach(n));
        let uplinks = machines.each_ref().map(|node| access.connect(node.end("eth1")).unwrap());
        access.namespace().sh(&format!("ip link set dev {} nomaster", uplinks[1]));
        let host = Host::unplugged(&fabric.lab, 1, 10);
        access.connect(host.end("eth0").mac(host.mac)).unwrap();
        host.configure();
        let edges = machines.each_ref().map(|machine| machine.start(&config(1)));
        let far_subnet = if is_bridged { 1 } else { 3 };
        let far = Site::start(&fabric, 3, far_subnet, &config(far_subnet));
        let scene = Self { edges, machines, far, host, access, uplinks, is_bridged, fabric };
        scene.introduce_hosts();
        scene
    }

    fn introduce_hosts(&self) {
        for (edge, host) in [(&self.edges[0], &self.host), (&self.far.edge, &self.far.host)] {
            if self.is_bridged {
                host.announce();
                edge.wait_until_registered(8010, &host.v4);
                edge.wait_until_registered(8010, &host.mac.to_string());
            } else {
                edge.admit(100, host);
            }
        }
        self.far.host.assert_ping(&self.host.v4);
    }

    fn eid(&self) -> (u32, String) {
        if self.is_bridged {
            (8010, self.host.mac.to_string())
        } else {
            (100, self.host.v4.clone())
        }
    }

    /// Moves the host to node 1 (`to` = 0) or 2, and returns when it sent `first_frame`.
    fn move_host(&self, to: usize, first_frame: &[u8]) -> Instant {
        let tap = self.host.tap();
        let (old, new) = (&self.uplinks[1 - to], &self.uplinks[to]);
        let commands = format!("ip link set dev {old} nomaster\nip link set dev {new} master br0");
        self.access.namespace().sh(&commands);
        let sent_at = Instant::now();
        tap.send(first_frame);
        sent_at
    }

    fn gratuitous_arp(&self) -> Vec<u8> {
        packets::arp_request(self.host.mac, &self.host.v4, &self.host.v4)
    }

    #[track_caller]
    fn wait_until_all_know(&self, at: usize) {
        let ((iid, eid), rloc) = (self.eid(), &self.machines[at].rloc);
        self.edges[at].wait_until_registered(iid, &eid);
        eventually("the old node to list the host as away", || {
            self.edges[1 - at].row("away", iid, &eid).is_some_and(|row| row["rlocs"][0] == **rloc)
        });
        assert_eq!(self.edges[1 - at].row("database", iid, &eid), None);
        assert_eq!(self.fabric.lig(iid, &eid)["locators"][0]["address"], **rloc);
    }
}

/// Sends its own send time each millisecond, and a byte on `tcp`, until `stop` hangs up.
fn stream(udp: &UdpSocket, mut tcp: &TcpStream, epoch: Instant, stop: &Receiver<()>) -> usize {
    let mut sent = 0;
    loop {
        let due = epoch + Duration::from_millis(sent as u64);
        if stop.recv_timeout(due.saturating_duration_since(Instant::now())) != Err(Timeout) {
            return sent;
        }
        udp.send(&epoch.elapsed().as_nanos().to_be_bytes()).unwrap();
        tcp.write_all(&[sent as u8]).unwrap();
        sent += 1;
    }
}

/// When the first packet that was sent after `moment` arrives.
fn first_arrival_after(receiver: &UdpSocket, epoch: Instant, moment: Instant) -> Instant {
    loop {
        let sent_at = receive(receiver).0.try_into().unwrap();
        if u128::from_be_bytes(sent_at) > (moment - epoch).as_nanos() {
            return Instant::now();
        }
    }
}

fn move_under_traffic(is_bridged: bool) {
    let scene = Roaming::start(is_bridged);
    let (host, far, (iid, eid)) = (&scene.host, &scene.far, scene.eid());
    let (receiver, sender) = (host.udp(&host.v4, 9), far.host.udp(&far.host.v4, 0));
    sender.connect((&*host.v4, 9)).unwrap();
    let listener = host.enter(|| Ok(TcpListener::bind((&*host.v4, 9))?)).unwrap();
    let tcp = far.host.enter(|| Ok(TcpStream::connect((&*host.v4, 9))?)).unwrap();
    let (mut accepted, _) = listener.accept().unwrap();

    let epoch = Instant::now();
    let sent = thread::scope(|scope| {
        let (keep_going, stop) = mpsc::channel();
        let (sender, tcp) = (&sender, &tcp);
        let streaming = scope.spawn(move || stream(sender, tcp, epoch, &stop));
        first_arrival_after(&receiver, epoch, epoch + Duration::from_millis(100));
        for to in [1, 0] {
            let moved_at = scene.move_host(to, &scene.gratuitous_arp());
            let gap = first_arrival_after(&receiver, epoch, moved_at) - moved_at;
            println!("bridged: {is_bridged}; gap after the move to node {}: {gap:.1?}", to + 1);
            // The target is 50 ms. This only rules out waiting for a timer on a busy machine.
            assert!(gap < Duration::from_secs(3), "{gap:?}");
            scene.wait_until_all_know(to);
            far.edge.wait_until_cached(iid, &eid, &scene.machines[to].rloc);
            first_arrival_after(&receiver, epoch, Instant::now());
        }
        drop(keep_going);
        streaming.join().unwrap()
    });

    let mut received = vec![0; sent];
    accepted.set_read_timeout(Some(PATIENCE)).unwrap();
    accepted.read_exact(&mut received).expect("the connection survives");
    assert!(received.iter().enumerate().all(|(index, &byte)| byte == index as u8));
}

#[test]
fn a_routed_host_moves_under_tcp_and_a_stream() {
    move_under_traffic(false);
}

#[test]
fn a_bridged_host_moves_under_tcp_and_a_stream() {
    move_under_traffic(true);
}

#[test]
fn a_rarp_from_a_hypervisor_moves_a_mac() {
    let scene = Roaming::start(true);
    scene.move_host(1, &packets::rarp(scene.host.mac));
    scene.wait_until_all_know(1);
    scene.far.host.assert_ping(&scene.host.v4);
}

#[test]
fn a_rarp_from_a_hypervisor_moves_an_idle_routed_guest() {
    let scene = Roaming::start(false);
    scene.move_host(1, &packets::rarp(scene.host.mac));
    scene.wait_until_all_know(1);
    scene.edges[1].wait_until_registered(100, &scene.host.v6);
    scene.far.host.assert_reaches(&scene.host);
}

#[test]
fn an_ipv6_address_moves_with_its_first_packet() {
    let scene = Roaming::start(false);
    scene.far.host.assert_ping(&scene.host.v6);
    scene.move_host(1, &scene.gratuitous_arp());
    scene.edges[1].admit(100, &scene.host);
    eventually("the old node to hear", || {
        scene.edges[0].row("away", 100, &scene.host.v6).is_some()
    });
    scene.far.host.assert_ping(&scene.host.v6);
    scene.far.edge.wait_until_cached(100, &scene.host.v6, &scene.machines[1].rloc);

    let cleared = scene.edges[0].xtr(&format!("clear away {}", scene.host.v6)).unwrap();
    assert_eq!(cleared, "Cleared 1 moved host.\n");
    assert_eq!(scene.edges[0].row("away", 100, &scene.host.v6), None);
}

#[test]
fn the_old_node_relays_for_a_sender_that_ignores_its_solicitations() {
    let scene = Roaming::start(false);
    scene.move_host(1, &scene.gratuitous_arp());
    scene.wait_until_all_know(1);
    let stubborn = scene.fabric.attach(9);
    let (data, control) = (stubborn.udp(&stubborn.rloc, 0), stubborn.udp(&stubborn.rloc, 4342));
    let (mut lan, start) = (scene.host.tap(), Instant::now());
    for _ in 0..200 {
        let packet = packets::lisp(&packets::udp("10.3.0.99", &scene.host.v4, 9, "relayed"));
        data.send_to(&packet, (&*scene.machines[0].rloc, 4341)).unwrap();
        lan.next("relayed");
    }
    assert_eq!(receive(&control).0[0] & 0xf1, 0x11, "a Map-Request with the S bit");
    control.set_nonblocking(true).unwrap();
    let more = std::iter::from_fn(|| control.recv(&mut [0]).ok()).count();
    assert!(more as u64 <= 2 + 2 * start.elapsed().as_secs(), "{more} more SMRs");
}

#[test]
fn the_old_node_corrects_its_hosts_arp_caches() {
    let scene = Roaming::start(false);
    // A neighbour on the old node's own wire, which knows the host's real MAC.
    let neighbour = Host::unplugged(&scene.fabric.lab, 1, 11);
    let cable = scene.access.connect(neighbour.end("eth0").mac(neighbour.mac)).unwrap();
    neighbour.configure();
    scene.edges[0].admit(100, &neighbour);
    neighbour.assert_ping(&scene.host.v4);
    let entry = || neighbour.sh(&format!("ip neighbour show {}", scene.host.v4));
    assert!(entry().contains(&scene.host.mac.to_string()), "{}", entry());

    let [old, new] = &scene.uplinks;
    scene.access.namespace().sh(&format!(
        "ip link add stay up type bridge
         ip link set dev {cable} master stay
         ip link set dev {old} master stay
         ip link set dev {new} master br0"
    ));
    scene.host.announce();
    eventually("the neighbour to use the gateway's MAC", || entry().contains(GATEWAY_MAC));
    neighbour.assert_ping(&scene.host.v4);
}

#[test]
fn an_address_that_keeps_moving_is_held_as_a_duplicate() {
    let fabric = Fabric::with_map_server(Family::V4);
    let twins = [1, 2].map(|n| {
        let machine = fabric.attach(n);
        let host = fabric.host(&machine, "eth1", 1, 10);
        (machine.start(&(fabric.server() + &routed_site("lisp", 1))), host)
    });
    let is_held = |edge: &Edge| {
        edge.row("database", 100, "10.1.0.10").is_some_and(|row| row["state"] == "duplicate")
    };
    let mut turns = twins.iter().cycle();
    let mut holder = None;
    eventually("a node to hold the address back", || {
        let (edge, host) = turns.next().unwrap();
        host.announce();
        holder = Some(edge).filter(|edge| is_held(edge));
        holder.is_some()
    });
    let log = holder.unwrap().log();
    assert!(
        log.lines().any(|line| line.contains("duplicate") && line.contains("10.1.0.10")),
        "{log}"
    );
}
