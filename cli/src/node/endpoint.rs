//! Requests to a node's processes, over their sockets.

use std::io::{self, ErrorKind, Read, Write};
use std::marker::PhantomData;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use xtr_model::channel::{self, Filter, Lines, Open, Reply, VERSION, View};

/// The longest silence within an answer.
const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
/// A reload may have to attach interfaces, and a clear to remove millions of entries.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

/// Nothing listens on a process's socket.
#[derive(Debug, thiserror::Error)]
#[error(
    "the {name} is not running: nothing listens on {socket}\n  \
     fix: start it with `xtr run`, or name the running node's file with -c FILE"
)]
pub struct NotRunning {
    name: &'static str,
    socket: PathBuf,
}

/// The process answered with an error of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

/// `None` in place of the error that the process is not running.
pub fn if_running<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is::<NotRunning>() => Ok(None),
        other => other.map(Some),
    }
}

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

    /// A view's rows, read as they are asked for.
    pub fn stream<Row>(&self, view: View, filter: Filter) -> Result<Answer<Row>> {
        self.ask(&Open::Query { version: VERSION, view, filter }, QUERY_TIMEOUT)
    }

    /// The rows of any other request.
    pub fn follow<Row>(&self, request: &Open) -> Result<Answer<Row>> {
        self.ask(request, QUERY_TIMEOUT)
    }

    pub fn rows<Row: DeserializeOwned>(&self, view: View) -> Result<Vec<Row>> {
        self.stream(view, Filter::default())?.collect()
    }

    /// A view that has exactly one row.
    pub fn row<Row: DeserializeOwned>(&self, view: View) -> Result<Row> {
        self.rows(view)?.pop().with_context(|| format!("the {}'s answer is empty", self.name))
    }

    /// Whether this is the process that answers, and not another node's with the same run directory.
    pub fn is_answered_by(&self, process: u32) -> bool {
        #[derive(Deserialize)]
        struct Status {
            pid: u32,
        }
        self.row::<Status>(View::Status).is_ok_and(|status| status.pid == process)
    }

    /// Returns the number that ends the answer.
    pub fn change(&self, request: &Open) -> Result<u64> {
        let mut answer = self.ask::<IgnoredAny>(request, CHANGE_TIMEOUT)?;
        loop {
            match answer.reply().with_context(|| format!("no answer from the {}", self.name))? {
                Reply::Row(_) => {}
                Reply::End(number) => return Ok(number),
                Reply::Error(message) => bail!(Refusal(message)),
            }
        }
    }

    fn ask<Row>(&self, request: &Open, timeout: Duration) -> Result<Answer<Row>> {
        let mut line = Vec::new();
        channel::encode(request, &mut line);
        let stream = UnixStream::connect(&self.socket).and_then(|mut stream| {
            stream.set_read_timeout(Some(timeout))?;
            stream.write_all(&line).map(|()| stream)
        });
        let stream = stream.map_err(|error| self.unreachable(&error))?;
        Ok(Answer::new(self.name, stream))
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let (name, socket) = (self.name, self.socket.display());
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                NotRunning { name, socket: self.socket.clone() }.into()
            }
            ErrorKind::PermissionDenied => anyhow!(
                "no permission to open {socket}\n  fix: run this as the node's user, as with sudo"
            ),
            _ => anyhow!("cannot reach the {name} on {socket}: {error}"),
        }
    }
}

/// The rows of an answer. Unless the whole of it arrives, the last item is an error.
pub struct Answer<Row, Reader = UnixStream> {
    from: &'static str,
    reader: Reader,
    lines: Lines,
    rows: u64,
    has_ended: bool,
    row: PhantomData<Row>,
}

impl<Row, Reader> Answer<Row, Reader> {
    fn new(from: &'static str, reader: Reader) -> Self {
        Self { from, reader, lines: Lines::default(), rows: 0, has_ended: false, row: PhantomData }
    }
}

impl<Row: DeserializeOwned, Reader: Read> Answer<Row, Reader> {
    fn reply(&mut self) -> Result<Reply<Row>> {
        let line = match self.lines.read_from(&mut self.reader) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("it has gone silent"),
            read => read?,
        };
        let line =
            line.with_context(|| format!("its answer broke off after {} rows", self.rows))?;
        channel::decode(line).context("it may be another version of xtr")
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        match self.reply()? {
            Reply::Row(row) => {
                self.rows += 1;
                Ok(Some(row))
            }
            Reply::End(sent) if sent == self.rows => Ok(None),
            Reply::End(sent) => bail!("only {} of its {sent} rows arrived", self.rows),
            Reply::Error(message) => bail!(Refusal(message)),
        }
    }
}

impl<Row: DeserializeOwned, Reader: Read> Iterator for Answer<Row, Reader> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if self.has_ended {
            return None;
        }
        let item = self.next_row().map_err(|error| match error.is::<Refusal>() {
            true => error.context(format!("the {} refused", self.from)),
            false => error.context(format!("no answer from the {}", self.from)),
        });
        self.has_ended = !matches!(item, Ok(Some(_)));
        item.transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_of_an_answer_is_never_taken_for_the_whole() {
        let read = |text: &str| {
            let rows: Result<Vec<u8>> = Answer::new("agent", text.as_bytes()).collect();
            rows.map_err(|error| error.root_cause().to_string())
        };
        assert_eq!(read("{\"row\":7}\n{\"end\":1}\n"), Ok(vec![7]));
        assert_eq!(read("{\"row\":7}\n"), Err("its answer broke off after 1 rows".into()));
        assert_eq!(read("{\"end\":2}\n"), Err("only 0 of its 2 rows arrived".into()));
        assert_eq!(read("{\"error\":\"busy\"}\n"), Err("busy".into()));
    }
}
