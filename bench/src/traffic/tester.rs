//! The generator and the sink in one thread, in a closed loop or at a set rate.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use hdrhistogram::Histogram;
use xtr_model::MacAddr;

use super::frames::Frames;
use super::sink::Sink;
use super::{Direction, Totals, Traffic, arp};
use crate::interrupt;
use crate::xsk::{Sockets, Tuning};

/// Packets on their way in a closed loop. Every contender's receive ring holds more.
const WINDOW: u64 = 1024;
/// Packets that have not come after this long a silence are lost.
const SILENCE: Duration = Duration::from_millis(30);
const WARM_UP_LIMIT: Duration = Duration::from_secs(15);
/// The most that a paced run sends back to back.
const PACED_BURST: u64 = 32;

/// One of the tester's two interfaces.
pub struct Port(Sockets);

impl Port {
    /// Receives on each of the first `queues` queues, and sends on the first.
    pub fn open(interface: &str, queues: u32, tuning: &Tuning) -> Result<Self> {
        let places: Vec<_> = (0..queues).map(|queue| (interface, queue)).collect();
        Sockets::open(&places, tuning).map(Self)
    }

    fn send_one(&mut self, frame: &[u8]) -> Result<()> {
        self.0.send(0, 1, |write| write(&[frame])).map(drop)
    }

    /// Shows `inspect` all that has arrived, and answers ARP.
    fn receive(&mut self, mut inspect: impl FnMut(&[u8])) -> Result<()> {
        let mut answers = Vec::new();
        for queue in 0..self.0.count() {
            let mut each = |frame: &[u8]| {
                answers.extend(arp::answer(frame));
                inspect(frame);
            };
            // Bounded, so that a flood cannot hold the thread here.
            for _ in 0..64 {
                if self.0.receive(queue, &mut each) == 0 {
                    break;
                }
            }
        }
        answers.iter().try_for_each(|answer| self.send_one(answer))
    }
}

/// Plays the host on one port, and the rest of the fabric on the other.
pub struct Tester {
    host: Port,
    fabric: Port,
    rloc_mac: MacAddr,
    epoch: Instant,
    next_sequence: u64,
}

impl Tester {
    /// `rloc_mac` is that of the contender's underlay interface.
    pub fn new(host: Port, fabric: Port, rloc_mac: MacAddr) -> Self {
        Self { host, fabric, rloc_mac, epoch: Instant::now(), next_sequence: 0 }
    }

    /// Returns once a packet of every flow has got through in a row, so that the contender has
    /// found its neighbours and filled its caches.
    pub fn prepare(&mut self, traffic: Traffic) -> Result<Run<'_>> {
        let frames = Frames::new(traffic, self.rloc_mac);
        let sink = Sink::new(&frames, self.next_sequence);
        let pause = Duration::from_micros(200);
        let mut run = Run { tester: self, frames, sink, pause, naps: 0, idle_naps: 0 };
        let start = Instant::now();
        loop {
            run.tester.host.send_one(&arp::announcement())?;
            run.restart();
            let wanted = u64::from(traffic.spread.flows).max(2 * WINDOW);
            run.keep_window_full(|totals| {
                totals.sent >= wanted || start.elapsed() > WARM_UP_LIMIT
            })?;
            let totals = run.finish()?;
            if totals.delivered == totals.sent {
                return Ok(run);
            }
            if start.elapsed() > WARM_UP_LIMIT {
                let evidence = run.sink.evidence.unwrap_or_default();
                bail!("the traffic does not get through: {totals:?} {evidence}");
            }
        }
    }
}

/// One kind of traffic, ready to be sent.
pub struct Run<'a> {
    tester: &'a mut Tester,
    frames: Frames,
    sink: Sink,
    /// How long the contender takes for half a window.
    pause: Duration,
    naps: u32,
    idle_naps: u32,
}

pub struct Paced {
    pub totals: Totals,
    /// Packets a second; below the rate asked for when the generator is the limit.
    pub offered: f64,
    /// Nanoseconds.
    pub latency: Histogram<u64>,
}

impl Run<'_> {
    /// Forgets all that was sent and counted.
    pub fn restart(&mut self) {
        self.sink = Sink::new(&self.frames, self.tester.next_sequence);
    }

    /// Keeps the contender supplied for `duration`, and returns the packets delivered meanwhile.
    /// The window is left full, so that one call can follow another with no ramp.
    pub fn closed_loop(&mut self, duration: Duration) -> Result<u64> {
        (self.naps, self.idle_naps) = (0, 0);
        let (end, before) = (Instant::now() + duration, self.sink.totals.delivered);
        self.keep_window_full(|_| Instant::now() >= end)?;
        Ok(self.sink.totals.delivered - before)
    }

    /// The share of the generator's sleeps in the last closed loop after which the contender was
    /// found with nothing left to do.
    pub fn idle_share(&self) -> f64 {
        f64::from(self.idle_naps) / f64::from(self.naps.max(1))
    }

    /// On a shared core, the contender runs while this thread sleeps. The sleep is tuned to end
    /// when half the window is done, so the contender neither spins nor sleeps for want of packets.
    fn keep_window_full(&mut self, done: impl Fn(&Totals) -> bool) -> Result<()> {
        let mut last_progress = Instant::now();
        while !done(&self.sink.totals) {
            interrupt::check()?;
            let room = WINDOW - self.in_flight();
            if room >= WINDOW / 16 {
                self.send(room.min(WINDOW / 2))?;
                self.receive()?;
                last_progress = Instant::now();
                continue;
            }
            let before = self.in_flight();
            sleep(self.pause);
            self.receive()?;
            let handled = (before - self.in_flight()) as f64;
            let change = ((WINDOW / 2) as f64 / handled).clamp(0.25, 1.5).sqrt();
            self.pause = self.pause.mul_f64(change).clamp(Duration::from_micros(10), SILENCE / 4);
            self.naps += 1;
            self.idle_naps += u32::from(self.in_flight() == 0);
            if last_progress.elapsed() > SILENCE && handled == 0.0 {
                self.sink.horizon = self.tester.next_sequence;
            }
        }
        Ok(())
    }

    /// Sends `rate` packets a second for `duration`, spinning. An infinite rate is allowed.
    pub fn paced(&mut self, rate: f64, duration: Duration) -> Result<Paced> {
        self.restart();
        self.sink.latency = Some(Histogram::new_with_max(60_000_000_000, 3)?);
        let start = Instant::now();
        while let Some(elapsed) = Some(start.elapsed()).filter(|&elapsed| elapsed < duration) {
            interrupt::check()?;
            let due = (rate * elapsed.as_secs_f64()).ceil() as u64;
            self.send(due.saturating_sub(self.sink.totals.sent).min(PACED_BURST))?;
            self.receive()?;
        }
        let offered = self.sink.totals.sent as f64 / start.elapsed().as_secs_f64();
        let totals = self.drain(std::hint::spin_loop)?;
        Ok(Paced { totals, offered, latency: self.sink.latency.take().expect("set above") })
    }

    /// Waits for the packets on their way, and returns the count since the last restart.
    pub fn finish(&mut self) -> Result<Totals> {
        self.drain(|| sleep(Duration::from_micros(200)))
    }

    /// Fails if a wrong packet has arrived since the last restart.
    pub fn check_right(&self) -> Result<()> {
        let (wrong, evidence) = (self.sink.totals.wrong, self.sink.evidence.as_deref());
        ensure!(wrong == 0, "{wrong} wrong packets; first: {}", evidence.unwrap_or_default());
        Ok(())
    }

    fn drain(&mut self, wait: impl Fn()) -> Result<Totals> {
        let mut last_progress = Instant::now();
        while self.sink.totals.delivered < self.sink.totals.sent
            && last_progress.elapsed() < SILENCE
        {
            let before = self.sink.totals.delivered;
            wait();
            // Sending nothing still pushes out what the transmit ring holds.
            self.send(0)?;
            self.receive()?;
            if self.sink.totals.delivered > before {
                last_progress = Instant::now();
            }
        }
        self.sink.horizon = self.tester.next_sequence;
        Ok(self.sink.totals)
    }

    fn in_flight(&self) -> u64 {
        self.tester.next_sequence.saturating_sub(self.sink.horizon)
    }

    fn send(&mut self, count: u64) -> Result<()> {
        let Tester { host, fabric, epoch, next_sequence, .. } = &mut *self.tester;
        let port = if self.frames.traffic.direction == Direction::Encap { host } else { fabric };
        let end = *next_sequence + count;
        loop {
            let now = epoch.elapsed().as_nanos() as u64;
            let sent = port.0.send(0, (end - *next_sequence) as usize, |write| {
                self.frames.emit(*next_sequence, now, write);
                *next_sequence += 1;
            })?;
            self.sink.totals.sent += sent as u64;
            if sent == 0 || *next_sequence == end {
                return Ok(());
            }
        }
    }

    fn receive(&mut self) -> Result<()> {
        let Tester { host, fabric, epoch, .. } = &mut *self.tester;
        let (sending, receiving) = match self.frames.traffic.direction {
            Direction::Encap => (host, fabric),
            Direction::Decap => (fabric, host),
        };
        sending.receive(|_| ())?;
        let timed = self.sink.latency.is_some();
        receiving.receive(|frame| {
            let now = if timed { epoch.elapsed().as_nanos() as u64 } else { 0 };
            self.sink.accept(&self.frames, frame, now);
        })
    }
}
