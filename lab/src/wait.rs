//! Waiting on conditions.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Polls until `condition` holds. `what` completes the sentence "timed out waiting for ...".
pub fn wait_until(
    what: &str,
    timeout: Duration,
    mut condition: impl FnMut() -> bool,
) -> Result<()> {
    wait_for(what, timeout, || Ok(condition().then_some(())))
}

/// Polls until `probe` yields a value. An error from it ends the wait at once.
pub fn wait_for<T>(
    what: &str,
    timeout: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        ensure!(start.elapsed() < timeout, "timed out after {timeout:?} waiting for {what}");
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}
