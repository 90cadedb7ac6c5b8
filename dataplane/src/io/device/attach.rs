//! Puts the XDP program on a device.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tracing::warn;
use xtr_ebpf::{MAX_QUEUES, Mode, Role, Rules, Steering};
use xtr_model::config::{UdpPorts, XdpModeChoice, ZeroCopyChoice};

use super::Device;
use crate::io::drivers::{Driver, why_never_native};
use crate::io::kernel::KernelVersion;
use crate::io::offloads::Offloads;

impl Device {
    /// Finds out all that can be known without touching it, and loads its program.
    pub fn check(&mut self) -> Result<()> {
        if self.steering.is_some() {
            return Ok(());
        }
        let is_ours = self.setup.manager.has_link(self.index());
        ensure!(is_ours || self.wanted.link.xdp_program.is_none(), self.is_anothers());
        self.check_queues(self.queues().rx)?;
        let workers = &self.setup.workers;
        if let Some(why) = self.why_only_generic() {
            ensure!(workers.xdp_mode != XdpModeChoice::Native, "{why}; set xdp-mode = \"auto\"");
            self.insist_on_zero_copy(Some(why))?;
        }
        self.insist_on_zero_copy(self.nic().plan(workers.zero_copy).why_copy.as_deref())?;
        self.steering = Some(Steering::with_rules(self.rules(), self.setup.has_multi_buffer)?);
        Ok(())
    }

    pub(super) fn check_queues(&self, queues: u32) -> Result<()> {
        let name = self.name();
        ensure!(
            queues <= MAX_QUEUES,
            "it has {queues} queues and the limit is {MAX_QUEUES}; run `ethtool -L {name} combined N`"
        );
        Ok(())
    }

    pub(super) fn insist_on_zero_copy(&self, why_not: Option<&str>) -> Result<()> {
        match why_not.filter(|_| self.setup.workers.zero_copy == ZeroCopyChoice::Always) {
            Some(why) => bail!("{why}; set zero-copy = \"auto\""),
            None => Ok(()),
        }
    }

    fn is_anothers(&self) -> String {
        format!(
            "it has an XDP program already; stop the program that owns it (`ip link show {}` gives its id)",
            self.name()
        )
    }

    fn why_only_generic(&self) -> Option<&str> {
        if self.setup.workers.xdp_mode == XdpModeChoice::Generic {
            return Some("xdp-mode = \"generic\"");
        }
        self.wanted.why_generic.as_deref().or(why_never_native(&self.driver))
    }

    /// Call after [`Self::check`].
    pub fn attach(&mut self) -> Result<()> {
        if self.mode.is_some() {
            return Ok(());
        }
        self.change_settings();
        self.why_generic = self.why_only_generic().map(str::to_owned);
        let first = if self.why_generic.is_some() { Mode::Generic } else { Mode::Native };
        self.mode = Some(match self.attach_in(first)? {
            Ok(()) => first,
            Err(refusal) => self.fall_back(first, refusal)?,
        });
        self.renew_rules()
    }

    /// The inner error is the driver's refusal.
    fn attach_in(&mut self, mode: Mode) -> Result<Result<(), xtr_ebpf::Error>> {
        let (index, manager) = (self.wanted.link.index, &self.setup.manager);
        let steering = self.steering.as_mut().context("it has not been checked")?;
        if let Some(kept) = manager.take_link(index, mode) {
            if steering.adopt(kept).is_ok() {
                return Ok(Ok(()));
            }
            manager.forget(index, mode);
        }
        let outcome = steering.attach(index, mode);
        if let Some(link) = steering.link() {
            manager.store(index, mode, link);
        }
        if let Err(xtr_ebpf::Error::Attach(error)) = &outcome
            && matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
        {
            ensure!(
                error.raw_os_error() == Some(libc::EBUSY) || self.wanted.link.xdp_program.is_some(),
                "a device that is stacked on it has an XDP program; if that is xtr's, restart xtr"
            );
            bail!(self.is_anothers());
        }
        Ok(outcome)
    }

    fn fall_back(&mut self, tried: Mode, refusal: xtr_ebpf::Error) -> Result<Mode> {
        let (mtu, kernel) = (self.wanted.link.mtu, KernelVersion::running());
        let why = Driver::named(&self.driver)
            .and_then(|driver| driver.why_not_native(mtu, kernel, self.setup.has_multi_buffer))
            .unwrap_or_else(|| format!("no native XDP at MTU {mtu} ({refusal})"));
        if tried == Mode::Generic {
            return Err(anyhow!(refusal).context("cannot attach in generic XDP mode"));
        }
        if self.setup.workers.xdp_mode == XdpModeChoice::Native {
            bail!("cannot attach in native XDP mode at MTU {mtu}: {why}; set xdp-mode = \"auto\"");
        }
        self.insist_on_zero_copy(Some(&why))?;
        self.attach_in(Mode::Generic)?.context("cannot attach the XDP program")?;
        self.why_generic = Some(why);
        Ok(Mode::Generic)
    }

    pub(super) fn change_settings(&mut self) {
        let spreads = self.setup.workers.cpus.len() > 1 && self.queues().rx > 1;
        let settings = self.wanted.settings(spreads);
        if self.offloads.is_none() {
            self.offloads = Offloads::open(self.index()).ok();
        }
        let offloads = self.offloads.as_mut();
        if let Some(Err(error)) = offloads.map(|it| it.change(&settings, &self.setup.run_dir)) {
            warn!(
                "{}: cannot turn off VLAN offload and LRO ({error}), so tagged frames may look untagged",
                self.name()
            );
        }
    }

    pub(super) fn owns(&self, reminder: &std::path::Path) -> bool {
        self.offloads.as_ref().is_some_and(|offloads| offloads.owns(reminder))
    }

    fn rules(&self) -> Rules {
        let plan = || self.nic().plan(self.setup.workers.zero_copy);
        let may_be_zero_copy =
            self.bound.as_ref().map_or_else(|| plan().why_copy, |it| it.why_copy.clone()).is_none();
        // In generic mode the driver has put the pieces together.
        let is_native =
            self.mode.map_or(self.why_only_generic().is_none(), |it| it == Mode::Native);
        let longest_frame = self.nic().longest_frame(may_be_zero_copy).filter(|_| is_native);
        Rules { longest_frame, ..self.wanted.rules.clone() }
    }

    pub(super) fn renew_rules(&mut self) -> Result<()> {
        let rules = self.rules();
        self.steering.as_mut().map_or(Ok(()), |steering| Ok(steering.set_rules(rules)?))
    }

    /// Says which UDP packets on an underlay interface are tunnels to this node.
    pub fn set_endpoints(&mut self, ports: UdpPorts, addresses: &BTreeSet<IpAddr>) -> Result<()> {
        match &mut self.steering {
            Some(steering) if self.wanted.rules.has_role(Role::Underlay) => {
                Ok(steering.set_endpoints(ports, addresses.clone())?)
            }
            _ => Ok(()),
        }
    }
}
