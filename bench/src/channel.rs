//! Either end of the channel between a forwarder and its agent.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_model::channel::{self, Lines, Open};

use crate::interrupt;

pub const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Channel {
    stream: UnixStream,
    input: Lines,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { stream, input: Lines::default() })
    }

    pub fn to_forwarder(run_dir: &Path, open: &Open) -> Result<Self> {
        let stream = UnixStream::connect(channel::forwarder_socket(run_dir));
        let mut channel = Self::new(stream.context("cannot reach the forwarder")?)?;
        channel.send(&lines([open]))?;
        Ok(channel)
    }

    pub fn send(&mut self, lines: &[u8]) -> Result<()> {
        lines.chunks(1 << 20).try_for_each(|chunk| {
            interrupt::check()?;
            self.stream.write_all(chunk).context("cannot write to the channel")
        })
    }

    pub fn receive<Message: DeserializeOwned>(&mut self) -> Result<Message> {
        interrupt::check()?;
        let line = self.input.read_from(&mut self.stream).context("nothing came on the channel")?;
        let line = line.context("the channel was closed")?;
        channel::decode(line).with_context(|| format!("cannot read {}", line.escape_ascii()))
    }
}

/// Encodes ahead of time, so that the clock runs only for the other end's work.
pub fn lines(messages: impl IntoIterator<Item: Serialize>) -> Vec<u8> {
    let mut buffer = Vec::new();
    messages.into_iter().for_each(|message| channel::encode(&message, &mut buffer));
    buffer
}
