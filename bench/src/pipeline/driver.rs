//! Stands in for a NIC and a worker's loop: fills every buffer off the clock, then times the
//! pipeline over all of them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use xtr_dataplane::pipeline::{BATCH, HEADROOM, Packet, Pipeline, Verdict};

use super::frames::Flow;
use super::scene::{Scene, Traffic, UNDERLAY};

/// As many as circulate through the receive rings of a two-port node: 16 MiB of UMEM.
const BUFFERS: usize = 4096;

pub struct Driver {
    /// Each with the length of its frame.
    ring: Vec<(&'static mut [u8], usize)>,
    flows: Vec<Flow>,
    random: SmallRng,
    cursor: usize,
}

impl Driver {
    pub fn new() -> Self {
        let mut random = SmallRng::seed_from_u64(3);
        let mut ring: Vec<_> =
            xtr_dataplane::buffers(BUFFERS).into_iter().map(|buffer| (buffer, 0)).collect();
        // A running node's buffers are in no order, so no hardware prefetcher may help here either.
        ring.shuffle(&mut random);
        Self { ring, flows: Vec::new(), random, cursor: 0 }
    }

    /// Checks every packet of one lap.
    pub fn verify(&mut self, scene: &Scene) -> Result<()> {
        let (traffic, oracle) = (&scene.traffic, scene.oracle());
        self.fill(traffic)?;
        let (mut flows, mut outcome) = (self.flows.clone().into_iter(), Ok(()));
        self.lap(&mut Pipeline::new(traffic.tables.clone()), traffic, |packet| {
            if let Some(Err(error)) = flows.next().map(|flow| flow.check(packet.bytes(), &oracle)) {
                outcome = Err(error);
            }
        })?;
        outcome.with_context(|| format!("the pipeline got a packet wrong ({:?})", traffic.path))
    }

    /// Millions of packets a second, over the laps that fit in `turn`.
    pub fn measure(&mut self, traffic: &Traffic, turn: Duration) -> Result<f64> {
        let mut pipeline = Pipeline::new(traffic.tables.clone());
        let (started, mut rates) = (Instant::now(), Vec::new());
        while rates.is_empty() || started.elapsed() < turn {
            self.fill(traffic)?;
            let time = self.lap(&mut pipeline, traffic, |_| ())?;
            rates.push(BUFFERS as f64 / time.as_secs_f64() / 1e6);
        }
        // The median leaves out the first, cold lap, and those in which the core was taken away.
        rates.sort_by(f64::total_cmp);
        Ok(rates[rates.len() / 2])
    }

    fn fill(&mut self, traffic: &Traffic) -> Result<()> {
        self.flows.clear();
        for (buffer, len) in &mut self.ring {
            self.cursor = (self.cursor + 1) % traffic.remotes.len();
            let flow = Flow::new(traffic.path, traffic.remotes[self.cursor], self.random.random());
            *len = flow.write(&mut buffer[HEADROOM..])?;
            self.flows.push(flow);
        }
        Ok(())
    }

    fn lap(
        &mut self,
        pipeline: &mut Pipeline,
        traffic: &Traffic,
        mut inspect: impl FnMut(&Packet<'_>),
    ) -> Result<Duration> {
        let tenant = traffic.path.tenant();
        let (from, to) =
            if traffic.path.is_inbound() { (UNDERLAY, tenant) } else { (tenant, UNDERLAY) };
        let mut batch = Vec::with_capacity(BATCH);
        let started = Instant::now();
        for frames in self.ring.chunks_exact_mut(BATCH) {
            batch.clear();
            batch.extend(
                frames.iter_mut().map(|(buffer, len)| Packet::received(buffer, *len, from)),
            );
            pipeline.process(&mut batch, Duration::ZERO);
            for packet in &batch {
                // Naming the verdict for the message would copy it on the clock.
                if !matches!(packet.verdict(), Verdict::Send(interface) if interface == to) {
                    bail!("a packet ended as {:?} ({:?})", packet.verdict(), traffic.path);
                }
                inspect(packet);
            }
        }
        Ok(started.elapsed())
    }
}
