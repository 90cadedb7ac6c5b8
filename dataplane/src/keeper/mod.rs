//! The keeper: the one thread that writes the tables. It hears from the workers, the kernel and the
//! control plane, and does all that is too slow or too rare for a worker.

mod clients;
mod control;
mod frames;
mod hosts;
mod learned;
mod relay;
mod tunnel_sockets;
mod underlay;
mod views;

use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_queue::ArrayQueue;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signalfd::SignalFd;
use tracing::info;
use xtr_model::channel::Event;
use xtr_model::views::MappingSource;
use zerocopy::FromZeros;

pub use underlay::Underlay;

use self::clients::Clients;
use self::hosts::Hosts;
use self::learned::Learned;
use crate::io::pool::Pool;
use crate::pipeline::{Counters, DropReason, Notice, Origin, Packet, RateLimit};
use crate::tables::{TableWriter, Tables};
use crate::worker::{Letter, Mail};

const TICK: Duration = Duration::from_secs(1);
/// Well within the router lifetime that an advertisement gives.
const ADVERTISE_EVERY: Duration = Duration::from_secs(200);
/// ARP and ND requests a second for hosts that packets wait for.
const PROBES_PER_SECOND: u32 = 2_000;
/// Notices handled before the other inputs get a turn.
const NOTICES_PER_TURN: usize = 1024;

pub struct WorkerLinks {
    pub mail: Arc<Mail>,
    pub notices: Arc<ArrayQueue<Notice>>,
    pub counters: Vec<Arc<Counters>>,
    pub pool: Pool,
}

/// What the keeper's parts want sent, collected over one turn.
#[derive(Default)]
struct Outbox {
    events: Vec<Event>,
    frames: Vec<(Origin, Vec<u8>)>,
}

pub struct Keeper {
    writer: TableWriter,
    tables: Arc<Tables>,
    underlay: Underlay,
    hosts: Hosts,
    learned: Learned,
    clients: Clients,
    workers: WorkerLinks,
    outbox: Outbox,
    /// For the packets that the keeper makes or ends.
    counters: Counters,
    probe_limit: RateLimit,
    complaint_limit: RateLimit,
    signals: SignalFd,
    started: Instant,
    next_tick: Duration,
    next_advertisement: Duration,
}

impl Keeper {
    pub fn new(
        writer: TableWriter,
        underlay: Underlay,
        workers: WorkerLinks,
        listener: UnixListener,
        signals: SignalFd,
    ) -> Self {
        let tables = writer.tables().clone();
        Self {
            hosts: Hosts::new(tables.clone()),
            learned: Learned::default(),
            clients: Clients::new(listener),
            outbox: Outbox::default(),
            counters: Counters::new_zeroed(),
            probe_limit: RateLimit::default(),
            complaint_limit: RateLimit::default(),
            started: Instant::now(),
            next_tick: Duration::ZERO,
            next_advertisement: Duration::ZERO,
            writer,
            tables,
            underlay,
            workers,
            signals,
        }
    }

    /// Returns on a signal.
    pub fn run(&mut self) -> Result<()> {
        for (attached, interface) in
            self.underlay.interfaces.iter().zip(&self.tables.topology.interfaces)
        {
            attached.announce(!interface.tagged.is_empty());
        }
        info!(
            "forwarding from RLOCs {:?}, workers: {}",
            self.underlay.rlocs,
            self.workers.counters.len()
        );
        loop {
            let ready = self.wait()?;
            if ready.signal {
                info!("stopping");
                return Ok(());
            }
            let now = self.started.elapsed();
            if ready.kernel {
                self.follow_kernel();
            }
            self.read_notices(now);
            self.relay_dhcp();
            self.serve_clients(&ready.clients);
            if now >= self.next_tick {
                self.tick(now);
            }
            self.underlay.follow_peers(&mut self.writer);
            self.commit();
            self.send();
        }
    }

    fn wait(&mut self) -> Result<Ready> {
        let mail = &self.workers.mail;
        mail.keeper.listen();
        let is_idle = self.workers.notices.is_empty() && mail.to_relay.is_empty();
        let pause = if is_idle {
            self.next_tick.saturating_sub(self.started.elapsed()) + Duration::from_millis(1)
        } else {
            Duration::ZERO
        };
        let fixed = [self.signals.as_fd(), self.underlay.monitor.as_fd(), mail.keeper.as_fd()];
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
        let [signal, kernel, doorbell] = std::array::from_fn(|_| ready.next() == Some(true));
        mail.keeper.answer(doorbell);
        Ok(Ready { signal, kernel, clients: ready.collect() })
    }

    fn follow_kernel(&mut self) {
        let news = self.underlay.follow_kernel(&mut self.writer);
        if news.rlocs_changed {
            self.outbox.events.push(Event::Rlocs { rlocs: self.underlay.rlocs.clone() });
        }
        for (interface, is_up) in news.links {
            if !is_up {
                self.hosts.lose_interface(interface, &mut self.writer, &mut self.outbox);
                continue;
            }
            let ports =
                self.tables.topology.ports.iter().filter(|port| port.interface == interface);
            self.outbox.frames.extend(
                ports.filter_map(|port| frames::router_advertisement(&self.tables.topology, port)),
            );
        }
    }

    fn read_notices(&mut self, now: Duration) {
        let (topology, writer, outbox) =
            (&self.tables.topology, &mut self.writer, &mut self.outbox);
        for notice in std::iter::from_fn(|| self.workers.notices.pop()).take(NOTICES_PER_TURN) {
            match notice {
                Notice::Miss { table, address, source } => {
                    outbox.events.extend(
                        topology.eid(table, address).map(|eid| Event::Miss { eid, source }),
                    );
                }
                Notice::Stray { table, address, from } => {
                    outbox.events.extend(
                        topology.eid(table, address).map(|eid| Event::AwayHit { eid, from }),
                    );
                }
                Notice::Used { table, address } => {
                    // A learned mapping is watched for packets from its station, not to it.
                    if let Some((eid, MappingSource::Resolved)) =
                        writer.watched_mapping(table, address)
                    {
                        writer.watch(table, eid, MappingSource::Resolved, false);
                        outbox.events.extend(topology.eid(table, eid).map(Event::Used));
                    }
                }
                Notice::Probe { segment, address }
                    if self.probe_limit.allows(PROBES_PER_SECOND, now) =>
                {
                    outbox.frames.extend(
                        topology.segment(segment).map(|segment| frames::search(segment, address)),
                    );
                }
                Notice::Probe { .. } => {}
                // It was queued before the port went down and its hosts were withdrawn.
                Notice::Seen { port, .. }
                    if !self.underlay.is_up(topology.port(port).interface) => {}
                Notice::Seen { port, mac, address } => {
                    self.learned.forget(topology.port(port).segment, mac, writer);
                    self.hosts.seen(port, mac, address, now, writer, outbox);
                }
                Notice::Learn { segment, mac, from } => {
                    self.hosts.lose_station(segment, mac, writer, outbox);
                    self.learned.seen(segment, mac, from, now, writer);
                }
                Notice::RouterSolicitation { port } => {
                    outbox
                        .frames
                        .extend(frames::router_advertisement(topology, topology.port(port)));
                }
            }
        }
    }

    fn relay_dhcp(&mut self) {
        for packet in std::iter::from_fn(|| self.workers.mail.to_relay.pop()).take(NOTICES_PER_TURN)
        {
            match relay::relay(
                &self.tables.topology,
                self.underlay.rlocs.first().copied(),
                packet.origin(),
                packet.bytes(),
            ) {
                Ok(frames) => {
                    self.counters.consumed.add(1);
                    self.outbox.frames.extend(frames);
                }
                Err(reason) => self.counters.drops(reason).add(1),
            }
            self.workers.pool.put(packet.into_buffer());
        }
    }

    fn tick(&mut self, now: Duration) {
        self.next_tick = now + TICK;
        self.hosts.age(now, &mut self.writer, &mut self.outbox);
        self.learned.age(now, &mut self.writer);
        self.underlay.refresh_neighbors(&mut self.writer);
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
    /// In the order of [`Clients::poll_fds`].
    clients: Vec<bool>,
}
