//! A million mappings loaded into the real forwarder over its channel: the time and the memory.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use xtr_lab::wait_for;
use xtr_model::channel::{Command, Event, Open, Reply, VERSION, View};
use xtr_model::views::ForwarderStatus;
use xtr_model::{Eid, Iid, Locator, Mapping};

use crate::channel::{Channel, lines};
use crate::contenders::{Contender, Rig};
use crate::population::{Population, rloc};
use crate::report::{Outcome, Target};
use crate::settings::Settings;
use crate::traffic::plan::VNI;

pub fn run(settings: &Settings) -> Result<Outcome> {
    let (rounds, count) = settings.effort.pick((1, 10_000), (1, 1_000_000), (3, 1_000_000));
    let table = format!("Loading {count} mappings into the forwarder");
    let mut outcome = Outcome::default();
    for population in Population::ALL {
        let install = |(number, prefix)| {
            let locators = vec![Locator::new(rloc(number))];
            Command::Install(Mapping::positive(Eid::prefix(Iid(VNI), prefix), locators))
        };
        let installs = lines(population.prefixes(count).into_iter().enumerate().map(install));
        let name = population.name();
        for _ in 0..rounds {
            let mut rig = Rig::new(Contender::XtrRouted, settings)?;
            let run_dir = rig.run_dir().context("xtr has a run directory")?;
            let [seconds, resident, peak] = rig.turn(|pid| {
                load(&run_dir, pid.context("xtr is a process")?, &installs, count as u64)
            })?;
            outcome.record(&table, name, "time", "s", seconds);
            outcome.record(&table, name, "resident", "bytes each", resident);
            outcome.record(&table, name, "at the peak", "bytes each", peak);
        }
        let median = |metric| outcome.row(&table, name, metric).expect("just recorded").median();
        let targets = [
            Target::under(format!("bytes a mapping, {name}"), median("resident"), 256.0),
            Target::under(
                format!("seconds to load {count} mappings, {name}"),
                median("time"),
                10.0,
            ),
        ];
        outcome.targets.extend(targets);
    }
    Ok(outcome)
}

/// Seconds until the forwarder holds them all, and its growth for each: at the end and at most.
fn load(run_dir: &Path, pid: u32, installs: &[u8], count: u64) -> Result<[f64; 3]> {
    let mut channel = Channel::to_forwarder(run_dir, &Open::Hello { version: VERSION })?;
    loop {
        match channel.receive()? {
            Event::Synced => break,
            Event::Error { message } => bail!("the forwarder refused: {message}"),
            _ => {}
        }
    }
    let (wanted, before) = (mappings(run_dir)? + count, memory(pid, "VmRSS")?);
    let start = Instant::now();
    channel.send(installs)?;
    wait_for(&format!("the forwarder to hold {wanted} mappings"), Duration::from_secs(60), || {
        Ok((mappings(run_dir)? >= wanted).then_some(()))
    })?;
    let seconds = start.elapsed().as_secs_f64();
    let growth = |field| anyhow::Ok((memory(pid, field)? - before) / count as f64);
    Ok([seconds, growth("VmRSS")?, growth("VmHWM")?])
}

fn mappings(run_dir: &Path) -> Result<u64> {
    let query = Open::Query { version: VERSION, view: View::Status, filter: Default::default() };
    match Channel::to_forwarder(run_dir, &query)?.receive::<Reply<ForwarderStatus>>()? {
        Reply::Row(status) => Ok(status.mappings),
        other => bail!("the forwarder answered a status query with {other:?}"),
    }
}

/// One figure of /proc/PID/status in bytes, with reserved huge pages, which it leaves out.
fn memory(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = |field| {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        line.split_whitespace().nth(1)?.parse::<f64>().ok()
    };
    let ordinary = kib(field).with_context(|| format!("the kernel reports no {field}"))?;
    Ok(1024.0 * (ordinary + kib("HugetlbPages").unwrap_or(0.0)))
}
