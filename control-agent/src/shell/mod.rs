//! Sockets, signals and the clock, on one thread.

mod forwarder;
mod queries;
mod sockets;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime};

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{LocalSet, spawn_local};
use xtr_model::channel::forwarder_socket;
use xtr_model::config::Config;

use crate::agent::Agent;
use forwarder::Forwarder;
use queries::QuerySocket;
use sockets::Sockets;

const IDLE: Duration = Duration::from_secs(3600);

/// Runs the agent until SIGTERM or SIGINT. Stopping withdraws nothing, as the forwarder goes on.
pub fn run(config: Config, _file: &std::path::Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, serve(config))
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // The wall clock keeps Map-Register nonces rising over restarts without any stored state.
    let first_nonce = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    let agent = Rc::new(RefCell::new(Agent::new(&config, Instant::now(), first_nonce)));
    spawn_local(QuerySocket::bind(&config.run_dir)?.serve(agent.clone()));
    let mut forwarder = Forwarder::new(forwarder_socket(&config.run_dir));
    let mut sockets = Sockets::new();
    loop {
        let deadline = {
            let (agent, now) = (&mut *agent.borrow_mut(), Instant::now());
            sockets.receive(now, agent);
            forwarder.receive(now, agent);
            sockets.follow(now, agent.listen_addresses());
            agent.handle_timeout(now);
            forwarder.send(now, agent);
            sockets.send(now, agent);
            let deadlines = [agent.poll_timeout(), forwarder.deadline(), sockets.deadline()];
            deadlines.into_iter().flatten().min().unwrap_or(now + IDLE)
        };
        let ready = poll_fn(|context| {
            let ready = sockets.is_ready(context) || forwarder.is_ready(context);
            if ready || deadline <= Instant::now() { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
            () = ready => {}
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
        // Lets the runtime look at every socket, so that a busy one starves no other.
        tokio::task::yield_now().await;
    }
}
