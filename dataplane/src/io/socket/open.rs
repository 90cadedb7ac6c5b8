//! Creates and binds an AF_XDP socket.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use caps::{CapSet, Capability};
use libc::{SOL_SOCKET, SOL_XDP};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Type};

use super::in_flight::{InFlight, Quarantine, Queue};
use super::{Socket, kick};
use crate::io::drivers::SocketPlan;
use crate::io::pool::Pool;
use crate::io::ring::Ring;
use crate::io::sockopt;
use crate::io::traffic::Traffic;
use crate::io::umem::{CHUNK, Umem};
use crate::tables::InterfaceId;

/// Since Linux 6.17: how many packets one call sends in copy mode, 32 by default.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

/// The packets that a driver may take in one busy poll: NAPI's usual share.
const BUSY_POLL_BUDGET: libc::c_int = 64;

/// The kernel frees a closed socket's queue a moment later, which a restart must wait out.
const QUEUE_RELEASE: Duration = Duration::from_secs(3);

/// As much memory as a socket needs that only asks a question: a page of the largest size.
const PROBE_LEN: usize = 64 * 1024;

/// Tells one device's set of sockets from every other, past or present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindingId(pub u64);

#[derive(Clone, Copy)]
pub struct Binding<'a> {
    pub id: BindingId,
    pub device: u32,
    pub queue: u32,
    pub ring_size: u32,
    pub plan: &'a SocketPlan,
    pub busy_poll: bool,
    pub traffic: &'a Arc<Traffic>,
    pub carrier: &'a Arc<AtomicBool>,
    pub quarantine: &'a Quarantine,
    /// The device's first socket. Sockets that share a registration share its mode, so each device
    /// registers the memory for itself.
    pub sibling: Option<&'a Socket>,
}

impl Socket {
    pub fn open(umem: &'static Umem, pool: &mut Pool, binding: Binding<'_>) -> Result<Self> {
        let owned = Arc::new(create()?);
        let (fd, size) = (owned.as_fd(), binding.ring_size);
        if binding.sibling.is_none() {
            match register(fd, umem, umem.len(), binding.plan.chunk) {
                Err(Errno::ENOBUFS) => return Err(memlock_error(umem)),
                other => other.context("cannot register the packet memory")?,
            }
        }
        size_rings(fd, size).context("cannot create a ring")?;
        let layout: libc::xdp_mmap_offsets = sockopt::get(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)
            .context("cannot read the rings' layout")?;
        let unmapped = "cannot map a ring";
        let mut socket = Self {
            rx: Ring::map(fd, libc::XDP_PGOFF_RX_RING, layout.rx, size).context(unmapped)?,
            tx: Ring::map(fd, libc::XDP_PGOFF_TX_RING, layout.tx, size).context(unmapped)?,
            fill: Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING as i64, layout.fr, size)
                .context(unmapped)?,
            completion: Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING as i64, layout.cr, size)
                .context(unmapped)?,
            in_flight: InFlight::new(umem, Arc::downgrade(&owned), pool),
            fd: owned,
            traffic: binding.traffic.clone(),
            carrier: binding.carrier.clone(),
            binding: binding.id,
            interface: InterfaceId(0),
            has_vlans: false,
            zero_copy: false,
            multi_buffer: binding.plan.multi_buffer,
            busy_poll: binding.busy_poll,
            is_down: false,
            repeats: 0,
            ring_size: size,
            send_limit: 0,
            lent_to_receive: 0,
            lent_to_send: 0,
            jumbos_lent: 0,
            further_pieces: 0,
            staged: 0,
            staged_bytes: 0,
        };
        // Some drivers never recover from an empty fill ring at bind.
        socket.refill(pool);
        let fd = socket.fd.as_fd();
        bind(fd, &binding)?;
        let queue = (binding.device, binding.queue);
        // SAFETY: a queue can be bound only once it has been freed.
        unsafe { binding.quarantine.release_where(|_, other| other == queue) };

        let options: libc::xdp_options = sockopt::get(fd, SOL_XDP, libc::XDP_OPTIONS)
            .context("cannot read the socket's mode")?;
        socket.zero_copy = options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0;
        if socket.zero_copy {
            socket.in_flight.quarantine = Some((binding.quarantine.clone(), queue));
        }
        // Both only save calls, so a kernel that refuses them still works.
        if sockopt::set(fd, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &size).is_err() {
            socket.repeats = kick::REPEATS;
        }
        let _ = sockopt::set(fd, SOL_SOCKET, libc::SO_SNDBUFFORCE, &(size * 2 * CHUNK as u32));
        if binding.busy_poll {
            let microseconds = 20;
            for (option, value) in [
                (libc::SO_PREFER_BUSY_POLL, 1),
                (libc::SO_BUSY_POLL, microseconds),
                (libc::SO_BUSY_POLL_BUDGET, BUSY_POLL_BUDGET),
            ] {
                sockopt::set(fd, SOL_SOCKET, option, &value)
                    .context("cannot turn on busy polling")?;
            }
        }
        Ok(socket)
    }
}

fn create() -> Result<OwnedFd> {
    let socket = socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None);
    Ok(socket
        .context("cannot create an AF_XDP socket; the kernel needs CONFIG_XDP_SOCKETS")?
        .into())
}

fn size_rings(socket: BorrowedFd<'_>, size: u32) -> nix::Result<()> {
    [libc::XDP_RX_RING, libc::XDP_TX_RING, libc::XDP_UMEM_FILL_RING, libc::XDP_UMEM_COMPLETION_RING]
        .into_iter()
        .try_for_each(|ring| sockopt::set(socket, SOL_XDP, ring, &size))
}

fn register(socket: BorrowedFd<'_>, umem: &Umem, len: usize, chunk: usize) -> nix::Result<()> {
    let registration = libc::xdp_umem_reg {
        addr: umem.address(),
        len: len as u64,
        chunk_size: chunk as u32,
        headroom: 0,
        flags: libc::XDP_UMEM_UNALIGNED_CHUNK_FLAG,
        tx_metadata_len: 0,
    };
    sockopt::set(socket, SOL_XDP, libc::XDP_UMEM_REG, &registration)
}

/// Foresees what registering the memory for this many devices would find.
pub fn check_memlock(umem: &Umem, devices: usize) -> Result<()> {
    let is_exempt =
        caps::has_cap(None, CapSet::Effective, Capability::CAP_IPC_LOCK).unwrap_or(true);
    if is_exempt || (devices * umem.len()) as u64 <= getrlimit(Resource::RLIMIT_MEMLOCK)?.0 {
        return Ok(());
    }
    Err(memlock_error(umem).context("queue 0"))
}

fn memlock_error(umem: &Umem) -> anyhow::Error {
    anyhow!(
        "the memlock limit is {} KiB, and each interface locks {} KiB of packet memory; \
         grant CAP_IPC_LOCK, or run `ulimit -l unlimited` first",
        getrlimit(Resource::RLIMIT_MEMLOCK).unwrap_or_default().0 / 1024,
        umem.len() / 1024
    )
}

fn bind(socket: BorrowedFd<'_>, binding: &Binding<'_>) -> Result<()> {
    let flag = |wanted: bool, flag: u16| if wanted { flag } else { 0 };
    // With no mode named, the kernel tries zero-copy and falls back to copying.
    let own_flags = libc::XDP_USE_NEED_WAKEUP
        | flag(binding.plan.why_copy.is_some(), libc::XDP_COPY)
        | flag(binding.plan.multi_buffer, libc::XDP_USE_SG);
    let flags = binding.sibling.map_or(own_flags, |_| libc::XDP_SHARED_UMEM);
    let sibling = binding.sibling.map(|sibling| sibling.fd.as_fd());
    let deadline = Instant::now() + QUEUE_RELEASE;
    loop {
        match bind_once(socket, (binding.device, binding.queue), flags, sibling) {
            Err(Errno::EBUSY) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(2))
            }
            Err(Errno::EBUSY) => {
                bail!("another AF_XDP program is bound to this queue; stop it first")
            }
            other => return other.context("bind failed"),
        }
    }
}

fn bind_once(
    socket: BorrowedFd<'_>,
    (device, queue): Queue,
    flags: u16,
    sibling: Option<BorrowedFd<'_>>,
) -> nix::Result<()> {
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: flags,
        sxdp_ifindex: device,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: sibling.map_or(0, |sibling| sibling.as_raw_fd() as u32),
    };
    let len = size_of_val(&address) as u32;
    // SAFETY: the kernel only reads the address, and no more than its size.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })
        .map(drop)
}

/// Whether this kernel's AF_XDP takes frames of several buffers. One that does not know the flag
/// says so before it looks for the device.
pub fn has_multi_buffer() -> Result<bool> {
    Ok(bind_once(create()?.as_fd(), (0, 0), libc::XDP_USE_SG, None) != Err(Errno::EINVAL))
}

/// Whether no socket has the queue: it can be bound, or it is gone. The socket that asks lends the
/// kernel nothing.
pub(super) fn is_free(umem: &Umem, queue: Queue) -> bool {
    create().is_ok_and(|probe| {
        let probe = probe.as_fd();
        register(probe, umem, PROBE_LEN, CHUNK).and_then(|()| size_rings(probe, 1)).is_ok()
            && matches!(
                bind_once(probe, queue, libc::XDP_COPY, None),
                Ok(()) | Err(Errno::ENODEV | Errno::EINVAL)
            )
    })
}

/// What the kernel has counted for one socket.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    /// Packets for which it had no room.
    pub ring_full: u64,
    /// Packets that did not fit a buffer.
    pub too_long: u64,
    pub fill_ring_empty: u64,
}

impl Statistics {
    pub fn of(socket: BorrowedFd<'_>, zero_copy: bool, multi_buffer: bool) -> Option<Self> {
        let counts = sockopt::get(socket, SOL_XDP, libc::XDP_STATISTICS).ok()?;
        let libc::xdp_statistics { rx_dropped, rx_ring_full, rx_fill_ring_empty_descs, .. } =
            counts;
        // The kernel has one counter for both. In copy mode with one buffer for each packet, it also
        // notes an empty fill ring just once for each, which tells them apart.
        let too_long = if zero_copy || multi_buffer {
            0
        } else {
            rx_dropped.saturating_sub(rx_fill_ring_empty_descs)
        };
        Some(Self {
            ring_full: rx_dropped - too_long + rx_ring_full,
            too_long,
            fill_ring_empty: rx_fill_ring_empty_descs,
        })
    }
}
