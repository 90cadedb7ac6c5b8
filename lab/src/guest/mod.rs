//! Stock kernels and their NIC drivers, in QEMU under software emulation. `scripts/fetch-guests`
//! gets the kernels; a guest's programs are copies of this machine's.
//!
//! ```no_run
//! # use xtr_lab::{Guest, Kernel, Lab, Model, Nic};
//! # fn main() -> anyhow::Result<()> {
//! let lab = Lab::new()?;
//! let outside = lab.namespace("outside")?;
//! let nic = Nic::new(Model::Igb, "u0");
//! let guest = Guest::builder(Kernel::Newest).nic(nic, &outside, "eth0").boot(&lab)?;
//! outside.add_address("eth0", "10.1.0.1/24")?;
//! guest.run("ip address add 10.1.0.2/24 dev u0 && ping -c 1 10.1.0.1")?;
//! # Ok(()) }
//! ```

mod boot;
mod initramfs;
mod kernel;
mod monitor;
mod nic;
mod shell;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use boot::GuestBuilder;
pub use kernel::Kernel;
pub use nic::{Model, Nic};
pub use shell::{GuestProcess, Output};

use crate::Process;
use monitor::Monitor;
use nic::{Cable, FarEnd};
use shell::{Shell, quoted};

/// A running guest. Dropping it kills it; during a panic, its console's end is printed first.
#[derive(Debug)]
pub struct Guest {
    shell: Arc<Shell>,
    monitor: Monitor,
    cables: Vec<Cable>,
    qemu: Process,
    _slot: boot::Slot,
}

impl Guest {
    /// How long to wait for something that should take seconds, on a busy machine.
    pub const PATIENCE: Duration = Duration::from_secs(120);

    /// The `PATH` of a machine without `ethtool`. [`Self::run`] has a longer one, which finds it.
    pub const PLAIN_PATH: &str = "/usr/sbin:/usr/bin";

    pub fn builder(kernel: Kernel) -> GuestBuilder {
        GuestBuilder::new(kernel)
    }

    /// Runs a shell script up to its first failing line, and returns its standard output. A
    /// failure's error holds the script and all that it printed.
    pub fn run(&self, script: &str) -> Result<String> {
        self.shell.run(script)
    }

    /// Like [`Self::run`], but only running out of time is an error.
    pub fn output(&self, script: &str, timeout: Duration) -> Result<Output> {
        self.shell.output(script, timeout)
    }

    /// Starts one command, in the shell's syntax, in the background.
    pub fn spawn(&self, command: &str) -> Result<GuestProcess> {
        GuestProcess::spawn(self.shell.clone(), command)
    }

    /// Writes a text file, in a folder that exists.
    pub fn write(&self, path: &str, text: &str) -> Result<()> {
        self.run(&format!("printf %s {} >{}", quoted(text), quoted(path))).map(drop)
    }

    /// What `ip -json -details -statistics link show` says of one interface.
    pub fn link(&self, interface: &str) -> Result<serde_json::Value> {
        let text = self.run(&format!("ip -json -details -statistics link show dev {interface}"))?;
        let [link] = serde_json::from_str::<[serde_json::Value; 1]>(&text)
            .with_context(|| format!("cannot read what ip says of {interface}: {text}"))?;
        Ok(link)
    }

    /// How often an interface has gained or lost its carrier.
    pub fn carrier_changes(&self, interface: &str) -> Result<u64> {
        Ok(self.run(&format!("cat /sys/class/net/{interface}/carrier_changes"))?.trim().parse()?)
    }

    /// Returns once the kernel has the interface up, with a carrier.
    pub fn wait_until_up(&self, interface: &str) -> Result<()> {
        // A driver that cannot tell, such as virtio-net at first, leaves the state unknown.
        self.run(&format!(
            "cd /sys/class/net/{interface}
             until read -r state <operstate; read -r carrier 2>/dev/null <carrier &&
                 [ $carrier = 1 ] && [ $state = up -o $state = unknown ]; do sleep 0.1; done"
        ))
        .map(drop)
        .with_context(|| format!("{interface} did not come up"))
    }

    /// Pulls the cable out of the NIC that booted with this name. Both ends lose their carrier.
    pub fn unplug(&self, nic: &str) -> Result<()> {
        self.set_cable(nic, false)
    }

    /// Puts a cable back. The driver takes a while to notice: see [`Self::wait_until_up`].
    pub fn plug(&self, nic: &str) -> Result<()> {
        self.set_cable(nic, true)
    }

    /// The kernel's warnings so far, and QEMU's. `dmesg` has the rest.
    pub fn console(&self) -> String {
        self.qemu.log()
    }

    fn set_cable(&self, nic: &str, plugged: bool) -> Result<()> {
        let cable = self.cables.iter().find(|cable| cable.nics().any(|end| end.name == nic));
        let cable = cable.with_context(|| format!("the guest has no NIC named {nic}"))?;
        for end in cable.nics() {
            self.monitor.set_link(&end.name, plugged)?;
        }
        if let FarEnd::Tap { namespace, interface } = &cable.far {
            let carrier = if plugged { "on" } else { "off" };
            namespace.ip(&format!("link set dev {interface} carrier {carrier}"))?;
        }
        Ok(())
    }

    /// Fails if the kernel has logged a warning with a stack trace, an oops or a hung queue.
    pub fn check_kernel(&self) -> Result<()> {
        let log = self.run("dmesg")?;
        let signs = ["Call Trace:", "NETDEV WATCHDOG", "Tx Unit Hang", "Hardware Unit Hang"];
        let first = log.lines().position(|line| signs.iter().any(|sign| line.contains(sign)));
        let from = first.unwrap_or_default().saturating_sub(20);
        let lines: Vec<_> = log.lines().skip(from).take(60).collect();
        ensure!(first.is_none(), "the guest's kernel complains:\n{}", lines.join("\n"));
        Ok(())
    }
}
