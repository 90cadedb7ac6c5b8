//! Sockets, signals and the clock, on one thread.

mod continuity;
mod forwarder;
mod queries;
mod sockets;
mod streams;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify};
use tokio::task::{LocalSet, spawn_blocking, spawn_local};
use tracing::error;
use xtr_model::channel::forwarder_socket;
use xtr_model::config::Config;

use crate::agent::Agent;
use forwarder::Forwarder;
use queries::QuerySocket;
use sockets::Sockets;
use streams::Streams;

const IDLE: Duration = Duration::from_secs(3600);
const IDLE_BACKLOG_CAPACITY: usize = 1 << 20;

/// What the main loop shares with the tasks that answer queries.
struct Shared {
    agent: RefCell<Agent>,
    /// Held during a reload, so that an older reading of the file never follows a newer one.
    file: Mutex<PathBuf>,
    /// Wakes the main loop when a task has given the agent something to do.
    changed: Notify,
}

impl Shared {
    async fn reload(&self) -> anyhow::Result<()> {
        let file = self.file.lock().await;
        let path = file.clone();
        // A large file takes longer to read than a probe may wait.
        let loaded = spawn_blocking(move || Config::load(&path)).await?;
        let config = loaded.inspect_err(|cause| error!("the old configuration stays: {cause}"))?;
        self.change(|agent| agent.reload(Instant::now(), &config));
        Ok(())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Agent) -> T) -> T {
        self.changed.notify_one();
        change(&mut self.agent.borrow_mut())
    }
}

/// Runs the agent until SIGTERM or SIGINT. Stopping withdraws nothing, as the forwarder goes on.
/// A reload reads `file`.
pub fn run(config: Config, file: &Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, serve(config, file))
}

async fn serve(config: Config, file: &Path) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let queries = QuerySocket::bind(&config.run_dir)?;
    let agent = Agent::new(&config, Instant::now(), continuity::load(&config.run_dir));
    let file = Mutex::new(file.to_owned());
    let shared = Rc::new(Shared { agent: RefCell::new(agent), file, changed: Notify::new() });
    spawn_local(queries.serve(shared.clone()));
    let reloader = shared.clone();
    spawn_local(async move {
        while hang_up.recv().await.is_some() {
            // The failure is in the log, and nobody else is waiting for it.
            let _ = reloader.reload().await;
        }
    });
    let mut forwarder = Forwarder::new(forwarder_socket(&config.run_dir));
    let (mut sockets, mut streams) = (Sockets::default(), Streams::default());
    drop(config);
    loop {
        let deadline = {
            let (agent, now) = (&mut *shared.agent.borrow_mut(), Instant::now());
            sockets.receive(now, agent);
            streams.receive(now, agent);
            forwarder.receive(now, agent);
            sockets.follow(now, agent.listen_addresses());
            agent.handle_timeout(now);
            forwarder.send(now, agent);
            sockets.send(now, agent);
            streams.send(now, agent);
            let deadlines = [agent.poll_timeout(), forwarder.deadline(), sockets.deadline()];
            deadlines.into_iter().flatten().fold(now + IDLE, Instant::min)
        };
        let ready = poll_fn(|context| {
            let ready = sockets.is_ready(context)
                || streams.is_ready(context)
                || forwarder.is_ready(context);
            if ready || deadline <= Instant::now() { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
            () = ready => {}
            () = shared.changed.notified() => {}
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
        // Lets the runtime look at every socket, so that a busy one starves no other.
        tokio::task::yield_now().await;
    }
}

/// Writes as much of `backlog` as the socket takes. It is an error if over `limit` bytes remain.
fn drain(
    backlog: &mut VecDeque<u8>,
    limit: usize,
    write: impl Fn(&[u8]) -> io::Result<usize>,
) -> io::Result<()> {
    while !backlog.is_empty() {
        match write(backlog.as_slices().0) {
            Ok(written) => drop(backlog.drain(..written)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => return Err(error),
        }
    }
    if backlog.is_empty() {
        backlog.shrink_to(IDLE_BACKLOG_CAPACITY);
    } else if backlog.len() > limit {
        return Err(io::Error::other("it does not read what we send"));
    }
    Ok(())
}
