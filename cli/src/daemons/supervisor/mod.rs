//! `xtr run`: keeps the forwarder and the agent running, as children of this process.

mod service;

use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{SigSet, Signal};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use tracing::warn;
use xtr_dataplane::LinkStore;
use xtr_model::config::Config;

use self::service::Service;
use super::running_copy;
use crate::node::Endpoint;

const START_POLL: Duration = Duration::from_millis(2);

pub fn run(config_path: &Path) -> Result<ExitCode> {
    // So that a path in it reads the same in the running copy.
    let config_path = &std::path::absolute(config_path)?;
    let Config { run_dir, metrics, log_format, .. } = Config::load(config_path)?;
    crate::logging::use_format(log_format);
    let (reload, reloads) = mpsc::sync_channel(1);
    let mut signals = Signals::catch(reload)?;
    let program = std::env::current_exe().context("cannot find this program's file")?;
    let service = |name, subcommand, endpoint| {
        Service::new(name, &program, subcommand, config_path, endpoint)
    };
    let mut services = vec![
        service("forwarder", "forward", Some(Endpoint::forwarder(&run_dir))),
        service("agent", "agent", Some(Endpoint::agent(&run_dir))),
    ];
    services[0].links = Some(LinkStore::default());
    services.extend(metrics.map(|_| service("metrics server", "metrics", None)));
    let outcome = start(&mut services, &run_dir, &mut signals).transpose().unwrap_or_else(|| {
        reload_on_request(config_path, reloads);
        supervise(&mut services, &mut signals)
    });
    // The agent goes first, so that it never sees the forwarder vanish.
    let stopped = services.iter_mut().rev().map(|service| service.stop(&mut signals));
    let outcome =
        stopped.fold(outcome, |outcome, stopped| outcome.and_then(|code| stopped.map(|()| code)));
    // A forwarder that failed or was killed has left these for a next one.
    services[0].links.iter_mut().for_each(LinkStore::end_links);
    xtr_dataplane::restore_settings(&run_dir);
    running_copy::remove(&run_dir);
    outcome
}

/// One after the other, so that a fault that all would meet is reported once. Returns an exit code
/// if the node is not to run.
fn start(
    services: &mut [Service],
    run_dir: &Path,
    signals: &mut Signals,
) -> Result<Option<ExitCode>> {
    // Only the forwarder's first start reads the user's file.
    services[1..].iter_mut().for_each(|service| service.resume_from(run_dir));
    for service in services.iter_mut() {
        service.spawn()?;
        while !service.answers() {
            if signals.wait_for_stop(Some(Instant::now() + START_POLL)) {
                return Ok(Some(ExitCode::SUCCESS));
            }
            match service.reap()?.map(|status| (status, status.code())) {
                // It has said why.
                Some((_, Some(code @ 1..100))) => return Ok(Some(ExitCode::from(code as u8))),
                Some((status, _)) => bail!("the {} ended as it started ({status})", service.name),
                None => {}
            }
        }
    }
    services[0].resume_from(run_dir);
    Ok(None)
}

fn supervise(services: &mut [Service], signals: &mut Signals) -> Result<ExitCode> {
    loop {
        for service in services.iter_mut() {
            service.keep_running()?;
        }
        if signals.wait_for_stop(services.iter().filter_map(|service| service.restart_at).min()) {
            return Ok(ExitCode::SUCCESS);
        }
    }
}

/// On a thread of its own, so that a long reload does not delay a restart.
fn reload_on_request(config_path: &Path, requests: Receiver<()>) {
    let config_path = config_path.to_owned();
    thread::spawn(move || {
        for () in requests {
            if let Err(error) = crate::node::reload(&config_path) {
                warn!("cannot reload: {error:#}");
            }
        }
    });
}

struct Signals(Receiver<i32>);

impl Signals {
    /// SIGHUP goes to `reload`, unless a request is waiting there already.
    fn catch(reload: SyncSender<()>) -> Result<Self> {
        let wanted = [SIGTERM, SIGINT, SIGCHLD, SIGHUP];
        let mut caught = signal_hook::iterator::Signals::new(wanted)?;
        // Whoever started us may have had them blocked, and our children would inherit that too.
        SigSet::from_iter(wanted.into_iter().flat_map(Signal::try_from)).thread_unblock()?;
        let (sender, receiver) = mpsc::sync_channel(8);
        thread::spawn(move || {
            caught.forever().try_for_each(|signal| {
                if signal != SIGHUP {
                    return sender.send(signal);
                }
                let _ = reload.try_send(());
                Ok(())
            })
        });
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
