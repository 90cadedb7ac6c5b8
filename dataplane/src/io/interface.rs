//! Takes an interface over: the XDP program, its settings, and a socket on every queue.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tracing::{info, warn};
use xtr_ebpf::{MAX_QUEUES, Mode, Role, Steering};
use xtr_model::config::{Config, PollMode, UdpPorts, XdpModeChoice};

use super::device::Device;
use super::netlink::Link;
use super::pool::Pool;
use super::socket::{Binding, Socket, ring_drops};
use super::traffic::Traffic;
use super::umem::{CHUNK, Umem};
use crate::pipeline::HEADROOM;
use crate::tables::{Interface, InterfaceId, Topology};

/// The largest MTU whose frames, with two VLAN tags, fit one buffer.
pub const MAX_PLAIN_MTU: u32 = (CHUNK - HEADROOM - 22) as u32;

/// A configured interface, which may come and go. Dropping it gives it back as it was.
pub struct Attached {
    grip: Option<Grip>,
    pub bound: Option<Bound>,
    pub id: InterfaceId,
    pub name: String,
    /// Kept up to date by whoever follows netlink. Never up while there is no grip on it.
    pub link: Link,
    pub role: Role,
    pub mode: Mode,
    pub zero_copy: bool,
    pub rx_queues: u32,
    /// Queues from 0 up to this can also send.
    pub tx_queues: u32,
    /// Of its latest sockets; 0 before the first.
    pub ring_size: u32,
    /// For each queue that it ever had.
    pub traffic: Vec<Arc<Traffic>>,
    /// Of sockets that are closed.
    past_ring_drops: u64,
    /// Why it cannot be used at present.
    pub fault: Option<String>,
}

/// Our hold on the kernel's interface.
struct Grip {
    steering: Steering,
    device: Device,
}

/// An interface's sockets.
pub struct Bound {
    /// Those that no worker has been given yet, by queue.
    pub fresh: Vec<Socket>,
    /// The worker of queue 0.
    pub first_worker: usize,
    multi_buffer: bool,
    descriptors: Vec<Weak<OwnedFd>>,
}

impl Attached {
    /// The topology's interface with this index. It has yet to be taken over.
    pub fn new(index: usize, wanted: &Interface) -> Self {
        Self {
            grip: None,
            bound: None,
            id: InterfaceId(index as u16),
            name: wanted.name.clone(),
            link: Link::default(),
            role: if wanted.is_underlay { Role::Underlay } else { Role::Tenant },
            mode: Mode::Native,
            zero_copy: false,
            rx_queues: 0,
            tx_queues: 0,
            ring_size: 0,
            traffic: Vec::new(),
            past_ring_drops: 0,
            fault: None,
        }
    }

    pub fn is_taken(&self) -> bool {
        self.grip.is_some()
    }

    /// Attaches the program to `link`, which is what the kernel has under this name.
    pub fn take_over(&mut self, link: Option<Link>, config: &Config) -> Result<()> {
        let name = &self.name;
        let link = link.context("it does not exist; `ip link` lists the names to choose from")?;
        ensure!(
            link.mac.is_some(),
            "it is not Ethernet; name one that is (an RLOC on loopback goes in rlocs)"
        );
        let mut device = Device::open(link.index).context("cannot open a packet socket")?;
        let mut steering = Steering::load(self.role)?;
        // First, so that nothing is changed on an interface that is another program's.
        self.mode = attach(&mut steering, name, &link, config.workers.xdp_mode)?;
        if self.role == Role::Tenant {
            device.make_promiscuous().context("cannot turn on promiscuous mode")?;
            if let Err(error) = device.keep_vlan_tags(&config.run_dir) {
                warn!(
                    "{name}: cannot turn off VLAN offload ({error}), so tagged frames will look untagged"
                );
            }
        }
        (self.grip, self.link) = (Some(Grip { steering, device }), link);
        // Some drivers change their queues when a program is attached.
        (self.rx_queues, self.tx_queues) = self.queues();
        Ok(())
    }

    /// Undoes [`Self::take_over`].
    pub fn let_go(&mut self) {
        self.unbind();
        (self.grip, self.link.is_up) = (None, false);
    }

    /// Lets go of it until the next attempt, and says why unless that is no news.
    pub fn set_aside(&mut self, error: &anyhow::Error) {
        let fault = Some(format!("{error:#}"));
        if self.fault != fault {
            warn!("cannot use {}, and will keep trying: {error:#}", self.name);
        }
        self.fault = fault;
        self.let_go();
    }

    /// Forgets its sockets, which the workers must then be told to give up.
    pub fn unbind(&mut self) {
        self.past_ring_drops = self.ring_drops();
        self.bound = None;
    }

    /// The queues that receive, and how many of those can also send.
    pub fn queues(&self) -> (u32, u32) {
        let told = self.grip.as_ref().and_then(|grip| grip.device.queues());
        let (rx, tx) = told.unwrap_or((self.link.rx_queues, self.link.tx_queues));
        (rx, tx.min(rx))
    }

    /// Whether its MTU or its queues have changed so that it needs other sockets.
    pub fn has_outgrown_sockets(&self) -> bool {
        self.bound.as_ref().is_some_and(|bound| {
            self.needs_multi_buffer() && !bound.multi_buffer
                || self.queues() != (self.rx_queues, self.tx_queues)
        })
    }

    fn needs_multi_buffer(&self) -> bool {
        self.link.mtu > MAX_PLAIN_MTU
    }

    /// Whether frames may come from a sender on this machine, with checksums left for an offload.
    pub fn has_unfinished_checksums(&self) -> bool {
        self.link.is_virtual() || self.mode == Mode::Generic
    }

    /// The most buffers that its sockets can hold.
    pub fn buffers(&self) -> usize {
        self.bound.as_ref().map_or(0, |_| 2 * (self.rx_queues * self.ring_size) as usize)
    }

    pub fn ring_drops(&self) -> u64 {
        let open = self.bound.iter().flat_map(|bound| &bound.descriptors).filter_map(Weak::upgrade);
        self.past_ring_drops + open.map(|socket| ring_drops(socket.as_fd())).sum::<u64>()
    }

    /// Says which UDP packets on an underlay interface are tunnels to this node.
    pub fn set_endpoints(&mut self, ports: UdpPorts, addresses: &BTreeSet<IpAddr>) -> Result<()> {
        match &mut self.grip {
            Some(grip) if self.role == Role::Underlay => {
                Ok(grip.steering.set_endpoints(ports, addresses.clone())?)
            }
            _ => Ok(()),
        }
    }

    /// Opens a socket on each of its `rx_queues`.
    pub fn bind(
        &mut self,
        umem: &'static Umem,
        pool: &mut Pool,
        poll: PollMode,
        first_worker: usize,
    ) -> Result<()> {
        let (Self { name, rx_queues, .. }, multi_buffer) = (&*self, self.needs_multi_buffer());
        ensure!(
            *rx_queues <= MAX_QUEUES,
            "it has {rx_queues} queues and the limit is {MAX_QUEUES}; run `ethtool -L {name} combined N`"
        );
        let grip = self.grip.as_mut().context("it has no XDP program")?;
        self.traffic.resize_with(self.traffic.len().max(self.rx_queues as usize), Arc::default);
        let mut fresh: Vec<Socket> = Vec::new();
        for (queue, traffic) in (0..self.rx_queues).zip(&self.traffic) {
            let binding = Binding {
                interface: self.id,
                interface_index: self.link.index,
                queue,
                ring_size: self.ring_size,
                may_zero_copy: self.mode == Mode::Native,
                multi_buffer,
                busy_poll: poll == PollMode::Busy,
                traffic,
                sibling: fresh.first(),
            };
            let socket =
                Socket::open(umem, pool, binding).with_context(|| format!("queue {queue}"))?;
            grip.steering.set_socket(queue, socket.fd.as_fd())?;
            self.zero_copy = socket.zero_copy;
            fresh.push(socket);
        }
        let descriptors = fresh.iter().map(|socket| Arc::downgrade(&socket.fd)).collect();
        self.bound = Some(Bound { fresh, first_worker, multi_buffer, descriptors });
        Ok(())
    }

    pub fn announce(&self, topology: &Topology) {
        let Self { name, role, mode, rx_queues, .. } = self;
        let copying = if self.zero_copy { "zero-copy" } else { "copy" };
        info!("{name}: {role} port, {mode} XDP, {copying} mode, queues: {rx_queues}");
        if !self.link.is_up {
            warn!(
                "{name} is down or has no carrier; if it should be up, run `ip link set {name} up`"
            );
        }
        if *mode == Mode::Generic && self.link.is_virtual() {
            warn!(
                "{name} is virtual and in generic mode: TCP stalls unless its peer segments it (`ethtool -K PEER tso off`)"
            );
        }
        let is_trunk = !topology.interface(self.id).tagged.is_empty();
        if is_trunk && self.link.is_virtual() {
            warn!(
                "{name} is a virtual trunk: its peer must put VLAN tags in the frame (`ethtool -K PEER txvlan off`)"
            );
        }
    }
}

fn attach(steering: &mut Steering, name: &str, link: &Link, choice: XdpModeChoice) -> Result<Mode> {
    let first = if choice == XdpModeChoice::Generic { Mode::Generic } else { Mode::Native };
    let Err(refusal) = steering.attach(link.index, first) else { return Ok(first) };
    if let xtr_ebpf::Error::Attach(error) = &refusal
        && matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
    {
        bail!(
            "it has an XDP program already; stop the program that owns it (`ip link show {name}` gives its id)"
        );
    }
    if choice != XdpModeChoice::Auto {
        let fix = "check its MTU and queues, or set xdp-mode = \"auto\"";
        return Err(anyhow!(refusal)
            .context(format!("cannot attach in {first} XDP mode at MTU {}; {fix}", link.mtu)));
    }
    steering.attach(link.index, Mode::Generic).context("cannot attach the XDP program")?;
    info!(
        "{name}: no native XDP at MTU {} ({refusal}); using generic XDP, which is slower",
        link.mtu
    );
    Ok(Mode::Generic)
}
