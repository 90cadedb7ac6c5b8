//! AF_XDP sockets on xsk-rs, for the tester and the null forwarder. It shares no code with xtr.
//!
//! xsk-rs leaves it to the caller never to touch a frame that the kernel holds. Here each frame's
//! descriptor is in exactly one place: the free list, one ring, or the batch in hand.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::thread;

use anyhow::{Context, Result};
use clap::Args;
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{MsgFlags, recv};
use xsk_rs::config::{BindFlags, FrameSize, QueueSize, SocketConfig, UmemConfig, XdpFlags};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use crate::sys::set_socket_option;

/// From linux/if_xdp.h, since 6.17.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

/// How the sockets are set up. The defaults measured cheapest on veth.
#[derive(Args, Clone, Debug)]
pub struct Tuning {
    /// Descriptors in each ring; a power of two
    #[arg(long, default_value_t = Self::DEFAULT.ring)]
    pub ring: u32,
    /// Packets taken from a ring at once
    #[arg(long, default_value_t = Self::DEFAULT.batch, value_parser = clap::value_parser!(u32).range(1..))]
    pub batch: u32,
    /// Packets that one system call may send in copy mode, where the kernel lets this be set
    #[arg(long, default_value_t = Self::DEFAULT.tx_budget)]
    pub tx_budget: u32,
    /// Use generic XDP even where the driver has native XDP
    #[arg(long)]
    pub generic: bool,
    /// Bind without XDP_USE_NEED_WAKEUP
    #[arg(long)]
    pub no_need_wakeup: bool,
    /// Prefer busy polling, with this budget
    #[arg(long, value_name = "BUDGET")]
    pub busy_poll: Option<u32>,
    /// Put the frames in huge pages, which must have been reserved
    #[arg(long)]
    pub huge_pages: bool,
}

impl Tuning {
    pub const DEFAULT: Self = Self {
        ring: 2048,
        batch: 256,
        tx_budget: 256,
        generic: false,
        no_need_wakeup: false,
        busy_poll: None,
        huge_pages: false,
    };
}

struct Queue {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
}

/// Sockets that share one UMEM, addressed by their place in the list that opened them.
pub struct Sockets {
    queues: Vec<Queue>,
    umem: Umem,
    free: Vec<FrameDesc>,
    batch: Vec<FrameDesc>,
    tuning: Tuning,
    namespace: File,
}

impl Sockets {
    /// Binds each (interface, queue) in the calling thread's namespace.
    pub fn open(places: &[(&str, u32)], tuning: &Tuning) -> Result<Self> {
        let ring = QueueSize::new(tuning.ring)?;
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(2048)?)
            .fill_queue_size(ring)
            .comp_queue_size(ring)
            .build()?;
        // For each socket, a full fill ring and a full transmit ring.
        let frames = (2 * tuning.ring * places.len() as u32).try_into()?;
        let (umem, free) = Umem::new(config, frames, tuning.huge_pages)
            .context("cannot set up the frame memory")?;
        let mut sockets = Self {
            queues: Vec::new(),
            umem,
            free,
            batch: vec![FrameDesc::default(); tuning.batch.min(tuning.ring) as usize],
            tuning: tuning.clone(),
            namespace: File::open("/proc/thread-self/ns/net")?,
        };
        for &(interface, queue) in places {
            sockets
                .bind(interface, queue, ring)
                .with_context(|| format!("cannot open AF_XDP on {interface}, queue {queue}"))?;
        }
        Ok(sockets)
    }

    fn bind(&mut self, interface: &str, queue: u32, ring: QueueSize) -> Result<()> {
        let tuning = &self.tuning;
        let mut config = SocketConfig::builder();
        config.rx_queue_size(ring).tx_queue_size(ring);
        if tuning.generic {
            config.xdp_flags(XdpFlags::XDP_FLAGS_SKB_MODE);
        }
        if !tuning.no_need_wakeup {
            config.bind_flags(BindFlags::XDP_USE_NEED_WAKEUP);
        }
        // SAFETY: no (interface, queue) is bound twice to this UMEM: that is refused just below.
        let (tx, rx, rings) =
            unsafe { Socket::new(config.build(), &self.umem, &interface.parse()?, queue) }?;
        let (fill, completion) = rings.context("it is named twice")?;
        // Older kernels refuse this, and keep their budget of 32.
        let _ = set_socket_option(tx.fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, tuning.tx_budget);
        if let Some(budget) = tuning.busy_poll {
            set_socket_option(rx.fd(), libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
            set_socket_option(rx.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
            set_socket_option(rx.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, budget)?;
        }
        self.queues.push(Queue { rx, tx, fill, completion });
        self.refill(self.queues.len() - 1, self.tuning.ring as usize);
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.queues.len()
    }

    /// Sends up to `wanted` frames, and returns how many. `next` yields each as pieces to join.
    pub fn send(
        &mut self,
        socket: usize,
        wanted: usize,
        mut next: impl FnMut(&mut dyn FnMut(&[&[u8]])),
    ) -> Result<usize> {
        let room = self.queues[socket].tx.nb_free_exact() as usize;
        let count = wanted.min(room).min(self.free.len()).min(self.batch.len());
        let first = self.free.len() - count;
        for frame in &mut self.free[first..] {
            // SAFETY: a frame on the free list is ours alone.
            let mut data = unsafe { self.umem.data_mut(frame) };
            let mut cursor = data.cursor();
            cursor.set_pos(0);
            next(&mut |pieces| {
                for piece in pieces {
                    cursor.write_all(piece).expect("test frames are shorter than a UMEM frame");
                }
            });
        }
        // SAFETY: the frames are of this UMEM, the ring has room, and they leave the free list.
        unsafe { self.queues[socket].tx.produce(&self.free[first..]) };
        self.free.truncate(first);
        self.flush(socket)?;
        Ok(count)
    }

    /// Shows `inspect` one batch of received frames, and returns how many.
    pub fn receive(&mut self, socket: usize, mut inspect: impl FnMut(&[u8])) -> usize {
        let count = self.take(socket, self.batch.len());
        for frame in &self.batch[..count] {
            // SAFETY: the kernel handed this frame over through the receive ring.
            inspect(unsafe { self.umem.data(frame) }.contents());
        }
        self.free.extend(&self.batch[..count]);
        self.refill(socket, count);
        count
    }

    /// Moves one batch between two sockets, unchanged, and returns its size.
    pub fn forward(&mut self, from: usize, to: usize) -> Result<usize> {
        let room = self.queues[to].tx.nb_free_exact() as usize;
        let count = self.take(from, room.min(self.batch.len()));
        // These cache misses overlap; in the kernel's copy they would come one at a time.
        for frame in &self.batch[..count] {
            // SAFETY: the kernel handed this frame over through the receive ring.
            std::hint::black_box(unsafe { self.umem.data(frame) }.first().copied());
        }
        // SAFETY: the frames came from a receive ring of the same UMEM, and the ring has room.
        unsafe { self.queues[to].tx.produce(&self.batch[..count]) };
        self.flush(to)?;
        self.refill(from, count);
        Ok(count)
    }

    fn take(&mut self, socket: usize, most: usize) -> usize {
        let queue = &mut self.queues[socket];
        // SAFETY: the descriptors in `batch` are stale copies, free to be overwritten.
        let count = unsafe { queue.rx.consume(&mut self.batch[..most]) };
        if count == 0 && (self.tuning.busy_poll.is_some() || queue.fill.needs_wakeup()) {
            // This only runs the driver; there is nothing to read.
            let _ = recv(queue.rx.fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
        count
    }

    /// Tops the fill ring up. `taken` only spares an idle loop the look at the ring.
    fn refill(&mut self, socket: usize, taken: usize) {
        if taken == 0 {
            return;
        }
        let fill = &mut self.queues[socket].fill;
        let first = self.free.len().saturating_sub(fill.nb_free_exact() as usize);
        // SAFETY: the frames are of this UMEM, the ring has room, and they leave the free list.
        unsafe { fill.produce(&self.free[first..]) };
        self.free.truncate(first);
    }

    /// Has the kernel send what is queued, and takes back the frames that it is done with.
    fn flush(&mut self, socket: usize) -> Result<()> {
        let Queue { tx, completion, .. } = &mut self.queues[socket];
        let mut room = tx.nb_free_exact();
        while room < self.tuning.ring && (self.tuning.no_need_wakeup || tx.needs_wakeup()) {
            tx.wakeup().context("cannot send")?;
            let before = std::mem::replace(&mut room, tx.nb_free_exact());
            if room == before {
                break;
            }
        }
        let first = self.free.len();
        self.free.resize(first + completion.nb_avail_exact() as usize, FrameDesc::default());
        // SAFETY: the new entries are placeholders, which completed frames overwrite.
        let done = unsafe { completion.consume(&mut self.free[first..]) };
        self.free.truncate(first + done);
        Ok(())
    }
}

impl Drop for Sockets {
    /// libxdp detaches its program by interface index, in the calling thread's namespace.
    fn drop(&mut self) {
        let (queues, namespace) = (std::mem::take(&mut self.queues), &self.namespace);
        thread::scope(|scope| {
            scope.spawn(move || match setns(namespace, CloneFlags::CLONE_NEWNET) {
                Ok(()) => drop(queues),
                Err(_) => std::mem::forget(queues),
            });
        });
    }
}
