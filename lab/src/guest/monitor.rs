//! QEMU's machine protocol, QMP.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::Guest;

#[derive(Debug)]
pub(super) struct Monitor(Mutex<BufReader<UnixStream>>);

impl Monitor {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(Guest::PATIENCE))?;
        let monitor = Self(Mutex::new(BufReader::new(stream)));
        monitor.execute(&json!({ "execute": "qmp_capabilities" }))?;
        Ok(monitor)
    }

    pub fn set_link(&self, nic: &str, up: bool) -> Result<()> {
        self.execute(&json!({ "execute": "set_link", "arguments": { "name": nic, "up": up } }))
    }

    fn execute(&self, command: &Value) -> Result<()> {
        let mut stream = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        stream.get_mut().write_all(format!("{command}\n").as_bytes())?;
        // A greeting and events may come before the answer.
        for line in (&mut *stream).lines() {
            let message: Value = serde_json::from_str(&line.context("QEMU does not answer")?)?;
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
            if message.get("return").is_some() {
                return Ok(());
            }
        }
        bail!("QEMU has ended")
    }
}
