//! The highest rate with under 0.1% loss, and latency at half of it, with the tester on one core
//! and the contender on another.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::tested_rigs;
use crate::cpu::on_core;
use crate::report::Outcome;
use crate::settings::Settings;
use crate::traffic::{Direction, Size, Tester, Traffic};

const LOSS_LIMIT: f64 = 0.001;
const QUANTILES: [(&str, f64); 3] = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)];

pub fn run(settings: &Settings) -> Result<Outcome> {
    let mut rigs = tested_rigs(settings)?;
    rigs.iter().try_for_each(|(_, rig)| rig.give_own_core(settings.cores.contender))?;
    let mut outcome = Outcome::default();
    let mut unsaturated = Vec::new();
    for _ in 0..settings.effort.pick(1, 3, 5) {
        for direction in Direction::BOTH {
            let table =
                format!("Rate at under 0.1% loss and latency at half of it, {direction}, 64 bytes");
            for (tester, rig) in &mut rigs {
                let (job, spread) = (rig.contender.job(), settings.spread);
                let traffic = Traffic { direction, size: Size::Small, job, spread };
                let work = || measure(settings, tester, traffic);
                let Sample { rate, tester_limited, latencies } =
                    rig.turn(|_| on_core(settings.cores.tester, work))?;
                let name = rig.contender.name();
                outcome.record(&table, name, "rate", "Mpps", rate / 1e6);
                if tester_limited && !unsaturated.contains(&name) {
                    unsaturated.push(name);
                }
                for ((metric, _), latency) in QUANTILES.iter().zip(latencies) {
                    outcome.record(&table, name, metric, "µs", latency);
                }
            }
        }
    }
    if !unsaturated.is_empty() {
        outcome.notes.push(format!(
            "In at least one round, the rate at under 0.1% loss was the tester's own limit for: {}.",
            unsaturated.join("; ")
        ));
    }
    Ok(outcome)
}

struct Sample {
    /// Packets a second.
    rate: f64,
    tester_limited: bool,
    /// Microseconds at each of the [`QUANTILES`].
    latencies: [f64; 3],
}

fn measure(settings: &Settings, tester: &mut Tester, traffic: Traffic) -> Result<Sample> {
    let (steps, milliseconds) = settings.effort.pick((1, 20), (5, 100), (7, 500));
    let duration = Duration::from_millis(milliseconds);
    let mut run = tester.prepare(traffic)?;
    let mut trial = |rate, duration| {
        let paced = run.paced(rate, duration)?;
        run.check_right().map(|()| paced)
    };
    let flat_out = trial(f64::INFINITY, duration)?;
    let (mut passed, mut ceiling) = (0.0, flat_out.offered);
    let tester_limited = flat_out.totals.loss() < LOSS_LIMIT;
    if tester_limited {
        passed = ceiling;
    } else {
        for _ in 0..steps {
            let rate = (passed + ceiling) / 2.0;
            let paced = trial(rate, duration)?;
            if paced.totals.loss() < LOSS_LIMIT {
                passed = paced.offered.max(passed);
            } else {
                ceiling = rate;
            }
        }
    }
    // If no rate passed, latency is taken below the lowest that was tried.
    let rate = if passed > 0.0 { passed } else { ceiling } / 2.0;
    let latency = trial(rate, duration * 2)?.latency;
    ensure!(!latency.is_empty(), "nothing arrived at {rate:.0} packets a second");
    let latencies = QUANTILES.map(|(_, share)| latency.value_at_quantile(share) as f64 / 1e3);
    Ok(Sample { rate: passed, tester_limited, latencies })
}
