//! One child of `xtr run`: starting it, starting it again, and stopping it.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::{error, warn};
use xtr_dataplane::LinkStore;

use super::Signals;
use crate::node::Endpoint;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(5);
/// A process that was killed has not said that it cannot run, and traffic is waiting for it.
const LONGEST_AFTER_A_KILL: Duration = FIRST_BACK_OFF;
/// A process that ran this long is restarted at once.
const STEADY: Duration = Duration::from_secs(10);

pub struct Service {
    pub name: &'static str,
    command: Command,
    /// Absent if it has no socket.
    endpoint: Option<Endpoint>,
    child: Option<Child>,
    /// For the forwarder: its XDP links, which outlast it.
    pub links: Option<LinkStore>,
    started_at: Instant,
    pub restart_at: Option<Instant>,
    back_off: BackOff,
}

impl Service {
    pub fn new(
        name: &'static str,
        program: &Path,
        subcommand: &str,
        config: &Path,
        endpoint: Option<Endpoint>,
    ) -> Self {
        let mut command = Command::new(program);
        command.args([subcommand, "--supervisor", &std::process::id().to_string(), "-c"]);
        command.arg(config);
        let (started_at, back_off) = (Instant::now(), BackOff::default());
        Self {
            name,
            command,
            endpoint,
            child: None,
            links: None,
            started_at,
            restart_at: None,
            back_off,
        }
    }

    /// From now on it starts from the configuration that is running, whatever the file holds.
    pub fn resume_from(&mut self, run_dir: &Path) {
        self.command.arg("--resume").arg(run_dir);
    }

    pub fn spawn(&mut self) -> Result<()> {
        (self.started_at, self.restart_at) = (Instant::now(), None);
        let sockets = self.links.as_ref().map(|_| LinkStore::socket_pair()).transpose()?;
        let (ours, theirs) = sockets.unzip();
        let child = self.command.stdin(theirs.map_or(Stdio::null(), Stdio::from)).spawn();
        // Or we would keep the child's end open, and never hear it close.
        self.command.stdin(Stdio::null());
        let child = child.with_context(|| format!("cannot start the {}", self.name))?;
        let (name, id) = (self.name, Pid::from_raw(child.id().cast_signed()));
        self.child = Some(child);
        if let Some((links, socket)) = self.links.as_mut().zip(ours) {
            links.serve(socket, move || {
                error!("the {name} has stalled in zero-copy; killing it, to free its queues");
                let _ = kill(id, Signal::SIGKILL);
            })?;
        }
        Ok(())
    }

    pub fn answers(&self) -> bool {
        self.endpoint.as_ref().is_none_or(|endpoint| {
            self.child.as_ref().is_some_and(|child| endpoint.is_answered_by(child.id()))
        })
    }

    pub fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        if status.is_some() {
            self.child = None;
        }
        Ok(status)
    }

    pub fn keep_running(&mut self) -> Result<()> {
        if let Some(status) = self.reap()? {
            let was_killed = status.signal().is_some();
            let delay =
                self.plan_restart(if was_killed { LONGEST_AFTER_A_KILL } else { LONGEST_BACK_OFF });
            warn!("the {} ended ({status}); restarting it in {delay:?}", self.name);
        } else if self.restart_at.is_some_and(|at| at <= Instant::now())
            && let Err(cause) = self.spawn()
        {
            let delay = self.plan_restart(LONGEST_BACK_OFF);
            error!("{cause:#}; trying again in {delay:?}");
        }
        Ok(())
    }

    fn plan_restart(&mut self, longest: Duration) -> Duration {
        let delay = self.back_off.after_running_for(self.started_at.elapsed()).min(longest);
        self.restart_at = Some(Instant::now() + delay);
        delay
    }

    pub fn stop(&mut self, signals: &mut Signals) -> Result<()> {
        let name = self.name;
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
