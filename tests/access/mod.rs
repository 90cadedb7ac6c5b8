//! The node as an access switch: who has an address, loops, guards, DHCP and silent hosts.

mod dhcp;
mod gateway;
mod groups;
mod guards;
mod loops;
mod ownership;
mod silent;
mod snooping;

use std::net::Ipv6Addr;

use etherparse::PacketBuilder;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use xtr_lab::{Namespace, Process};
use xtr_model::MacAddr;

use crate::support::config::{bridged, port, routed, vrf};
use crate::support::{Edge, Fabric, Family, Host, Machine, PATIENCE, Shell, eventually, packets};

/// What subnet 1 is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lan {
    Routed,
    Bridged,
    Both,
}

impl Lan {
    /// Ends inside the segment.
    fn config(self) -> String {
        match self {
            Self::Routed => vrf("vxlan-gbp") + &routed(1),
            Self::Bridged => bridged() + "encap = 'vxlan-gbp'\n",
            Self::Both => vrf("vxlan-gbp") + &routed(1) + "iid = 8010\nencap = 'vxlan-gbp'\n",
        }
    }

    /// The instance that its addresses are registered in.
    fn iid(self) -> u32 {
        if self == Self::Bridged { 8010 } else { 100 }
    }
}

/// A node with hosts of subnet 1 on `eth1`, `eth2` and so on.
struct Floor<const N: usize> {
    edge: Edge,
    hosts: [Host; N],
    machine: Machine,
}

impl<const N: usize> Floor<N> {
    /// `segment_keys` ends the segment, and `rest` follows the last port.
    fn start(
        fabric: &Fabric,
        node: u8,
        numbers: [u8; N],
        lan: Lan,
        segment_keys: &str,
        rest: &str,
    ) -> Self {
        let machine = fabric.attach(node);
        let mut names = (1..).map(|at| format!("eth{at}"));
        let hosts = numbers.map(|number| fabric.host(&machine, &names.next().unwrap(), 1, number));
        let ports: String = (1..=N).map(|at| port(&format!("eth{at}"), 1)).collect();
        let edge = machine.start(&format!(
            "{}{}{segment_keys}\n{ports}{rest}",
            fabric.server(),
            lan.config()
        ));
        Self { edge, hosts, machine }
    }

    fn plain(fabric: &Fabric, node: u8, numbers: [u8; N], lan: Lan) -> Self {
        Self::start(fabric, node, numbers, lan, "", "")
    }

    #[track_caller]
    fn introduce(&self, at: usize, lan: Lan) {
        self.hosts[at].announce();
        self.edge.wait_until_registered(lan.iid(), &self.hosts[at].v4);
    }
}

fn fabric() -> Fabric {
    Fabric::with_map_server(Family::V4)
}

/// Waits until each node floods to the others.
#[track_caller]
fn join(nodes: &[(&Edge, &Machine)]) {
    for (edge, _) in nodes {
        edge.wait_for_flood_list(nodes.iter().map(|(_, machine)| machine.rloc.as_str()));
    }
}

#[track_caller]
fn wait_for_line(edge: &Edge, words: &[&str]) {
    let has_all = |line: &str| words.iter().all(|word| line.contains(word));
    eventually(&format!("a log line with {words:?}"), || edge.log().lines().any(has_all));
}

/// The MAC that the node has for a local address.
fn holder(edge: &Edge, address: &str) -> Option<String> {
    let mut rows = edge.rows("neighbors").into_iter();
    let row = rows.find(|row| row["address"] == address && row["state"] != "duplicate")?;
    Some(row["mac"].as_str()?.to_owned())
}

#[track_caller]
fn eventually_pings(from: &Namespace, address: &str) {
    eventually(&format!("an answer from {address}"), || {
        from.run(&format!("ping -n -c 1 -W 0.5 {address}")).is_ok()
    });
}

/// A neighbour discovery packet: its type, its flags and what follows them.
fn discovery(from: &str, to: &str, kind: u8, flags: u8, body: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder =
        PacketBuilder::ipv6(octets(from), octets(to), 255).icmpv6_raw(kind, 0, [flags, 0, 7, 8]);
    builder.write(&mut packet, body).unwrap();
    packet
}

fn octets(address: &str) -> [u8; 16] {
    address.parse::<Ipv6Addr>().unwrap().octets()
}

fn to_all_nodes(from: MacAddr, packet: &[u8]) -> Vec<u8> {
    packets::ip_frame(MacAddr([0x33, 0x33, 0, 0, 0, 1]), from, packet)
}

#[track_caller]
fn dnsmasq(host: &Namespace, options: &str) -> Process {
    let line =
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --log-dhcp --leasefile-ro";
    let mut server = host.spawn(&format!("{line} --dhcp-authoritative {options}")).unwrap();
    server.wait_for_log("IP range", PATIENCE).unwrap();
    server
}

/// The address that udhcpc gets, and its log. It configures nothing.
#[track_caller]
fn lease(host: &Host) -> (String, String) {
    let mut udhcpc = host.spawn("udhcpc -f -q -n -t 5 -T 2 -s /bin/true").unwrap();
    let (status, log) = (udhcpc.wait(PATIENCE).unwrap(), udhcpc.log());
    assert!(status.success(), "{log}");
    (log.split("lease of ").nth(1).and_then(|rest| rest.split(' ').next()).unwrap().to_owned(), log)
}

#[track_caller]
fn restart_forwarder(edge: &Edge) {
    let [old, _] = edge.pids();
    kill(Pid::from_raw(old), Signal::SIGKILL).unwrap();
    eventually("a new forwarder", || edge.show("status").is_ok_and(|status| status["pid"] != old));
    edge.wait_for_agent();
}

fn drop_ipv4(host: &Host) {
    host.sh("ip -4 address flush dev eth0");
}
