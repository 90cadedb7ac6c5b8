//! The kernel's VXLAN device, with static tables as an EVPN daemon would fill them.

use std::path::Path;

use anyhow::Result;

use super::{Rig, TENANT, UNDERLAY};
use crate::traffic::Job;
use crate::traffic::plan::{
    GATEWAY, GATEWAY_MAC, HOST, HOST_MAC, RLOC, VNI, VXLAN_PORT, remote_nodes, remotes,
};

pub fn configure(rig: &Rig, job: Job, destinations: u32) -> Result<()> {
    rig.configure_underlay(UNDERLAY)?;
    // No outer checksum, like the others.
    rig.node.ip(&format!(
        "link add vxlan0 up mtu 1500 type vxlan id {VNI} local {RLOC} dstport {VXLAN_PORT} \
         nolearning noudpcsum"
    ))?;
    if job == Job::Bridged { bridge(rig, destinations) } else { route(rig, destinations) }
}

fn bridge(rig: &Rig, destinations: u32) -> Result<()> {
    rig.node.ip("link add br0 up type bridge mcast_snooping 0")?;
    rig.node.ip(&format!("link set {TENANT} master br0"))?;
    rig.node.ip("link set vxlan0 master br0")?;
    rig.node.ip("link set vxlan0 type bridge_slave learning off")?;
    // Where br_netfilter is loaded, it would take every frame through the IP hooks.
    if Path::new("/proc/sys/net/bridge").exists() {
        rig.node.sysctl("net.bridge.bridge-nf-call-iptables", "0")?;
    }
    let entries = remotes(destinations).flat_map(|remote| {
        let entry = format!("fdb add {} dev vxlan0", remote.mac);
        [format!("{entry} master static"), format!("{entry} self dst {}", remote.rloc)]
    });
    batch(rig, "bridge", entries)
}

fn route(rig: &Rig, destinations: u32) -> Result<()> {
    rig.node.sysctl("net.ipv4.ip_forward", "1")?;
    rig.node.ip(&format!("link set vxlan0 address {GATEWAY_MAC}"))?;
    rig.node.add_address(TENANT, &format!("{GATEWAY}/24"))?;
    rig.node.ip(&format!("neighbour add {HOST} lladdr {HOST_MAC} dev {TENANT}"))?;
    // A new namespace may inherit the machine's reverse path filter, which costs a second lookup.
    for interface in ["all", TENANT, UNDERLAY, "vxlan0"] {
        rig.node.sysctl(&format!("net.ipv4.conf.{interface}.rp_filter"), "0")?;
    }
    let nodes = || remote_nodes(destinations);
    let neighbours = nodes()
        .map(|node| format!("neighbour add {} lladdr {} dev vxlan0", node.rloc, node.router_mac));
    let routes = remotes(destinations).map(|remote| {
        format!("route add {} via {} dev vxlan0 onlink", remote.address, remote.rloc)
    });
    batch(rig, "ip", neighbours.chain(routes))?;
    let entries = nodes()
        .map(|node| format!("fdb add {} dev vxlan0 self dst {}", node.router_mac, node.rloc));
    batch(rig, "bridge", entries)
}

fn batch(rig: &Rig, program: &str, lines: impl Iterator<Item = String>) -> Result<()> {
    rig.node.run_args([program, "-batch", &rig.file("batch", lines)?]).map(drop)
}
