//! Either end of the channel between a forwarder and its agent.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_model::channel::{self, Open};

use crate::interrupt;

pub const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Channel {
    stream: BufReader<UnixStream>,
    line: String,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { stream: BufReader::new(stream), line: String::new() })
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
            self.stream.get_mut().write_all(chunk).context("cannot write to the channel")
        })
    }

    pub fn receive<Message: DeserializeOwned>(&mut self) -> Result<Message> {
        interrupt::check()?;
        self.line.clear();
        let length =
            self.stream.read_line(&mut self.line).context("nothing came on the channel")?;
        ensure!(length > 0, "the channel was closed");
        serde_json::from_str(&self.line).with_context(|| format!("cannot read {}", self.line))
    }
}

/// Encodes ahead of time, so that the clock runs only for the other end's work.
pub fn lines(messages: impl IntoIterator<Item: Serialize>) -> Vec<u8> {
    let mut buffer = Vec::new();
    messages.into_iter().for_each(|message| channel::encode(&message, &mut buffer));
    buffer
}
