//! The file in which hosts, leases and groups outlast the process. A thread of its own writes it, so that a slow
//! disk holds nothing up.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Read};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use xtr_model::{MacAddr, Sgt};

use crate::control::{self, Control, Saved, TICK, Whereabouts};
use crate::tables::Topology;

/// Rises only when a field changes its meaning. Unknown fields are skipped.
const VERSION: u32 = 1;
/// Above what the largest host table comes to.
const MAX_SIZE: u64 = 128 << 20;
/// The file is written at most once in as many ticks as it has of these.
const HOSTS_SAVED_PER_TICK: usize = 10_000;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default, Serialize, Deserialize)]
struct State {
    version: u32,
    hosts: Vec<Host>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    leases: Vec<Lease>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Group>,
}

#[derive(Serialize, Deserialize)]
struct Lease {
    segment: String,
    address: IpAddr,
    mac: MacAddr,
    /// In seconds since 1970.
    expires: u64,
}

#[derive(Serialize, Deserialize)]
struct Group {
    mac: MacAddr,
    sgt: Sgt,
}

#[derive(Serialize, Deserialize)]
struct Host {
    interface: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    vlan: Option<u16>,
    mac: MacAddr,
    address: IpAddr,
}

/// With the control thread's time, by which leases end.
type Snapshot = (Arc<Topology>, Saved, Duration);

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub struct StateFile {
    queue: SyncSender<Snapshot>,
    writer: JoinHandle<()>,
    next_save: Duration,
    next_try: Duration,
    /// The counts of all changes, and of those to groups, when they were last saved.
    saved: (u64, u64),
}

impl StateFile {
    /// Also returns what was saved, as far as its ports and segments still exist.
    pub fn open(path: &Path, topology: &Topology) -> Result<(Self, Saved)> {
        ensure!(
            fs::metadata(path).map_or(true, |found| found.is_file()),
            "state-file {} is not a plain file; name one, such as /var/lib/xtr/state.json",
            path.display()
        );
        let State { hosts, leases, groups, .. } = read(path).unwrap_or_else(|error| {
            let aside = path.with_added_extension("bad");
            let fate = match fs::rename(path, &aside) {
                Ok(()) => format!("it is now {}", aside.display()),
                Err(error) => format!("it cannot be moved aside either ({error})"),
            };
            warn!("starting without the state file {}: {error:#}; {fate}", path.display());
            State::default()
        });
        let locate = |Host { interface, vlan, mac, address }| {
            let port = topology.port_named(&interface, vlan)?;
            Some(Whereabouts { port, mac, address: Some(address) })
        };
        let hosts: Vec<_> = hosts.into_iter().filter_map(locate).collect();
        if !hosts.is_empty() {
            info!("asking for the {} addresses that were here before", hosts.len());
        }
        let segments: ahash::AHashMap<_, _> =
            topology.segments.iter().map(|it| (&it.config.name, it.id)).collect();
        let revive = |Lease { segment, address, mac, expires }| {
            let until = Duration::from_secs(expires)
                .checked_sub(unix_time())?
                .min(Duration::from_secs(u32::MAX.into()));
            Some(((*segments.get(&segment)?, address), control::Lease { mac, until }))
        };
        let saved = Saved {
            hosts,
            leases: leases.into_iter().filter_map(revive).collect(),
            groups: groups.into_iter().map(|Group { mac, sgt }| (mac, sgt)).collect(),
        };

        let (path, (queue, snapshots)) = (path.to_owned(), sync_channel::<Snapshot>(0));
        let writer =
            std::thread::Builder::new().name("state-file".to_owned()).spawn(move || {
                let mut was_failing = false;
                for snapshot in snapshots {
                    let outcome = write(&path, snapshot);
                    if let (Err(error), false) = (&outcome, was_failing) {
                        warn!("cannot write the state file {}: {error}", path.display());
                    }
                    was_failing = outcome.is_err();
                }
            })?;
        Ok((
            Self {
                queue,
                writer,
                next_save: Duration::ZERO,
                next_try: Duration::ZERO,
                saved: (0, 0),
            },
            saved,
        ))
    }

    /// Does nothing while the last write is still under way. Only a group is saved between ticks,
    /// since nothing would teach it again.
    pub fn save_changes(&mut self, control: &Control, now: Duration, is_tick: bool) {
        let (tenants, tables) = (&control.node.tenants, &control.node.tables);
        let changes = (tenants.changes(), tenants.group_changes);
        let is_urgent = changes.1 != self.saved.1 && now >= self.next_try;
        if changes != self.saved && (is_tick || is_urgent) && now >= self.next_save {
            let saved = tenants.to_save(tables);
            let entries = saved.hosts.len() + saved.leases.len() + saved.groups.len();
            self.next_save = now + TICK * (entries / HOSTS_SAVED_PER_TICK) as u32;
            match self.queue.try_send((control.topology().clone(), saved, now)) {
                Ok(()) => self.saved = changes,
                Err(_) => self.next_try = now + RETRY_PAUSE,
            }
        }
    }

    /// Returns once all is on the disk.
    pub fn close(self, control: &Control, now: Duration) {
        let saved = control.node.tenants.to_save(&control.node.tables);
        let _ = self.queue.send((control.topology().clone(), saved, now));
        drop(self.queue);
        let _ = self.writer.join();
    }
}

fn read(path: &Path) -> Result<State> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(State::default()),
        outcome => outcome.context("it cannot be read")?,
    };
    // Not serde's own message, which quotes the content: the path may name a key file by mistake.
    let damaged = |error: serde_json::Error| {
        anyhow::anyhow!("it is damaged at line {}, column {}", error.line(), error.column())
    };
    let Versioned { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
    ensure!(version == VERSION, "it has version {version}, and this xtr reads {VERSION}");
    serde_json::from_slice(&bytes).map_err(damaged)
}

/// A reader, or the next start after a power cut, finds the whole old file or the whole new one.
fn write(path: &Path, (topology, saved, now): Snapshot) -> io::Result<()> {
    let Saved { mut hosts, mut leases, mut groups } = saved;
    leases.sort_unstable_by_key(|&(at, _)| at);
    groups.sort_unstable();
    hosts.sort_unstable();
    hosts.dedup();
    let describe = |Whereabouts { port, mac, address }| {
        let port = &topology[port];
        let interface = topology[port.interface].name.clone();
        Some(Host { interface, vlan: port.vlan, mac, address: address? })
    };
    let describe_lease = |((segment, address), control::Lease { mac, until })| {
        let expires = (unix_time() + until.saturating_sub(now)).as_secs();
        Some(Lease {
            segment: topology.segment(segment)?.config.name.clone(),
            address,
            mac,
            expires,
        })
    };
    let state = State {
        version: VERSION,
        hosts: hosts.into_iter().filter_map(describe).collect(),
        leases: leases.into_iter().filter_map(describe_lease).collect(),
        groups: groups.into_iter().map(|(mac, sgt)| Group { mac, sgt }).collect(),
    };
    if state.hosts.is_empty() && state.leases.is_empty() && state.groups.is_empty() {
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
