//! Placing threads on cores, and counting the CPU time that a contender causes.

use std::fs;
use std::panic::resume_unwind;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};
use serde::Serialize;

use crate::sys;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cores {
    /// Where the contender forwards.
    pub contender: usize,
    /// Where the generator runs when it has a core of its own.
    pub tester: usize,
}

impl Cores {
    /// The two given, or else the last two that this process may use.
    pub fn choose(given: &[usize]) -> Result<Self> {
        let allowed = allowed(Pid::this())?;
        match (given, &allowed[..]) {
            (&[tester, contender], _) | ([], &[.., tester, contender]) => {
                ensure!(
                    tester != contender && given.iter().all(|cpu| allowed.contains(cpu)),
                    "--cpus needs two different CPUs out of {allowed:?}"
                );
                Ok(Self { contender, tester })
            }
            ([], _) => bail!("the benchmark needs two CPUs"),
            _ => bail!("--cpus takes two CPUs, like 2,3"),
        }
    }
}

fn allowed(thread: Pid) -> Result<Vec<usize>> {
    let set = sched_getaffinity(thread)?;
    Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
}

/// Pins the calling thread.
pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("cannot run on CPU {cpu}"))
}

/// Runs `work` on a thread pinned to `cpu`. Threads and processes that it starts inherit the pin.
pub fn on_core<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(|| pin(cpu).and_then(|()| work())).join())
        .unwrap_or_else(|panic| resume_unwind(panic))
}

/// Like [`on_core`], but `work` takes the core from any other thread the moment it wakes.
pub fn ruling_core<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    on_core(cpu, || {
        sys::make_real_time(gettid(), 2).context("the closed loop needs real-time scheduling")?;
        work()
    })
}

/// Puts the threads that `process` has pinned to `cpu` second only to [`ruling_core`]. The kernel's
/// forwarding runs within the tester's thread, so the machine's other work would otherwise slow
/// only the contenders in user space.
pub fn rank_second(process: u32, cpu: usize) -> Result<()> {
    let mut pinned = threads(process)?.filter(|&thread| is_pinned(thread, cpu));
    Ok(pinned.try_for_each(|thread| sys::make_real_time(thread, 1))?)
}

fn threads(process: u32) -> Result<impl Iterator<Item = Pid>> {
    let tasks = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    Ok(tasks.filter_map(|task| task.file_name().to_str()?.parse().ok()).map(Pid::from_raw))
}

fn is_pinned(thread: Pid, cpu: usize) -> bool {
    allowed(thread).is_ok_and(|cpus| cpus == [cpu])
}

/// All the time that one core is busy, whoever runs there: so softirqs and kernel threads count.
/// Added to it are softirqs on the other cores, and the contender's threads that are not pinned.
///
/// Time stolen by a hypervisor stays in: the kernel reports it too coarsely for short turns.
pub struct Meter {
    core: usize,
    process: Option<u32>,
    start: Instant,
    correction: f64,
}

impl Meter {
    pub fn start(core: usize, process: Option<u32>) -> Result<Self> {
        let correction = correction(core, process)?;
        Ok(Self { core, process, start: Instant::now(), correction })
    }

    pub fn seconds(self) -> Result<f64> {
        let elapsed = self.start.elapsed().as_secs_f64();
        Ok(elapsed + correction(self.core, self.process)? - self.correction)
    }
}

/// What to add to the wall clock, in seconds since boot.
fn correction(core: usize, process: Option<u32>) -> Result<f64> {
    let kernel = kernel_correction(&fs::read_to_string("/proc/stat")?, core);
    let threads = process.map_or(Ok(0.0), |pid| seconds_off_core(pid, core))?;
    Ok(kernel.context("cannot read /proc/stat")? + threads)
}

fn kernel_correction(proc_stat: &str, core: usize) -> Option<f64> {
    const TICKS_A_SECOND: f64 = 100.0;
    let mut ticks = 0.0;
    for line in proc_stat.lines().skip(1).filter_map(|line| line.strip_prefix("cpu")) {
        let fields: Vec<f64> = line.split(' ').filter_map(|field| field.parse().ok()).collect();
        let &[cpu, _user, _nice, _system, idle, iowait, _irq, softirq] = fields.first_chunk()?;
        ticks += if cpu as usize == core { -(idle + iowait) } else { softirq };
    }
    Some(ticks / TICKS_A_SECOND)
}

fn seconds_off_core(pid: u32, core: usize) -> Result<f64> {
    let nanoseconds = |thread| {
        let schedstat = fs::read_to_string(format!("/proc/{pid}/task/{thread}/schedstat")).ok()?;
        schedstat.split(' ').next()?.parse::<f64>().ok()
    };
    let unpinned = threads(pid)?.filter(|&thread| !is_pinned(thread, core));
    Ok(unpinned.filter_map(nanoseconds).sum::<f64>() / 1e9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_here_is_taken_off_and_softirq_time_elsewhere_added() {
        let stat = "cpu  9 9 9 9 9 9 9 9 0 0\ncpu0 1 1 1 7000 1 1 50 1 0 0\n\
                    cpu1 1 1 1 200 20 1 900 5 0 0\nintr 1 2\n";
        assert_eq!(kernel_correction(stat, 1), Some(-1.7));
    }
}
