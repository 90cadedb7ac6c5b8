//! Sockets, signals and the clock.

mod tcp;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::Path;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info};
use xtr_lisp::{MAX_DATAGRAM, Route, bind_control_port};
use xtr_model::config::MapServerConfig;
use xtr_wire::control::PORT;

use self::tcp::Connections;
use crate::Server;

/// Datagrams read from one socket before the others, and the timers, get their turn.
const BATCH: usize = 256;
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
    let sockets = config.listen.iter().map(|&address| listen(address, &connections));
    let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
    let addresses: Vec<_> = config.listen.iter().map(IpAddr::to_string).collect();
    info!("listening on {}, UDP and TCP port {PORT}", addresses.join(" and "));

    let mut server = Server::new(config, Instant::now());
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let deadline = server.poll_timeout().unwrap_or_else(|| Instant::now() + IDLE);
        let readable = poll_fn(|context| {
            let ready = |(_, socket): &(_, UdpSocket)| socket.poll_recv_ready(context).is_ready();
            if sockets.iter().any(ready) { Poll::Ready(()) } else { Poll::Pending }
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
        for (local, socket) in &sockets {
            for _ in 0..BATCH {
                let Ok((length, peer)) = socket.try_recv_from(&mut buffer) else { break };
                server.handle_datagram(now, Route { local: *local, peer }, &buffer[..length]);
            }
        }
        server.handle_timeout(now);
        connections.flush(now, &mut server);
        while let Some((route, bytes)) = server.poll_transmit() {
            if let Err(error) = send(&sockets, route, &bytes) {
                server.handle_send_error(now, route, &error);
            }
        }
    }
    info!("stopped; messages by outcome: {:?}", server.counters());
    Ok(())
}

fn reload(server: &mut Server, path: &Path) {
    let config = MapServerConfig::load(path).map_err(anyhow::Error::from);
    match config.and_then(|config| server.reload(Instant::now(), config)) {
        Ok(()) => info!("reloaded; messages by outcome: {:?}", server.counters()),
        Err(error) => error!("not reloaded, so the old configuration runs on: {error}"),
    }
}

fn listen(address: IpAddr, connections: &Connections) -> anyhow::Result<(IpAddr, UdpSocket)> {
    let explain = |protocol, error: io::Error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => "; stop the LISP program that has it, or pick another address",
            ErrorKind::AddrNotAvailable => "; `listen` must name addresses of this machine",
            _ => "",
        };
        anyhow!("cannot bind {protocol} port {PORT} on {address}: {error}{fix}")
    };
    let socket = bind_control_port(address, false).map_err(|error| explain("UDP", error))?;
    connections.listen(address).map_err(|error| explain("TCP", error))?;
    Ok((address, UdpSocket::from_std(socket)?))
}

fn send(sockets: &[(IpAddr, UdpSocket)], route: Route, bytes: &[u8]) -> io::Result<usize> {
    let found = sockets.iter().find(|(local, _)| *local == route.local);
    let (_, socket) = found.ok_or(ErrorKind::AddrNotAvailable)?;
    SockRef::from(socket).send_to(bytes, &route.peer.into())
}
