//! Tells a service manager when a process is ready, and that it still answers.
//!
//! Both come from the query behind `xtr show status`, so a process that hangs goes silent.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, SigmaskHow};
use sd_notify::NotifyState;
use tracing::warn;
use xtr_model::config::Config;

use crate::args::Part;
use crate::node::Endpoint;

const START_POLL: Duration = Duration::from_millis(10);
/// Reports in each watchdog period, so that one slow answer is not fatal.
const REPORTS_PER_PERIOD: u32 = 4;

pub fn report_on_forwarder(part: &Part) -> Result<()> {
    // Capabilities belong to threads, and this one is older than the forwarder's own dropping.
    report_on(part, Endpoint::forwarder, xtr_dataplane::keep_only_file_access)
}

pub fn report_on_agent(part: &Part) -> Result<()> {
    // Its change of user covers every thread, and needs each to have its capabilities until then.
    report_on(part, Endpoint::agent, || Ok(()))
}

/// Does nothing unless a service manager started this process and listens.
fn report_on(
    part: &Part,
    own_socket: fn(&Path) -> Endpoint,
    confine: fn() -> Result<()>,
) -> Result<()> {
    if part.supervisor.is_some() || std::env::var_os("NOTIFY_SOCKET").is_none() {
        return Ok(());
    }
    let endpoint = own_socket(&Config::load_run_dir(&part.file.config)?);
    // The thread inherits the mask, and must not take the signals that the main thread waits for.
    let usual = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let started = thread::Builder::new().name("systemd".into()).spawn(move || {
        if let Err(error) = confine() {
            warn!("{error:#}");
        }
        report(&endpoint);
    });
    usual.thread_set_mask()?;
    started.map(drop).context("cannot start to report to the service manager")
}

fn report(endpoint: &Endpoint) {
    while !endpoint.is_answered_by(std::process::id()) {
        thread::sleep(START_POLL);
    }
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        warn!("cannot reach the service manager: {error}");
    }
    let Some(period) = sd_notify::watchdog_enabled() else { return };
    loop {
        thread::sleep(period / REPORTS_PER_PERIOD);
        if endpoint.is_answered_by(std::process::id()) {
            // The watchdog itself reports what is missed.
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
    }
}
