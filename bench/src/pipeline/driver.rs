//! Stands in for a NIC and a worker's loop: fills every buffer off the clock, then times the
//! pipeline over all of them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use xtr_dataplane::pipeline::{BATCH, Copies, HEADROOM, Packet, Pipeline, Verdict};

use super::frames::Flow;
use super::paths::{FLOOD_PEERS, Path, TENANT, UPLINKS};
use super::scene::{Scene, Traffic};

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
        let (flows, mut outcome) = (self.flows.clone(), Ok(()));
        let mut pipeline = Pipeline::new(traffic.tables.clone());
        self.lap(&mut pipeline, traffic, |number, packet, verdict| {
            let (flow, is_up) = (flows[number], verdict != Verdict::Send(TENANT));
            let path = flow.instance.path;
            let check = || {
                ensure!(is_up == path.leaves_in_tunnel(), "it ended as {verdict:?}");
                flow.check(packet.bytes(), &oracle)
            };
            if outcome.is_ok() {
                outcome =
                    check().with_context(|| format!("the pipeline got a packet wrong ({path:?})"));
            }
        })?;
        outcome
    }

    /// Millions of packets sent a second, over the laps that fit in `turn`.
    pub fn measure(&mut self, traffic: &Traffic, turn: Duration) -> Result<f64> {
        let mut pipeline = Pipeline::new(traffic.tables.clone());
        let (started, mut rates) = (Instant::now(), Vec::new());
        while rates.is_empty() || started.elapsed() < turn {
            self.fill(traffic)?;
            rates.push(self.lap(&mut pipeline, traffic, |_, _, _| ())?);
        }
        // The median leaves out the first, cold lap, and those in which the core was taken away.
        rates.sort_by(f64::total_cmp);
        Ok(rates[rates.len() / 2])
    }

    /// A batch is from one interface, so the directions take turns.
    fn fill(&mut self, traffic: &Traffic) -> Result<()> {
        self.flows.clear();
        for (batch, remotes) in
            self.ring.chunks_exact_mut(BATCH).zip(traffic.remotes.iter().cycle())
        {
            for (buffer, len) in batch {
                self.cursor += 1;
                let (remote, instance) = remotes[self.cursor % remotes.len()];
                let instance = traffic.instances[usize::from(instance)];
                let flow = Flow::new(instance, remote, traffic.is_imix, self.random.random());
                *len = flow.write(&mut buffer[HEADROOM..])?;
                self.flows.push(flow);
            }
        }
        Ok(())
    }

    /// Shows `inspect` each packet that is sent, with the number of its flow. Returns the rate.
    fn lap(
        &mut self,
        pipeline: &mut Pipeline,
        traffic: &Traffic,
        mut inspect: impl FnMut(usize, &Packet<'_>, Verdict),
    ) -> Result<f64> {
        if traffic.instances[0].path == Path::Flood {
            return self.flood(pipeline, inspect);
        }
        let mut batch = Vec::with_capacity(BATCH);
        let started = Instant::now();
        for (first, frames) in (0..).step_by(BATCH).zip(self.ring.chunks_exact_mut(BATCH)) {
            let is_from_tunnel = self.flows[first].instance.path.arrives_in_tunnel();
            let from = if is_from_tunnel { UPLINKS[0] } else { TENANT };
            batch.clear();
            batch.extend(
                frames.iter_mut().map(|(buffer, len)| Packet::received(buffer, *len, from)),
            );
            pipeline.process(&mut batch, Duration::ZERO);
            for (number, packet) in (first..).zip(&batch) {
                // Naming the verdict for the message would copy it on the clock.
                if !matches!(packet.verdict(), Verdict::Send(_)) {
                    bail!(
                        "a packet ended as {:?} ({:?})",
                        packet.verdict(),
                        self.flows[number].instance
                    );
                }
                inspect(number, packet, packet.verdict());
            }
        }
        Ok(BUFFERS as f64 / started.elapsed().as_secs_f64() / 1e6)
    }

    /// Floods the first buffers' frames into the rest.
    fn flood(
        &mut self,
        pipeline: &mut Pipeline,
        inspect: impl FnMut(usize, &Packet<'_>, Verdict),
    ) -> Result<f64> {
        let (frames, spare) = self.ring.split_at_mut(BUFFERS / (FLOOD_PEERS + 1));
        let mut copies = Spare { buffers: spare.iter_mut(), inspect, number: 0, sent: 0 };
        let mut batch = Vec::with_capacity(BATCH);
        let started = Instant::now();
        batch.extend(frames.iter_mut().map(|(buffer, len)| Packet::received(buffer, *len, TENANT)));
        pipeline.process(&mut batch, Duration::ZERO);
        for packet in &batch {
            pipeline.flood(packet, &mut copies, Duration::ZERO);
            copies.number += 1;
        }
        let (time, sent) = (started.elapsed(), copies.sent);
        ensure!(sent == batch.len() * FLOOD_PEERS, "{} floods made {sent} copies", batch.len());
        Ok(sent as f64 / time.as_secs_f64() / 1e6)
    }
}

/// The buffers that copies go in.
struct Spare<'m, Inspect> {
    buffers: std::slice::IterMut<'m, (&'static mut [u8], usize)>,
    inspect: Inspect,
    /// Of the original's flow.
    number: usize,
    sent: usize,
}

impl<'m, Inspect: FnMut(usize, &Packet<'_>, Verdict)> Copies<'m> for Spare<'m, Inspect> {
    fn buffer(&mut self, _: usize) -> Option<&'m mut [u8]> {
        self.buffers.next().map(|(buffer, _)| &mut **buffer)
    }

    fn dispose(&mut self, copy: Packet<'m>, verdict: Verdict) {
        self.sent += usize::from(matches!(verdict, Verdict::Send(_)));
        (self.inspect)(self.number, &copy, verdict);
    }
}
