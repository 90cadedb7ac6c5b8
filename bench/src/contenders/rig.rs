//! One contender in a lab of its own: `host` ---- `node` ---- `fabric`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use xtr_lab::{Lab, Namespace, Node, Process, Signal, veth};

use super::{Contender, TENANT, UNDERLAY, kernel, ovs, xtr};
use crate::settings::Settings;
use crate::traffic::plan::{
    GATEWAY_MAC, HOST_MAC, NEXT_HOP, NEXT_HOP_MAC, REMOTE_RLOC_PREFIX, RLOC, RLOC_MAC, UNDERLAY_MTU,
};
use crate::traffic::{Job, Port, Tester};
use crate::xsk::Tuning;
use crate::{interrupt, null};

/// The interfaces in `host` and in `fabric`.
pub const HOST_PORT: &str = "host";
pub const FABRIC_PORT: &str = "fabric";

/// Between its turns a contender is stopped, so that one that spins disturbs no other.
pub struct Rig {
    pub contender: Contender,
    pub host: Namespace,
    pub fabric: Namespace,
    pub(super) node: Namespace,
    running: Running,
    lab: Lab,
}

enum Running {
    Nothing,
    Kernel,
    Null(Process),
    Ovs(ovs::Daemons),
    Xtr(Node),
}

impl Rig {
    pub fn new(contender: Contender, settings: &Settings) -> Result<Self> {
        interrupt::check()?;
        Self::build(contender, settings).with_context(|| format!("setting up {}", contender.name()))
    }

    fn build(contender: Contender, settings: &Settings) -> Result<Self> {
        let lab = Lab::new()?;
        let quiet_namespace = |name| {
            let namespace = lab.namespace(name)?;
            namespace.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
            anyhow::Ok(namespace)
        };
        let [host, node, fabric] = ["host", "node", "fabric"].map(quiet_namespace);
        let (host, node, fabric) = (host?, node?, fabric?);
        let host_end = host.end(HOST_PORT).mac(HOST_MAC);
        let fabric_end = fabric.end(FABRIC_PORT).mac(NEXT_HOP_MAC).mtu(UNDERLAY_MTU);
        if contender == Contender::Cable {
            veth(host_end.mtu(UNDERLAY_MTU), fabric_end)?;
        } else {
            // The null forwarder passes tunnel packets on whole.
            let mtu = if contender.job() == Job::Unchanged { UNDERLAY_MTU } else { 1500 };
            veth(host_end.mtu(mtu), node.end(TENANT).mtu(mtu))?;
            veth(fabric_end, node.end(UNDERLAY).mac(RLOC_MAC).mtu(UNDERLAY_MTU))?;
        }
        let mut rig = Self { contender, host, fabric, node, running: Running::Nothing, lab };
        rig.running = rig.start(settings)?;
        rig.signal(Signal::SIGSTOP)?;
        Ok(rig)
    }

    fn start(&self, settings: &Settings) -> Result<Running> {
        let job = self.contender.job();
        Ok(match self.contender {
            Contender::Cable => Running::Nothing,
            Contender::Null => {
                let mut command = self.node.command(std::env::current_exe()?);
                command.args(["null", TENANT, UNDERLAY, "--cpu"]);
                command.arg(settings.cores.contender.to_string());
                command.args(settings.null_options.split_whitespace());
                let mut process = self.node.spawn_command("null", &mut command)?;
                process.wait_for_log(null::READY, Duration::from_secs(20))?;
                Running::Null(process)
            }
            Contender::KernelRouted | Contender::KernelBridged => {
                if job == Job::Routed {
                    self.node.ip(&format!("link set {TENANT} address {GATEWAY_MAC}"))?;
                }
                kernel::configure(self, job, settings.spread.destinations)?;
                Running::Kernel
            }
            Contender::OvsRouted | Contender::OvsBridged => {
                Running::Ovs(ovs::start(self, job, settings)?)
            }
            Contender::XtrRouted | Contender::XtrBridged | Contender::XtrPolicy => {
                Running::Xtr(xtr::start(self, &settings.xtr, job, settings)?)
            }
            Contender::BaselineRouted | Contender::BaselineBridged | Contender::BaselinePolicy => {
                let binary =
                    settings.baseline.as_ref().context("name its binary with --baseline")?;
                Running::Xtr(xtr::start(self, binary, job, settings)?)
            }
        })
    }

    /// Puts the generator and the sink on the outer ends of the links.
    pub fn tester(&self) -> Result<Tester> {
        let open = |interface| Port::open(interface, 1, &Tuning::DEFAULT);
        let host = self.host.enter(|| open(HOST_PORT))?;
        let fabric = self.fabric.enter(|| open(FABRIC_PORT))?;
        Ok(Tester::new(host, fabric, RLOC_MAC))
    }

    /// Lets the contender run during `work`, which is told its process id if it has one.
    pub fn turn<T>(&mut self, work: impl FnOnce(Option<u32>) -> Result<T>) -> Result<T> {
        self.signal(Signal::SIGCONT)?;
        let outcome = work(self.process().map(|process| process.pid()));
        self.signal(Signal::SIGSTOP)?;
        outcome.with_context(|| format!("measuring {}", self.contender.name()))
    }

    /// On veth the kernel forwards on the sender's core. This moves its work to `cpu`, where the
    /// other contenders have their thread.
    pub fn give_own_core(&self, cpu: usize) -> Result<()> {
        if let Running::Kernel = self.running {
            let mask = format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32));
            for interface in [TENANT, UNDERLAY] {
                let write = format!("echo {mask} >/sys/class/net/{interface}/queues/rx-0/rps_cpus");
                self.node.run_args(["sh", "-c", &write])?;
            }
        }
        Ok(())
    }

    /// Where xtr has its sockets.
    pub fn run_dir(&self) -> Option<PathBuf> {
        match &self.running {
            Running::Xtr(node) => Some(node.run_dir().to_owned()),
            _ => None,
        }
    }

    /// Gives xtr's file one more port, and tells xtr nothing.
    pub fn add_port(&self, settings: &Settings) -> Result<()> {
        let Running::Xtr(node) = &self.running else { bail!("only xtr has a file") };
        veth(self.host.end("added"), self.node.end("added"))?;
        let config = xtr::config(
            self.contender.job(),
            settings.spread.destinations,
            settings.cores.contender,
        );
        node.rewrite(&(config + "[[port]]\ninterface = 'added'\nsegment = 'bench'\n"))
    }

    fn process(&mut self) -> Option<&mut Process> {
        match &mut self.running {
            Running::Nothing | Running::Kernel => None,
            Running::Null(process) => Some(process),
            Running::Ovs(daemons) => Some(&mut daemons.switch),
            Running::Xtr(node) => Some(node.process()),
        }
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process().map_or(Ok(()), |process| process.signal(signal))
    }

    /// Gives `interface` the node's locator, and a route to the other nodes.
    pub(super) fn configure_underlay(&self, interface: &str) -> Result<()> {
        self.node.add_address(interface, &format!("{RLOC}/24"))?;
        self.node.ip(&format!("neighbour add {NEXT_HOP} lladdr {NEXT_HOP_MAC} dev {interface}"))?;
        self.node.add_route(REMOTE_RLOC_PREFIX, &NEXT_HOP.to_string())
    }

    pub(super) fn dir(&self) -> &Path {
        self.lab.dir()
    }

    /// Writes `lines` to a file in the lab, and returns its path.
    pub(super) fn file(&self, name: &str, lines: impl Iterator<Item = String>) -> Result<String> {
        let path = self.dir().join(name);
        fs::write(&path, lines.map(|line| line + "\n").collect::<String>())?;
        Ok(path.display().to_string())
    }
}
