//! Tells a service manager when a process is ready, and that it still answers.
//!
//! Both come from a question that the process puts to itself, so one that hangs goes silent.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, SigmaskHow};
use sd_notify::NotifyState;
use tracing::warn;
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::{Eid, Iid, MacAddr};

use crate::args::Part;
use crate::node::Endpoint;

const ASK_AGAIN_AFTER: Duration = Duration::from_millis(10);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// Reports in each watchdog period, so that one slow answer is not fatal.
const REPORTS_PER_PERIOD: u32 = 4;

pub fn report_on_forwarder(part: &Part) -> Result<()> {
    // Capabilities belong to threads, and this one is older than the forwarder's own dropping.
    report_on_part(part, Endpoint::forwarder, xtr_dataplane::keep_only_file_access)
}

pub fn report_on_agent(part: &Part) -> Result<()> {
    // Its change of user covers every thread, and needs each to have its capabilities until then.
    report_on_part(part, Endpoint::agent, || Ok(()))
}

/// It has no socket for queries, and is asked for an EID that no host can have.
pub fn report_on_map_server(config: &MapServerConfig) -> Result<()> {
    if !is_listened_to() {
        return Ok(());
    }
    let (addresses, nobody) = (config.listen.clone(), Eid::mac(Iid(0), MacAddr([0; 6])));
    let answers_at =
        move |&address: &_| xtr_control_agent::lig(nobody, address, LOOKUP_TIMEOUT).is_ok();
    start_reporting(move || addresses.iter().any(answers_at), || Ok(()))
}

fn report_on_part(
    part: &Part,
    own_socket: fn(&Path) -> Endpoint,
    confine: fn() -> Result<()>,
) -> Result<()> {
    if part.supervisor.is_some() || !is_listened_to() {
        return Ok(());
    }
    let endpoint = own_socket(&Config::load_run_dir(&part.file.config)?);
    start_reporting(move || endpoint.is_answered_by(std::process::id()), confine)
}

fn is_listened_to() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

fn start_reporting(
    answers: impl Fn() -> bool + Send + 'static,
    confine: fn() -> Result<()>,
) -> Result<()> {
    // The thread inherits the mask, and must not take the signals that the main thread waits for.
    let usual = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let started = thread::Builder::new().name("systemd".into()).spawn(move || {
        if let Err(error) = confine() {
            warn!("{error:#}");
        }
        report(answers);
    });
    usual.thread_set_mask()?;
    started.map(drop).context("cannot start to report to the service manager")
}

fn report(answers: impl Fn() -> bool) {
    let await_answer = || {
        while !answers() {
            thread::sleep(ASK_AGAIN_AFTER);
        }
    };
    await_answer();
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        warn!("cannot reach the service manager: {error}");
    }
    let Some(period) = sd_notify::watchdog_enabled() else { return };
    loop {
        thread::sleep(period / REPORTS_PER_PERIOD);
        await_answer();
        // The watchdog itself reports what is missed.
        let _ = sd_notify::notify(&[NotifyState::Watchdog]);
    }
}
