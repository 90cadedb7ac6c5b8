//! A worker: takes batches from its queues and runs each to completion.

mod hold;
mod mail;
mod outlet;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use nix::poll::PollTimeout;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use xtr_model::config::PollMode;

pub use mail::{INBOX_LEN, Letter, Mail};
pub use outlet::{Egress, Outlet};

use self::hold::HoldQueue;
use crate::io::pool::Pool;
use crate::pipeline::{BATCH, Counters, Packet, Pipeline, Verdict};
use crate::tables::Tables;

/// Batches taken from one queue before the others get a turn and output is flushed. In copy mode
/// each flush is a system call.
const BATCHES_PER_TURN: usize = 4;
/// How long an adaptive worker keeps spinning after its last packet.
const SPIN: Duration = Duration::from_micros(50);

/// The most buffers that one worker can hold outside its sockets.
pub const BUFFERS_PER_WORKER: usize =
    Pool::WORKER_CACHE + hold::MAX_HELD + mail::INBOX_LEN + 2 * BATCH;
/// The most that wait for the table writer.
pub const BUFFERS_FOR_RELAY: usize = mail::RELAY_LEN;

pub struct Worker {
    index: usize,
    pipeline: Pipeline,
    outlet: Outlet,
    held: HoldQueue<'static>,
    batch: Vec<Packet<'static>>,
    verdicts: [Verdict; BATCH],
    tables: Arc<Tables>,
    counters: Arc<Counters>,
    mail: Arc<Mail>,
    poll: PollMode,
    /// Readable when any of the sockets or the doorbell is.
    events: Epoll,
}

const DOORBELL: u64 = 1;

impl Worker {
    pub fn new(
        index: usize,
        pipeline: Pipeline,
        outlet: Outlet,
        tables: Arc<Tables>,
        mail: Arc<Mail>,
        poll: PollMode,
    ) -> nix::Result<Self> {
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        events.add(
            mail.inboxes[index].doorbell.as_fd(),
            EpollEvent::new(EpollFlags::EPOLLIN, DOORBELL),
        )?;
        for socket in &outlet.sockets {
            events.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        let (counters, batch) = (pipeline.counters().clone(), Vec::with_capacity(BATCH));
        let verdicts = [Verdict::Consumed; BATCH];
        Ok(Self {
            index,
            pipeline,
            outlet,
            held: HoldQueue::new(),
            batch,
            verdicts,
            tables,
            counters,
            mail,
            poll,
            events,
        })
    }

    pub fn run(mut self) {
        let started = Instant::now();
        let mut last_packet = Duration::ZERO;
        while !self.mail.stopping.load(Ordering::Relaxed) {
            let now = started.elapsed();
            let mut was_busy = self.read_mail(now);
            for socket in 0..self.outlet.sockets.len() {
                was_busy |= self.serve(socket, now);
            }
            self.release_held(now);
            self.outlet.flush();
            if self.pipeline.take_news() {
                self.mail.keeper.ring();
            }
            if was_busy {
                last_packet = started.elapsed();
            } else if self.poll == PollMode::Adaptive && now > last_packet + SPIN {
                self.sleep();
            } else {
                std::hint::spin_loop();
            }
        }
    }

    fn serve(&mut self, socket: usize, now: Duration) -> bool {
        let mut received = 0;
        for _ in 0..BATCHES_PER_TURN {
            self.outlet.receive(socket, &mut self.batch);
            let count = self.batch.len();
            received += count;
            self.process(now);
            if count < BATCH {
                break;
            }
        }
        received > 0
    }

    fn read_mail(&mut self, now: Duration) -> bool {
        let mut had_mail = false;
        for _ in 0..BATCHES_PER_TURN * BATCH {
            let Some(letter) = self.mail.inboxes[self.index].letters.pop() else { break };
            had_mail = true;
            match letter {
                Letter::Send(interface, packet) => {
                    self.outlet.dispose(packet, Verdict::Send(interface))
                }
                Letter::Process(packet) => {
                    self.batch.push(packet);
                    self.process(now);
                }
            }
        }
        had_mail
    }

    fn process(&mut self, now: Duration) {
        if self.batch.is_empty() {
            return;
        }
        self.pipeline.process(&mut self.batch, &mut self.verdicts, now);
        let is_hold = |verdict: &Verdict| matches!(verdict, Verdict::Hold { .. });
        if !self.held.is_empty() || self.verdicts[..self.batch.len()].iter().any(is_hold) {
            self.hold_in_order(now);
        }
        for (packet, &verdict) in self.batch.drain(..).zip(&self.verdicts) {
            settle(&mut self.pipeline, &mut self.outlet, packet, verdict, now);
        }
    }

    /// The tables may have changed in the middle of this batch, letting later packets of a flow
    /// through. So its held packets join the queue, and the queue goes first.
    #[cold]
    fn hold_in_order(&mut self, now: Duration) {
        let (mut seen, mut kept) = (0, 0);
        let verdicts = self.verdicts;
        let waiting = self.batch.extract_if(.., |_| {
            let verdict = verdicts[seen];
            let is_held = matches!(verdict, Verdict::Hold { .. });
            self.verdicts[kept] = verdict;
            (seen, kept) = (seen + 1, kept + usize::from(!is_held));
            is_held
        });
        let holds = verdicts.iter().filter_map(|verdict| match *verdict {
            Verdict::Hold { key, patience } => Some((key, patience)),
            _ => None,
        });
        for (packet, (key, patience)) in waiting.zip(holds) {
            if let Err((packet, verdict)) = self.held.push(packet, key, patience, now) {
                self.outlet.dispose(packet, verdict);
            }
        }
        self.release_held(now);
    }

    #[inline]
    fn release_held(&mut self, now: Duration) {
        if self.held.is_empty() {
            return;
        }
        self.held.retry(self.tables.generation(), now, |mut packet, may_hold| {
            match self.pipeline.retry(&mut packet, now, may_hold) {
                Verdict::Hold { .. } => Some(packet),
                verdict => {
                    settle(&mut self.pipeline, &mut self.outlet, packet, verdict, now);
                    None
                }
            }
        });
        self.counters.held.set(self.held.len() as u64);
    }

    fn sleep(&mut self) {
        let inbox = &self.mail.inboxes[self.index];
        inbox.doorbell.listen();
        let has_work = !inbox.letters.is_empty()
            || self.mail.stopping.load(Ordering::Relaxed)
            || self.held.has_missed(self.tables.generation());
        let timeout = if has_work {
            PollTimeout::ZERO
        } else if self.outlet.sockets.iter().any(|socket| socket.is_backlogged()) {
            PollTimeout::from(2u8)
        } else if self.held.is_empty() {
            PollTimeout::from(1000u16)
        } else {
            PollTimeout::from(hold::RETRY_MILLISECONDS)
        };
        let mut events = [EpollEvent::empty(); 8];
        let count = self.events.wait(&mut events, timeout).unwrap_or(0);
        inbox.doorbell.answer(events[..count].iter().any(|event| event.data() == DOORBELL));
    }
}

#[inline(always)]
fn settle(
    pipeline: &mut Pipeline,
    outlet: &mut Outlet,
    packet: Packet<'static>,
    mut verdict: Verdict,
    now: Duration,
) {
    if verdict == Verdict::Flood {
        verdict = pipeline.flood(&packet, outlet, now);
    }
    outlet.dispose(packet, verdict);
}
