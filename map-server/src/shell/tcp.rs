//! The listening sockets and connections of the reliable transport.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use socket2::{SockRef, TcpKeepalive, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::AbortHandle;
use tracing::warn;
use xtr_lisp::{Route, control_socket};
use xtr_wire::control::PORT;

use crate::{Server, StreamOutput};

const READ_BYTES: usize = 16 << 10;
/// Reads that wait for the server, over all connections.
const MAX_EVENTS: usize = 64;
/// A node that falls further behind is disconnected.
const MAX_UNSENT_BYTES: usize = 16 << 20;
/// A node that has gone is noticed after 90 s.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
const UNACKNOWLEDGED_LIMIT: Duration = Duration::from_secs(90);
/// After `accept` fails, as it does when we are out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);
const BACKLOG: i32 = 1024;

pub enum Event {
    Accepted(Route, TcpStream),
    Received(Route, Vec<u8>),
    Ended(Route),
}

type Chunk = (Vec<u8>, OwnedSemaphorePermit);

struct Connection {
    chunks: mpsc::UnboundedSender<Chunk>,
    /// One permit for each byte that may still be queued.
    room: Arc<Semaphore>,
    task: AbortHandle,
}

impl Connection {
    fn queue(&self, bytes: Vec<u8>) -> Option<()> {
        let room = self.room.clone().try_acquire_many_owned(bytes.len().try_into().ok()?).ok()?;
        self.chunks.send((bytes, room)).ok()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Connections {
    open: AHashMap<Route, Connection>,
    sender: mpsc::Sender<Event>,
    pub events: mpsc::Receiver<Event>,
}

impl Connections {
    pub fn new() -> Self {
        let (sender, events) = mpsc::channel(MAX_EVENTS);
        Self { open: AHashMap::new(), sender, events }
    }

    pub fn listen(&self, local: IpAddr) -> io::Result<()> {
        let address = SocketAddr::new(local, PORT);
        let socket = control_socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        tokio::spawn(accept(TcpListener::from_std(socket.into())?, local, self.sender.clone()));
        Ok(())
    }

    pub fn handle(&mut self, now: Instant, server: &mut Server, event: Event) {
        match event {
            Event::Accepted(route, stream) if server.handle_connect(now, route) => {
                let (chunks, queued) = mpsc::unbounded_channel();
                let task = tokio::spawn(carry(route, stream, queued, self.sender.clone()));
                let (room, task) =
                    (Arc::new(Semaphore::new(MAX_UNSENT_BYTES)), task.abort_handle());
                self.open.insert(route, Connection { chunks, room, task });
            }
            // A reset, as from a port that is closed.
            Event::Accepted(_, stream) => {
                drop(SockRef::from(&stream).set_linger(Some(Duration::ZERO)))
            }
            Event::Received(route, bytes) => server.handle_stream(now, route, &bytes),
            Event::Ended(route) => self.end(now, server, route),
        }
    }

    pub fn flush(&mut self, now: Instant, server: &mut Server) {
        while let Some((route, output)) = server.poll_stream() {
            let Some(connection) = self.open.get(&route) else { continue };
            let StreamOutput::Data(bytes) = output else {
                self.end(now, server, route);
                continue;
            };
            if connection.queue(bytes).is_none() {
                server.handle_send_error(now, route, &io::Error::other("it is not reading"));
                self.end(now, server, route);
            }
        }
    }

    fn end(&mut self, now: Instant, server: &mut Server, route: Route) {
        self.open.remove(&route);
        server.handle_disconnect(now, route);
    }
}

async fn accept(listener: TcpListener, local: IpAddr, events: mpsc::Sender<Event>) {
    while !events.is_closed() {
        match listener.accept().await {
            Ok((stream, peer)) => {
                drop(events.send(Event::Accepted(Route { local, peer }, stream)).await)
            }
            Err(error) => {
                warn!("cannot accept a connection on {local}: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn carry(
    route: Route,
    mut stream: TcpStream,
    mut queued: mpsc::UnboundedReceiver<Chunk>,
    events: mpsc::Sender<Event>,
) {
    if tune(&stream).is_ok() {
        let (mut reader, mut writer) = stream.split();
        let reading = async {
            let mut buffer = vec![0; READ_BYTES];
            while let Ok(length @ 1..) = reader.read(&mut buffer).await
                && events.send(Event::Received(route, buffer[..length].to_vec())).await.is_ok()
            {
            }
        };
        let writing = async {
            while let Some((bytes, _room)) = queued.recv().await
                && writer.write_all(&bytes).await.is_ok()
            {}
        };
        tokio::select! {
            () = reading => {}
            () = writing => {}
        }
    }
    drop(events.send(Event::Ended(route)).await);
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    socket.set_tcp_user_timeout(Some(UNACKNOWLEDGED_LIMIT))
}
