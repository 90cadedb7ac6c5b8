//! The pipeline alone, in memory: the code that the workers run, with no I/O around it.

mod churn;
mod driver;
mod frames;
mod paths;
mod rows;
mod scene;

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::driver::Driver;
use self::paths::Path;
use self::rows::{PLAIN, rows};
use self::scene::{Plan, Scene, Traffic};
use crate::population::Population;
use crate::report::{Outcome, Target};
use crate::settings::Settings;
use crate::{cpu, interrupt};

const BY_SIZE: &str = "Pipeline alone, one core: encapsulation by number of mappings";
const BY_PATH: &str = "Pipeline alone, one core: each path with 1000 hosts";
const DISTURBED: &str = "Pipeline alone, with the second core busy";

const SECOND_WORKER: &str = "a second worker";

const CHANGES_A_SECOND: u32 = 100_000;
const SMALL: usize = Plan::SMALL;
/// Where a set happens to lie in physical memory moves the rate by a tenth, so the rounds take turns.
const BUFFER_SETS: usize = 8;

/// One scene, and the cell that its rate goes in.
struct Case {
    table: &'static str,
    subject: &'static str,
    metric: String,
    scene: Scene,
    /// The row of [`DISTURBED`], if it is also measured while it changes.
    changing: Option<String>,
    /// The share of the plain row's rate that it should reach.
    share: Option<f64>,
}

pub fn run(settings: &Settings) -> Result<Outcome> {
    let real = [SMALL, 100_000, 1_000_000];
    let (rounds, sizes) = settings.effort.pick((1, [SMALL, 2000, 5000]), (41, real), (121, real));
    let (turn, other_core) =
        (Duration::from_millis(settings.effort.pick(2, 25, 25)), settings.cores.tester);
    cpu::on_core(settings.cores.contender, || {
        let (mut outcome, mut cases) = (Outcome::default(), cases(sizes)?);
        let mut drivers: [_; BUFFER_SETS] = std::array::from_fn(|_| Driver::new());
        cases.iter().try_for_each(|case| drivers[0].verify(&case.scene))?;
        // Every case takes a short turn in each round, so that the machine's drift falls on all alike.
        for _ in 0..rounds {
            interrupt::check()?;
            drivers.rotate_left(1);
            for case in &mut cases {
                measure(case, turn, other_core, &mut drivers[0], &mut outcome)?;
            }
            two_workers(&cases[0].scene.traffic, turn, other_core, &mut drivers, &mut outcome)?;
        }
        outcome.targets = targets(&cases, &outcome);
        outcome
            .notes
            .push("The pipeline's figures leave out all I/O: they are not wire rates.".to_owned());
        Ok(outcome)
    })
}

fn cases(sizes: [usize; 3]) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for (subject, plan, share) in rows(sizes[1]) {
        let (metric, scene) = ("rate".to_owned(), Scene::new(&plan).context(subject)?);
        cases.push(Case { table: BY_PATH, subject, metric, scene, changing: None, share });
    }
    for population in Population::ALL {
        for size in sizes {
            let plan = Plan { mappings: size, ..Plan::of(Path::Encapsulate).among(population) };
            let (subject, scene, metric) =
                (population.name(), Scene::new(&plan)?, size.to_string());
            let changing = (size == sizes[2])
                .then(|| format!("{size} {subject}, {CHANGES_A_SECOND} changes a second"));
            let is_small_mix = (population, size) == (Population::Ipv4Mix, SMALL);
            let share = changing.as_ref().map(|_| 0.6).or(is_small_mix.then_some(0.8));
            cases.push(Case { table: BY_SIZE, subject, metric, scene, changing, share });
        }
    }
    Ok(cases)
}

fn measure(
    case: &mut Case,
    turn: Duration,
    other_core: usize,
    driver: &mut Driver,
    outcome: &mut Outcome,
) -> Result<()> {
    let rate = driver.measure(&case.scene.traffic, turn)?;
    outcome.record(case.table, case.subject, &case.metric, "Mpps", rate);
    if case.table == BY_PATH {
        outcome.record(BY_PATH, case.subject, "cost", "cycles a packet", megahertz() / rate);
    }
    if let Some(row) = &case.changing {
        let disturbed = churn::during(&mut case.scene, CHANGES_A_SECOND, other_core, |traffic| {
            driver.measure(traffic, turn)
        })?;
        outcome.record(DISTURBED, row, "alone", "Mpps", rate);
        outcome.record(DISTURBED, row, "with it", "Mpps", disturbed);
    }
    Ok(())
}

fn targets(cases: &[Case], outcome: &Outcome) -> Vec<Target> {
    let row = |table, subject, metric: &str| {
        outcome.row(table, subject, metric).expect("it was measured")
    };
    let disturbed =
        |subject| row(DISTURBED, subject, "with it").ratio_to(row(DISTURBED, subject, "alone"));
    let mut targets = Vec::new();
    for name in [PLAIN, "decapsulate IPv4"] {
        let rate = row(BY_PATH, name, "rate").median();
        targets.push(Target::at_least(
            format!("pipeline Mpps, {SMALL} mappings, {name}"),
            rate,
            37.0,
        ));
    }
    for Case { table, subject, metric, share, .. } in cases {
        let Some(share) = share else { continue };
        let name = if *table == BY_SIZE { &format!("{metric} {subject}") } else { *subject };
        let ratio = row(table, subject, metric).ratio_to(row(BY_PATH, PLAIN, "rate"));
        targets.push(Target::at_least(format!("pipeline against plain, {name}"), ratio, *share));
    }
    for Case { subject, metric: size, changing, .. } in cases {
        let Some(changing) = changing else { continue };
        let (large, small) =
            (row(BY_SIZE, subject, size), row(BY_SIZE, subject, &SMALL.to_string()));
        targets.extend([
            Target::at_least(format!("pipeline Mpps, {size} {subject}"), large.median(), 14.88),
            Target::at_least(
                format!("pipeline, {size} against {SMALL} {subject}"),
                large.ratio_to(small),
                0.4,
            ),
            Target::at_least(
                format!("pipeline, changing against quiet, {subject}"),
                disturbed(changing),
                0.9,
            ),
        ]);
    }
    targets.push(Target::at_least(
        "pipeline, two workers against one",
        disturbed(SECOND_WORKER),
        1.8,
    ));
    targets
}

fn two_workers(
    traffic: &Traffic,
    turn: Duration,
    other_core: usize,
    [driver, other, ..]: &mut [Driver; BUFFER_SETS],
    outcome: &mut Outcome,
) -> Result<()> {
    // The two cores may differ, so "one worker" is the mean of each alone.
    let alone = cpu::on_core(other_core, || other.measure(traffic, turn))?
        .midpoint(driver.measure(traffic, turn)?);
    outcome.record(DISTURBED, SECOND_WORKER, "alone", "Mpps", alone);
    let start = Barrier::new(2);
    let both = std::thread::scope(|scope| {
        let second = scope.spawn(|| {
            let pinned = cpu::pin(other_core);
            start.wait();
            pinned.and_then(|()| other.measure(traffic, turn))
        });
        start.wait();
        anyhow::Ok(driver.measure(traffic, turn)? + second.join().expect("it returns its errors")?)
    });
    outcome.record(DISTURBED, SECOND_WORKER, "with it", "Mpps", both?);
    Ok(())
}

/// The core's clock right now, timed on a chain of one-cycle instructions, since virtual machines
/// seldom have a cycle counter.
fn megahertz() -> f64 {
    const STEPS: u32 = 200_000;
    const CYCLES_A_STEP: f64 = 2.0;
    let microseconds = |_| {
        let (start, addend) = (Instant::now(), black_box(3u64));
        black_box(
            (0..STEPS).fold(black_box(1u64), |value, _| value.wrapping_add(addend).rotate_left(7)),
        );
        start.elapsed().as_secs_f64() * 1e6
    };
    f64::from(STEPS) * CYCLES_A_STEP / (0..5).map(microseconds).fold(f64::MAX, f64::min)
}
