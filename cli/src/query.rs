//! Asks a node's processes for a view.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use xtr_model::channel::{self, Open, Reply, View};

const TIMEOUT: Duration = Duration::from_secs(5);

/// One process's socket.
pub struct Endpoint {
    pub name: &'static str,
    socket: PathBuf,
}

impl Endpoint {
    pub fn forwarder(run_dir: &Path) -> Self {
        Self { name: "forwarder", socket: channel::forwarder_socket(run_dir) }
    }

    pub fn agent(run_dir: &Path) -> Self {
        Self { name: "agent", socket: channel::agent_socket(run_dir) }
    }

    pub fn rows<Row: DeserializeOwned>(&self, view: View) -> Result<Vec<Row>> {
        let stream = UnixStream::connect(&self.socket).map_err(|error| self.unreachable(&error))?;
        ask(&stream, view).with_context(|| format!("no answer from the {}", self.name))
    }

    /// A view that has exactly one row.
    pub fn row<Row: DeserializeOwned>(&self, view: View) -> Result<Row> {
        self.rows(view)?.pop().with_context(|| format!("the {}'s answer is empty", self.name))
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let (name, socket) = (self.name, self.socket.display());
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "the {name} is not running: nothing listens on {socket}\n  \
                 fix: start it with `xtr run`, or name the running node's file with -c FILE"
            ),
            ErrorKind::PermissionDenied => anyhow!(
                "no permission to open {socket}\n  fix: run this as the node's user, as with sudo"
            ),
            _ => anyhow!("cannot reach the {name} on {socket}: {error}"),
        }
    }
}

fn ask<Row: DeserializeOwned>(mut stream: &UnixStream, view: View) -> Result<Vec<Row>> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut line = Vec::new();
    channel::encode(
        &Open::Query { version: channel::VERSION, view, filter: Default::default() },
        &mut line,
    );
    stream.write_all(&line)?;
    read_rows(BufReader::new(stream))
}

fn read_rows<Row: DeserializeOwned>(mut reader: impl BufRead) -> Result<Vec<Row>> {
    let (mut line, mut rows) = (Vec::new(), Vec::new());
    loop {
        line.clear();
        match reader.by_ref().take(channel::MAX_LINE as u64 + 1).read_until(b'\n', &mut line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("it was silent for {} seconds", TIMEOUT.as_secs())
            }
            read => read?,
        };
        ensure!(line.ends_with(b"\n"), "its answer broke off after {} rows", rows.len());
        match serde_json::from_slice(&line).context("it may be another version of xtr")? {
            Reply::Row(row) => rows.push(row),
            Reply::End(sent) if sent == rows.len() as u64 => return Ok(rows),
            Reply::End(sent) => bail!("only {} of its {sent} rows arrived", rows.len()),
            Reply::Error(message) => bail!("{}", message.escape_debug()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_of_an_answer_is_never_taken_for_the_whole() {
        let read = |text: &str| read_rows::<u8>(text.as_bytes()).map_err(|e| e.to_string());
        assert_eq!(read("{\"row\":7}\n{\"end\":1}\n"), Ok(vec![7]));
        assert_eq!(read("{\"row\":7}\n"), Err("its answer broke off after 1 rows".into()));
        assert_eq!(read("{\"end\":2}\n"), Err("only 0 of its 2 rows arrived".into()));
        assert_eq!(read("{\"error\":\"busy\"}\n"), Err("busy".into()));
    }
}
