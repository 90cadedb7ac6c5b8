//! Open vSwitch's userspace datapath with AF_XDP ports and one PMD thread, laid out as its guide
//! to userspace tunnels says: one bridge for tenants and one for the underlay.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use xtr_lab::Process;

use super::{Rig, TENANT, UNDERLAY};
use crate::settings::Settings;
use crate::traffic::Job;
use crate::traffic::plan::{
    GATEWAY_MAC, HOST, HOST_MAC, NEXT_HOP, NEXT_HOP_MAC, RLOC_MAC, UNDERLAY_MTU, VNI, remotes,
};

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Daemons {
    pub switch: Process,
    _database: Process,
}

/// A command that sees only the lab's own instance, never one that the machine runs.
fn command(rig: &Rig, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = rig.node.command(words.next().unwrap_or_default());
    command.args(words).current_dir(rig.dir());
    for variable in ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"] {
        command.env(variable, rig.dir());
    }
    command
}

fn run(rig: &Rig, line: &str) -> Result<String> {
    let output = command(rig, line).output()?;
    ensure!(output.status.success(), "`{line}`: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn start(rig: &Rig, job: Job, settings: &Settings) -> Result<Daemons> {
    run(rig, "ovsdb-tool create").context(
        "Open vSwitch is needed: install openvswitch-switch, or leave it out with --contenders",
    )?;
    let spawn = |name, line| rig.node.spawn_command(name, &mut command(rig, line));
    let mut database = spawn("ovsdb", "ovsdb-server --remote=punix:db.sock")?;
    database.wait_until("its socket", TIMEOUT, |_| rig.dir().join("db.sock").exists())?;
    let cpu = settings.cores.contender;
    let mask = format!("{:x}{}", 1 << (cpu % 4), "0".repeat(cpu / 4));
    let configure = format!("set Open_vSwitch . other_config:pmd-cpu-mask={mask}");
    run(rig, &format!("ovs-vsctl --no-wait init -- {configure}"))?;
    let switch = spawn("ovs-vswitchd", "ovs-vswitchd --pidfile --disable-system")?;
    configure_bridges(rig, job, settings.spread.destinations)
        .with_context(|| format!("the log of ovs-vswitchd:\n{}", switch.log()))?;
    Ok(Daemons { switch, _database: database })
}

fn configure_bridges(rig: &Rig, job: Job, destinations: u32) -> Result<()> {
    let afxdp = "type=afxdp options:xdp-mode=native";
    run(
        rig,
        &format!(
            "ovs-vsctl --timeout=20 \
             -- add-br br-phy \
             -- set Bridge br-phy datapath_type=netdev other_config:hwaddr={RLOC_MAC} \
             -- add-port br-phy {UNDERLAY} \
             -- set Interface {UNDERLAY} {afxdp} mtu_request={UNDERLAY_MTU} \
             -- add-br br-int -- set Bridge br-int datapath_type=netdev fail-mode=secure \
             -- add-port br-int {TENANT} -- set Interface {TENANT} {afxdp} ofport_request=1 \
             -- add-port br-int vxlan0 \
             -- set Interface vxlan0 type=vxlan options:remote_ip=flow options:key={VNI} \
                ofport_request=2"
        ),
    )?;
    // ovs-vsctl succeeds even when a port could not be opened.
    let queues = run(rig, "ovs-appctl dpif-netdev/pmd-rxq-show")?;
    ensure!(queues.contains(TENANT) && queues.contains(UNDERLAY), "a port is not polled: {queues}");
    rig.node.ip("link set br-phy up")?;
    rig.configure_underlay("br-phy")?;
    run(rig, &format!("ovs-appctl tnl/neigh/set br-phy {NEXT_HOP} {NEXT_HOP_MAC}"))?;
    // NORMAL would flood, since the tester's next hop is silent while it only receives.
    run(rig, "ovs-ofctl add-flow br-phy priority=1,in_port=LOCAL,actions=output:underlay")?;

    let route = |to| format!("dec_ttl,mod_dl_src:{GATEWAY_MAC},mod_dl_dst:{to}");
    let outward = remotes(destinations).map(|remote| {
        let tunnel = format!("set_field:{}->tun_dst,output:2", remote.rloc);
        match job {
            Job::Bridged => format!("in_port=1,dl_dst={},actions={tunnel}", remote.mac),
            _ => format!(
                "in_port=1,dl_dst={GATEWAY_MAC},ip,nw_dst={},actions={},{tunnel}",
                remote.address,
                route(remote.router_mac)
            ),
        }
    });
    let inward = match job {
        Job::Bridged => format!("in_port=2,dl_dst={HOST_MAC},actions=output:1"),
        _ => format!("in_port=2,ip,nw_dst={HOST},actions={},output:1", route(HOST_MAC)),
    };
    rig.file("flows", outward.chain([inward]))?;
    run(rig, "ovs-ofctl add-flows br-int flows").map(drop)
}
