//! A worker: takes batches from its queues and runs each to completion.

mod command;
mod hold;
mod queues;
mod transmitter;
mod wiring;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use xtr_model::config::PollMode;

pub use command::{Command, Leftovers};
pub use queues::INBOX_LEN;
pub use wiring::{DeviceWiring, InterfaceWiring, Users, Wiring, member_for};

use self::hold::HoldQueue;
use self::queues::Inboxes;
use self::transmitter::Transmitter;
use crate::io::doorbell::Doorbell;
use crate::io::pool::Pool;
use crate::io::socket::Socket;
use crate::io::traffic::Traffic;
use crate::pipeline::{Attempt, BATCH, Counters, DropReason, HoldTime, Packet, Pipeline, Verdict};
use crate::tables::{InterfaceId, Tables};

/// How long an adaptive worker keeps spinning after its last packet.
const SPIN: Duration = Duration::from_micros(50);

/// The most buffers that one worker can hold outside its sockets.
pub const BUFFERS_PER_WORKER: usize = Pool::WORKER_CACHE + hold::MAX_HELD + INBOX_LEN + 2 * BATCH;
/// The most that wait for the control thread, and one in its hands.
pub const BUFFERS_FOR_RELAY: usize = RELAY_LEN + 1;
const RELAY_LEN: usize = 256;

pub enum Message {
    /// From a worker that has no queue on this interface.
    Send(InterfaceId, Packet<'static>),
    /// Made by the control thread.
    Process(Packet<'static>),
}

/// All that the workers and the control thread send each other, but for punts.
pub struct Queues {
    pub workers: Inboxes<Message, Command>,
    /// DHCP messages, and frames for a kernel interface.
    pub to_relay: ArrayQueue<Packet<'static>>,
    pub control: Arc<Doorbell>,
}

impl Queues {
    pub fn new(workers: usize) -> nix::Result<Self> {
        let (to_relay, control) = (ArrayQueue::new(RELAY_LEN), Arc::new(Doorbell::new()?));
        Ok(Self { workers: Inboxes::new(workers)?, to_relay, control })
    }

    /// Gives the packet back if the inbox is full. Ring the worker's doorbell afterwards.
    pub fn post(&self, worker: usize, message: Message) -> Result<(), Packet<'static>> {
        let refused = self.workers.post(worker, message);
        refused.map_err(|(Message::Send(_, packet) | Message::Process(packet))| packet)
    }
}

pub struct Worker {
    index: usize,
    pipeline: Pipeline,
    transmitter: Transmitter,
    held: HoldQueue<'static>,
    batch: Vec<Packet<'static>>,
    /// A batch from a device with VLANs, while it is taken apart.
    mixed: Vec<(InterfaceId, Packet<'static>)>,
    /// For each socket.
    users: Vec<Users>,
    /// For each interface, what came from devices with VLANs.
    traffic: Vec<Arc<Traffic>>,
    tables: Arc<Tables>,
    counters: Arc<Counters>,
    queues: Arc<Queues>,
    poll: PollMode,
}

impl Worker {
    /// It has no sockets until its first [`Command`].
    pub fn new(
        index: usize,
        pipeline: Pipeline,
        pool: Pool,
        tables: Arc<Tables>,
        queues: Arc<Queues>,
        poll: PollMode,
    ) -> Self {
        let counters = pipeline.counters().clone();
        Self {
            index,
            pipeline,
            transmitter: Transmitter::new(index, pool, counters.clone(), queues.clone()),
            held: HoldQueue::new(),
            batch: Vec::with_capacity(BATCH),
            mixed: Vec::with_capacity(BATCH),
            users: Vec::new(),
            traffic: Vec::new(),
            tables,
            counters,
            queues,
            poll,
        }
    }

    pub fn run(mut self) {
        let started = Instant::now();
        loop {
            let early = self.forward(started);
            let Some(command) = self.queues.workers.take_command(self.index) else { return };
            self.obey(command);
            early.into_iter().for_each(|message| self.read(message, started.elapsed()));
        }
    }

    /// Returns when there is a command, with a message that may have come after it.
    fn forward(&mut self, started: Instant) -> Option<Message> {
        let queues = self.queues.clone();
        let sockets: Vec<_> = self.transmitter.sockets.iter().map(|it| it.fd.clone()).collect();
        // Not epoll: a socket in an epoll set pays for a wake-up on every packet, asleep or not.
        let fds = [queues.workers.all[self.index].doorbell.as_fd()]
            .into_iter()
            .chain(sockets.iter().map(AsFd::as_fd));
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let mut last_packet = started.elapsed();
        while !self.transmitter.is_outdated() {
            let (now, mut was_busy, index) = (started.elapsed(), false, self.index);
            for message in std::iter::from_fn(|| queues.workers.take_message(index)).take(BATCH) {
                if self.transmitter.is_outdated() {
                    return Some(message);
                }
                self.read(message, now);
                was_busy = true;
            }
            for socket in 0..self.transmitter.sockets.len() {
                was_busy |= self.serve(socket, now);
            }
            self.release_held(now);
            self.transmitter.flush();
            self.counters.iterations.add(1);
            if self.pipeline.take_has_punted() {
                queues.control.ring();
            }
            if was_busy {
                last_packet = started.elapsed();
            } else if self.poll == PollMode::Adaptive && now > last_packet + SPIN {
                self.sleep(&mut fds);
                self.transmitter.sockets.iter_mut().for_each(Socket::follow_carrier);
            } else {
                std::hint::spin_loop();
            }
        }
        None
    }

    fn serve(&mut self, socket: usize, now: Duration) -> bool {
        self.transmitter.receive(socket, &mut self.batch);
        let has_input = !self.batch.is_empty();
        if has_input && self.transmitter.sockets[socket].has_vlans {
            self.process_by_vlan(socket, now);
        } else if has_input {
            self.process(now);
        }
        has_input
    }

    /// The fast path takes one interface's frames at a time.
    #[inline(never)]
    fn process_by_vlan(&mut self, socket: usize, now: Duration) {
        for packet in self.batch.drain(..) {
            match self.users[socket].sort(packet) {
                Ok(sorted) => self.mixed.push(sorted),
                Err(packet) => {
                    self.transmitter.discard(packet.into_buffer(), DropReason::InterfaceGone)
                }
            }
        }
        while let Some(&(interface, _)) = self.mixed.first() {
            let its_own = self.mixed.extract_if(.., |(other, _)| *other == interface);
            self.batch.extend(its_own.map(|(_, packet)| packet));
            let bytes = self.batch.iter().map(Packet::len).sum();
            self.traffic[interface.index()].received.add(self.batch.len(), bytes);
            self.process(now);
        }
    }

    #[inline]
    fn read(&mut self, message: Message, now: Duration) {
        match message {
            Message::Send(interface, packet) => {
                self.transmitter.dispose(packet, Verdict::Send(interface))
            }
            Message::Process(packet) => {
                self.batch.push(packet);
                self.process(now);
            }
        }
    }

    fn process(&mut self, now: Duration) {
        self.pipeline.process(&mut self.batch, now);
        if !self.held.is_empty() || self.batch.iter().any(is_held) {
            // The tables may have changed in the middle of this batch, letting later packets of a
            // flow through. So its held packets join the queue, and the queue goes first.
            for packet in self.batch.extract_if(.., |packet| is_held(packet)) {
                if let Verdict::Hold { key, patience: time } = packet.verdict()
                    && let Err(mut packet) = self.held.push(packet, key, time, now)
                {
                    let verdict = match time {
                        HoldTime::Long => DropReason::HoldFull.into(),
                        HoldTime::Short => self.pipeline.retry(&mut packet, now, Attempt::Last),
                    };
                    settle(&mut self.pipeline, &mut self.transmitter, packet, verdict, now);
                }
            }
            self.release_held(now);
        }
        for packet in self.batch.drain(..) {
            let verdict = packet.verdict();
            settle(&mut self.pipeline, &mut self.transmitter, packet, verdict, now);
        }
    }

    #[inline]
    fn release_held(&mut self, now: Duration) {
        if self.held.is_empty() {
            return;
        }
        self.held.retry(self.tables.generation(), now, |mut packet, attempt| {
            match self.pipeline.retry(&mut packet, now, attempt) {
                Verdict::Hold { .. } => Some(packet),
                verdict => {
                    settle(&mut self.pipeline, &mut self.transmitter, packet, verdict, now);
                    None
                }
            }
        });
        self.counters.held.set(self.held.len() as u64);
    }

    /// `fds` are the doorbell, then the sockets.
    fn sleep(&self, fds: &mut [PollFd<'_>]) {
        let inboxes = &self.queues.workers;
        let has_work = !inboxes.may_sleep(self.index, self.transmitter.version)
            || self.held.has_missed(self.tables.generation());
        let timeout = if has_work {
            PollTimeout::ZERO
        } else if self.transmitter.sockets.iter().any(|socket| socket.is_backlogged()) {
            PollTimeout::from(2u8)
        } else if self.held.is_empty() {
            PollTimeout::from(1000u16)
        } else {
            PollTimeout::from(hold::RETRY_MILLISECONDS)
        };
        // An interruption is just an early wake-up.
        let _ = poll(fds, timeout);
        inboxes.all[self.index].doorbell.answer(fds[0].any() == Some(true));
    }
}

fn is_held(packet: &Packet<'_>) -> bool {
    matches!(packet.verdict(), Verdict::Hold { .. })
}

#[inline(always)]
fn settle(
    pipeline: &mut Pipeline,
    transmitter: &mut Transmitter,
    packet: Packet<'static>,
    mut verdict: Verdict,
    now: Duration,
) {
    if verdict == Verdict::Flood {
        verdict = pipeline.flood(&packet, transmitter, now);
    }
    transmitter.dispose(packet, verdict);
}
