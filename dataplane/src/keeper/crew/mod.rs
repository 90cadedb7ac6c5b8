//! The workers as the keeper sees them: their threads, their packet memory, and who has which queue.

mod watchdog;
mod wiring;

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crossbeam_queue::ArrayQueue;
use tracing::warn;
use xtr_model::config::Workers;

use self::watchdog::Watchdog;
use self::wiring::wiring;
use super::frames::Frame;
use crate::io::device::{Device, Devices, Memory};
use crate::io::interface::Attached;
use crate::io::pool::Pool;
use crate::io::socket::{self, Quarantine};
use crate::io::umem::{CHUNK, Umem};
use crate::io::{cpus, privileges};
use crate::pipeline::observe::Observer;
use crate::pipeline::{Counters, DropReason, Notice, Packet, Pipeline};
use crate::tables::{Renumbering, Tables};
use crate::worker::{BUFFERS_FOR_RELAY, BUFFERS_PER_WORKER, Letter, Mail, Orders, Wiring, Worker};

/// Buffers for frames longer than one chunk, for each worker.
const JUMBOS_PER_WORKER: usize = 1024;
const SHORTEST_RING: u32 = 256;
/// The packet memory cannot grow under open sockets, so it has room from the start for this many
/// more queues with the shortest rings, or for half as much again as it needs if that is more.
const SPARE_QUEUES: usize = 16;
/// What the kernel spends on each chunk of the whole packet memory, for each queue.
const KERNEL_BYTES_PER_CHUNK: usize = 136;
const NOTABLE_KERNEL_BYTES: usize = 256 << 20;

/// Stops and joins the workers on drop.
pub struct Crew {
    pub mail: Arc<Mail>,
    pub notices: Arc<ArrayQueue<Notice>>,
    pub counters: Vec<Arc<Counters>>,
    pub pool: Pool,
    /// For the next [`Self::deal`].
    pub observer: Option<Arc<Observer>>,
    pub quarantine: Quarantine,
    /// As last dealt.
    pub wiring: Arc<Wiring>,
    /// From when a socket is first in zero-copy.
    watchdog: Option<Watchdog>,
    threads: Vec<JoinHandle<()>>,
    umem: &'static Umem,
    settings: Workers,
    ring_size: u32,
    /// The buffers that all sockets together may hold.
    for_rings: usize,
    next_worker: usize,
}

/// What the workers sent before they changed over, in the old numbers.
pub struct Unread {
    pub mail: Arc<Mail>,
    pub notices: Arc<ArrayQueue<Notice>>,
}

fn buffers_for(queues: u32, ring_size: u32) -> usize {
    2 * queues as usize * ring_size as usize
}

impl Crew {
    /// Starts workers that have no sockets yet, with memory for these devices.
    pub fn start(settings: &Workers, tables: &Arc<Tables>, devices: &Devices) -> Result<Self> {
        let count = settings.cpus.len().max(1);
        let queues: u32 = devices.all.values().map(Device::expected_queues).sum();
        // The kernel's own memory grows with queues times buffers, so many queues get short rings.
        let fitting = (16384 / queues.next_power_of_two()).clamp(SHORTEST_RING, 2048);
        let ring_size = settings.ring_size.unwrap_or(fitting);
        let needed = buffers_for(queues, ring_size);
        let for_rings = needed + (needed / 2).max(SPARE_QUEUES * buffers_for(1, SHORTEST_RING));
        // Enough that the pool cannot run dry, whichever rings and queues are full.
        let standard = for_rings + count * BUFFERS_PER_WORKER + BUFFERS_FOR_RELAY;
        let (umem, buffers) = Umem::new(standard, count * JUMBOS_PER_WORKER);
        let in_kernel = umem.len() / CHUNK * KERNEL_BYTES_PER_CHUNK * queues as usize;
        if in_kernel > NOTABLE_KERNEL_BYTES {
            warn!(
                "{queues} queues will take about {} MiB of kernel memory, and half as many a quarter of that (`ethtool -L NAME combined N`)",
                in_kernel >> 20
            );
        }

        let model = Pipeline::new(tables.clone());
        let mut crew = Self {
            mail: Arc::new(Mail::new(count)?),
            notices: model.notice_queue.clone(),
            counters: Vec::new(),
            pool: Pool::new(buffers),
            observer: None,
            quarantine: Quarantine::default(),
            wiring: Arc::default(),
            watchdog: None,
            threads: Vec::new(),
            umem,
            settings: settings.clone(),
            ring_size,
            for_rings,
            next_worker: 0,
        };
        for index in 0..count {
            let (pipeline, pool) = (model.sibling(), crew.pool.for_worker());
            crew.counters.push(pipeline.counters().clone());
            let (tables, mail) = (tables.clone(), crew.mail.clone());
            crew.spawn(index, Worker::new(index, pipeline, pool, tables, mail, settings.poll))?;
        }
        cpus::keep_off(&settings.cpus);
        Ok(crew)
    }

    fn spawn(&mut self, index: usize, worker: Worker) -> Result<()> {
        let ((report, readiness), cpu) = (sync_channel(1), self.settings.cpus.get(index).copied());
        let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let pinned = cpu.map_or(Ok(()), |cpu| cpus::pin([cpu])).context("cannot pin it");
            let _ = report.send(pinned.and_then(|()| privileges::drop_all()));
            worker.run();
        });
        self.threads.push(thread.context("cannot start a worker")?);
        readiness.recv()?.with_context(|| format!("worker {index}"))
    }

    /// Finds out, before any is attached, whether this many devices can all register the memory.
    pub fn check_memlock(&self, devices: usize) -> Result<()> {
        socket::check_memlock(self.umem, devices)
    }

    /// Whether this many queues fit, with the shortest rings, beside sockets that hold `taken` buffers.
    pub fn check_room(&self, queues: u32, taken: usize) -> Result<()> {
        let room = self.for_rings.saturating_sub(taken) / buffers_for(1, SHORTEST_RING);
        ensure!(
            queues as usize <= room,
            "it has {queues} queues, and the packet memory has room for only {room} more; restart xtr"
        );
        Ok(())
    }

    /// Opens a device's sockets, for the next [`Self::deal`]. The other devices' sockets hold
    /// `taken` buffers.
    pub fn bind(&mut self, device: &mut Device, taken: usize) -> Result<()> {
        let all_queues = device.queues();
        let (queues, free) = (all_queues.rx, self.for_rings.saturating_sub(taken));
        // A latecomer leaves room for the next.
        let (mut size, share) = match device.ring_size {
            0 if self.mail.has_begun() => (self.ring_size, free / 2),
            0 => (self.ring_size, free),
            as_before => (as_before, free),
        };
        while size > SHORTEST_RING && buffers_for(queues, size) > share {
            size /= 2;
        }
        self.check_room(queues, taken)?;
        device.ring_size = size;
        let memory = Memory { umem: self.umem, pool: &mut self.pool, quarantine: &self.quarantine };
        device.bind(all_queues, memory, self.next_worker)?;
        // Each device starts where the last left off, so that one-queue ports are spread too.
        self.next_worker = (self.next_worker + queues as usize) % self.threads.len();
        Ok(())
    }

    /// Starts the watchdog once it is needed. `keeper` has the keeper's turns.
    pub fn watch(&mut self, devices: &Devices, keeper: &Arc<Counters>) -> Result<()> {
        if self.watchdog.is_none() && devices.all.values().any(Device::is_zero_copy) {
            let manager = devices.setup.manager.clone();
            self.watchdog = Some(Watchdog::start(&self.counters, keeper.clone(), manager)?);
        }
        Ok(())
    }

    /// Whether the workers know of these devices' sockets and of no others, and use them rightly.
    pub fn is_wired_for(&self, interfaces: &[Attached], devices: &Devices) -> bool {
        *self.wiring == wiring(interfaces, devices)
    }

    /// Has each worker change over to these tables and devices, and closes the sockets of any
    /// others. No worker pauses for it.
    pub fn deal(
        &mut self,
        tables: &Arc<Tables>,
        interfaces: &[Attached],
        devices: &mut Devices,
        renumbering: &Arc<Renumbering>,
    ) -> Result<Unread> {
        self.wiring = Arc::new(wiring(interfaces, devices));
        let (count, model) = (self.threads.len(), Pipeline::new(tables.clone()));
        let (mail, (receipt, receipts)) = (Arc::new(self.mail.next_edition()), sync_channel(count));
        let mut orders: Vec<Orders> = (0..count)
            .map(|worker| Orders {
                mail: mail.clone(),
                tables: tables.clone(),
                pipeline: model.sibling().observed_by(self.observer.clone()),
                renumbering: renumbering.clone(),
                wiring: self.wiring.clone(),
                traffic: interfaces.iter().map(|it| it.traffic[worker].clone()).collect(),
                sockets: Vec::new(),
                receipt: receipt.clone(),
            })
            .collect();
        for bound in devices.all.values_mut().filter_map(|device| device.bound.as_mut()) {
            for (queue, socket) in bound.fresh.drain(..).enumerate() {
                orders[(bound.first_worker + queue) % count].sockets.push(socket);
            }
        }
        mail.publish(orders);
        let unread = Unread {
            mail: std::mem::replace(&mut self.mail, mail),
            notices: std::mem::replace(&mut self.notices, model.notice_queue),
        };
        let mut leftovers = Vec::new();
        while leftovers.len() < count {
            match receipts.recv_timeout(Duration::from_secs(1)) {
                Ok(more) => leftovers.push(more),
                Err(RecvTimeoutError::Timeout)
                    if !self.threads.iter().any(JoinHandle::is_finished) => {}
                Err(_) => bail!("a worker has ended"),
            }
        }
        Ok(unread)
    }

    /// Wakes the workers whose packets may be waiting for a change of the tables.
    pub fn wake_holders(&self) {
        for (inbox, counters) in self.mail.inboxes.iter().zip(&self.counters) {
            inbox.doorbell.ring_if(|| counters.held.get() > 0);
        }
    }

    /// Has the first worker forward the keeper's own frames. `counters` are the keeper's.
    pub fn inject(&mut self, frames: &mut Vec<Frame>, counters: &Counters) {
        if frames.is_empty() {
            return;
        }
        for (origin, bytes) in frames.drain(..) {
            counters.generated.add(1);
            let Some(buffer) = self.pool.take_for(bytes.len()) else {
                counters.drops(DropReason::NoBuffer).add(1);
                continue;
            };
            let letter = Letter::Process(Packet::copied(buffer, &bytes, origin));
            if let Err(packet) = self.mail.post(0, letter) {
                counters.drops(DropReason::QueueFull).add(1);
                self.pool.put(packet.into_buffer());
            }
        }
        self.mail.inboxes[0].doorbell.ring();
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.watchdog = None;
        self.mail.stop_workers();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
