//! Creates and binds an AF_XDP socket.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use libc::{SOL_SOCKET, SOL_XDP};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Type};

use super::Socket;
use super::loans::Loans;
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
pub(super) const QUEUE_RELEASE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Binding<'a> {
    pub interface: InterfaceId,
    pub interface_index: u32,
    pub queue: u32,
    pub ring_size: u32,
    pub may_zero_copy: bool,
    pub multi_buffer: bool,
    pub busy_poll: bool,
    pub traffic: &'a Arc<Traffic>,
    /// The interface's first socket. Sockets that share a registration share its mode, so each
    /// interface registers the memory for itself.
    pub sibling: Option<&'a Socket>,
}

impl Socket {
    pub fn open(umem: &'static Umem, pool: &mut Pool, binding: Binding<'_>) -> Result<Self> {
        let socket = socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)
            .context("cannot create an AF_XDP socket; the kernel needs CONFIG_XDP_SOCKETS")?;
        let owned = Arc::new(OwnedFd::from(socket));
        let (fd, size) = (owned.as_fd(), binding.ring_size);
        if binding.sibling.is_none() {
            register(fd, umem)?;
        }
        for ring in [
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
        ] {
            sockopt::set(fd, SOL_XDP, ring, &size).context("cannot create a ring")?;
        }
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
            loans: Loans::new(umem, Arc::downgrade(&owned), pool),
            fd: owned,
            traffic: binding.traffic.clone(),
            interface: binding.interface,
            zero_copy: false,
            multi_buffer: binding.multi_buffer,
            busy_poll: binding.busy_poll,
            is_down: false,
            ring_size: size,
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

        let options: libc::xdp_options = sockopt::get(fd, SOL_XDP, libc::XDP_OPTIONS)
            .context("cannot read the socket's mode")?;
        socket.zero_copy = options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0;
        socket.loans.zero_copy = socket.zero_copy;
        // Both only save calls, so a kernel that refuses them still works.
        let _ = sockopt::set(fd, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &size);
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

fn register(socket: BorrowedFd<'_>, umem: &Umem) -> Result<()> {
    let registration = libc::xdp_umem_reg {
        addr: umem.address(),
        len: umem.len() as u64,
        chunk_size: CHUNK as u32,
        headroom: 0,
        flags: libc::XDP_UMEM_UNALIGNED_CHUNK_FLAG,
        tx_metadata_len: 0,
    };
    match sockopt::set(socket, SOL_XDP, libc::XDP_UMEM_REG, &registration) {
        Err(Errno::ENOBUFS) => bail!(
            "the memlock limit is {} KiB, and each interface locks {} KiB of packet memory; \
             grant CAP_IPC_LOCK, or run `ulimit -l unlimited` first",
            getrlimit(Resource::RLIMIT_MEMLOCK)?.0 / 1024,
            umem.len() / 1024
        ),
        other => other.context("cannot register the packet memory"),
    }
}

fn bind(socket: BorrowedFd<'_>, binding: &Binding<'_>) -> Result<()> {
    let flag = |wanted: bool, flag: u16| if wanted { flag } else { 0 };
    // With no mode named, the kernel tries zero-copy and falls back to copying.
    let own_flags = libc::XDP_USE_NEED_WAKEUP
        | flag(!binding.may_zero_copy, libc::XDP_COPY)
        | flag(binding.multi_buffer, libc::XDP_USE_SG);
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: binding.sibling.map_or(own_flags, |_| libc::XDP_SHARED_UMEM),
        sxdp_ifindex: binding.interface_index,
        sxdp_queue_id: binding.queue,
        sxdp_shared_umem_fd: binding.sibling.map_or(0, |sibling| sibling.fd.as_raw_fd() as u32),
    };
    let deadline = Instant::now() + QUEUE_RELEASE;
    loop {
        // SAFETY: the kernel only reads the address, and no more than its size.
        let result = unsafe {
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            )
        };
        match Errno::result(result) {
            Err(Errno::EBUSY) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(2))
            }
            Err(Errno::EBUSY) => {
                bail!("another AF_XDP program is bound to this queue; stop it first")
            }
            Err(Errno::EINVAL) if binding.multi_buffer => {
                bail!(
                    "bind failed; frames longer than a buffer need Linux 6.6 or newer, or else an MTU of at most {}",
                    crate::io::interface::MAX_PLAIN_MTU
                )
            }
            other => return other.map(drop).context("bind failed"),
        }
    }
}

/// Packets that the kernel dropped because the socket had no room for them.
pub fn ring_drops(socket: BorrowedFd<'_>) -> u64 {
    let statistics = sockopt::get::<libc::xdp_statistics>(socket, SOL_XDP, libc::XDP_STATISTICS);
    statistics.map_or(0, |statistics| statistics.rx_dropped + statistics.rx_ring_full)
}
