//! The file in which the hosts outlast the process. A thread of its own writes it, so that a slow
//! disk holds nothing up.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Read};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use xtr_model::MacAddr;

use crate::control::{Control, TICK, Whereabouts};
use crate::tables::Topology;

/// Rises only when a field changes its meaning. Unknown fields are skipped.
const VERSION: u32 = 1;
/// Above what the largest host table comes to.
const MAX_SIZE: u64 = 128 << 20;
/// The file is written at most once a tick, and once in as many ticks as it has of these.
const HOSTS_SAVED_PER_TICK: usize = 10_000;

#[derive(Serialize, Deserialize)]
struct State {
    version: u32,
    hosts: Vec<Host>,
}

#[derive(Serialize, Deserialize)]
struct Host {
    interface: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    vlan: Option<u16>,
    mac: MacAddr,
    address: IpAddr,
}

type Snapshot = (Arc<Topology>, Vec<Whereabouts>);

pub struct StateFile {
    queue: SyncSender<Snapshot>,
    writer: JoinHandle<()>,
    next_save: Duration,
    /// The hosts' count of changes when they were last saved.
    saved: u64,
}

impl StateFile {
    /// Also returns the saved hosts whose ports still exist.
    pub fn open(path: &Path, topology: &Topology) -> Result<(Self, Vec<Whereabouts>)> {
        ensure!(
            fs::metadata(path).map_or(true, |found| found.is_file()),
            "state-file {} is not a plain file; name one, such as /var/lib/xtr/state.json",
            path.display()
        );
        let hosts = read(path).unwrap_or_else(|error| {
            let aside = path.with_added_extension("bad");
            let fate = match fs::rename(path, &aside) {
                Ok(()) => format!("it is now {}", aside.display()),
                Err(error) => format!("it cannot be moved aside either ({error})"),
            };
            warn!("starting without the state file {}: {error:#}; {fate}", path.display());
            Vec::new()
        });
        let locate = |Host { interface, vlan, mac, address }| {
            let port = topology.port_named(&interface, vlan)?;
            Some(Whereabouts { port, mac, address: Some(address) })
        };
        let hosts: Vec<_> = hosts.into_iter().filter_map(locate).collect();
        if !hosts.is_empty() {
            info!("asking for the {} addresses that were here before", hosts.len());
        }

        let (path, (queue, snapshots)) = (path.to_owned(), sync_channel::<Snapshot>(0));
        let writer =
            std::thread::Builder::new().name("state-file".to_owned()).spawn(move || {
                let mut was_failing = false;
                for (topology, hosts) in snapshots {
                    let outcome = write(&path, &topology, hosts);
                    if let (Err(error), false) = (&outcome, was_failing) {
                        warn!("cannot write the state file {}: {error}", path.display());
                    }
                    was_failing = outcome.is_err();
                }
            })?;
        Ok((Self { queue, writer, next_save: Duration::ZERO, saved: 0 }, hosts))
    }

    /// Call once a tick. It does nothing while the last write is still under way.
    pub fn save_changes(&mut self, control: &Control, now: Duration) {
        let changes = control.node.tenants.changes();
        if changes != self.saved && now >= self.next_save {
            let hosts = control.node.tenants.to_save();
            self.next_save = now + TICK * (hosts.len() / HOSTS_SAVED_PER_TICK) as u32;
            if self.queue.try_send((control.topology().clone(), hosts)).is_ok() {
                self.saved = changes;
            }
        }
    }

    /// Returns once the hosts are on the disk.
    pub fn close(self, control: &Control) {
        let _ = self.queue.send((control.topology().clone(), control.node.tenants.to_save()));
        drop(self.queue);
        let _ = self.writer.join();
    }
}

fn read(path: &Path) -> Result<Vec<Host>> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        outcome => outcome.context("it cannot be read")?,
    };
    // Not serde's own message, which quotes the content: the path may name a key file by mistake.
    let damaged = |error: serde_json::Error| {
        anyhow::anyhow!("it is damaged at line {}, column {}", error.line(), error.column())
    };
    let Versioned { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
    ensure!(version == VERSION, "it has version {version}, and this xtr reads {VERSION}");
    Ok(serde_json::from_slice::<State>(&bytes).map_err(damaged)?.hosts)
}

/// A reader, or the next start after a power cut, finds the whole old file or the whole new one.
fn write(path: &Path, topology: &Topology, mut hosts: Vec<Whereabouts>) -> io::Result<()> {
    hosts.sort_unstable();
    hosts.dedup();
    let describe = |Whereabouts { port, mac, address }| {
        let port = &topology[port];
        let interface = topology[port.interface].name.clone();
        Some(Host { interface, vlan: port.vlan, mac, address: address? })
    };
    let state = State { version: VERSION, hosts: hosts.into_iter().filter_map(describe).collect() };
    if state.hosts.is_empty() {
        return if path.exists() { fs::remove_file(path) } else { Ok(()) };
    }
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut file = BufWriter::new(file);
    serde_json::to_writer(&mut file, &state)?;
    file.into_inner()?.sync_all()?;
    fs::rename(&draft, path)
}
