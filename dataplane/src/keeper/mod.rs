//! The keeper: the one thread that writes the tables. It hears from the workers, the kernel and the
//! control plane, and does all that is too slow or too rare for a worker.
//!
//! [`tenants`], [`border`], [`underlay`] and [`crew`] each keep one kind of state, and know nothing
//! of [`Keeper`]. [`turn`] is the loop that drives them, and [`channel`] serves the Unix socket.

mod border;
mod channel;
mod crew;
mod frames;
mod outbox;
mod tenants;
mod turn;
mod underlay;

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signalfd::SignalFd;
use xtr_model::config::Config;
use zerocopy::FromZeros;

pub use crew::Crew;
pub use turn::{ConfigSource, Start};
pub use underlay::{Underlay, check_rlocs};

use self::border::{Border, KernelInterfaces};
use self::channel::{Baseline, Clients, Observation};
use self::outbox::Outbox;
use self::tenants::{Hosts, Learned, Memberships, Recall, StateFile};
use self::underlay::TunnelSockets;
use crate::pipeline::{Counters, RateLimit};
use crate::tables::{TableWriter, Tables};

/// How often the parts age their state.
const TICK: Duration = Duration::from_secs(1);

pub struct Keeper {
    config: Config,
    source: Box<dyn ConfigSource>,
    writer: TableWriter,
    tables: Arc<Tables>,
    /// Before the workers, so that the XDP programs go before the sockets that they steer to.
    underlay: Underlay,
    workers: Crew,
    tunnel_sockets: TunnelSockets,
    hosts: Hosts,
    recall: Recall,
    learned: Learned,
    border: Border,
    kernel_interfaces: KernelInterfaces,
    memberships: Memberships,
    state_file: StateFile,
    clients: Clients,
    observation: Option<Observation>,
    outbox: Outbox,
    /// For the packets that the keeper makes or ends.
    counters: Arc<Counters>,
    baseline: Baseline,
    probe_limit: RateLimit,
    complaint_limit: RateLimit,
    signals: SignalFd,
    started: Instant,
    next_tick: Duration,
    next_advertisement: Duration,
}

impl Keeper {
    pub fn new(
        config: Config,
        source: Box<dyn ConfigSource>,
        mut writer: TableWriter,
        mut underlay: Underlay,
        workers: Crew,
        listener: UnixListener,
        signals: SignalFd,
    ) -> Result<Self> {
        let tables = writer.tables().clone();
        let (state_file, saved_hosts) = StateFile::open(&config.state_file, &tables.topology)?;
        let mut recall = Recall::default();
        recall.remember(&tables.topology, saved_hosts);
        Ok(Self {
            tunnel_sockets: TunnelSockets::open()?,
            hosts: Hosts::new(tables.clone(), &config),
            learned: Learned::default(),
            kernel_interfaces: KernelInterfaces::new(&tables.topology, &mut underlay.netlink)?,
            border: Border::new(&mut writer)?,
            memberships: Memberships::default(),
            clients: Clients::new(listener),
            observation: None,
            outbox: Outbox::default(),
            counters: Arc::new(Counters::new_zeroed()),
            baseline: Baseline::default(),
            probe_limit: RateLimit::default(),
            complaint_limit: RateLimit::default(),
            started: Instant::now(),
            next_tick: Duration::ZERO,
            next_advertisement: Duration::ZERO,
            config,
            source,
            writer,
            tables,
            underlay,
            workers,
            recall,
            state_file,
            signals,
        })
    }
}
