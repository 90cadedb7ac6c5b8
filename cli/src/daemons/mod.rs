//! The commands that run until they are stopped, and how each starts: alone, under systemd or under
//! `xtr run`.

mod metrics;
mod running_copy;
pub mod supervisor;
mod systemd;

use std::os::unix::process::parent_id;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::{set_no_new_privs, set_pdeathsig};
use nix::sys::signal::Signal;
use nix::unistd::{geteuid, setgid, setgroups, setuid};
use xtr_dataplane::{ConfigSource, Manager, Start, find_user};
use xtr_model::config::{Config, MapServerConfig};

use crate::args::Part;

pub fn forward(part: &Part) -> Result<()> {
    systemd::report_on_forwarder(part)?;
    follow_supervisor(part)?;
    let start = if part.resume.is_some() { Start::Again } else { Start::Fresh };
    let file = File { path: part.file.config.clone(), is_supervised: part.supervisor.is_some() };
    let manager = if file.is_supervised { Manager::supervisor() } else { Manager::systemd() };
    xtr_dataplane::run_under(manager, load(part)?, start, Box::new(file))
}

pub fn agent(part: &Part) -> Result<()> {
    systemd::report_on_agent(part)?;
    let config = unprivileged(part)?;
    let copy = part.resume.as_ref().map(|run_dir| running_copy::for_agent(run_dir, &config));
    xtr_control_agent::run(config, copy.as_ref().unwrap_or(&part.file.config))
}

pub fn metrics(part: &Part) -> Result<()> {
    metrics::serve(unprivileged(part)?)
}

pub fn map_server(file: &Path) -> Result<()> {
    let config = MapServerConfig::load(file)?;
    crate::logging::use_format(config.log_format);
    systemd::report_on_map_server(&config)?;
    xtr_map_server::run(config, file)
}

/// Loads the configuration, and then becomes its `user`, if it has one and we are root.
fn unprivileged(part: &Part) -> Result<Config> {
    let config = load(part)?;
    if let Some(user) = find_user(&config)?.filter(|_| geteuid().is_root()) {
        setgroups(&[])
            .and_then(|()| setgid(user.gid))
            .and_then(|()| setuid(user.uid))
            .and_then(|()| set_no_new_privs())
            .with_context(|| format!("cannot become user {}", user.name))?;
    }
    // Afterwards, since a change of user undoes it.
    follow_supervisor(part)?;
    Ok(config)
}

fn load(part: &Part) -> Result<Config> {
    let config = match &part.resume {
        Some(run_dir) => running_copy::load(run_dir)?,
        None => Config::load(&part.file.config)?,
    };
    crate::logging::use_format(config.log_format);
    Ok(config)
}

/// Ends this process when the supervisor ends, even by SIGKILL.
fn follow_supervisor(part: &Part) -> Result<()> {
    let Some(supervisor) = part.supervisor else { return Ok(()) };
    set_pdeathsig(Signal::SIGTERM).context("cannot follow the supervisor")?;
    ensure!(parent_id() == supervisor, "the supervisor has already ended");
    Ok(())
}

#[derive(Clone)]
struct File {
    path: PathBuf,
    is_supervised: bool,
}

impl ConfigSource for File {
    fn read(&mut self) -> Result<Config> {
        Ok(Config::load(&self.path)?)
    }

    fn accept(&mut self, config: &Config) -> Result<()> {
        if self.is_supervised { running_copy::write(&self.path, config) } else { Ok(()) }
    }

    fn for_thread(&self) -> Option<Box<dyn ConfigSource + Send>> {
        Some(Box::new(self.clone()))
    }
}
