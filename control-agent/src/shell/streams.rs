//! The TCP connections to Map-Servers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::task::Context;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use socket2::{TcpKeepalive, Type};
use tokio::net::TcpStream;
use xtr_lisp::control_socket;
use xtr_lisp::vrf::{join_vrf, vrf_of};
use xtr_wire::control::PORT;

use super::drain;
use crate::agent::{Agent, StreamOrder};

const READ_BYTES: usize = 64 * 1024;
/// Holds a registration for each of the most local EIDs.
const MAX_BACKLOG: usize = 256 << 20;

#[derive(Default)]
pub struct Streams(Vec<Stream>);

struct Stream {
    server: IpAddr,
    /// May still be connecting. The server speaks first, and a failure shows on reading too.
    socket: TcpStream,
    backlog: VecDeque<u8>,
}

impl Streams {
    pub fn is_ready(&self, context: &mut Context) -> bool {
        self.0.iter().any(|Stream { socket, backlog, .. }| {
            socket.poll_read_ready(context).is_ready()
                || !backlog.is_empty() && socket.poll_write_ready(context).is_ready()
        })
    }

    pub fn receive(&mut self, now: Instant, agent: &mut Agent) {
        for Stream { server, socket, .. } in &self.0 {
            let mut chunk = [0; READ_BYTES];
            match socket.try_read(&mut chunk) {
                Ok(0) => agent.handle_stream_end(now, *server, "it closed the connection"),
                Ok(length) => agent.handle_stream(now, *server, &chunk[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => agent.handle_stream_end(now, *server, error),
            }
        }
    }

    pub fn send(&mut self, now: Instant, agent: &mut Agent) {
        self.obey(now, agent);
        for Stream { server, socket, backlog } in &mut self.0 {
            if let Err(error) = drain(backlog, MAX_BACKLOG, |bytes| socket.try_write(bytes)) {
                agent.handle_stream_end(now, *server, error);
            }
        }
        self.obey(now, agent);
    }

    fn obey(&mut self, now: Instant, agent: &mut Agent) {
        while let Some((server, order)) = agent.poll_stream() {
            match order {
                StreamOrder::Connect { local, keepalive } => {
                    match connect(local, server, keepalive) {
                        Ok(socket) => {
                            self.0.push(Stream { server, socket, backlog: VecDeque::new() })
                        }
                        Err(error) => agent.handle_stream_end(now, server, error),
                    }
                }
                StreamOrder::Send(bytes) => {
                    if let Some(stream) = self.0.iter_mut().find(|it| it.server == server) {
                        stream.backlog.extend(bytes);
                    }
                }
                StreamOrder::Close => self.0.retain(|stream| stream.server != server),
            }
        }
    }
}

/// Keepalives are all that shows a dead server, or another one at an anycast address.
fn connect(local: IpAddr, server: IpAddr, keepalive: Duration) -> io::Result<TcpStream> {
    let peer = SocketAddr::new(server, PORT);
    let socket = control_socket(peer, Type::STREAM)?;
    let between = (keepalive / 3).max(Duration::from_secs(1));
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(keepalive).with_interval(between))?;
    socket.set_tcp_user_timeout(Some(keepalive + 3 * between))?;
    socket.set_tcp_nodelay(true)?;
    join_vrf(&socket, vrf_of(local).as_deref())?;
    socket.bind(&SocketAddr::new(local, 0).into())?;
    match socket.connect(&peer.into()) {
        Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
        _ => TcpStream::from_std(socket.into()),
    }
}
