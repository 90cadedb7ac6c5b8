//! The workers as the keeper sees them: their threads, their packet memory, and who has which queue.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crossbeam_queue::ArrayQueue;
use xtr_model::config::Workers;

use super::frames::Frame;
use crate::io::interface::Attached;
use crate::io::pool::Pool;
use crate::io::umem::Umem;
use crate::io::{cpus, privileges};
use crate::pipeline::observe::Observer;
use crate::pipeline::{Counters, DropReason, Notice, Packet, Pipeline};
use crate::tables::{Renumbering, Tables};
use crate::worker::{BUFFERS_FOR_RELAY, BUFFERS_PER_WORKER, Letter, Mail, Orders, Worker};

/// Buffers for frames longer than one chunk, for each worker.
const JUMBOS_PER_WORKER: usize = 1024;
const SHORTEST_RING: u32 = 256;
/// The packet memory cannot grow under open sockets, so it has room from the start for this many
/// more queues with the shortest rings, or for half as much again as it needs if that is more.
const SPARE_QUEUES: usize = 16;

/// Stops and joins the workers on drop.
pub struct Crew {
    pub mail: Arc<Mail>,
    pub notices: Arc<ArrayQueue<Notice>>,
    pub counters: Vec<Arc<Counters>>,
    pub pool: Pool,
    /// For the next [`Self::deal`].
    pub observer: Option<Arc<Observer>>,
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
    /// Starts workers that have no sockets yet, with memory for these interfaces.
    pub fn start(
        settings: &Workers,
        tables: &Arc<Tables>,
        interfaces: &[Attached],
    ) -> Result<Self> {
        let count = settings.cpus.len().max(1);
        let queues: u32 = interfaces.iter().map(|interface| interface.rx_queues).sum();
        // The kernel's own memory grows with queues times buffers, so many queues get short rings.
        let fitting = (16384 / queues.next_power_of_two()).clamp(SHORTEST_RING, 2048);
        let ring_size = settings.ring_size.unwrap_or(fitting);
        let needed = buffers_for(queues, ring_size);
        let for_rings = needed + (needed / 2).max(SPARE_QUEUES * buffers_for(1, SHORTEST_RING));
        // Enough that the pool cannot run dry, whichever rings and queues are full.
        let standard = for_rings + count * BUFFERS_PER_WORKER + BUFFERS_FOR_RELAY;
        let (umem, buffers) = Umem::new(standard, count * JUMBOS_PER_WORKER);

        let model = Pipeline::new(tables.clone());
        let mut crew = Self {
            mail: Arc::new(Mail::new(count)?),
            notices: model.notice_queue.clone(),
            counters: Vec::new(),
            pool: Pool::new(buffers),
            observer: None,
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

    /// Opens an interface's sockets, for the next [`Self::deal`]. The other interfaces' sockets
    /// hold `taken` buffers.
    pub fn bind(&mut self, interface: &mut Attached, taken: usize) -> Result<()> {
        (interface.rx_queues, interface.tx_queues) = interface.queues();
        let (queues, free) = (interface.rx_queues, self.for_rings.saturating_sub(taken));
        // A latecomer leaves room for the next.
        let (mut size, share) = match interface.ring_size {
            0 if self.mail.has_begun() => (self.ring_size, free / 2),
            0 => (self.ring_size, free),
            as_before => (as_before, free),
        };
        while size > SHORTEST_RING && buffers_for(queues, size) > share {
            size /= 2;
        }
        ensure!(
            buffers_for(queues, size) <= free,
            "it has {queues} queues, and the packet memory has room for only {} more; restart xtr",
            free / buffers_for(1, SHORTEST_RING)
        );
        interface.ring_size = size;
        interface.bind(self.umem, &mut self.pool, self.settings.poll, self.next_worker)?;
        // Each interface starts where the last left off, so that one-queue ports are spread too.
        self.next_worker = (self.next_worker + queues as usize) % self.threads.len();
        Ok(())
    }

    /// Has each worker change over to these tables and interfaces, and closes the sockets of any
    /// others. No worker pauses for it.
    pub fn deal(
        &mut self,
        tables: &Arc<Tables>,
        interfaces: &mut [Attached],
        renumbering: &Arc<Renumbering>,
    ) -> Result<Unread> {
        let (count, model) = (self.threads.len(), Pipeline::new(tables.clone()));
        let (mail, (receipt, receipts)) = (Arc::new(self.mail.next_edition()), sync_channel(count));
        let mut orders: Vec<Orders> = (0..count)
            .map(|worker| Orders {
                mail: mail.clone(),
                tables: tables.clone(),
                pipeline: model.sibling().observed_by(self.observer.clone()),
                renumbering: renumbering.clone(),
                senders: interfaces.iter().map(|it| sender(it, worker, count)).collect(),
                sockets: Vec::new(),
                receipt: receipt.clone(),
            })
            .collect();
        for bound in interfaces.iter_mut().filter_map(|interface| interface.bound.as_mut()) {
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

/// The worker by which `worker` sends on an interface: itself if it has a queue that can.
fn sender(interface: &Attached, worker: usize, workers: usize) -> Option<usize> {
    let first = interface.bound.as_ref()?.first_worker;
    let senders = (interface.tx_queues as usize).clamp(1, workers);
    let own_queue = (worker + workers - first) % workers;
    Some((first + own_queue % senders) % workers)
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.mail.stop_workers();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
