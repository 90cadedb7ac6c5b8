//! A device's sockets, and what they have counted.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use nix::unistd::{SysconfVar, sysconf};
use xtr_ebpf::Mode;
use xtr_model::config::{PollMode, ZeroCopyChoice};

use super::{Device, FIRST_RETRY};
use crate::io::drivers::SocketPlan;
use crate::io::ethtool::{Channels, Ethtool};
use crate::io::kernel::KernelVersion;
use crate::io::netlink::Netlink;
use crate::io::pool::Pool;
use crate::io::socket::{Binding, BindingId, Quarantine, Socket, Statistics};
use crate::io::traffic::{Total, Totals};
use crate::io::umem::Umem;

/// It adds queues for XDP's own use when a program is attached. They receive, but cannot send.
const VIRTIO: &str = "virtio_net";

/// The packet memory, as sockets need it.
pub struct Memory<'a> {
    pub umem: &'static Umem,
    pub pool: &'a mut Pool,
    pub quarantine: &'a Quarantine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub rx: u32,
    /// Queues from 0 up to this can also send.
    pub tx: u32,
}

pub struct Bound {
    pub id: BindingId,
    /// Those that no worker has been given yet, by queue.
    pub fresh: Vec<Socket>,
    /// The worker of queue 0.
    pub first_worker: usize,
    pub queues: Queues,
    pub(super) why_copy: Option<String>,
    plan: SocketPlan,
    descriptors: Vec<Weak<OwnedFd>>,
}

impl Device {
    fn channels(&self) -> Option<Channels> {
        Ethtool::open(self.index()).ok()?.channels()
    }

    pub fn queues(&self) -> Queues {
        let link = &self.wanted.link;
        let (rx, tx) =
            self.channels().map_or((link.rx_queues, link.tx_queues), |it| (it.rx, it.tx));
        let tx = if self.driver == VIRTIO { self.queues_in_sysfs().unwrap_or(1) } else { tx };
        Queues { rx, tx: tx.min(rx) }
    }

    /// The transmit queues that the kernel itself uses, which nothing else tells.
    fn queues_in_sysfs(&self) -> Option<u32> {
        let folder = std::path::Path::new("/sys/class/net").join(self.name());
        // It may show another network namespace.
        let index = fs::read_to_string(folder.join("ifindex")).ok()?;
        let queues = fs::read_dir(folder.join("queues")).ok()?.flatten();
        let senders = queues.filter(|it| it.file_name().as_encoded_bytes().starts_with(b"tx-"));
        (index.trim().parse() == Ok(self.index())).then(|| senders.count() as u32)
    }

    /// The most that it may have once it is attached.
    pub fn expected_queues(&self) -> u32 {
        let grows = self.driver == VIRTIO && self.wanted.link.xdp_program.is_none();
        match self.channels().filter(|_| grows) {
            Some(channels) => {
                let cpus = sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten().unwrap_or(1);
                (channels.rx + cpus as u32).min(channels.max_rx)
            }
            None => self.queues().rx,
        }
    }

    fn socket_plan(&self) -> SocketPlan {
        let is_native = self.mode == Some(Mode::Native);
        self.nic().plan(if is_native {
            self.setup.workers.zero_copy
        } else {
            ZeroCopyChoice::Never
        })
    }

    /// Whether its MTU or its queues have changed so that it needs other sockets.
    pub fn has_outgrown_sockets(&self) -> bool {
        self.bound.as_ref().is_some_and(|Bound { plan: old, queues, .. }| {
            let new = self.socket_plan();
            new.multi_buffer && !old.multi_buffer
                || (new.chunk, new.why_copy.is_none()) != (old.chunk, old.why_copy.is_none())
                || self.queues() != *queues
        })
    }

    /// The most buffers that its sockets can hold.
    pub fn buffers(&self) -> usize {
        self.bound.as_ref().map_or(0, |bound| 2 * (bound.queues.rx * self.ring_size) as usize)
    }

    /// Opens a socket on each queue. Call after [`Self::attach`].
    pub fn bind(&mut self, queues: Queues, memory: Memory<'_>, first_worker: usize) -> Result<()> {
        static BINDINGS: AtomicU64 = AtomicU64::new(0);
        let (id, plan) = (BindingId(BINDINGS.fetch_add(1, Ordering::Relaxed)), self.socket_plan());
        self.check_queues(queues.rx)?;
        self.insist_on_zero_copy(plan.why_copy.as_deref())?;
        self.renew_rules()?;
        self.traffic.resize_with(self.traffic.len().max(queues.rx as usize), Arc::default);
        // A driver without XDP may not expect it: e1000e, polled during a reset, receives no more.
        let busy_poll =
            self.setup.workers.poll == PollMode::Busy && self.mode == Some(Mode::Native);
        let mut fresh: Vec<Socket> = Vec::new();
        for (queue, traffic) in (0..queues.rx).zip(&self.traffic) {
            let binding = Binding {
                id,
                device: self.index(),
                queue,
                ring_size: self.ring_size,
                plan: &plan,
                busy_poll,
                traffic,
                carrier: &self.carrier,
                quarantine: memory.quarantine,
                sibling: fresh.first(),
            };
            let socket = Socket::open(memory.umem, memory.pool, binding);
            fresh.push(socket.with_context(|| format!("queue {queue}"))?);
        }
        let was_refused = fresh.iter().any(|socket| !socket.zero_copy);
        let refusal = || was_refused.then(|| self.nic().why_refused(KernelVersion::running()));
        let why_copy = plan.why_copy.clone().or_else(refusal);
        self.insist_on_zero_copy(why_copy.as_deref())?;

        let steering = self.steering.as_mut().context("it has no XDP program")?;
        for (queue, socket) in (0..).zip(&fresh) {
            steering.set_socket(queue, socket.fd.as_fd())?;
        }
        let descriptors = fresh.iter().map(|socket| Arc::downgrade(&socket.fd)).collect();
        self.bound = Some(Bound { id, fresh, first_worker, queues, why_copy, plan, descriptors });
        (self.fault, self.retry_after) = (None, FIRST_RETRY);
        self.renew_rules()
    }

    /// Forgets its sockets, which the workers must then be told to give up.
    pub fn unbind(&mut self) {
        self.closed = self.closed + self.socket_losses();
        self.bound = None;
    }

    fn socket_losses(&self) -> Totals {
        let mut totals = Totals::default();
        let Some(bound) = &self.bound else { return totals };
        let read = |socket: Arc<OwnedFd>| {
            Statistics::of(socket.as_fd(), bound.why_copy.is_none(), bound.plan.multi_buffer)
        };
        for counts in bound.descriptors.iter().filter_map(Weak::upgrade).filter_map(read) {
            totals[Total::RingFull] += counts.ring_full;
            totals[Total::TooLong] += counts.too_long;
            totals[Total::FillRingEmpty] += counts.fill_ring_empty;
        }
        totals
    }

    /// What it has carried and lost since the last call. The first only notes where the NIC's own
    /// counters stand.
    pub(super) fn harvest(&mut self, netlink: &mut Netlink) -> Totals {
        if self.is_placeholder {
            return Totals::default();
        }
        let mut now = Totals::of(&self.traffic) + self.closed + self.socket_losses();
        let drops = self.steering.as_ref().map(|steering| steering.drops()).unwrap_or_default();
        now[Total::TooLong] += drops.too_long;
        now[Total::OnStandby] = drops.on_standby;
        let before = self.harvested.unwrap_or_default();
        (now[Total::NicMissed], now[Total::NicErrors]) = match netlink.nic_losses(self.index()) {
            Some(nic) => (nic.missed, nic.errors),
            None => (before[Total::NicMissed], before[Total::NicErrors]),
        };
        now.since(self.harvested.replace(now).unwrap_or(now))
    }
}
