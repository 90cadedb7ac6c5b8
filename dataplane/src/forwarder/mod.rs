//! The forwarder as a process: its start, and the shell of its control thread. All of that thread's
//! I/O is here, and what it decides is in [`crate::control`].

mod connections;
mod device_setup;
mod event_loop;
mod kernel_interfaces;
mod kernel_tables;
mod multicast_groups;
mod reload;
mod run_dir;
mod state_file;
mod system;
mod task;
mod tunnel_sockets;
mod workers;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use caps::Capability;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::geteuid;
use xtr_model::config::Config;

use self::event_loop::EventLoop;
pub use self::reload::ConfigSource;
use self::run_dir::RunDir;
pub use self::run_dir::find_user;
use self::system::{System, check_rlocs};
use crate::io::link_store::Manager;
use crate::io::netlink::{Monitor, Netlink};
use crate::io::{cpus, kernel, offloads, privileges};
use crate::memory;
use crate::tables::TableWriter;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// An interface or an RLOC that cannot be used is a mistake, and ends the process.
    Fresh,
    /// This configuration was running a moment ago. What is missing now is waited for.
    Again,
}

/// Forwards until SIGTERM or SIGINT, then leaves the interfaces as they were. SIGHUP reloads from
/// `source`.
pub fn run(config: Config, start: Start, source: Box<dyn ConfigSource>) -> Result<()> {
    run_under(Manager::default(), config, start, source)
}

/// As [`run`]. If it ends by an error or by SIGUSR1, it leaves its XDP programs and the NICs'
/// settings in place, for the forwarder that `manager` starts next.
pub fn run_under(
    manager: Manager,
    config: Config,
    start: Start,
    source: Box<dyn ConfigSource>,
) -> Result<()> {
    // Blocked before any thread starts, so that all inherit it.
    let signals =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

    memory::return_large_allocations();
    kernel::check()?;
    privileges::check()?;
    check_cpus(&config)?;
    let tables = TableWriter::new(&config).context("cannot load the static mappings")?;
    // Opened first, so that no change falls between a query and its notification.
    let monitor = Monitor::open().context("cannot follow the kernel's routes")?;
    let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
    if start == Start::Fresh {
        check_rlocs(&config.underlay, &mut netlink)?;
    }
    let run_dir = RunDir::claim(&config)?;
    let listener = run_dir.listen()?;
    reduce_privileges(&config)?;

    let mut system = System::new(&config, tables.topology(), (netlink, monitor), manager)?;
    if start == Start::Fresh {
        system.check()?;
    }
    EventLoop::new(config, source, tables, system, listener, signals)?.run(start)
}

/// Restores the NICs' settings after a forwarder that could not, unless another is using `run_dir`.
/// Its XDP programs must be gone.
pub fn restore_settings(run_dir: &Path) {
    if let Ok(lock) = fs::File::open(run_dir)
        && lock.try_lock().is_ok()
    {
        offloads::restore_leftovers(run_dir, |_| false);
    }
}

fn check_cpus(config: &Config) -> Result<()> {
    for &cpu in &config.workers.cpus {
        // Only trying tells: an isolated CPU is outside our affinity, yet allowed.
        let pinned = std::thread::spawn(move || cpus::pin([cpu])).join();
        ensure!(
            pinned.is_ok_and(|pinned| pinned.is_ok()),
            "CPU {cpu} does not exist or is not ours to use; correct cpus (`lscpu -e` lists them)"
        );
    }
    Ok(())
}

/// Does what needs full privileges, and then keeps only those of the control thread.
fn reduce_privileges(config: &Config) -> Result<()> {
    // If this is refused and the limit does bite, registering the packet memory says so.
    let _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    // Each queue takes a descriptor.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    let state_dir = config.state_file.parent().filter(|dir| *dir != "").unwrap_or(Path::new("."));
    (DirBuilder::new().recursive(true).mode(0o700).create(state_dir))
        .with_context(|| format!("cannot make the state-file's folder {}", state_dir.display()))?;
    let is_anothers = |dir: &Path| fs::metadata(dir).is_ok_and(|it| it.uid() != geteuid().as_raw());
    let writes_in_anothers = is_anothers(state_dir) || is_anothers(&config.run_dir);
    let for_writing = writes_in_anothers.then_some(Capability::CAP_DAC_OVERRIDE);
    let for_handing_over_keys = config.user.as_ref().map(|_| Capability::CAP_CHOWN);
    privileges::reduce(for_writing.into_iter().chain(for_handing_over_keys))
}
