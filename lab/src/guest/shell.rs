//! Commands in a guest. A shell there reads them from a virtio serial port, and answers on it.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::Signal;

use super::Guest;
use crate::wait_for;

/// `text` as one word for the shell.
pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// How a script ended, and what it printed.
#[derive(Clone, Debug)]
pub struct Output {
    /// As the shell gives it: 128 and more stands for a signal.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Debug)]
pub(super) struct Shell {
    port: Mutex<BufReader<UnixStream>>,
    jobs: AtomicU32,
}

impl Shell {
    pub fn new(port: UnixStream) -> Self {
        Self { port: Mutex::new(BufReader::new(port)), jobs: 0.into() }
    }

    pub fn run(&self, script: &str) -> Result<String> {
        let Output { status, stdout, stderr } = self.output(script, Guest::PATIENCE)?;
        let printed = format!("{stderr}{stdout}");
        ensure!(status == 0, "`{script}` failed in the guest ({status}): {}", printed.trim_end());
        Ok(stdout)
    }

    /// A script that runs out of time is left running, and its late answer is skipped.
    pub fn output(&self, script: &str, timeout: Duration) -> Result<Output> {
        let job = self.new_job();
        let mut port = self.port.lock().unwrap_or_else(PoisonError::into_inner);
        let mut exchange = || {
            port.get_ref().set_read_timeout(Some(timeout))?;
            port.get_mut().write_all(format!("job {job} {} &\n", quoted(script)).as_bytes())?;
            while field(&mut port)? != job {}
            let status = field(&mut port)?.parse()?;
            anyhow::Ok(Output { status, stdout: field(&mut port)?, stderr: field(&mut port)? })
        };
        exchange().with_context(|| format!("the guest did not finish `{script}` in {timeout:?}"))
    }

    /// A stem for files in the guest.
    fn new_job(&self) -> String {
        format!("/lab/jobs/{}", self.jobs.fetch_add(1, Ordering::Relaxed))
    }
}

/// Reads up to the separator that `job` in `init.sh` writes.
fn field(port: &mut BufReader<impl Read>) -> Result<String> {
    const SEPARATOR: u8 = 0x1e;
    let mut bytes = Vec::new();
    port.read_until(SEPARATOR, &mut bytes)?;
    ensure!(bytes.pop() == Some(SEPARATOR), "the guest has stopped");
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// A background process in a guest, with both outputs in a log. It lives until it ends or the
/// guest does. Dropped during a panic, as in a failing test, it prints the log's end.
#[derive(Debug)]
pub struct GuestProcess {
    shell: Arc<Shell>,
    command: String,
    files: String,
    pid: u32,
}

impl GuestProcess {
    pub(super) fn spawn(shell: Arc<Shell>, command: &str) -> Result<Self> {
        let files = shell.new_job();
        let pid = shell.run(&format!("spawn {files} {}", quoted(command)))?.trim().parse()?;
        Ok(Self { shell, command: command.to_owned(), files, pid })
    }

    /// Its id in the guest.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        let read = self.shell.run(&format!("cat {}.log", self.files));
        read.unwrap_or_else(|error| format!("{error:#}"))
    }

    /// Signals the process itself, not its children.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.check_running()?;
        self.shell.run(&format!("kill -{} {}", signal as i32, self.pid)).map(drop)
    }

    /// Its exit status, as in [`Output`], once it has ended.
    pub fn status(&self) -> Result<Option<i32>> {
        let script = format!("read -r status <{}.status || true; echo $status", self.files);
        Ok(self.shell.run(&script)?.trim().parse().ok())
    }

    /// Fails, with the log, if the process has ended.
    pub fn check_running(&self) -> Result<()> {
        match self.status()? {
            None => Ok(()),
            Some(status) => bail!("`{}` has ended ({status}). {}", self.command, self.log_end()),
        }
    }

    /// Waits for it to end.
    pub fn wait(&self, timeout: Duration) -> Result<i32> {
        poll(&format!("`{}` to end", self.command), timeout, || self.status())
            .map_err(|error| anyhow!("{error:#}. {}", self.log_end()))
    }

    /// Sends SIGTERM and waits for the end.
    pub fn stop(&self) -> Result<i32> {
        self.signal(Signal::SIGTERM)?;
        self.wait(Guest::PATIENCE)
    }

    /// Like [`crate::wait_until`], but gives up when the process ends, and shows its log.
    pub fn wait_until(
        &self,
        what: &str,
        timeout: Duration,
        mut condition: impl FnMut(&Self) -> bool,
    ) -> Result<()> {
        poll(what, timeout, || {
            // Asked first: a process may meet the condition and then end.
            let ended = self.status()?;
            match (condition(self), ended) {
                (false, Some(status)) => bail!("`{}` ended ({status}) before {what}", self.command),
                (met, _) => Ok(met.then_some(())),
            }
        })
        .map_err(|error| anyhow!("{error:#}. {}", self.log_end()))
    }

    pub fn wait_for_log(&self, text: &str, timeout: Duration) -> Result<()> {
        self.wait_until(&format!("{text:?} in the log"), timeout, |this| this.log().contains(text))
    }

    fn log_end(&self) -> String {
        let end = self.shell.run(&format!("tail -n 40 {}.log", self.files));
        let end = end.unwrap_or_else(|error| format!("{error:#}"));
        format!("The log of `{}` ends:\n{end}", self.command)
    }
}

impl Drop for GuestProcess {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.log_end());
        }
    }
}

/// A slower [`wait_for`]: each question takes the emulated CPU from what is being waited for.
fn poll<T>(
    what: &str,
    timeout: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    wait_for(what, timeout, || {
        let value = probe()?;
        if value.is_none() {
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(value)
    })
}
