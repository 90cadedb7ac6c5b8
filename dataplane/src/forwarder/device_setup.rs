//! Attaches devices and opens their sockets. That can reset a NIC or wait seconds for a queue, so
//! once the node runs it is done on a [`Task`](super::task::Task).

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use tracing::warn;
use xtr_model::config::Workers;

use crate::io::device::{Device, Devices, Memory};
use crate::io::netlink::Netlink;
use crate::io::pool::Pool;
use crate::io::socket::{self, Quarantine};
use crate::io::umem::{CHUNK, Umem};
use crate::worker::{BUFFERS_FOR_RELAY, BUFFERS_PER_WORKER};

/// Buffers for frames longer than one chunk, for each worker.
const JUMBOS_PER_WORKER: usize = 1024;
const SHORTEST_RING: u32 = 256;
/// The packet memory cannot grow under open sockets, so it has room from the start for this many
/// more queues with the shortest rings, or for half as much again as it needs if that is more.
const SPARE_QUEUES: usize = 16;
/// What the kernel spends on each chunk of the whole packet memory, for each queue.
const KERNEL_BYTES_PER_CHUNK: usize = 136;
const NOTABLE_KERNEL_BYTES: usize = 256 << 20;

/// The packet memory, and how it is shared out among the devices.
pub struct PacketMemory {
    umem: &'static Umem,
    pub pool: Pool,
    pub quarantine: Quarantine,
    ring_size: u32,
    /// The buffers that all sockets together may hold.
    for_rings: usize,
    workers: usize,
    /// Each device starts where the last left off, so that one-queue ports are spread too.
    next_worker: AtomicUsize,
}

fn buffers_for(queues: u32, ring_size: u32) -> usize {
    2 * queues as usize * ring_size as usize
}

impl PacketMemory {
    pub fn new(settings: &Workers, devices: &Devices) -> Self {
        let workers = settings.cpus.len().max(1);
        let queues: u32 = devices.all.values().map(Device::expected_queues).sum();
        // The kernel's own memory grows with queues times buffers, so many queues get short rings.
        let fitting = (16384 / queues.next_power_of_two()).clamp(SHORTEST_RING, 2048);
        let ring_size = settings.ring_size.unwrap_or(fitting);
        let needed = buffers_for(queues, ring_size);
        let for_rings = needed + (needed / 2).max(SPARE_QUEUES * buffers_for(1, SHORTEST_RING));
        // Enough that the pool cannot run dry, whichever rings and queues are full.
        let standard = for_rings + workers * BUFFERS_PER_WORKER + BUFFERS_FOR_RELAY;
        let (umem, buffers) = Umem::new(standard, workers * JUMBOS_PER_WORKER);
        let in_kernel = umem.len() / CHUNK * KERNEL_BYTES_PER_CHUNK * queues as usize;
        if in_kernel > NOTABLE_KERNEL_BYTES {
            warn!(
                "{queues} queues will take about {} MiB of kernel memory, and half as many a quarter of that (`ethtool -L NAME combined N`)",
                in_kernel >> 20
            );
        }
        let (pool, quarantine, next_worker) = (Pool::new(buffers), Quarantine::default(), 0.into());
        Self { umem, pool, quarantine, ring_size, for_rings, workers, next_worker }
    }

    /// Finds out, before any is attached, whether this many devices can all register the memory.
    pub fn check_memlock(&self, devices: usize) -> Result<()> {
        socket::check_memlock(self.umem, devices)
    }

    /// Whether this many queues fit, with the shortest rings, beside sockets that hold `taken` buffers.
    fn check_room(&self, queues: u32, taken: usize) -> Result<()> {
        let room = self.for_rings.saturating_sub(taken) / buffers_for(1, SHORTEST_RING);
        ensure!(
            queues as usize <= room,
            "it has {queues} queues, and the packet memory has room for only {room} more; restart xtr"
        );
        Ok(())
    }
}

/// One run of setting devices up. Only one may be under way, since it shares out the memory.
pub struct DeviceSetup {
    memory: Arc<PacketMemory>,
    /// The buffers that the other devices' sockets hold.
    taken: usize,
    /// Whether the node is running already.
    is_late: bool,
}

impl DeviceSetup {
    pub fn new(memory: &Arc<PacketMemory>, devices: &Devices, is_late: bool) -> Self {
        Self { memory: memory.clone(), taken: devices.buffers(), is_late }
    }

    /// Sets all of them up or fails, and touches none before all are checked.
    pub fn set_up_all(mut self, devices: &mut [Device]) -> Result<()> {
        let mut queues = 0;
        for device in &mut *devices {
            queues += device.expected_queues();
            let checked = device.check().and_then(|()| self.memory.check_room(queues, self.taken));
            checked.context(device.wanted.blame())?;
        }
        devices.iter_mut().try_for_each(|it| self.attach_and_bind(it).context(it.wanted.blame()))
    }

    pub fn set_up(&mut self, device: &mut Device) -> Result<()> {
        // No notification tells that another program has left it.
        if let Ok(Some(link)) = Netlink::open().and_then(|mut it| it.link_at(device.index())) {
            device.wanted.link.xdp_program = link.xdp_program;
        }
        device.check()?;
        self.memory.check_room(device.expected_queues(), self.taken)?;
        self.attach_and_bind(device)
    }

    fn attach_and_bind(&mut self, device: &mut Device) -> Result<()> {
        device.attach()?;
        let (memory, all_queues) = (&self.memory, device.queues());
        let (queues, free) = (all_queues.rx, memory.for_rings.saturating_sub(self.taken));
        // A latecomer leaves room for the next.
        let (mut size, share) = match device.ring_size {
            0 if self.is_late => (memory.ring_size, free / 2),
            0 => (memory.ring_size, free),
            as_before => (as_before, free),
        };
        while size > SHORTEST_RING && buffers_for(queues, size) > share {
            size /= 2;
        }
        memory.check_room(queues, self.taken)?;
        device.ring_size = size;
        let (umem, pool, quarantine) =
            (memory.umem, &mut memory.pool.uncached(), &memory.quarantine);
        let first_worker = memory.next_worker.load(Ordering::Relaxed);
        device.bind(all_queues, Memory { umem, pool, quarantine }, first_worker)?;
        memory
            .next_worker
            .store((first_worker + queues as usize) % memory.workers, Ordering::Relaxed);
        self.taken += device.buffers();
        Ok(())
    }
}
