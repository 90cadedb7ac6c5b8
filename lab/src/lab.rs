//! A lab's life: its name, its directory and its removal.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

use crate::namespace::NAMESPACE_DIR;
use crate::process::run_to_end;
use crate::{Namespace, Switch, veth, wait_for};

/// A set of namespaces and a directory. Dropping it ends every process in them and removes all.
pub struct Lab {
    shared: Arc<Shared>,
}

/// What namespaces and processes know of their lab.
#[derive(Debug)]
pub(crate) struct Shared {
    pub name: String,
    pub dir: PathBuf,
    kept: AtomicBool,
    files: AtomicU32,
}

impl Shared {
    pub fn is_kept(&self) -> bool {
        self.kept.load(Ordering::Relaxed)
    }

    /// A path in the lab's directory that nothing else uses.
    pub fn new_path(&self, stem: &str, extension: &str) -> PathBuf {
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        self.dir.join(format!("{stem}-{number}.{extension}"))
    }
}

impl Lab {
    /// A lab with a name that no other running lab has.
    pub fn new() -> Result<Self> {
        static LABS: AtomicU32 = AtomicU32::new(0);
        loop {
            let number = LABS.fetch_add(1, Ordering::Relaxed);
            let name = format!("xtr-lab-{}-{number}", std::process::id());
            // A killed process with the same id may have left its lab behind.
            if !Self::exists(&name) {
                return Self::named(&name);
            }
        }
    }

    /// A lab that [`Lab::remove`] can find again. Its namespaces are called `NAME.SOMETHING`.
    pub fn named(name: &str) -> Result<Self> {
        check_name(name)?;
        ensure!(geteuid().is_root(), "network namespaces need root; run this with sudo");
        ensure!(!Self::exists(name), "a lab named {name} already exists");
        let dir = dir_of(name);
        DirBuilder::new()
            .mode(0o700)
            .create(&dir)
            .with_context(|| format!("cannot create {}", dir.display()))?;
        let shared = Shared { name: name.to_owned(), dir, kept: false.into(), files: 0.into() };
        Ok(Self { shared: Arc::new(shared) })
    }

    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// Holds configurations, logs and run directories, and is removed with the lab.
    pub fn dir(&self) -> &Path {
        &self.shared.dir
    }

    /// A new namespace with its loopback up and IPv6 duplicate address detection off.
    pub fn namespace(&self, name: &str) -> Result<Namespace> {
        check_name(name)?;
        Namespace::create(self.shared.clone(), name)
    }

    /// A new namespace that holds one bridge.
    pub fn switch(&self, name: &str) -> Result<Switch> {
        Switch::create(self.namespace(name)?)
    }

    /// A new namespace whose `eth0` is cabled to a new interface `port` in `node`. It has the
    /// `addresses` (with prefix lengths) and a default route by each of the `gateways`.
    pub fn host(
        &self,
        name: &str,
        node: &Namespace,
        port: &str,
        addresses: &[&str],
        gateways: &[&str],
    ) -> Result<Namespace> {
        let host = self.namespace(name)?;
        veth(host.end("eth0"), node.end(port))?;
        for address in addresses {
            host.add_address("eth0", address)?;
        }
        for gateway in gateways {
            host.add_route("default", gateway)?;
        }
        Ok(host)
    }

    /// Leaves everything running, also processes whose handles are dropped later. Returns the
    /// name for [`Lab::remove`].
    pub fn keep(self) -> String {
        self.shared.kept.store(true, Ordering::Relaxed);
        self.shared.name.clone()
    }

    /// Whether anything of a lab with this name is on the machine.
    pub fn exists(name: &str) -> bool {
        dir_of(name).exists() || !namespaces_of(name).is_empty()
    }

    /// Removes a kept lab and ends its processes. It is no error if there is none.
    pub fn remove(name: &str) -> Result<()> {
        check_name(name)?;
        // One failure must not leave the other namespaces behind.
        let outcomes: Vec<_> = namespaces_of(name).iter().map(|n| remove_namespace(n)).collect();
        let dir = dir_of(name);
        match fs::remove_dir_all(&dir) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove {}", dir.display()))
            }
            _ => outcomes.into_iter().collect(),
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if !self.shared.is_kept()
            && let Err(error) = Self::remove(self.name())
        {
            eprintln!("lab {} was not fully removed: {error:#}", self.name());
        }
    }
}

fn check_name(name: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    ensure!(
        !name.is_empty() && name.chars().all(allowed),
        "{name:?} is not a usable name; use letters, digits, '-' and '_'"
    );
    Ok(())
}

/// The suffix keeps [`Lab::remove`] away from directories that are not labs.
fn dir_of(name: &str) -> PathBuf {
    std::env::temp_dir().join(format!("{name}.lab"))
}

fn namespaces_of(lab: &str) -> Vec<String> {
    let prefix = format!("{lab}.");
    let entries = fs::read_dir(NAMESPACE_DIR).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| name.starts_with(&prefix))
        .collect()
}

fn remove_namespace(name: &str) -> Result<()> {
    let emptied =
        wait_for(&format!("the processes in {name} to end"), Duration::from_secs(10), || {
            let listed = run_to_end(Command::new("ip").args(["netns", "pids", name]))?;
            let pids = listed.lines().filter_map(|line| line.parse().ok()).map(Pid::from_raw);
            let others: Vec<_> = pids.filter(|&pid| pid != Pid::this()).collect();
            for &pid in &others {
                // It may have ended since it was listed.
                let _ = kill(pid, Signal::SIGKILL);
            }
            Ok(others.is_empty().then_some(()))
        });
    run_to_end(Command::new("ip").args(["netns", "delete", name]))?;
    emptied
}
