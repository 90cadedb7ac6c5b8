//! The forwarder's Unix socket and its connections, none of which can block.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};

use crate::control::{Channel, ClientId, Control, Input, Machine};

/// From one client, before the other inputs get a turn.
const READ_LEN: usize = 64 * 1024;

pub struct Connections {
    listener: UnixListener,
    streams: Vec<(ClientId, UnixStream)>,
    buffer: Box<[u8]>,
}

/// The bytes that were read or written, perhaps none; `None` if the connection has ended.
fn progress(result: io::Result<usize>) -> Option<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Some(0)
        }
        result => result.ok().filter(|&len| len > 0),
    }
}

impl Connections {
    pub fn new(listener: UnixListener) -> Self {
        Self { listener, streams: Vec::new(), buffer: vec![0; READ_LEN].into() }
    }

    /// Each connection, then the listener.
    pub fn poll_fds(&self, channel: &Channel) -> impl Iterator<Item = PollFd<'_>> {
        let streams = self.streams.iter().map(|(id, stream)| {
            let (may_speak, output) = channel.interest(*id).unwrap_or_default();
            let mut wanted = PollFlags::empty();
            wanted.set(PollFlags::POLLIN, may_speak);
            wanted.set(PollFlags::POLLOUT, !output.is_empty());
            PollFd::new(stream.as_fd(), wanted)
        });
        streams.chain([PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)])
    }

    /// `ready` is what `poll` said of [`Self::poll_fds`].
    pub fn read(
        &mut self,
        ready: &[PollFlags],
        now: Duration,
        control: &mut Control,
        machine: &mut dyn Machine,
    ) {
        let mut ready = ready.iter();
        self.streams.retain_mut(|(id, stream)| {
            let flags = ready.next().copied().unwrap_or(PollFlags::empty());
            let may_speak = control.channel.interest(*id).is_some_and(|(may_speak, _)| may_speak);
            if flags.is_empty() || !may_speak {
                // What it asked for still takes effect, but it would wake every `poll` meanwhile.
                return !flags.intersects(PollFlags::POLLHUP | PollFlags::POLLERR) || {
                    control.channel.abandon(*id);
                    false
                };
            }
            let len = progress(stream.read(&mut self.buffer));
            let input =
                len.map_or(Input::Closed(*id), |len| Input::Received(*id, &self.buffer[..len]));
            control.handle(now, input, machine);
            len.is_some()
        });
        // A connection over the limit is closed at once.
        if ready.next().is_some_and(|flags| !flags.is_empty())
            && let Ok((stream, _)) = self.listener.accept()
            && stream.set_nonblocking(true).is_ok()
            && let Some(id) = control.channel.connect(now)
        {
            self.streams.push((id, stream));
        }
    }

    /// Writes what each client has waiting, and closes those that the channel is done with.
    pub fn write(&mut self, now: Duration, control: &mut Control, machine: &mut dyn Machine) {
        self.streams.retain_mut(|(id, stream)| match control.channel.interest(*id) {
            None => false,
            Some((_, [])) => true,
            Some((may_speak, output)) => {
                let len = progress(stream.write(output));
                match len {
                    // Its last commands may be unread, and the end of those closes it.
                    None if may_speak => control.channel.discard_output(*id),
                    None => control.handle(now, Input::Closed(*id), machine),
                    Some(0) => {}
                    Some(len) => control.channel.note_written(*id, len, now),
                }
                len.is_some() || may_speak
            }
        });
    }
}
