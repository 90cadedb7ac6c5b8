//! Connections to the forwarder's Unix socket: line framing and bounded buffers. None can block.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use serde::Serialize;
use tracing::warn;
use xtr_model::channel::{self, Event, MAX_LINE, Reply};

use super::listing::Listing;

const MAX_CLIENTS: usize = 64;
const READ_PER_TURN: usize = 64 * 1024;
/// With this much unread by the control plane, events that will repeat anyway are left out.
const BUSY_BACKLOG: usize = 4 << 20;
/// A control plane that falls this far behind is cut off, and resynchronises when it returns.
const MAX_BACKLOG: usize = 64 << 20;
/// A listing goes on only while less than this is unread.
const LISTING_BACKLOG: usize = 256 << 10;
/// How long any other client may take to ask or to read.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has not said what it wants yet.
    New,
    ControlPlane,
    /// It has asked for a reload, which waits for the end of the turn.
    Reloading,
    /// It reads a capture or a live trace.
    Observing,
    /// It is closed once its answer is written.
    Answered,
    Closed,
}

pub struct Client {
    stream: UnixStream,
    pub role: Role,
    /// The rest of a long answer, or of the replay.
    pub listing: Option<Listing>,
    /// Events that wait for the end of the replay.
    deferred: Vec<u8>,
    input: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    last_active: Instant,
}

impl Client {
    pub fn send(&mut self, message: &impl Serialize) {
        channel::encode(message, &mut self.output);
    }

    /// A whole answer.
    pub fn send_rows<Row: Serialize>(&mut self, rows: &[Row]) {
        rows.iter().for_each(|row| self.send(&Reply::Row(row)));
        self.send(&Reply::<()>::End(rows.len() as u64));
    }

    pub fn refuse(&mut self, why: impl Into<String>) {
        self.send(&Reply::<()>::Error(why.into()));
    }

    pub fn has_room(&self) -> bool {
        self.backlog() < LISTING_BACKLOG
    }

    /// Its listing, if it is ready for more of that.
    pub fn take_listing(&mut self) -> Option<Listing> {
        let has_room = self.has_room();
        self.listing.take_if(|_| has_room).inspect(|_| self.last_active = Instant::now())
    }

    /// The whole lines that have arrived.
    pub fn read_lines(&mut self) -> Vec<u8> {
        if !self.may_speak() {
            return Vec::new();
        }
        let old_len = self.input.len();
        self.input.resize(old_len + READ_PER_TURN, 0);
        let result = self.stream.read(&mut self.input[old_len..]);
        self.input.truncate(old_len + *result.as_ref().unwrap_or(&0));
        self.note(result);
        let whole = self.input.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let partial = self.input.split_off(whole);
        let lines = std::mem::replace(&mut self.input, partial);
        if self.input.len() > MAX_LINE {
            self.send(&Event::Error { message: format!("a line is longer than {MAX_LINE} bytes") });
            (self.role, self.listing) = (Role::Answered, None);
        }
        lines
    }

    fn may_speak(&self) -> bool {
        matches!(self.role, Role::New | Role::ControlPlane | Role::Observing)
    }

    fn backlog(&self) -> usize {
        self.output.len() - self.written
    }

    fn write(&mut self) {
        if self.listing.is_none() {
            self.output.append(&mut std::mem::take(&mut self.deferred));
        }
        if self.backlog() > 0 {
            let result = self.stream.write(&self.output[self.written..]);
            self.written += *result.as_ref().unwrap_or(&0);
            self.note(result);
        }
        if self.written > self.backlog() {
            self.output.drain(..std::mem::take(&mut self.written));
            self.output.shrink_to(BUSY_BACKLOG);
        }
        if self.backlog() + self.deferred.len() > MAX_BACKLOG {
            warn!("the agent does not read its events; closing its connection");
            self.role = Role::Closed;
        } else if self.backlog() == 0 && self.role == Role::Answered && self.listing.is_none() {
            self.role = Role::Closed;
        }
    }

    fn note(&mut self, result: io::Result<usize>) {
        match result {
            Ok(1..) => self.last_active = Instant::now(),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) => {}
            Ok(0) | Err(_) => self.role = Role::Closed,
        }
    }
}

pub struct Clients {
    listener: UnixListener,
    pub all: Vec<Client>,
}

impl Clients {
    pub fn new(listener: UnixListener) -> Self {
        Self { listener, all: Vec::new() }
    }

    /// Each client, then the listener.
    pub fn poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        let clients = self.all.iter().map(|client| {
            let mut wanted = PollFlags::empty();
            wanted.set(PollFlags::POLLIN, client.may_speak());
            wanted.set(PollFlags::POLLOUT, client.backlog() > 0 || client.listing.is_some());
            PollFd::new(client.stream.as_fd(), wanted)
        });
        clients.chain([PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)])
    }

    /// A connection over the limit is closed at once.
    pub fn accept(&mut self) {
        if let Ok((stream, _)) = self.listener.accept()
            && self.all.len() < MAX_CLIENTS
            && stream.set_nonblocking(true).is_ok()
        {
            let (input, output) = (Vec::new(), Vec::new());
            self.all.push(Client {
                stream,
                role: Role::New,
                listing: None,
                deferred: Vec::new(),
                input,
                output,
                written: 0,
                last_active: Instant::now(),
            });
        }
    }

    pub fn has_control_plane(&self) -> bool {
        self.all.iter().any(|client| client.role == Role::ControlPlane)
    }

    /// Sends these to the control plane, if there is one, and writes what every client has waiting.
    pub fn send_events(&mut self, events: impl Iterator<Item = Event>) {
        if let Some(client) = self.all.iter_mut().find(|client| client.role == Role::ControlPlane) {
            let is_busy = client.backlog() + client.deferred.len() > BUSY_BACKLOG;
            let will_repeat = |event: &Event| {
                matches!(event, Event::Miss { .. } | Event::AwayHit { .. } | Event::Hint(_))
            };
            let is_replaying = client.listing.is_some() || !client.deferred.is_empty();
            let buffer = if is_replaying { &mut client.deferred } else { &mut client.output };
            events
                .filter(|event| !(is_busy && will_repeat(event)))
                .for_each(|event| channel::encode(&event, buffer));
        }
        self.all.iter_mut().for_each(Client::write);
        self.all.retain(|client| client.role != Role::Closed);
    }

    pub fn close_idle(&mut self) {
        self.all.retain(|client| {
            matches!(client.role, Role::ControlPlane | Role::Observing)
                || client.last_active.elapsed() < IDLE_LIMIT
        });
    }
}
