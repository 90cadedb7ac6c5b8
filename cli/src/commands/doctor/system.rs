//! The kernel, locked memory and CPUs.

use std::collections::BTreeSet;
use std::os::unix::process::parent_id;

use xtr_dataplane::MAX_PLAIN_MTU;
use xtr_dataplane::inspect::{KernelVersion, has_multi_buffer};
use xtr_model::config::PollMode;

use super::Patient;
use super::machine::{cpu_list, field, read};
use super::report::Check;
use crate::output::listed;

const CAP_IPC_LOCK: u32 = 14;

/// A distribution's usual kernel package would bring the same version again.
pub const NEWER_KERNEL: &str = "apt-cache search --names-only '^linux-image-[0-9]'   # install a newer one, from backports if need be, and reboot";

pub fn kernel(patient: &Patient, mut check: Check) {
    let release = read("/proc/sys/kernel/osrelease").unwrap_or_default();
    let (oldest, fix) = (KernelVersion::OLDEST, NEWER_KERNEL);
    if KernelVersion::running() < oldest {
        check.fault(format!("Linux {release} is too old; xtr needs {oldest}"), fix.into());
    } else if read("/proc/net/protocols").is_some_and(|known| field(&known, "XDP ").is_none()) {
        check.fault(format!("Linux {release} was built without AF_XDP"), fix.into());
    }
    for link in patient.interfaces().filter(|link| link.mtu > MAX_PLAIN_MTU && !has_multi_buffer())
    {
        let (name, mtu, needed) = (&link.name, link.mtu, KernelVersion::MULTI_BUFFER);
        check.note(format!(
            "{name} has MTU {mtu}; before Linux {needed}, xtr uses {MAX_PLAIN_MTU} of it"
        ));
    }
    check.otherwise(format!("Linux {release} has AF_XDP"));
}

/// Of the running forwarder, or else of one that the user's shell would start.
pub fn memlock(patient: &Patient, mut check: Check) {
    let running = patient.status.as_ref().map(|status| status.pid);
    let of = |file| read(format!("/proc/{}/{file}", running.unwrap_or_else(std::process::id)));
    let (Some(status), Some(limits)) = (of("status"), of("limits")) else {
        return check.note("cannot see the forwarder's limits; run this with sudo".into());
    };
    let capabilities = field(&status, "CapEff:").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let limit = field(&limits, "Max locked memory").and_then(|rest| rest.split(' ').next());
    if capabilities.is_none_or(|set| set >> CAP_IPC_LOCK & 1 == 0)
        && let Some(bytes) = limit.and_then(|limit| limit.parse::<u64>().ok())
    {
        let who = if running.is_some() { "the forwarder" } else { "this shell" };
        let text = format!("{who} may lock only {} KiB, and lacks CAP_IPC_LOCK", bytes / 1024);
        let pid = running.unwrap_or_else(parent_id);
        check.warning(text, format!("prlimit --pid {pid} --memlock=unlimited"));
    }
    check.otherwise("packet memory can be locked without a limit");
}

pub fn cpus(patient: &Patient, mut check: Check) {
    let cpus = &patient.config.workers.cpus;
    let of_cpus = |file: &str| read(format!("/sys/devices/system/cpu/{file}"));
    let online = cpu_list(&of_cpus("online").unwrap_or_default());
    let present = cpu_list(&of_cpus("present").unwrap_or_default());
    if cpus.is_empty() && patient.config.workers.poll == PollMode::Busy {
        let text = "the worker never sleeps but is not pinned, so it disturbs every CPU".into();
        let last = online.last().unwrap_or(&0);
        check.warning(text, patient.edit(&format!("set cpus = [{last}] in [workers]")));
    }
    for cpu in cpus {
        let governor = format!("cpu{cpu}/cpufreq/scaling_governor");
        if !present.contains(cpu) {
            let advice = format!("choose cpus from {}", of_cpus("online").unwrap_or_default());
            check.fault(format!("there is no CPU {cpu}"), patient.edit(&advice));
        } else if !online.contains(cpu) {
            check.fault(format!("CPU {cpu} is offline"), format!("chcpu --enable {cpu}"));
        } else if let Some(name) = of_cpus(&governor).filter(|name| name != "performance") {
            let fix = format!("echo performance > /sys/devices/system/cpu/{governor}");
            check.warning(format!("CPU {cpu} changes its speed (governor {name})"), fix);
        }
    }
    for (_, link) in patient.devices() {
        let near = read(format!("/sys/class/net/{}/device/local_cpulist", link.name));
        let is_far = |near: &str, cpu| online.contains(cpu) && !cpu_list(near).contains(cpu);
        if let Some(near) = near.filter(|near| cpus.iter().any(|cpu| is_far(near, cpu))) {
            let text = format!("a worker is on another NUMA node than {}", link.name);
            check.warning(text, patient.edit(&format!("choose cpus from {near}")));
        }
    }
    for (worker, thread, allowed) in patient.status.iter().flat_map(|node| workers_of(node.pid)) {
        if let Some(&cpu) = cpus.get(worker).filter(|&&cpu| allowed != BTreeSet::from([cpu])) {
            let text = format!("worker {worker} may run on CPU {}, not {cpu}", listed(&allowed));
            check.warning(text, format!("taskset --pid --cpu-list {cpu} {thread}"));
        }
    }
    check.otherwise(match cpus.as_slice() {
        [] => "one worker, not pinned; `cpus` in [workers] gives more".to_owned(),
        _ => format!("workers are pinned to CPU {}", listed(cpus)),
    });
}

/// Each worker's number, its thread's id, and the CPUs that it may run on.
fn workers_of(pid: u32) -> impl Iterator<Item = (usize, u32, BTreeSet<usize>)> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.filter_map(|thread| {
        let status = read(thread.path().join("status"))?;
        let worker = field(&status, "Name:")?.strip_prefix("worker-")?.parse().ok()?;
        let allowed = cpu_list(field(&status, "Cpus_allowed_list:")?);
        Some((worker, field(&status, "Pid:")?.parse().ok()?, allowed))
    })
}
