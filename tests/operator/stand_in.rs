//! Sockets that answer as a node's would, for answers that a real node is slow to give, or never does.

use std::fs;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::XTR;

pub struct StandIn(TempDir);

impl StandIn {
    /// A valid file, and a run directory in which nothing listens yet.
    pub fn new() -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        fs::write(this.config(), "run-dir = '.'\n[underlay]\ninterfaces = ['eth0']\n").unwrap();
        this
    }

    pub fn config(&self) -> PathBuf {
        self.0.path().join("xtr.toml")
    }

    /// `process` is `forwarder` or `agent`. `answer` is given each connection's first line.
    pub fn serve(
        &self,
        process: &str,
        answer: impl Fn(&Value, &mut dyn Write) -> io::Result<()> + Send + 'static,
    ) {
        let listener = UnixListener::bind(self.0.path().join(format!("{process}.sock"))).unwrap();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
                // A client may leave before the end.
                let _ = answer(&serde_json::from_str(&line).unwrap(), &mut BufWriter::new(&stream));
            }
        });
    }

    pub fn xtr(&self, arguments: &str) -> Command {
        let mut command = Command::new(XTR);
        command.args(arguments.split(' ')).arg("-c").arg(self.config());
        command
    }
}

/// A whole answer.
pub fn rows(out: &mut dyn Write, rows: &[Value]) -> io::Result<()> {
    rows.iter().try_for_each(|row| writeln!(out, "{}", json!({ "row": row })))?;
    writeln!(out, "{}", json!({ "end": rows.len() }))
}
