//! The workers as the control thread sees them: their threads, and who has which queue.

mod watchdog;
mod wiring;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use anyhow::{Context, Result, ensure};
use crossbeam_queue::ArrayQueue;
use xtr_model::config;
use zerocopy::FromZeros;

use self::watchdog::Watchdog;
use self::wiring::{by_id, wiring};
use super::system::System;
use crate::control::Frame;
use crate::io::device::Device;
use crate::io::pool::Pool;
use crate::io::{cpus, privileges};
use crate::pipeline::observe::Observer;
use crate::pipeline::{Counters, DropReason, Packet, Pipeline, Punt};
use crate::tables::Tables;
use crate::worker::{Command, INBOX_LEN, Leftovers, Message, Queues, Wiring, Worker};

/// Stops and joins them on drop.
pub struct Workers {
    pub queues: Arc<Queues>,
    pub punts: Arc<ArrayQueue<Punt>>,
    pub counters: Vec<Arc<Counters>>,
    /// For the packets that the control thread makes or ends.
    pub own_counters: Arc<Counters>,
    pub pool: Pool,
    /// These two are as last commanded.
    wiring: Arc<Wiring>,
    observer: Option<Arc<Observer>>,
    /// Whether the devices may have changed since `wiring` was made.
    is_in_doubt: bool,
    /// Whether a command is due even if nothing has changed.
    must_command: bool,
    /// The workers that have yet to carry the last command out.
    awaited: usize,
    receipts: (SyncSender<Leftovers>, Receiver<Leftovers>),
    /// From when a socket is first in zero-copy.
    watchdog: Option<Watchdog>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// Starts workers that have no sockets yet.
    pub fn start(settings: &config::Workers, tables: &Arc<Tables>, pool: &Pool) -> Result<Self> {
        let (count, model) = (settings.cpus.len().max(1), Pipeline::new(tables.clone()));
        let mut workers = Self {
            queues: Arc::new(Queues::new(count)?),
            punts: model.punt_queue.clone(),
            counters: Vec::new(),
            own_counters: Arc::new(Counters::new_zeroed()),
            pool: pool.uncached(),
            wiring: Arc::default(),
            observer: None,
            is_in_doubt: false,
            must_command: false,
            awaited: 0,
            receipts: sync_channel(count),
            watchdog: None,
            threads: Vec::new(),
        };
        for index in 0..count {
            let (pipeline, queues) = (model.sibling(), workers.queues.clone());
            workers.counters.push(pipeline.counters().clone());
            let worker = Worker::new(
                index,
                pipeline,
                pool.for_worker(),
                tables.clone(),
                queues,
                settings.poll,
            );
            workers.spawn(index, settings.cpus.get(index).copied(), worker)?;
        }
        cpus::keep_off(&settings.cpus);
        Ok(workers)
    }

    fn spawn(&mut self, index: usize, cpu: Option<usize>, worker: Worker) -> Result<()> {
        let (report, readiness) = sync_channel(1);
        let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let pinned = cpu.map_or(Ok(()), |cpu| cpus::pin([cpu])).context("cannot pin it");
            let _ = report.send(pinned.and_then(|()| privileges::drop_all()));
            worker.run();
        });
        self.threads.push(thread.context("cannot start a worker")?);
        readiness.recv()?.with_context(|| format!("worker {index}"))
    }

    /// Call when the interfaces or their sockets may have changed.
    pub fn doubt_wiring(&mut self) {
        self.is_in_doubt = true;
    }

    /// Has each worker get a command, so that [`Self::is_ready`] shows the end of its present batch.
    pub fn synchronise(&mut self) {
        self.must_command = true;
    }

    /// Whether each has carried out all that [`Self::update`] was to tell it.
    pub fn is_ready(&self) -> bool {
        self.awaited == 0 && !self.is_in_doubt && !self.must_command
    }

    /// Takes what the workers have given up. An error if one has ended.
    pub fn take_receipts(&mut self, system: &mut System) -> Result<bool> {
        let before = self.awaited;
        for leftovers in self.receipts.1.try_iter() {
            self.awaited -= 1;
            if !leftovers.is_empty() {
                system.discard(leftovers);
            }
        }
        ensure!(!self.threads.iter().any(JoinHandle::is_finished), "a worker has ended");
        Ok(self.awaited != before)
    }

    /// Tells the workers of other sockets or another observer, once they have taken the last command.
    /// No worker pauses for it.
    pub fn update(&mut self, system: &mut System, observer: Option<&Arc<Observer>>) -> Result<()> {
        self.must_command |= observer.map(Arc::as_ptr) != self.observer.as_ref().map(Arc::as_ptr);
        if self.awaited > 0 || self.is_ready() {
            return Ok(());
        }
        let (System { interfaces, devices, .. }, count) = (system, self.threads.len());
        let wanted = wiring(interfaces, devices);
        self.is_in_doubt = false;
        if !std::mem::take(&mut self.must_command) && *self.wiring == wanted {
            return Ok(());
        }
        (self.wiring, self.observer, self.awaited) = (Arc::new(wanted), observer.cloned(), count);
        let command = |worker: usize| Command {
            wiring: self.wiring.clone(),
            traffic: by_id(interfaces, |it| it.traffic[worker].clone()),
            sockets: Vec::new(),
            observer: self.observer.clone(),
            receipt: self.receipts.0.clone(),
        };
        let mut commands: Vec<_> = (0..count).map(command).collect();
        for bound in devices.all.values_mut().filter_map(|device| device.bound.as_mut()) {
            for (queue, socket) in bound.fresh.drain(..).enumerate() {
                commands[(bound.first_worker + queue) % count].sockets.push(socket);
            }
        }
        self.queues.workers.command(commands);
        if self.watchdog.is_none() && devices.all.values().any(Device::is_zero_copy) {
            let (own, manager) = (self.own_counters.clone(), devices.setup.manager.clone());
            self.watchdog = Some(Watchdog::start(&self.counters, own, manager)?);
        }
        Ok(())
    }

    /// Wakes the workers whose packets may be waiting for a change of the tables.
    pub fn wake_holders(&self) {
        for (inbox, counters) in self.queues.workers.all.iter().zip(&self.counters) {
            inbox.doorbell.ring_if(|| counters.held.get() > 0);
        }
    }

    /// Has the first worker forward the control thread's own frames.
    pub fn inject(&mut self, frames: &mut Vec<Frame>) {
        // They may be for an interface that it has yet to be told of.
        if frames.is_empty() || self.is_in_doubt && frames.len() < INBOX_LEN {
            return;
        }
        for (origin, bytes) in frames.drain(..) {
            self.own_counters.generated.add(1);
            let Some(buffer) = self.pool.take_for(bytes.len()) else {
                self.own_counters.drops(DropReason::NoBuffer).add(1);
                continue;
            };
            if let Err(packet) =
                self.queues.post(0, Message::Process(Packet::copied(buffer, &bytes, origin)))
            {
                self.own_counters.drops(DropReason::QueueFull).add(1);
                self.pool.put(packet.into_buffer());
            }
        }
        self.queues.workers.all[0].doorbell.ring();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.watchdog = None;
        self.queues.workers.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
