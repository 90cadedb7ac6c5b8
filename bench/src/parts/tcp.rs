//! One TCP stream between the host and a remote host behind the kernel's own VXLAN device.

use std::time::Duration;

use anyhow::Result;
use xtr_lab::tcp_transfer;

use crate::contenders::{FABRIC_PORT, HOST_PORT, Rig};
use crate::cpu::on_core;
use crate::interrupt;
use crate::report::Outcome;
use crate::settings::Settings;
use crate::traffic::plan::{
    GATEWAY_MAC, HOST, HOST_MAC, NEXT_HOP, RLOC, RLOC_MAC, VNI, VXLAN_PORT, remote,
};
use crate::traffic::{Direction, Job};

const TIMEOUT: Duration = Duration::from_secs(20);

pub fn run(settings: &Settings) -> Result<Outcome> {
    let mut rigs = Vec::new();
    for &contender in &settings.contenders {
        let rig = Rig::new(contender, settings)?;
        rig.give_own_core(settings.cores.contender)?;
        configure_ends(&rig)?;
        rigs.push(rig);
    }
    let (rounds, bytes) = settings.effort.pick((1, 2_000_000), (3, 100_000_000), (7, 500_000_000));
    let mut outcome = Outcome::default();
    for _ in 0..rounds {
        for direction in Direction::BOTH {
            for rig in &mut rigs {
                interrupt::check()?;
                let (from, to, address) = match direction {
                    Direction::Encap => (rig.host.clone(), rig.fabric.clone(), remote(0).address),
                    Direction::Decap => (rig.fabric.clone(), rig.host.clone(), HOST),
                };
                let send = |bytes| tcp_transfer(&from, &to, &address.to_string(), bytes, TIMEOUT);
                let warm_then_timed = || send(bytes / 50).and_then(|_| send(bytes));
                let transfer = rig.turn(|_| on_core(settings.cores.tester, warm_then_timed))?;
                let (name, rate) = (rig.contender.name(), transfer.gigabits_per_second());
                outcome.record("One TCP stream", name, &direction.to_string(), "Gbit/s", rate);
            }
        }
    }
    Ok(outcome)
}

/// Gives the kernels in `host` and `fabric` the addresses that the tester plays elsewhere.
fn configure_ends(rig: &Rig) -> Result<()> {
    let (job, remote) = (rig.contender.job(), remote(0));
    let routed = matches!(job, Job::Routed | Job::Tagged);
    let far_mac = if routed { remote.router_mac } else { remote.mac };
    let far_port = if job == Job::Unchanged { FABRIC_PORT } else { "vxlan0" };
    if job != Job::Unchanged {
        rig.fabric.add_address(FABRIC_PORT, &format!("{NEXT_HOP}/24"))?;
        rig.fabric.add_address("lo", &remote.rloc.to_string())?;
        rig.fabric.ip(&format!("neighbour add {RLOC} lladdr {RLOC_MAC} dev {FABRIC_PORT}"))?;
        rig.fabric.ip(&format!(
            "link add vxlan0 type vxlan id {VNI} local {} remote {RLOC} dstport {VXLAN_PORT} \
             nolearning noudpcsum {}",
            remote.rloc,
            if job == Job::Tagged { "gbp" } else { "" }
        ))?;
    }
    rig.fabric.ip(&format!("link set {far_port} address {far_mac} mtu 1500 up"))?;
    for (namespace, port, own, peer, peer_mac) in [
        (&rig.host, HOST_PORT, HOST, remote.address, remote.mac),
        (&rig.fabric, far_port, remote.address, HOST, HOST_MAC),
    ] {
        let next_mac = if routed { GATEWAY_MAC } else { peer_mac };
        namespace.ip(&format!("address add {own} peer {peer} dev {port}"))?;
        namespace.ip(&format!("neighbour add {peer} lladdr {next_mac} dev {port}"))?;
    }
    if rig.contender.needs_finished_checksums() {
        rig.host.run(&format!("ethtool -K {HOST_PORT} tx off"))?;
        rig.fabric.run(&format!("ethtool -K {FABRIC_PORT} tx off"))?;
    }
    Ok(())
}
