//! One network namespace, and running things in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::panic::resume_unwind;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};

use crate::lab::Shared;
use crate::process::run_to_end;
use crate::{End, Process};

/// Where iproute2 keeps named namespaces.
pub(crate) const NAMESPACE_DIR: &str = "/run/netns";

/// A handle to a namespace. The namespace lives as long as its [`crate::Lab`].
#[derive(Clone, Debug)]
pub struct Namespace {
    pub(crate) lab: Arc<Shared>,
    pub(crate) short_name: String,
    name: String,
}

impl Namespace {
    pub(crate) fn create(lab: Arc<Shared>, short_name: &str) -> Result<Self> {
        let name = format!("{}.{short_name}", lab.name);
        run_to_end(Command::new("ip").args(["netns", "add", &name]))?;
        let namespace = Self { lab, short_name: short_name.to_owned(), name };
        namespace.ip("link set lo up")?;
        // Link-local addresses would otherwise be unusable for their first second.
        if Path::new("/proc/sys/net/ipv6").exists() {
            namespace.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
        }
        Ok(namespace)
    }

    /// The name that `ip netns exec` takes.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// One end of a [`crate::veth`] pair, to be created here.
    pub fn end(&self, interface: &str) -> End<'_> {
        End::new(self, interface)
    }

    /// A command that will run here; for full control over arguments, input and exit status.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line, split at white space, and returns its standard output. A failure's
    /// error holds the command and all that it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        self.run_args(line.split_whitespace())
    }

    /// Like [`Self::run`], with the program and each argument given apart.
    pub fn run_args(&self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<String> {
        let mut words = words.into_iter();
        run_to_end(self.command(words.next().context("the command is empty")?).args(words))
    }

    /// Runs `ip` with these arguments, split at white space.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        run_to_end(Command::new("ip").args(["-n", &self.name]).args(arguments.split_whitespace()))
    }

    /// Starts a command line, split at white space, in the background.
    pub fn spawn(&self, line: &str) -> Result<Process> {
        self.spawn_args(line.split_whitespace())
    }

    /// Like [`Self::spawn`], with the program and each argument given apart.
    pub fn spawn_args(&self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process> {
        let mut words = words.into_iter();
        let program = words.next().context("the command is empty")?;
        let name = Path::new(&program).file_name().unwrap_or_default().to_string_lossy();
        self.spawn_command(&name, self.command(&program).args(words))
    }

    /// Starts what [`Self::command`] began. `name` appears in errors and in the log's file name.
    pub fn spawn_command(&self, name: &str, command: &mut Command) -> Result<Process> {
        Process::spawn(self.lab.clone(), format!("{}-{name}", self.short_name), command)
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it returns stay in there, and
    /// can be used from any thread. `/sys` still shows the machine's own interfaces.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let inside = || {
            let failed = || format!("cannot enter namespace {}", self.name);
            let file =
                File::open(Path::new(NAMESPACE_DIR).join(&self.name)).with_context(failed)?;
            setns(file, CloneFlags::CLONE_NEWNET).with_context(failed)?;
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|p| resume_unwind(p))
    }

    /// Sets a `net.` sysctl; the others are not per namespace.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let key = key.strip_prefix("net.").with_context(|| format!("{key} is not under net."))?;
        let path = format!("/proc/sys/net/{}", key.replace('.', "/"));
        self.enter(|| {
            fs::write(&path, value)
                .with_context(|| format!("cannot set {path} to {value} in {}", self.name))
        })
    }

    /// Makes the kernel here an IPv4 and IPv6 router.
    pub fn enable_forwarding(&self) -> Result<()> {
        self.sysctl("net.ipv4.ip_forward", "1")?;
        self.sysctl("net.ipv6.conf.all.forwarding", "1")
    }

    /// Adds an address with its prefix length, usable at once.
    pub fn add_address(&self, interface: &str, address: &str) -> Result<()> {
        let flags = if address.contains(':') { "nodad" } else { "" };
        self.ip(&format!("address add {address} dev {interface} {flags}")).map(drop)
    }

    /// Adds a route to a prefix, or to `default`, of the gateway's family.
    pub fn add_route(&self, prefix: &str, gateway: &str) -> Result<()> {
        let family = if gateway.contains(':') { "-6" } else { "-4" };
        self.ip(&format!("{family} route add {prefix} via {gateway}")).map(drop)
    }

    /// What `ip -json -details -statistics link show` says of one interface.
    pub fn link(&self, interface: &str) -> Result<serde_json::Value> {
        let text = self.ip(&format!("-json -details -statistics link show dev {interface}"))?;
        let [link] = serde_json::from_str::<[serde_json::Value; 1]>(&text)
            .with_context(|| format!("cannot read what ip says of {interface}: {text}"))?;
        Ok(link)
    }

    pub fn mac(&self, interface: &str) -> Result<String> {
        let link = self.link(interface)?;
        let mac = link["address"].as_str().with_context(|| format!("{interface} has no MAC"))?;
        Ok(mac.to_owned())
    }
}
