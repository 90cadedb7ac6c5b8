//! Changes the configuration under traffic.
//!
//! All that can fail or block comes first, on other threads: reading the file, working out what it
//! changes, and setting up new devices. The control thread then switches over, which cannot fail.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tracing::{info, warn};
use xtr_model::config::Config;

use super::device_setup::DeviceSetup;
use super::kernel_interfaces::{KernelInterfaces, Tap};
use super::system::{System, check_rlocs};
use super::task::Task;
use crate::control::Control;
use crate::io::device::{Device, Wanted};
use crate::io::doorbell::Doorbell;
use crate::io::interface::Attached;
use crate::tables::{Reconfiguration, TableWriter, Topology};

/// Where the forwarder's configuration comes from.
pub trait ConfigSource {
    /// Reads it anew.
    fn read(&mut self) -> Result<Config>;

    /// Called when nothing else can keep `config` from taking effect, with its run directory
    /// locked. An error still refuses it.
    fn accept(&mut self, config: &Config) -> Result<()>;

    /// The same source for another thread. Without one, a long file holds the control thread up.
    fn for_thread(&self) -> Option<Box<dyn ConfigSource + Send>> {
        None
    }
}

type Plan = (Arc<Config>, Reconfiguration);

/// Dropping it undoes all that was done for it.
pub struct Prepared {
    pub plan: Plan,
    /// The interfaces that are new.
    pub added: Vec<Attached>,
    /// The devices that only those need.
    pub nics: Vec<Device>,
    pub taps: Vec<Tap>,
}

enum Stage {
    Idle,
    /// `None` if nothing has changed.
    Reading(Task<Result<Option<Plan>>>),
    /// It waits until no other device is being set up.
    Planned(Plan),
    Attaching(Task<Result<Prepared>>),
    /// It waits for the tables' backlog.
    Prepared(Prepared),
    /// The switch is made, and the answer waits until all has taken effect.
    Settling,
    Refused(anyhow::Error),
}

pub struct Reload {
    pub source: Box<dyn ConfigSource>,
    /// By a signal. Clients' requests are in the channel.
    pub is_wanted: bool,
    stage: Stage,
    doorbell: Arc<Doorbell>,
}

impl Reload {
    pub fn new(source: Box<dyn ConfigSource>, doorbell: Arc<Doorbell>) -> Self {
        Self { source, is_wanted: false, stage: Stage::Idle, doorbell }
    }

    /// Whether it has the packet memory to share out, so that no other device may be set up.
    pub fn has_devices(&self) -> bool {
        matches!(self.stage, Stage::Attaching(_) | Stage::Prepared(_))
    }

    /// Whether another thread has something for it.
    pub fn is_due(&mut self) -> Result<bool> {
        match &mut self.stage {
            Stage::Reading(task) => task.is_done(),
            Stage::Attaching(task) => task.is_done(),
            _ => Ok(false),
        }
    }

    /// Goes on as far as it can, and returns what is ready to be switched to. `is_settled` is whether
    /// the workers, the devices and the kernel tables have all caught up.
    pub fn advance(
        &mut self,
        is_settled: bool,
        control: &mut Control,
        system: &mut System,
        taps: &KernelInterfaces,
    ) -> Result<Option<Prepared>> {
        loop {
            let is_due = self.is_due()?;
            let next = match std::mem::replace(&mut self.stage, Stage::Idle) {
                Stage::Idle
                    if control.channel.take_reload_request()
                        | std::mem::take(&mut self.is_wanted) =>
                {
                    self.read(control).map(Stage::Reading)
                }
                Stage::Reading(task) if is_due => {
                    task.finish()?.map(|plan| plan.map_or(Stage::Settling, Stage::Planned))
                }
                Stage::Planned(plan) if system.is_idle() => {
                    self.attach(plan, control, system, taps).map(Stage::Attaching)
                }
                Stage::Attaching(task) if is_due => {
                    task.finish()?.and_then(|it| self.accept(it)).map(Stage::Prepared)
                }
                Stage::Prepared(prepared) if control.is_settled() => {
                    self.stage = Stage::Settling;
                    return Ok(Some(prepared));
                }
                Stage::Settling if is_settled && control.is_settled() => {
                    info!("reloaded the configuration");
                    control.channel.answer_reload(Ok(()));
                    Ok(Stage::Idle)
                }
                Stage::Refused(error) => {
                    warn!("refused the new configuration, and the old one runs on: {error:#}");
                    control.channel.answer_reload(Err(format!("{error:#}")));
                    Ok(Stage::Idle)
                }
                waiting => {
                    self.stage = waiting;
                    return Ok(None);
                }
            };
            self.stage = next.unwrap_or_else(Stage::Refused);
        }
    }

    fn read(&mut self, control: &Control) -> Result<Task<Result<Option<Plan>>>> {
        let (old, topology) = (control.node.config.clone(), control.topology().clone());
        match self.source.for_thread() {
            Some(mut source) => {
                Task::spawn("reload", &self.doorbell, move || plan(&old, &topology, source.read()?))
            }
            None => {
                let config = self.source.read()?;
                Task::spawn("reload", &self.doorbell, move || plan(&old, &topology, config))
            }
        }
    }

    fn attach(
        &mut self,
        plan: Plan,
        control: &Control,
        system: &mut System,
        taps: &KernelInterfaces,
    ) -> Result<Task<Result<Prepared>>> {
        let (config, topology) = (&plan.0, &plan.1.topology);
        let (old, new) = (&control.node.config.underlay, &config.underlay);
        if (&old.interfaces, &old.rlocs) != (&new.interfaces, &new.rlocs) {
            check_rlocs(new, &mut system.netlink)?;
        }
        let mut added = added_interfaces(config, topology, system)?;
        let nics = devices_for(&mut added, topology, system)?;
        let mut prepared = Prepared { taps: taps.create_missing(topology)?, plan, added, nics };
        let (setup, source) =
            (DeviceSetup::new(&system.memory, &system.devices, true), self.source.for_thread());
        Task::spawn("reload", &self.doorbell, move || {
            setup.set_up_all(&mut prepared.nics)?;
            source.into_iter().try_for_each(|mut source| source.accept(&prepared.plan.0))?;
            Ok(prepared)
        })
    }

    fn accept(&mut self, prepared: Prepared) -> Result<Prepared> {
        if self.source.for_thread().is_none() {
            self.source.accept(&prepared.plan.0)?;
        }
        Ok(prepared)
    }
}

fn plan(old: &Config, topology: &Topology, config: Config) -> Result<Option<Plan>> {
    if config == *old {
        return Ok(None);
    }
    refuse_what_needs_a_restart(old, &config)?;
    // A file that could not be started from must not be reloaded either.
    TableWriter::new(&config).context("cannot load the static mappings")?;
    let change = Reconfiguration::new(Some((old, topology)), &config)?;
    Ok(Some((Arc::new(config), change)))
}

fn refuse_what_needs_a_restart(old: &Config, new: &Config) -> Result<()> {
    let changes = [
        ("`run-dir`", old.run_dir != new.run_dir),
        ("`state-file`", old.state_file != new.state_file),
        ("`user`", old.user != new.user),
        ("[workers]", old.workers != new.workers),
        ("[metrics]", old.metrics != new.metrics),
        ("[log]", old.log_format != new.log_format),
    ];
    let changed: Vec<_> = changes.iter().filter(|change| change.1).map(|change| change.0).collect();
    ensure!(
        changed.is_empty(),
        "{} cannot change while xtr runs; undo that change, or restart xtr",
        changed.join(" and ")
    );
    Ok(())
}

fn added_interfaces(
    config: &Config,
    topology: &Topology,
    system: &mut System,
) -> Result<Vec<Attached>> {
    let mut added = Vec::new();
    for wanted in topology.interfaces.iter() {
        let mut interface = Attached::configured(wanted, config.workers.cpus.len());
        let (name, role) = (&wanted.name, interface.role);
        match system.interface(wanted.id) {
            Some(present) if present.role == role => continue,
            Some(present) => bail!(
                "{name} cannot turn from {} to {role} in one step; reload without it first",
                present.role
            ),
            None => {}
        }
        interface.survey(&mut system.netlink, config.workers.xdp_mode)?;
        added.push(interface);
    }
    Ok(added)
}

/// The devices that are not in use yet, in the order of attaching. None is touched.
fn devices_for(
    added: &mut [Attached],
    topology: &Topology,
    system: &System,
) -> Result<Vec<Device>> {
    let staying = system.interfaces.iter().filter(|old| topology.interface(old.id).is_some());
    let (wanted, mut refused) = Wanted::by(staying.chain(&*added));
    for interface in added {
        interface.rival = refused.remove(&interface.name);
        interface.check()?;
    }
    let in_use = &system.devices;
    let mut new: Vec<_> =
        wanted.values().filter(|it| !in_use.all.contains_key(&it.link.index)).collect();
    new.sort_by_key(|it| it.order(wanted.values()));
    Ok(new.into_iter().map(|wanted| Device::new(wanted.clone(), in_use.setup.clone())).collect())
}
