//! The real `xtr` binary as a node or a Map-Server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::process::run_to_end;
use crate::{Namespace, Process};

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A node's files in the lab's directory, and the process that runs it.
#[derive(Debug)]
pub struct Node {
    binary: PathBuf,
    namespace: Namespace,
    config_path: PathBuf,
    run_dir: PathBuf,
    process: Option<Process>,
}

impl Node {
    /// Starts `xtr run`, and returns once the node forwards. `config` has no `run-dir`.
    pub fn start(binary: impl AsRef<Path>, namespace: &Namespace, config: &str) -> Result<Self> {
        let mut node = Self::configure(binary, namespace, config)?;
        node.launch("run")?;
        Ok(node)
    }

    /// Writes `config` with a `run-dir` on a line before it, and starts nothing.
    pub fn configure(
        binary: impl AsRef<Path>,
        namespace: &Namespace,
        config: &str,
    ) -> Result<Self> {
        let config_path = namespace.lab.dir.join(format!("{}.toml", namespace.short_name));
        let run_dir = config_path.with_extension("run");
        let binary = std::path::absolute(binary)?;
        let node =
            Self { binary, namespace: namespace.clone(), config_path, run_dir, process: None };
        node.rewrite(config)?;
        Ok(node)
    }

    /// Replaces the node's file, as [`Self::configure`] writes it, and tells the node nothing.
    pub fn rewrite(&self, config: &str) -> Result<()> {
        // A JSON string is a TOML string too.
        let quoted = serde_json::to_string(&self.run_dir)?;
        write(&self.config_path, &format!("run-dir = {quoted}\n{config}"))
    }

    /// Starts `run` or `forward` as the node's process, and returns once the node forwards. An
    /// earlier process is killed first.
    pub fn launch(&mut self, subcommand: &str) -> Result<()> {
        self.process = None;
        let mut process = self.spawn(subcommand)?;
        process.wait_until("the node to forward", START_TIMEOUT, |_| self.is_forwarding())?;
        self.process = Some(process);
        Ok(())
    }

    /// Starts `xtr SUBCOMMAND -c FILE` in the namespace, and hands the process over at once.
    pub fn spawn(&self, subcommand: &str) -> Result<Process> {
        self.namespace.spawn_command(&format!("xtr-{subcommand}"), &mut self.command(subcommand))
    }

    /// `xtr ARGUMENTS -c FILE` in the namespace, not yet started.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.namespace.command(&self.binary);
        command.args(arguments.split_whitespace()).arg("-c").arg(&self.config_path);
        command
    }

    /// Runs `xtr ARGUMENTS -c FILE`, and returns its standard output.
    pub fn xtr(&self, arguments: &str) -> Result<String> {
        run_to_end(&mut self.command(arguments))
    }

    /// What `xtr show VIEW --json` prints.
    pub fn show(&self, view: &str) -> Result<serde_json::Value> {
        let text = self.xtr(&format!("show {view} --json"))?;
        serde_json::from_str(&text).with_context(|| format!("`show {view}` is not JSON: {text}"))
    }

    pub fn is_forwarding(&self) -> bool {
        self.xtr("show status").is_ok()
    }

    /// The process that [`Self::start`] or [`Self::launch`] started.
    ///
    /// # Panics
    /// If the node was only configured.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the node has not been launched")
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn config_path(&self) -> &Path {
        &self.config_path
    }

    pub fn run_dir(&self) -> &Path {
        &self.run_dir
    }
}

/// A running `xtr map-server`.
#[derive(Debug)]
pub struct MapServer {
    process: Process,
}

impl MapServer {
    /// Returns once it listens.
    pub fn start(binary: impl AsRef<Path>, namespace: &Namespace, config: &str) -> Result<Self> {
        let path = namespace.lab.dir.join(format!("{}.map-server.toml", namespace.short_name));
        write(&path, config)?;
        let mut command = namespace.command(binary.as_ref());
        command.args(["map-server", "-c"]).arg(path);
        let mut process = namespace.spawn_command("map-server", &mut command)?;
        process.wait_for_log("listening", START_TIMEOUT)?;
        Ok(Self { process })
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    pub fn log(&self) -> String {
        self.process.log()
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
