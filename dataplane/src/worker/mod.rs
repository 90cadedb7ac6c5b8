//! A worker: takes batches from its queues and runs each to completion.

mod hold;
mod mail;
mod orders;
mod outlet;
mod wiring;

use std::cmp::Ordering;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use xtr_model::config::PollMode;

pub use mail::{INBOX_LEN, Letter, Mail};
pub use orders::{Orders, renumbered};
pub use wiring::{DeviceWiring, InterfaceWiring, Users, Wiring, member_for};

use self::hold::HoldQueue;
use self::outlet::Outlet;
use crate::io::pool::Pool;
use crate::io::socket::Socket;
use crate::io::traffic::Traffic;
use crate::pipeline::{Attempt, BATCH, Counters, DropReason, Packet, Patience, Pipeline, Verdict};
use crate::tables::{InterfaceId, Renumbering, Tables};

/// How long an adaptive worker keeps spinning after its last packet.
const SPIN: Duration = Duration::from_micros(50);

/// The most buffers that one worker can hold outside its sockets.
pub const BUFFERS_PER_WORKER: usize =
    Pool::WORKER_CACHE + hold::MAX_HELD + mail::INBOX_LEN + 2 * BATCH;
/// The most that wait for the keeper, in two editions of the mail.
pub const BUFFERS_FOR_RELAY: usize = 2 * mail::RELAY_LEN;

pub struct Worker {
    index: usize,
    pipeline: Pipeline,
    outlet: Outlet,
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
    mail: Arc<Mail>,
    /// From the last edition of the mail to this one.
    renumbering: Arc<Renumbering>,
    poll: PollMode,
}

impl Worker {
    /// It has no sockets until its first [`Orders`].
    pub fn new(
        index: usize,
        pipeline: Pipeline,
        pool: Pool,
        tables: Arc<Tables>,
        mail: Arc<Mail>,
        poll: PollMode,
    ) -> Self {
        let counters = pipeline.counters().clone();
        Self {
            index,
            pipeline,
            outlet: Outlet::new(pool, counters.clone(), mail.clone()),
            held: HoldQueue::new(),
            batch: Vec::with_capacity(BATCH),
            mixed: Vec::with_capacity(BATCH),
            users: Vec::new(),
            traffic: Vec::new(),
            tables,
            counters,
            mail,
            renumbering: Arc::default(),
            poll,
        }
    }

    pub fn run(mut self) {
        let started = Instant::now();
        loop {
            let early = self.forward(started);
            let Some(orders) = self.mail.inboxes[self.index].orders.pop() else { return };
            self.obey(orders, started.elapsed());
            early.into_iter().for_each(|letter| self.read(letter, started.elapsed()));
        }
    }

    /// Returns when the mail is superseded, with the letter that showed this, if one did.
    fn forward(&mut self, started: Instant) -> Option<Letter> {
        let mail = self.mail.clone();
        let sockets: Vec<_> = self.outlet.sockets.iter().map(|socket| socket.fd.clone()).collect();
        // Not epoll: a socket in an epoll set pays for a wake-up on every packet, asleep or not.
        let fds = [mail.inboxes[self.index].doorbell.as_fd()]
            .into_iter()
            .chain(sockets.iter().map(AsFd::as_fd));
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let mut last_packet = started.elapsed();
        while !mail.is_superseded() {
            let now = started.elapsed();
            let mut was_busy = match self.read_mail(now) {
                Ok(had_mail) => had_mail,
                Err(early) => return Some(early),
            };
            for socket in 0..self.outlet.sockets.len() {
                was_busy |= self.serve(socket, now);
            }
            self.release_held(now);
            self.outlet.flush();
            self.counters.turns.add(1);
            if self.pipeline.take_news() {
                mail.keeper.ring();
            }
            if was_busy {
                last_packet = started.elapsed();
            } else if self.poll == PollMode::Adaptive && now > last_packet + SPIN {
                self.sleep(&mut fds);
                self.outlet.sockets.iter_mut().for_each(Socket::follow_carrier);
            } else {
                std::hint::spin_loop();
            }
        }
        None
    }

    fn serve(&mut self, socket: usize, now: Duration) -> bool {
        self.outlet.receive(socket, &mut self.batch);
        let has_input = !self.batch.is_empty();
        if has_input && self.outlet.sockets[socket].has_vlans {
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
                Err(packet) => self.outlet.discard(packet.into_buffer(), DropReason::InterfaceGone),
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

    /// Says whether there was any. Stops at a letter from the next edition.
    fn read_mail(&mut self, now: Duration) -> Result<bool, Letter> {
        for count in 0..BATCH {
            let Some((edition, letter)) = self.mail.inboxes[self.index].letters.pop() else {
                return Ok(count > 0);
            };
            match edition.cmp(&self.mail.edition) {
                Ordering::Equal => self.read(letter, now),
                Ordering::Less => self.read_outdated(edition, letter, now),
                Ordering::Greater => return Err(letter),
            }
        }
        Ok(true)
    }

    #[inline]
    fn read(&mut self, letter: Letter, now: Duration) {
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

    fn process(&mut self, now: Duration) {
        self.pipeline.process(&mut self.batch, now);
        if !self.held.is_empty() || self.batch.iter().any(is_held) {
            // The tables may have changed in the middle of this batch, letting later packets of a
            // flow through. So its held packets join the queue, and the queue goes first.
            for packet in self.batch.extract_if(.., |packet| is_held(packet)) {
                if let Verdict::Hold { key, patience } = packet.verdict()
                    && let Err(mut packet) = self.held.push(packet, key, patience, now)
                {
                    let verdict = match patience {
                        Patience::Long => DropReason::HoldFull.into(),
                        Patience::Short => self.pipeline.retry(&mut packet, now, Attempt::Last),
                    };
                    settle(&mut self.pipeline, &mut self.outlet, packet, verdict, now);
                }
            }
            self.release_held(now);
        }
        for packet in self.batch.drain(..) {
            let verdict = packet.verdict();
            settle(&mut self.pipeline, &mut self.outlet, packet, verdict, now);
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
                    settle(&mut self.pipeline, &mut self.outlet, packet, verdict, now);
                    None
                }
            }
        });
        self.counters.held.set(self.held.len() as u64);
    }

    /// `fds` are the doorbell, then the sockets.
    fn sleep(&self, fds: &mut [PollFd<'_>]) {
        let inbox = &self.mail.inboxes[self.index];
        inbox.doorbell.listen();
        let has_work = !inbox.letters.is_empty()
            || self.mail.is_superseded()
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
        // An interruption is just an early wake-up.
        let _ = poll(fds, timeout);
        inbox.doorbell.answer(fds[0].any() == Some(true));
    }
}

fn is_held(packet: &Packet<'_>) -> bool {
    matches!(packet.verdict(), Verdict::Hold { .. })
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
