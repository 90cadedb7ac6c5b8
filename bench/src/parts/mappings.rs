//! A million mappings loaded into the real forwarder over its channel: the time, the memory, and
//! what a reload then costs.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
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
    let reloading = format!("A reload that adds a port, with {count} mappings");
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
            rig.add_port(settings)?;
            let ([seconds, resident, peak], [busy, wait]) = rig.turn(|pid| {
                let pid = pid.context("xtr is a process")?;
                let mut channel = connect(&run_dir)?;
                let loaded = load(&run_dir, pid, &mut channel, &installs, count as u64)?;
                Ok((loaded, reload(&run_dir, pid)?))
            })?;
            outcome.record(&reloading, name, "control thread's time", "ms", busy);
            outcome.record(&reloading, name, "longest wait for an answer", "ms", wait);
            outcome.record(&table, name, "time", "s", seconds);
            outcome.record(&table, name, "resident", "bytes each", resident);
            outcome.record(&table, name, "at the peak", "bytes each", peak);
        }
        let median = |metric| outcome.row(&table, name, metric).expect("just recorded").median();
        let busy = outcome.row(&reloading, name, "control thread's time").expect("just recorded");
        let targets = [
            Target::under(
                format!("ms of the control thread for a reload, {name}"),
                busy.median(),
                50.0,
            ),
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

fn connect(run_dir: &Path) -> Result<Channel> {
    let mut channel = Channel::to_forwarder(run_dir, &Open::Hello { version: VERSION })?;
    loop {
        match channel.receive()? {
            Event::Synced => return Ok(channel),
            Event::Error { message } => bail!("the forwarder refused: {message}"),
            _ => {}
        }
    }
}

/// Seconds until the forwarder holds them all, and its growth for each: at the end and at most.
fn load(
    run_dir: &Path,
    pid: u32,
    channel: &mut Channel,
    installs: &[u8],
    count: u64,
) -> Result<[f64; 3]> {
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

/// In milliseconds: the control thread's processor time, which includes the status queries, and the
/// longest that one of those waited, which shows whether the thread blocked.
fn reload(run_dir: &Path, pid: u32) -> Result<[f64; 2]> {
    let busy = || {
        let stat = fs::read_to_string(format!("/proc/{pid}/task/{pid}/schedstat"))?;
        anyhow::Ok(stat.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e6)
    };
    let (before, mut longest) = (busy()?, Duration::ZERO);
    let mut channel = Channel::to_forwarder(run_dir, &Open::Reload { version: VERSION })?;
    let reply = thread::scope(|scope| {
        let reply = scope.spawn(|| channel.receive::<Reply<()>>());
        while !reply.is_finished() {
            let asked = Instant::now();
            mappings(run_dir)?;
            longest = longest.max(asked.elapsed());
            thread::sleep(Duration::from_millis(2));
        }
        reply.join().expect("it returns its errors")
    })?;
    ensure!(matches!(reply, Reply::End(_)), "the forwarder answered a reload with {reply:?}");
    Ok([busy()? - before, longest.as_secs_f64() * 1e3])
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
