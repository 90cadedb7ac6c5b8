//! `xtr run`: keeps the forwarder and the agent running, as children of this process.

use std::os::unix::process::{ExitStatusExt, parent_id};
use std::path::Path;
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use serde::Deserialize;
use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM};
use tracing::{error, warn};
use xtr_model::channel::View;
use xtr_model::config::Config;

use crate::args::Part;
use crate::query::Endpoint;

const START_POLL: Duration = Duration::from_millis(2);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(5);
/// A process that ran this long is restarted at once.
const STEADY: Duration = Duration::from_secs(10);

pub fn forward(part: &Part) -> Result<()> {
    xtr_dataplane::run(prepare(part)?, &part.file.config)
}

pub fn agent(part: &Part) -> Result<()> {
    xtr_control_agent::run(prepare(part)?, &part.file.config)
}

fn prepare(part: &Part) -> Result<Config> {
    if let Some(pid) = part.supervisor {
        die_with(pid)?;
    }
    Ok(Config::load(&part.file.config)?)
}

pub fn run(config_path: &Path) -> Result<ExitCode> {
    let run_dir = Config::load(config_path)?.run_dir;
    let mut signals = Signals::catch()?;
    let program = std::env::current_exe().context("cannot find this program's file")?;
    let service = |subcommand, endpoint| Service::new(&program, subcommand, config_path, endpoint);
    let mut services = [
        service("forward", Endpoint::forwarder(&run_dir)),
        service("agent", Endpoint::agent(&run_dir)),
    ];
    let outcome = supervise(&mut services, &mut signals);
    // The agent goes first, so that it never sees the forwarder vanish.
    let stopped = services.iter_mut().rev().map(|service| service.stop(&mut signals));
    stopped.fold(outcome, |outcome, stopped| outcome.and_then(|code| stopped.map(|()| code)))
}

/// Called in a child: ends it when the supervisor ends, even by SIGKILL.
pub fn die_with(supervisor: u32) -> Result<()> {
    set_pdeathsig(Signal::SIGTERM).context("cannot follow the supervisor")?;
    ensure!(parent_id() == supervisor, "the supervisor has already ended");
    Ok(())
}

fn supervise(services: &mut [Service], signals: &mut Signals) -> Result<ExitCode> {
    // One after the other, so that a fault that both would meet is reported once.
    for service in services.iter_mut() {
        service.spawn()?;
        while !service.answers() {
            if signals.wait_for_stop(Some(Instant::now() + START_POLL)) {
                return Ok(ExitCode::SUCCESS);
            }
            match service.reap()? {
                // It has said why.
                Some(status) if status.code() == Some(1) => return Ok(ExitCode::FAILURE),
                Some(status) => bail!("the {} ended as it started ({status})", service.name()),
                None => {}
            }
        }
    }
    loop {
        for service in services.iter_mut() {
            service.keep_running()?;
        }
        if signals.wait_for_stop(services.iter().filter_map(|service| service.restart_at).min()) {
            return Ok(ExitCode::SUCCESS);
        }
    }
}

struct Signals(Receiver<i32>);

impl Signals {
    fn catch() -> Result<Self> {
        let mut caught = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGCHLD])?;
        // Whoever started us may have had them blocked, and our children would inherit that too.
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGCHLD]).thread_unblock()?;
        let (sender, receiver) = mpsc::sync_channel(8);
        thread::spawn(move || caught.forever().try_for_each(|signal| sender.send(signal)));
        Ok(Self(receiver))
    }

    /// Sleeps until a signal or the deadline. Returns whether we were asked to stop.
    fn wait_for_stop(&mut self, deadline: Option<Instant>) -> bool {
        let signal = match deadline {
            Some(at) => self.0.recv_timeout(at.saturating_duration_since(Instant::now())).ok(),
            None => self.0.recv().ok(),
        };
        signal.into_iter().chain(self.0.try_iter()).any(|signal| signal != SIGCHLD)
    }
}

struct Service {
    command: Command,
    endpoint: Endpoint,
    child: Option<Child>,
    started_at: Instant,
    restart_at: Option<Instant>,
    back_off: BackOff,
}

impl Service {
    fn new(program: &Path, subcommand: &str, config: &Path, endpoint: Endpoint) -> Self {
        let mut command = Command::new(program);
        command.args([subcommand, "--supervisor", &std::process::id().to_string(), "-c"]);
        command.arg(config).stdin(Stdio::null());
        let (started_at, back_off) = (Instant::now(), BackOff::default());
        Self { command, endpoint, child: None, started_at, restart_at: None, back_off }
    }

    fn name(&self) -> &'static str {
        self.endpoint.name
    }

    fn spawn(&mut self) -> Result<()> {
        (self.started_at, self.restart_at) = (Instant::now(), None);
        let child = self.command.spawn();
        self.child = Some(child.with_context(|| format!("cannot start the {}", self.name()))?);
        Ok(())
    }

    /// The process id tells our child from another node that already has this run directory.
    fn answers(&self) -> bool {
        #[derive(Deserialize)]
        struct Status {
            pid: u32,
        }
        let status = self.endpoint.row::<Status>(View::Status);
        status.is_ok_and(|status| Some(status.pid) == self.child.as_ref().map(Child::id))
    }

    fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        if status.is_some() {
            self.child = None;
        }
        Ok(status)
    }

    fn keep_running(&mut self) -> Result<()> {
        if let Some(status) = self.reap()? {
            let delay = self.plan_restart();
            warn!("the {} ended ({status}); restarting it in {delay:?}", self.name());
        } else if self.restart_at.is_some_and(|at| at <= Instant::now())
            && let Err(cause) = self.spawn()
        {
            let delay = self.plan_restart();
            error!("{cause:#}; trying again in {delay:?}");
        }
        Ok(())
    }

    fn plan_restart(&mut self) -> Duration {
        let delay = self.back_off.after_running_for(self.started_at.elapsed());
        self.restart_at = Some(Instant::now() + delay);
        delay
    }

    fn stop(&mut self, signals: &mut Signals) -> Result<()> {
        let name = self.name();
        let Some(mut child) = self.child.take() else {
            return Ok(());
        };
        kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM)?;
        let deadline = Instant::now() + STOP_TIMEOUT;
        while Instant::now() < deadline {
            if let Some(status) = child.try_wait()? {
                // A child that has only just started has no handler yet.
                let clean = status.success() || matches!(status.signal(), Some(SIGTERM | SIGINT));
                ensure!(clean, "the {name} did not stop cleanly ({status})");
                return Ok(());
            }
            signals.wait_for_stop(Some(deadline));
        }
        child.kill()?;
        child.wait()?;
        bail!("the {name} did not stop within {STOP_TIMEOUT:?}, and was killed")
    }
}

/// The pause before the next restart: none at first, then doubling.
#[derive(Default)]
struct BackOff(Duration);

impl BackOff {
    fn after_running_for(&mut self, uptime: Duration) -> Duration {
        let delay = if uptime >= STEADY { Duration::ZERO } else { self.0 };
        self.0 = (delay * 2).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF);
        delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_slow_down_until_the_process_holds() {
        let mut back_off = BackOff::default();
        let uptimes = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 10, 0].map(Duration::from_secs);
        let delays = uptimes.map(|uptime| back_off.after_running_for(uptime).as_millis());
        assert_eq!(delays, [0, 50, 100, 200, 400, 800, 1600, 3200, 5000, 5000, 0, 50]);
    }
}
