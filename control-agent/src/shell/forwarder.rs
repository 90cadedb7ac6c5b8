//! The connection to the forwarder: events in and commands out, many to a system call.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::task::Context;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixStream;
use tracing::{info, warn};
use xtr_model::Iid;
use xtr_model::channel::{self, Hello, Lines};

use super::drain;
use crate::agent::Agent;

const RECONNECT: Duration = Duration::from_millis(10);
/// The wait doubles up to this while a forwarder hangs up on our hello.
const RECONNECT_REFUSED: Duration = Duration::from_millis(250);
/// The two start together, so a shorter wait is not worth a log line.
const QUIET_WAIT: Duration = Duration::from_secs(10);
/// Under a hundred misses. With short turns the forwarder, the agent and the resolver work on a
/// burst at the same time, and not one after the other.
const READ_BYTES: usize = 4096;
/// Holds a whole map-cache. A forwarder that falls further behind gets a fresh start.
const MAX_BACKLOG: usize = 512 << 20;

pub struct Forwarder {
    path: PathBuf,
    connection: Option<Connection>,
    retry: Instant,
    back_off: Duration,
    /// When to say that we are still waiting.
    report: Option<Instant>,
}

struct Connection {
    stream: UnixStream,
    /// As its hello named them.
    iids: Option<BTreeSet<Iid>>,
    input: Lines,
    backlog: VecDeque<u8>,
}

impl Forwarder {
    pub fn new(path: PathBuf) -> Self {
        let now = Instant::now();
        let report = Some(now + QUIET_WAIT);
        Self { path, connection: None, retry: now, back_off: RECONNECT, report }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.connection.is_none().then_some(self.retry)
    }

    pub fn is_ready(&self, context: &mut Context) -> bool {
        self.connection.as_ref().is_some_and(|Connection { stream, backlog, .. }| {
            stream.poll_read_ready(context).is_ready()
                || !backlog.is_empty() && stream.poll_write_ready(context).is_ready()
        })
    }

    pub fn receive(&mut self, now: Instant, agent: &mut Agent) {
        match &mut self.connection {
            Some(connection) if connection.iids.as_ref() != agent.wanted_instances() => {
                self.close(now, agent, &io::Error::other("our instances have changed"));
            }
            Some(connection) => {
                if let Err(error) = connection.read(now, agent) {
                    self.close(now, agent, &error);
                }
            }
            None if now >= self.retry => self.connect(now, agent),
            None => {}
        }
    }

    pub fn send(&mut self, now: Instant, agent: &mut Agent) {
        let Some(connection) = &mut self.connection else {
            // The next connection starts from the agent's tables, not from these.
            while agent.poll_command().is_some() {}
            return;
        };
        if let Err(error) = connection.write(agent) {
            self.close(now, agent, &error);
        }
    }

    fn connect(&mut self, now: Instant, agent: &Agent) {
        self.retry = now + RECONNECT;
        match Connection::open(&self.path, agent.wanted_instances().cloned()) {
            Ok(connection) => self.connection = Some(connection),
            Err(error) => {
                if self.report.take_if(|report| *report <= now).is_some() {
                    warn!("still waiting for the forwarder at {}: {error}", self.path.display());
                }
            }
        }
    }

    fn close(&mut self, now: Instant, agent: &mut Agent, error: &io::Error) {
        self.connection = None;
        if agent.handle_disconnect() {
            info!("lost the forwarder ({error}); reconnecting");
            (self.report, self.back_off) = (Some(now + QUIET_WAIT), RECONNECT);
        } else {
            self.retry = now + self.back_off;
            self.back_off = RECONNECT_REFUSED.min(2 * self.back_off);
        }
    }
}

impl Connection {
    fn open(path: &Path, iids: Option<BTreeSet<Iid>>) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.connect(&SockAddr::unix(path)?)?;
        let (mut hello, mut line) = (Hello::default(), Vec::new());
        hello.iids = iids;
        channel::encode(&hello, &mut line);
        let stream = UnixStream::from_std(socket.into())?;
        Ok(Self { stream, iids: hello.iids, input: Lines::default(), backlog: line.into() })
    }

    fn read(&mut self, now: Instant, agent: &mut Agent) -> io::Result<()> {
        let mut chunk = [0; READ_BYTES];
        let length = match self.stream.try_read(&mut chunk) {
            Ok(0) => return Err(io::Error::other("it closed the connection")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            result => result?,
        };
        self.input.push(&chunk[..length]);
        while let Some(line) = self.input.pop().map_err(io::Error::other)? {
            match channel::decode(line) {
                Ok(event) => agent.handle_event(now, event),
                Err(error) => agent.handle_unreadable(now, &error),
            }
        }
        Ok(())
    }

    fn write(&mut self, agent: &mut Agent) -> io::Result<()> {
        let mut line = Vec::new();
        while let Some(command) = agent.poll_command() {
            line.clear();
            channel::encode(&command, &mut line);
            self.backlog.write_all(&line)?;
        }
        drain(&mut self.backlog, MAX_BACKLOG, |bytes| self.stream.try_write(bytes))
    }
}
