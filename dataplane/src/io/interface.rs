//! Takes an interface over: the XDP program, its settings, and a socket on every queue.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use tracing::{info, warn};
use xtr_ebpf::{MAX_QUEUES, Mode, Role, Steering};
use xtr_model::config::{PollMode, Workers, XdpModeChoice};

use super::device::Device;
use super::netlink::Link;
use super::pool::Pool;
use super::socket::{Binding, Socket};
use super::umem::{CHUNK, Umem};
use crate::pipeline::HEADROOM;
use crate::tables::InterfaceId;

/// The largest MTU whose frames, with two VLAN tags, fit one buffer.
pub const MAX_PLAIN_MTU: u32 = (CHUNK - HEADROOM - 22) as u32;

/// Dropping it gives the interface back as it was. The program goes first, so that nothing is
/// steered to a closed socket.
pub struct Attached {
    pub steering: Steering,
    _device: Device,
    pub sockets: Vec<Arc<OwnedFd>>,
    pub id: InterfaceId,
    pub name: String,
    /// Kept up to date by whoever follows netlink.
    pub link: Link,
    pub role: Role,
    pub mode: Mode,
    pub zero_copy: bool,
    pub rx_queues: u32,
    /// Queues from 0 up to this can also send.
    pub tx_queues: u32,
}

impl Attached {
    pub fn new(
        id: InterfaceId,
        name: &str,
        link: Link,
        role: Role,
        choice: XdpModeChoice,
    ) -> Result<Self> {
        let mut device = Device::open(name, link.index).context("cannot open a packet socket")?;
        let mut steering = Steering::load(role)?;
        if role == Role::Tenant {
            device.make_promiscuous().context("cannot turn on promiscuous mode")?;
            if let Err(error) = device.keep_vlan_tags() {
                warn!(
                    "{name}: cannot turn off VLAN offload ({error}), so tagged frames will look untagged"
                );
            }
        }
        let mode = attach(&mut steering, name, &link, choice)?;
        // Some drivers change their queues when a program is attached.
        let (rx_queues, tx_queues) = device.queues().unwrap_or((link.rx_queues, link.tx_queues));
        if rx_queues > MAX_QUEUES {
            bail!(
                "it has {rx_queues} queues and the limit is {MAX_QUEUES}; run `ethtool -L {name} combined N`"
            );
        }
        let tx_queues = tx_queues.min(rx_queues);
        let name = name.to_owned();
        Ok(Self {
            steering,
            _device: device,
            sockets: Vec::new(),
            id,
            name,
            link,
            role,
            mode,
            zero_copy: false,
            rx_queues,
            tx_queues,
        })
    }

    pub fn needs_multi_buffer(&self) -> bool {
        self.link.mtu > MAX_PLAIN_MTU
    }

    /// Whether frames may come from a sender on this machine, with checksums left for an offload.
    pub fn has_unfinished_checksums(&self) -> bool {
        self.link.is_virtual || self.mode == Mode::Generic
    }

    pub fn open_sockets(
        &mut self,
        umem: &'static Umem,
        pool: &mut Pool,
        ring_size: u32,
        workers: &Workers,
    ) -> Result<Vec<Socket>> {
        let mut sockets: Vec<Socket> = Vec::new();
        for queue in 0..self.rx_queues {
            let binding = Binding {
                interface: self.id,
                interface_index: self.link.index,
                queue,
                ring_size,
                may_zero_copy: self.mode == Mode::Native,
                multi_buffer: self.needs_multi_buffer(),
                busy_poll: workers.poll == PollMode::Busy,
                sibling: sockets.first(),
            };
            let socket =
                Socket::open(umem, pool, binding).with_context(|| format!("queue {queue}"))?;
            self.steering.set_socket(queue, socket.fd.as_fd())?;
            self.sockets.push(socket.fd.clone());
            self.zero_copy = socket.zero_copy;
            sockets.push(socket);
        }
        Ok(sockets)
    }

    pub fn announce(&self, is_trunk: bool) {
        let Self { name, role, mode, rx_queues, .. } = self;
        let copying = if self.zero_copy { "zero-copy" } else { "copy" };
        info!("{name}: {role} port, {mode} XDP, {copying} mode, queues: {rx_queues}");
        if !self.link.is_up {
            warn!(
                "{name} is down or has no carrier; if it should be up, run `ip link set {name} up`"
            );
        }
        if *mode == Mode::Generic && self.link.is_virtual {
            warn!(
                "{name} is virtual and in generic mode: TCP stalls unless its peer segments it (`ethtool -K PEER tso off`)"
            );
        }
        if is_trunk && self.link.is_virtual {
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
