//! Starts the forwarder on the configured interfaces.

mod run_dir;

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

use self::run_dir::RunDir;
pub use self::run_dir::find_user;
use crate::io::interface::Attached;
use crate::io::netlink::{Monitor, Netlink};
use crate::io::{cpus, device, privileges};
use crate::keeper::{ConfigSource, Crew, Keeper, Underlay, check_rlocs};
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
pub fn run(config: Config, start: Start, mut source: Box<dyn ConfigSource>) -> Result<()> {
    // Blocked before any thread starts, so that all inherit it.
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

    privileges::check()?;
    check_cpus(&config)?;
    let mut writer = TableWriter::new(&config).context("cannot load the static mappings")?;
    let tables = writer.tables().clone();
    // Opened first, so that no change falls between a query and its notification.
    let monitor = Monitor::open().context("cannot follow the kernel's routes")?;
    let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
    if start == Start::Fresh {
        check_rlocs(&config.underlay, &mut netlink)?;
    }
    let run_dir = RunDir::claim(&config)?;
    let listener = run_dir.listen()?;
    reduce_privileges(&config)?;
    let is_tenant = |name: &str| config.ports.iter().any(|port| port.interface == name);
    device::restore_leftovers(&config.run_dir, is_tenant);

    let mut interfaces = Vec::new();
    for (index, wanted) in tables.topology.interfaces.iter().enumerate() {
        let mut interface = Attached::new(index, wanted);
        let outcome = interface.take_over(netlink.link(&wanted.name)?, &config);
        tolerate(outcome, &mut interface, start)?;
        interfaces.push(interface);
    }
    let mut workers = Crew::start(&config.workers, &tables, &interfaces)?;
    let mut taken = 0;
    for interface in interfaces.iter_mut().filter(|interface| interface.is_taken()) {
        tolerate(workers.bind(interface, taken), interface, start)?;
        taken += interface.buffers();
    }
    let underlay = Underlay::new(netlink, monitor, interfaces, &mut writer)?;
    if start == Start::Fresh {
        source.accept(&config)?;
    }
    drop(tables);
    Keeper::new(config, source, writer, underlay, workers, listener, signals)?.run()
}

/// On a restart, leaves an interface that failed to the keeper, which tries again.
fn tolerate(outcome: Result<()>, interface: &mut Attached, start: Start) -> Result<()> {
    let Err(error) = outcome else { return Ok(()) };
    if start == Start::Fresh {
        return Err(error.context(format!("interface {}", interface.name)));
    }
    interface.set_aside(&error);
    Ok(())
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

/// Does what needs more than the keeper will have, and then gives that up.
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
