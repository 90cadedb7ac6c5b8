//! Child processes. Each gets a process group of its own, so that Ctrl-C reaches only the lab's
//! owner, which then takes the lab down in order.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::lab::Shared;
use crate::wait_for;

const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs a command and returns its standard output; the error says all that it printed.
pub(crate) fn run_to_end(command: &mut Command) -> Result<String> {
    let output = command.process_group(0).output();
    let output = output.with_context(|| format!("cannot run `{}`", spelled(command)))?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    ensure!(
        output.status.success(),
        "`{}` failed ({}): {}",
        spelled(command),
        output.status,
        format!("{}{stdout}", String::from_utf8_lossy(&output.stderr)).trim_end()
    );
    Ok(stdout.into_owned())
}

fn spelled(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

/// A background process with both outputs in a log file. Dropping it kills it and its children,
/// unless the lab is kept. During a panic, as in a failing test, the log's end is printed.
#[derive(Debug)]
pub struct Process {
    lab: Arc<Shared>,
    name: String,
    child: Child,
    log_path: PathBuf,
}

impl Process {
    pub(crate) fn spawn(lab: Arc<Shared>, name: String, command: &mut Command) -> Result<Self> {
        let log_path = lab.new_path(&name, "log");
        let log = File::create(&log_path)
            .with_context(|| format!("cannot create {}", log_path.display()))?;
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = command.spawn();
        let child = child.with_context(|| format!("cannot start `{}`", spelled(command)))?;
        Ok(Self { lab, name, child, log_path })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_path).unwrap_or_default()).into_owned()
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Signals the process itself, not its children.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its id may be another's.
        self.check_running()?;
        kill(self.unix_pid(), signal).with_context(|| format!("cannot signal {}", self.name))
    }

    /// Fails, with the log, if the process has ended.
    pub fn check_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            None => Ok(()),
            Some(status) => bail!("{} has ended ({status}). {}", self.name, self.log_end()),
        }
    }

    /// Waits for it to end.
    pub fn wait(&mut self, timeout: Duration) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), timeout, || Ok(self.child.try_wait()?))
            .map_err(|error| self.with_log(&error))
    }

    /// Sends SIGTERM and waits for the end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait(STOP_TIMEOUT)
    }

    /// Like [`crate::wait_until`], but gives up when the process ends, and shows its log.
    pub fn wait_until(
        &mut self,
        what: &str,
        timeout: Duration,
        mut condition: impl FnMut(&Self) -> bool,
    ) -> Result<()> {
        wait_for(what, timeout, || {
            // Asked first: a process may meet the condition and then end.
            let ended = self.child.try_wait()?;
            match (condition(self), ended) {
                (false, Some(status)) => bail!("{} ended ({status}) before {what}", self.name),
                (met, _) => Ok(met.then_some(())),
            }
        })
        .map_err(|error| self.with_log(&error))
    }

    pub fn wait_for_log(&mut self, text: &str, timeout: Duration) -> Result<()> {
        self.wait_until(&format!("{text:?} in the log"), timeout, |this| this.log().contains(text))
    }

    fn unix_pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    fn with_log(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow::anyhow!("{error:#}. {}", self.log_end())
    }

    fn log_end(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let last = &lines[lines.len().saturating_sub(40)..];
        format!("The log of {} ends:\n{}", self.name, last.join("\n"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.lab.is_kept() {
            return;
        }
        if std::thread::panicking() {
            eprintln!("{}", self.log_end());
        }
        if self.is_running() {
            let _ = killpg(self.unix_pid(), Signal::SIGKILL);
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}
