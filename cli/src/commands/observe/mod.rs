//! `xtr trace` and `xtr capture`: packets as the forwarder sees them.

pub mod capture;
mod drop_advice;
pub mod trace;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use xtr_model::channel::Open;
use xtr_model::observation::Observed;

use crate::args::Limits;
use crate::node::Endpoint;
use crate::output::count;

/// Shows `take` each packet or trace, until a limit is reached or a signal comes.
fn follow(
    forwarder: &Endpoint,
    request: &Open,
    limits: &Limits,
    mut take: impl FnMut(Observed) -> Result<()>,
) -> Result<()> {
    let must_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, must_stop.clone())?;
    }
    let (mut started, mut taken, mut missed) = (None, 0, 0);
    for row in forwarder.follow(request)? {
        match row? {
            Observed::Watching { lost } => missed = lost,
            packet => {
                take(packet)?;
                taken += 1;
            }
        }
        let started = started.get_or_insert_with(|| {
            say("watching; Ctrl-C stops");
            Instant::now()
        });
        if must_stop.load(Ordering::Relaxed)
            || limits.count.is_some_and(|count| taken >= count.get())
            || limits.duration.is_some_and(|duration| started.elapsed() >= duration)
        {
            break;
        }
    }
    let loss = (missed > 0).then(|| format!("; {missed} more came faster than they were read"));
    say(&(count(taken, "packet") + &loss.unwrap_or_default()));
    Ok(())
}

/// Standard output is for the packets.
fn say(text: &str) {
    let _ = writeln!(std::io::stderr(), "xtr: {text}");
}
