//! The keeper: the one thread that writes the tables. It hears from the workers, the kernel and the
//! control plane, and does all that is too slow or too rare for a worker.

mod border;
mod clients;
mod control;
mod crew;
mod frames;
mod hosts;
mod learned;
mod links;
mod listing;
mod memberships;
mod notices;
mod observation;
mod recall;
mod relay;
mod reload;
mod state_file;
mod tally;
mod tunnel_sockets;
mod underlay;
mod views;

use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use tracing::info;
use xtr_model::channel::Event;
use xtr_model::config::Config;
use zerocopy::FromZeros;

pub use crew::Crew;
pub use reload::ConfigSource;
pub use underlay::{Underlay, check_rlocs, role_of};

use self::border::{Border, KernelInterfaces};
use self::clients::Clients;
use self::hosts::{Hosts, Whereabouts};
use self::learned::Learned;
use self::memberships::Memberships;
use self::observation::Observation;
use self::recall::Recall;
use self::state_file::StateFile;
use self::tally::Baseline;
use self::tunnel_sockets::TunnelSockets;
use crate::pipeline::{Counters, DropReason, Origin, Packet, RateLimit};
use crate::tables::{TableWriter, Tables};
use crate::worker::Letter;

const TICK: Duration = Duration::from_secs(1);
/// Well within the router lifetime that an advertisement gives.
const ADVERTISE_EVERY: Duration = Duration::from_secs(200);
/// The state file is written at most once a tick, and once in as many ticks as it has of these.
const HOSTS_SAVED_PER_TICK: usize = 10_000;

/// What the keeper's parts want sent, collected over one turn.
#[derive(Default)]
struct Outbox {
    events: Vec<Event>,
    frames: Vec<(Origin, Vec<u8>)>,
}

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
    counters: Counters,
    baseline: Baseline,
    probe_limit: RateLimit,
    complaint_limit: RateLimit,
    signals: SignalFd,
    started: Instant,
    next_tick: Duration,
    next_advertisement: Duration,
    /// For interfaces that could not be taken over.
    next_retry: Duration,
    next_save: Duration,
    /// The hosts' count of changes when they were last saved.
    saved: u64,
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
            counters: Counters::new_zeroed(),
            baseline: Baseline::default(),
            probe_limit: RateLimit::default(),
            complaint_limit: RateLimit::default(),
            started: Instant::now(),
            next_tick: Duration::ZERO,
            next_advertisement: Duration::ZERO,
            next_retry: Duration::ZERO,
            next_save: Duration::ZERO,
            saved: 0,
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

    /// Returns on SIGTERM or SIGINT.
    pub fn run(mut self) -> Result<()> {
        self.redeal(Duration::ZERO)?;
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, Duration::ZERO);
        for interface in self.underlay.interfaces.iter().filter(|it| it.bound.is_some()) {
            interface.announce(!self.tables.topology.interface(interface.id).tagged.is_empty());
            if interface.link.is_up {
                self.recall.begin(interface.id, Duration::ZERO);
            }
        }
        let workers = self.workers.counters.len();
        info!("forwarding from RLOCs {:?}, workers: {workers}", self.underlay.rlocs);
        loop {
            let ready = self.wait()?;
            let signal = if ready.signal { self.signals.read_signal()? } else { None };
            if signal.is_some_and(|signal| signal.ssi_signo != Signal::SIGHUP as u32) {
                break;
            }
            self.take_turn(&ready)?;
            self.reload_if_asked(signal.is_some())?;
        }
        info!("stopping");
        let hosts = self.hosts_to_save();
        self.state_file.close(self.tables, hosts);
        Ok(())
    }

    fn take_turn(&mut self, ready: &Ready) -> Result<()> {
        let now = self.started.elapsed();
        if ready.kernel {
            self.follow_kernel(now)?;
        }
        if ready.handoffs {
            self.kernel_interfaces.read(&mut self.outbox.frames, &self.counters);
        }
        if ready.tunnels {
            let frames =
                self.tunnel_sockets.read(&mut self.underlay, &mut self.writer, &self.counters, now);
            self.outbox.frames.extend(frames);
        }
        self.read_notices(now);
        self.serve_clients(&ready.clients);
        self.serve_observer(now)?;
        self.recall.ask(&self.tables.topology, &self.hosts, now, &mut self.outbox.frames);
        if now >= self.next_tick {
            self.tick(now);
            // No notification tells of a change of queues.
            self.mend_interfaces(now)?;
        }
        self.end_turn();
        Ok(())
    }

    fn end_turn(&mut self) {
        self.border.follow(self.started.elapsed(), &mut self.writer, &mut self.outbox);
        self.underlay.follow_peers(&mut self.writer);
        self.outbox.events.extend(self.writer.take_route_news());
        self.commit();
        self.send();
        self.notice_departure();
    }

    fn wait(&mut self) -> Result<Ready> {
        let mail = &self.workers.mail;
        mail.keeper.listen();
        let is_idle = self.workers.notices.is_empty() && mail.to_relay.is_empty();
        let deadline = [
            self.recall.deadline(),
            self.border.deadline(),
            self.observation.as_ref().map(|it| it.due),
        ]
        .into_iter()
        .flatten()
        .fold(self.next_tick, Duration::min);
        let pause = if is_idle {
            deadline.saturating_sub(self.started.elapsed()) + Duration::from_millis(1)
        } else {
            Duration::ZERO
        };
        let fixed = [
            self.signals.as_fd(),
            self.underlay.monitor.as_fd(),
            self.tunnel_sockets.as_fd(),
            self.kernel_interfaces.as_fd(),
            mail.keeper.as_fd(),
        ];
        let mut fds: Vec<_> = fixed
            .into_iter()
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .chain(self.clients.poll_fds())
            .collect();
        match poll(&mut fds, PollTimeout::try_from(pause)?) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut ready = fds.iter().map(|fd| fd.any().unwrap_or(true));
        let [signal, kernel, tunnels, handoffs, doorbell] =
            std::array::from_fn(|_| ready.next() == Some(true));
        mail.keeper.answer(doorbell);
        Ok(Ready { signal, kernel, tunnels, handoffs, clients: ready.collect() })
    }

    fn hosts_to_save(&self) -> Vec<Whereabouts> {
        self.hosts.whereabouts().chain(self.recall.hosts()).collect()
    }

    fn save_hosts(&mut self, now: Duration) {
        let changes = self.hosts.changes + self.recall.changes;
        if changes != self.saved && now >= self.next_save {
            let hosts = self.hosts_to_save();
            self.next_save = now + TICK * (hosts.len() / HOSTS_SAVED_PER_TICK) as u32;
            if self.state_file.try_save(self.tables.clone(), hosts) {
                self.saved = changes;
            }
        }
    }

    fn tick(&mut self, now: Duration) {
        self.next_tick = now + TICK;
        self.hosts.age(now, &mut self.writer, &mut self.outbox);
        self.learned.age(now, &mut self.writer);
        self.memberships.tick(now, &mut self.writer, &mut self.outbox);
        self.border.seek_routers(&self.tables.topology, &mut self.outbox);
        self.underlay.refresh_neighbors(&mut self.writer);
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, now);
        self.save_hosts(now);
        self.clients.close_idle();
        self.writer.tidy();
        if now >= self.next_advertisement {
            self.next_advertisement = now + ADVERTISE_EVERY;
            let topology = &self.tables.topology;
            self.outbox.frames.extend(
                topology
                    .ports
                    .iter()
                    .filter_map(|port| frames::router_advertisement(topology, port)),
            );
        }
    }

    /// Ends this turn's changes, and wakes the workers whose packets may be waiting for them.
    fn commit(&mut self) {
        if self.writer.commit() {
            let waiting = self
                .workers
                .mail
                .inboxes
                .iter()
                .zip(&self.workers.counters)
                .filter(|(_, counters)| counters.held.get() > 0);
            waiting.for_each(|(inbox, _)| inbox.doorbell.ring());
        }
    }

    fn send(&mut self) {
        self.clients.send_events(self.outbox.events.drain(..));
        let (mail, pool) = (&self.workers.mail, &mut self.workers.pool);
        let had_frames = !self.outbox.frames.is_empty();
        for (origin, bytes) in self.outbox.frames.drain(..) {
            self.counters.generated.add(1);
            let Some(buffer) = pool.take_for(bytes.len()) else {
                self.counters.drops(DropReason::NoBuffer).add(1);
                continue;
            };
            if let Err(packet) =
                mail.post(0, Letter::Process(Packet::copied(buffer, &bytes, origin)))
            {
                self.counters.drops(DropReason::QueueFull).add(1);
                pool.put(packet.into_buffer());
            }
        }
        if had_frames {
            mail.inboxes[0].doorbell.ring();
        }
    }
}

struct Ready {
    signal: bool,
    kernel: bool,
    tunnels: bool,
    handoffs: bool,
    /// In the order of [`Clients::poll_fds`].
    clients: Vec<bool>,
}
