//! The CPUs that a test may give to workers.

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

pub fn allowed_cpus(thread: Pid) -> Vec<usize> {
    let set = sched_getaffinity(thread).unwrap();
    (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu).unwrap()).collect()
}

pub fn two_cpus() -> [usize; 2] {
    *allowed_cpus(Pid::this()).first_chunk().expect("this test needs two CPUs")
}
