//! Where threads run.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Restricts the calling thread to these CPUs.
pub fn pin(cpus: impl IntoIterator<Item = usize>) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.into_iter().try_for_each(|cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// Moves the calling thread off the workers' CPUs, if it may use any other.
pub fn keep_off(taken: &[usize]) {
    if let Ok(allowed) = sched_getaffinity(Pid::from_raw(0)) {
        // The kernel refuses an empty set, and the thread stays where it may run now.
        let _ = pin((0..CpuSet::count())
            .filter(|cpu| allowed.is_set(*cpu) == Ok(true) && !taken.contains(cpu)));
    }
}
