//! One kernel device that carries frames for us: its XDP program, its settings, and a socket on every
//! queue. It is checked first, then attached, then bound, and only the last two can reset a NIC.

mod attach;
mod bind;
mod set;
mod wanted;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use tracing::{info, warn};
use xtr_ebpf::{Mode, Steering};
use xtr_model::config::{Config, Workers};
use xtr_model::views::DeviceStatus;

pub use self::bind::{Bound, Memory};
pub use self::set::Devices;
pub use self::wanted::Wanted;

use super::drivers::Nic;
use super::ethtool::Ethtool;
use super::link_store::Manager;
use super::offloads::Offloads;
use super::socket::has_multi_buffer;
use super::traffic::{Total, Totals, Traffic};

const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(320);

/// What all devices have in common.
pub struct Setup {
    pub workers: Workers,
    run_dir: std::path::PathBuf,
    /// Whether the kernel's AF_XDP takes frames of several buffers.
    pub has_multi_buffer: bool,
    pub manager: Manager,
}

impl Setup {
    pub fn new(config: &Config, manager: Manager) -> Result<Self> {
        let (workers, run_dir) = (config.workers.clone(), config.run_dir.clone());
        Ok(Self { workers, run_dir, has_multi_buffer: has_multi_buffer()?, manager })
    }
}

/// Dropping it gives it back as it was.
pub struct Device {
    pub wanted: Wanted,
    pub driver: String,
    setup: Arc<Setup>,
    /// From when it has been checked.
    steering: Option<Steering>,
    /// From when it has been attached.
    pub mode: Option<Mode>,
    why_generic: Option<String>,
    offloads: Option<Offloads>,
    pub bound: Option<Bound>,
    /// Of its latest sockets; 0 before the first.
    pub ring_size: u32,
    /// For each queue that it ever had.
    traffic: Vec<Arc<Traffic>>,
    carrier: Arc<AtomicBool>,
    /// What its sockets' statistics had come to when they were closed.
    closed: Totals,
    /// Its totals at the last [`Self::harvest`].
    harvested: Option<Totals>,
    /// Why it has no sockets at present.
    pub fault: Option<String>,
    /// It is between its old sockets and the first try for new ones, and counts as in use.
    pub is_renewing: bool,
    /// The device itself is with the thread that sets it up, and this only holds its place.
    is_placeholder: bool,
    retry_at: Duration,
    retry_after: Duration,
}

impl Device {
    /// Touches nothing.
    pub fn new(wanted: Wanted, setup: Arc<Setup>) -> Self {
        let driver = Ethtool::open(wanted.link.index).ok().and_then(|it| it.driver());
        Self {
            carrier: Arc::new(AtomicBool::new(wanted.link.is_up)),
            wanted,
            driver: driver.unwrap_or_else(|| "its driver".to_owned()),
            setup,
            steering: None,
            mode: None,
            why_generic: None,
            offloads: None,
            bound: None,
            ring_size: 0,
            traffic: Vec::new(),
            closed: Totals::default(),
            harvested: None,
            fault: None,
            is_renewing: false,
            is_placeholder: false,
            retry_at: Duration::ZERO,
            retry_after: FIRST_RETRY,
        }
    }

    pub fn name(&self) -> &str {
        &self.wanted.link.name
    }

    pub fn index(&self) -> u32 {
        self.wanted.link.index
    }

    fn nic(&self) -> Nic<'_> {
        let (link, has_multi_buffer) = (&self.wanted.link, self.setup.has_multi_buffer);
        Nic { driver: &self.driver, is_virtual: link.is_virtual(), mtu: link.mtu, has_multi_buffer }
    }

    /// Takes in what the kernel and the configuration now say of it.
    fn follow(&mut self, wanted: Wanted) -> Result<()> {
        if wanted.link.mtu != self.wanted.link.mtu {
            // That may be the cure.
            (self.retry_at, self.retry_after) = (Duration::ZERO, FIRST_RETRY);
        }
        let needs_other_settings = wanted.settings(false) != self.wanted.settings(false);
        self.wanted = wanted;
        self.renew_carrier();
        if needs_other_settings && self.mode.is_some() {
            self.change_settings();
        }
        self.renew_rules()
    }

    /// Overrules a worker that took a last frame for a sign of a carrier.
    pub fn renew_carrier(&self) {
        self.carrier.store(self.wanted.link.is_up, Ordering::Relaxed);
    }

    pub fn is_due(&self, now: Duration) -> bool {
        self.bound.is_none() && !self.is_placeholder && now >= self.retry_at
    }

    /// Takes it out to be set up, until [`Devices::put_back`].
    pub fn take_out(&mut self) -> Self {
        let mut placeholder = Self::new(self.wanted.clone(), self.setup.clone());
        placeholder.fault = self.fault.clone().or_else(|| Some("it is being set up".to_owned()));
        (placeholder.traffic, placeholder.is_placeholder) = (self.traffic.clone(), true);
        placeholder.is_renewing = std::mem::take(&mut self.is_renewing);
        std::mem::replace(self, placeholder)
    }

    /// Leaves it as far as it has come, so that the next attempt resets nothing that this one did.
    /// Says why, unless it has said so already.
    pub fn set_aside(&mut self, error: &anyhow::Error, now: Duration) {
        let fault = Some(format!("{error:#}"));
        if self.fault != fault {
            warn!("cannot use {}, and will keep trying: {error:#}", self.name());
        }
        (self.fault, self.retry_at) = (fault, now + self.retry_after);
        // Checking touches nothing, and may be done often.
        if self.steering.is_some() {
            self.retry_after = (2 * self.retry_after).min(LONGEST_RETRY);
        }
    }

    pub fn is_zero_copy(&self) -> bool {
        self.bound.as_ref().is_some_and(|bound| bound.why_copy.is_none())
    }

    fn why_slower(&self) -> Option<&str> {
        self.why_generic.as_deref().or(self.bound.as_ref()?.why_copy.as_deref())
    }

    pub fn announce(&self) {
        let (name, Some(mode), Some(bound)) = (self.name(), self.mode, &self.bound) else { return };
        let copying = if self.is_zero_copy() { "zero-copy" } else { "copy" };
        let (users, queues) = (self.wanted.describe_users(), bound.queues.rx);
        info!("{name}: {users}, {mode} XDP, {copying} mode, queues: {queues}");
        let is_to_be_expected = mode == Mode::Native && self.wanted.link.is_virtual();
        if let Some(why) = self.why_slower().filter(|_| !is_to_be_expected) {
            let slower = if mode == Mode::Native { "copy mode" } else { "generic XDP" };
            info!("{name}: {why}; using {slower}, which is slower");
        }
    }

    pub fn status(&self) -> DeviceStatus {
        let (totals, is_standby) = (Totals::of(&self.traffic), self.wanted.rules.is_standby);
        let state = match self.wanted.link.is_up {
            false => "down",
            true if is_standby => "standby",
            true => "up",
        };
        DeviceStatus {
            name: self.name().to_owned(),
            driver: self.driver.clone(),
            state: state.to_owned(),
            queues: self.bound.as_ref().map_or(0, |bound| bound.queues.rx),
            xdp_mode: self.mode.map_or("none".to_owned(), |mode| mode.to_string()),
            zero_copy: self.is_zero_copy(),
            why_slower: self.why_slower().map(str::to_owned),
            fault: self.fault.clone(),
            rx_packets: totals[Total::RxPackets],
            tx_packets: totals[Total::TxPackets],
        }
    }

    /// Leaves its program and its settings in place, for the next forwarder.
    fn leave(&mut self) {
        self.mode = None;
        self.offloads.iter_mut().for_each(Offloads::leave);
    }
}

impl Drop for Device {
    /// The settings are put back after this, since some cannot change under a program.
    fn drop(&mut self) {
        if let (Some(mode), Some(steering)) = (self.mode, &mut self.steering) {
            steering.detach();
            self.setup.manager.forget(self.wanted.link.index, mode);
        }
    }
}
