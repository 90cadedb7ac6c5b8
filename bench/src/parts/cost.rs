//! CPU time for each delivered packet, with the tester and the contender on one core.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::seq::SliceRandom;

use super::tested_rigs;
use crate::contenders::{Contender, Rig};
use crate::cpu::{Meter, rank_second, ruling_core};
use crate::report::{Outcome, Report, Row, Target, chart};
use crate::settings::Settings;
use crate::traffic::{Direction, Size, Tester, Traffic};

const GROSS: &str = "gross";
const NET: &str = "net";

fn table(size: Size) -> String {
    format!("CPU time a delivered packet, {size}")
}

fn metric(direction: Direction, kind: &str) -> String {
    format!("{direction} {kind}")
}

pub fn run(settings: &Settings) -> Result<Outcome> {
    let mut rigs = tested_rigs(settings)?;
    let mut outcome = Outcome::default();
    let mut history = Vec::new();
    // A shared machine's speed drifts within a second, so turns are short and many.
    // The targets rest on the smallest size, so it gets the most rounds.
    let (most, fewer) = settings.effort.pick((1, 1), (41, 7), (151, 31));
    for (size, rounds) in [(Size::Small, most), (Size::Imix, fewer), (Size::Large, fewer)] {
        for _ in 0..rounds {
            for direction in Direction::BOTH {
                history.push(round(settings, &mut rigs, direction, size, &mut outcome)?);
            }
        }
    }
    for (place, (_, rig)) in rigs.iter().enumerate() {
        let turns: Vec<_> = history.iter().map(|round| &round[place]).collect();
        outcome.notes.extend(doubts(rig.contender.name(), &turns));
    }
    outcome.targets = targets(&outcome);
    Ok(outcome)
}

/// Gives each rig one turn, and returns the samples in the rigs' order.
fn round(
    settings: &Settings,
    rigs: &mut [(Tester, Rig)],
    direction: Direction,
    size: Size,
    outcome: &mut Outcome,
) -> Result<Vec<Sample>> {
    // A fixed order would give each contender the same predecessor, and its leftovers, each time.
    let mut order: Vec<_> = (0..rigs.len()).collect();
    order.shuffle(&mut rand::rng());
    let mut samples = vec![Sample::default(); rigs.len()];
    for place in order {
        let (tester, rig) = &mut rigs[place];
        let traffic =
            Traffic { direction, size, job: rig.contender.job(), spread: settings.spread };
        let turn = || rig.turn(|process| measure(settings, tester, traffic, process));
        samples[place] = ruling_core(settings.cores.contender, turn)?;
    }
    let tester_alone = samples[0].nanoseconds;
    for ((_, rig), sample) in rigs.iter().zip(&samples) {
        let name = rig.contender.name();
        let mut record = |kind, nanoseconds| {
            outcome.record(&table(size), name, &metric(direction, kind), "ns", nanoseconds);
        };
        record(GROSS, sample.nanoseconds);
        if rig.contender != Contender::Cable {
            record(NET, sample.nanoseconds - tester_alone);
        }
    }
    Ok(samples)
}

/// What makes a contender's figures doubtful, over all its turns. Medians absorb a rare mishap.
fn doubts(name: &str, turns: &[&Sample]) -> impl Iterator<Item = String> {
    let percent = |share: fn(&Sample) -> f64| {
        100.0 * turns.iter().map(|turn| share(turn)).sum::<f64>() / turns.len() as f64
    };
    let (lost, idle) = (percent(|turn| turn.loss), percent(|turn| turn.idle_share));
    let lossy = format!("{name} lost {lost:.1}% of the packets in the closed loop.");
    let starved = format!(
        "{name} ran out of packets in {idle:.0}% of the tester's sleeps, and may have been \
         charged for spinning."
    );
    (lost > 0.1).then_some(lossy).into_iter().chain((idle > 2.0).then_some(starved))
}

#[derive(Clone, Default)]
struct Sample {
    nanoseconds: f64,
    loss: f64,
    idle_share: f64,
}

fn measure(
    settings: &Settings,
    tester: &mut Tester,
    traffic: Traffic,
    process: Option<u32>,
) -> Result<Sample> {
    let duration = Duration::from_millis(settings.effort.pick(20, 30, 50));
    let core = settings.cores.contender;
    process.map(|process| rank_second(process, core)).transpose()?;
    let mut run = tester.prepare(traffic)?;
    run.restart();
    run.closed_loop(duration / 3)?;
    let meter = Meter::start(core, process)?;
    let mut delivered = run.closed_loop(duration)?;
    if delivered == 0 {
        // A busy machine can keep the contender off its core for a short trial's whole length.
        delivered = run.closed_loop(Duration::from_secs(1))?;
    }
    let (seconds, idle_share) = (meter.seconds()?, run.idle_share());
    let totals = run.finish()?;
    run.check_right()?;
    ensure!(delivered > 0, "it stopped forwarding: {totals:?}");
    Ok(Sample { nanoseconds: seconds * 1e9 / delivered as f64, loss: totals.loss(), idle_share })
}

fn small_frames<'a>(
    outcome: &'a Outcome,
    contender: Contender,
    direction: Direction,
    kind: &str,
) -> Option<&'a Row> {
    outcome.row(&table(Size::Small), contender.name(), &metric(direction, kind))
}

/// Each compares like with like: routing with routing, and bridging with bridging.
fn targets(outcome: &Outcome) -> Vec<Target> {
    use Contender::*;
    let comparisons = [
        (XtrRouted, Null, GROSS, 0.9),
        (XtrBridged, Null, GROSS, 0.9),
        (XtrPolicy, Null, GROSS, 0.9),
        (XtrRouted, KernelRouted, NET, 1.2),
        (XtrBridged, KernelBridged, NET, 1.2),
        (XtrRouted, OvsRouted, NET, 1.2),
        (XtrBridged, OvsBridged, NET, 1.2),
        (XtrRouted, BaselineRouted, NET, 0.97),
        (XtrBridged, BaselineBridged, NET, 0.97),
        (XtrPolicy, BaselinePolicy, NET, 0.97),
    ];
    let target = |(xtr, rival, kind, least): (Contender, Contender, &str, f64), direction| {
        let cost = |contender| small_frames(outcome, contender, direction, kind);
        let name = format!("{} / {}: {direction} rate, 64 bytes, {kind}", xtr.name(), rival.name());
        Some(Target::at_least(name, cost(rival)?.ratio_to(cost(xtr)?), least))
    };
    let both = |comparison| Direction::BOTH.map(|direction| target(comparison, direction));
    comparisons.into_iter().flat_map(both).flatten().collect()
}

/// The net cost of small frames as SVG, if it was measured.
pub fn svg(report: &Report) -> Option<String> {
    let rows = |direction| {
        let (table, metric) = (table(Size::Small), metric(direction, NET));
        report
            .outcome
            .rows
            .iter()
            .filter(|row| row.table == table && row.metric == metric)
            .collect()
    };
    let panels: [(_, Vec<_>); 2] =
        [("Encapsulation", rows(Direction::Encap)), ("Decapsulation", rows(Direction::Decap))];
    let title =
        "CPU nanoseconds for a 64-byte packet on veth, net of the generator (less is better)";
    (!panels[0].1.is_empty()).then(|| chart(title, &report.machine, &panels))
}
