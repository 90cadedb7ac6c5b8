//! Capabilities. They belong to each thread, and a new thread starts with those of its maker.

use anyhow::{Context, Result, ensure};
use caps::Capability::{
    self, CAP_BPF, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW,
    CAP_PERFMON, CAP_SETPCAP, CAP_SYS_ADMIN,
};
use caps::{CapSet, CapsHashSet};

/// To take over an interface, which may come at any time, and to read the configuration again.
const NEEDED: [Capability; 6] =
    [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON, CAP_IPC_LOCK, CAP_DAC_READ_SEARCH];

/// Passes also where it cannot be told; the kernel then has the last word.
pub fn check() -> Result<()> {
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(true);
    ensure!(
        has(CAP_NET_ADMIN) && has(CAP_NET_RAW) && (has(CAP_BPF) || has(CAP_SYS_ADMIN)),
        "forwarding needs root, or CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON and CAP_IPC_LOCK; run it with sudo"
    );
    Ok(())
}

/// Gives up, for good, all that the control thread does not need. Call it before any thread is made.
pub fn reduce(also_needed: impl IntoIterator<Item = Capability>) -> Result<()> {
    let held = caps::read(None, CapSet::Effective)?;
    let mut kept: CapsHashSet = NEEDED.into_iter().chain(also_needed).collect();
    if !(held.contains(&CAP_BPF) && held.contains(&CAP_PERFMON)) {
        kept.insert(CAP_SYS_ADMIN);
    }
    if held.contains(&CAP_SETPCAP) {
        for &capability in caps::read(None, CapSet::Bounding)?.difference(&kept) {
            caps::drop(None, CapSet::Bounding, capability)?;
        }
    }
    keep_only(&(&kept & &held))
}

/// For a thread that is made before the forwarder starts, and only asks it for views: leaves it
/// able to open the socket, whoever is given that, and no more.
pub fn keep_only_file_access() -> Result<()> {
    keep_only(&(&caps::read(None, CapSet::Effective)? & &[CAP_DAC_OVERRIDE].into()))
}

/// Leaves the calling thread with none.
pub fn drop_all() -> Result<()> {
    keep_only(&CapsHashSet::new())
}

fn keep_only(kept: &CapsHashSet) -> Result<()> {
    // Otherwise root would get them back by running a program.
    nix::sys::prctl::set_no_new_privs()?;
    caps::clear(None, CapSet::Inheritable)
        .and_then(|()| caps::set(None, CapSet::Effective, kept))
        .and_then(|()| caps::set(None, CapSet::Permitted, kept))
        .context("cannot drop capabilities")
}
