//! The pipeline alone, in memory: the code that the workers run, with no I/O around it.

mod churn;
mod driver;
mod frames;
mod scene;

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::driver::Driver;
use self::scene::{Path, Scene};
use crate::population::Population;
use crate::report::{Outcome, Target};
use crate::settings::Settings;
use crate::{cpu, interrupt};

const BY_SIZE: &str = "Pipeline alone, one core: encapsulation by number of mappings";
const BY_PATH: &str = "Pipeline alone, one core: each path with 1000 hosts";
const DISTURBED: &str = "Pipeline alone, with the second core busy";

const CHANGES_A_SECOND: u32 = 100_000;
const SMALL: usize = 1000;

/// Many short turns, so that the machine's drift falls on all cases alike.
#[derive(Clone, Copy)]
struct Plan {
    rounds: usize,
    turn: Duration,
    sizes: [usize; 3],
}

pub fn run(settings: &Settings) -> Result<Outcome> {
    let real = [SMALL, 100_000, 1_000_000];
    let (rounds, turn, sizes) =
        settings.effort.pick((1, 2, [SMALL, 2000, 5000]), (15, 40, real), (41, 100, real));
    let plan = Plan { rounds, turn: Duration::from_millis(turn), sizes };
    cpu::on_core(settings.cores.contender, || {
        let mut outcome = Outcome::default();
        let mut driver = Driver::new();
        by_path(plan, &mut driver, &mut outcome)?;
        for population in Population::ALL {
            by_size(plan, population, settings.cores.tester, &mut driver, &mut outcome)?;
        }
        two_workers(plan, settings.cores.tester, &mut driver, &mut outcome)?;
        outcome
            .notes
            .push("The pipeline's figures leave out all I/O: they are not wire rates.".to_owned());
        Ok(outcome)
    })
}

fn by_path(plan: Plan, driver: &mut Driver, outcome: &mut Outcome) -> Result<()> {
    let (v4, v6) = (Population::Ipv4Hosts, Population::Ipv6Hosts);
    let cases = [
        ("encapsulate IPv4", Path::Encapsulate, v4),
        ("decapsulate IPv4", Path::Decapsulate, v4),
        ("encapsulate IPv6", Path::Encapsulate, v6),
        ("decapsulate IPv6", Path::Decapsulate, v6),
        ("encapsulate IPv4, no policy", Path::EncapsulateUnchecked, v4),
        ("encapsulate IPv4 in IPv6", Path::EncapsulateInIpv6, v4),
        ("bridge into the fabric", Path::BridgeOut, v4),
        ("bridge from the fabric", Path::BridgeIn, v4),
    ];
    let scenes = cases.map(|(_, path, population)| Scene::new(path, population, SMALL));
    let scenes = scenes.into_iter().collect::<Result<Vec<_>>>()?;
    scenes.iter().try_for_each(|scene| driver.verify(scene))?;
    for _ in 0..plan.rounds {
        for ((name, ..), scene) in cases.iter().zip(&scenes) {
            interrupt::check()?;
            let rate = driver.measure(&scene.traffic, plan.turn)?;
            outcome.record(BY_PATH, name, "rate", "Mpps", rate);
            outcome.record(BY_PATH, name, "cost", "cycles a packet", megahertz() / rate);
        }
    }
    for (name, ..) in &cases[..2] {
        let rate = outcome.row(BY_PATH, name, "rate").expect("just recorded").median();
        outcome.targets.push(Target::at_least(
            format!("pipeline Mpps, {SMALL} mappings, {name}"),
            rate,
            37.0,
        ));
    }
    Ok(())
}

fn by_size(
    plan: Plan,
    population: Population,
    other_core: usize,
    driver: &mut Driver,
    outcome: &mut Outcome,
) -> Result<()> {
    let name = population.name();
    let scenes = plan.sizes.map(|size| Scene::new(Path::Encapsulate, population, size));
    let mut scenes = scenes.into_iter().collect::<Result<Vec<_>>>()?;
    scenes.iter().try_for_each(|scene| driver.verify(scene))?;
    let [small, _, large] = plan.sizes.map(|size| size.to_string());
    let changing = format!("{large} {name}, {CHANGES_A_SECOND} changes a second");
    for _ in 0..plan.rounds {
        interrupt::check()?;
        for (size, scene) in plan.sizes.iter().zip(&scenes) {
            outcome.record(
                BY_SIZE,
                name,
                &size.to_string(),
                "Mpps",
                driver.measure(&scene.traffic, plan.turn)?,
            );
        }
        let largest = scenes.last_mut().expect("there are three sizes");
        outcome.record(
            DISTURBED,
            &changing,
            "alone",
            "Mpps",
            driver.measure(&largest.traffic, plan.turn)?,
        );
        let rate = churn::during(largest, CHANGES_A_SECOND, other_core, |traffic| {
            driver.measure(traffic, plan.turn)
        })?;
        outcome.record(DISTURBED, &changing, "with it", "Mpps", rate);
    }
    let row = |table, subject, metric| outcome.row(table, subject, metric).expect("just recorded");
    let large_row = row(BY_SIZE, name, &large);
    let targets = [
        Target::at_least(format!("pipeline Mpps, {large} {name}"), large_row.median(), 14.88),
        Target::at_least(
            format!("pipeline, {large} against {small} {name}"),
            large_row.ratio_to(row(BY_SIZE, name, &small)),
            0.4,
        ),
        Target::at_least(
            format!("pipeline, changing against quiet, {name}"),
            row(DISTURBED, &changing, "with it").ratio_to(row(DISTURBED, &changing, "alone")),
            0.9,
        ),
    ];
    outcome.targets.extend(targets);
    Ok(())
}

fn two_workers(
    plan: Plan,
    other_core: usize,
    driver: &mut Driver,
    outcome: &mut Outcome,
) -> Result<()> {
    let subject = "a second worker";
    let traffic = &Scene::new(Path::Encapsulate, Population::Ipv4Hosts, SMALL)?.traffic;
    let mut other = Driver::new();
    for _ in 0..plan.rounds {
        interrupt::check()?;
        // The two cores may differ, so "one worker" is the mean of each alone.
        let mut on_other = || cpu::on_core(other_core, || other.measure(traffic, plan.turn));
        outcome.record(
            DISTURBED,
            subject,
            "alone",
            "Mpps",
            on_other()?.midpoint(driver.measure(traffic, plan.turn)?),
        );
        let both = std::thread::scope(|scope| {
            let second = scope
                .spawn(|| cpu::pin(other_core).and_then(|()| other.measure(traffic, plan.turn)));
            // The new thread starts on this core, and must get off it first.
            std::thread::yield_now();
            anyhow::Ok(
                driver.measure(traffic, plan.turn)?
                    + second.join().expect("it returns its errors")?,
            )
        });
        outcome.record(DISTURBED, subject, "with it", "Mpps", both?);
    }
    let row = |metric| outcome.row(DISTURBED, subject, metric).expect("just recorded");
    let ratio = row("with it").ratio_to(row("alone"));
    outcome.targets.push(Target::at_least("pipeline, two workers against one", ratio, 1.8));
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
