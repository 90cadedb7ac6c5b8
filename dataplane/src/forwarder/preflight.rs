//! What must hold before the forwarder touches the machine.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use xtr_model::channel;
use xtr_model::config::Config;

use crate::io::netlink::{Link, Netlink};
use crate::tables::Topology;

/// Returns each interface's link.
pub fn check(config: &Config, topology: &Topology, netlink: &mut Netlink) -> Result<Vec<Link>> {
    ensure!(
        has_privileges(),
        "forwarding needs root, or CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON and CAP_IPC_LOCK; run it with sudo"
    );
    let mut links = Vec::new();
    for name in topology.interfaces.iter().map(|interface| &interface.name) {
        let link = netlink.link(name).with_context(|| format!("interface {name}"))?;
        let link = link.ok_or_else(|| {
            anyhow!("there is no interface {name}; `ip link` lists the names to choose from")
        })?;
        ensure!(
            link.mac.is_some(),
            "interface {name} is not Ethernet; name one that is (an RLOC on loopback goes in rlocs)"
        );
        links.push(link);
    }

    let (underlay, addresses) =
        (&config.underlay, netlink.addresses().context("cannot list the machine's addresses")?);
    if let Some(rloc) =
        underlay.rlocs.iter().find(|&&rloc| !addresses.iter().any(|known| known.address == rloc))
    {
        bail!(
            "RLOC {rloc} is not an address of this machine; correct rlocs, or add it with `ip address add`"
        );
    }
    let is_underlay =
        |index: u32| links[..underlay.interfaces.len()].iter().any(|link| link.index == index);
    ensure!(
        !underlay.rlocs.is_empty()
            || addresses.iter().any(|known| known.is_global && is_underlay(known.interface_index)),
        "{} has no global address to use as RLOC; add one, or name one in rlocs",
        underlay.interfaces.join(", ")
    );

    for &cpu in &config.workers.cpus {
        // Only trying tells: an isolated CPU is outside our affinity, yet allowed.
        let is_allowed =
            std::thread::spawn(move || super::pin([cpu])).join().is_ok_and(|pinned| pinned.is_ok());
        ensure!(
            is_allowed,
            "CPU {cpu} does not exist or is not ours to use; correct cpus (`lscpu -e` lists them)"
        );
    }
    // If this is refused and the limit does bite, registering the packet memory says so.
    let _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    Ok(links)
}

/// True also where it cannot be told; the kernel then has the last word.
fn has_privileges() -> bool {
    const NET_ADMIN: u32 = 12;
    const NET_RAW: u32 = 13;
    const SYS_ADMIN: u32 = 21;
    const BPF: u32 = 39;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |capability: u32| effective.is_none_or(|set| set >> capability & 1 == 1);
    has(NET_ADMIN) && has(NET_RAW) && (has(BPF) || has(SYS_ADMIN))
}

/// The node's run directory, locked against a second forwarder. Its socket is removed on drop.
pub struct RunDir {
    path: PathBuf,
    is_new: bool,
    _lock: File,
}

impl RunDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let (shown, is_new) = (path.display(), !path.exists());
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let lock = created
            .and_then(|()| File::open(path))
            .with_context(|| format!("cannot use run-dir {shown}"))?;
        ensure!(
            lock.try_lock().is_ok(),
            "another forwarder is using run-dir {shown}; stop it, or give this node its own"
        );
        Ok(Self { path: path.to_owned(), is_new, _lock: lock })
    }

    pub fn listen(&self) -> Result<UnixListener> {
        let path = channel::forwarder_socket(&self.path);
        // We hold the lock, so any socket here is a dead forwarder's.
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    }
}

impl Drop for RunDir {
    fn drop(&mut self) {
        let _ = fs::remove_file(channel::forwarder_socket(&self.path));
        if self.is_new {
            // Fails, rightly, while the agent's files are in it.
            let _ = fs::remove_dir(&self.path);
        }
    }
}
