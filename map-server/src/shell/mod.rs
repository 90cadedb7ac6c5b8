//! Sockets, signals and the clock.

mod tcp;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::Path;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};
use xtr_lisp::{ControlPorts, SUBNET_PORT};
use xtr_model::config::MapServerConfig;
use xtr_wire::control::PORT;

use self::tcp::Connections;
use crate::Server;

/// Then the timers and the connections get their turn.
const BATCHES_PER_TURN: usize = 256 / ControlPorts::BATCH;
const IDLE: Duration = Duration::from_secs(3600);

/// Serves until SIGTERM or SIGINT. Each SIGHUP reads `path` again.
pub fn run(config: MapServerConfig, path: &Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(serve(config, path))
}

async fn serve(config: MapServerConfig, path: &Path) -> anyhow::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut connections = Connections::new();
    let mut ports = ControlPorts::default();
    config.listen.iter().try_for_each(|&address| listen(address, &mut ports, &connections))?;
    let mut subnet_ports = ControlPorts::on(SUBNET_PORT);
    for &address in &config.listen {
        if let Err(error) = subnet_ports.open(address, false) {
            warn!(
                "cannot bind UDP port {SUBNET_PORT} on {address} ({error}), so no silent host is sought"
            );
        }
    }
    let addresses: Vec<_> = config.listen.iter().map(IpAddr::to_string).collect();
    info!("listening on {}, UDP and TCP port {PORT}", addresses.join(" and "));

    let mut server = Server::new(config, Instant::now());
    loop {
        let deadline = server.poll_timeout().unwrap_or_else(|| Instant::now() + IDLE);
        let readable =
            poll_fn(|context| match ports.is_ready(context) || subnet_ports.is_ready(context) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            });
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload(&mut server, path),
            Some(event) = connections.events.recv() => {
                connections.handle(Instant::now(), &mut server, event);
            }
            // Under a flood of datagrams, the connections' tasks still get their turn.
            () = readable => tokio::task::yield_now().await,
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
        let now = Instant::now();
        for _ in 0..BATCHES_PER_TURN {
            if !ports.receive(|route, bytes| server.handle_datagram(now, route, bytes)) {
                break;
            }
            // The askers can work on these answers while we make the next.
            send(now, &mut server, &ports);
        }
        subnet_ports.receive(|route, bytes| server.handle_subnet_query(now, route, bytes));
        server.handle_timeout(now);
        connections.flush(now, &mut server);
        send(now, &mut server, &ports);
    }
    info!("stopped; messages by outcome: {:?}", server.counters());
    Ok(())
}

fn send(now: Instant, server: &mut Server, ports: &ControlPorts) {
    while let Some((route, bytes)) = server.poll_transmit() {
        if let Err(error) = ports.send(route, &bytes) {
            server.handle_send_error(now, route, &error);
        }
    }
}

fn reload(server: &mut Server, path: &Path) {
    let config = MapServerConfig::load(path).map_err(anyhow::Error::from);
    match config.and_then(|config| server.reload(Instant::now(), config)) {
        Ok(()) => info!("reloaded; messages by outcome: {:?}", server.counters()),
        Err(error) => error!("not reloaded, so the old configuration runs on: {error}"),
    }
}

fn listen(
    address: IpAddr,
    ports: &mut ControlPorts,
    connections: &Connections,
) -> anyhow::Result<()> {
    let explain = |protocol, error: io::Error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => "; stop the LISP program that has it, or pick another address",
            ErrorKind::AddrNotAvailable => "; `listen` must name addresses of this machine",
            _ => "",
        };
        anyhow!("cannot bind {protocol} port {PORT} on {address}: {error}{fix}")
    };
    ports.open(address, false).map_err(|error| explain("UDP", error))?;
    connections.listen(address).map_err(|error| explain("TCP", error))
}
