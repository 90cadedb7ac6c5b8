//! The control thread's event loop: it waits for input, hands that to [`Control`], and carries out
//! the actions. Whatever may block is on a [`Task`](super::task::Task).

use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use tracing::{info, warn};
use xtr_model::config::Config;

use super::connections::Connections;
use super::kernel_interfaces::KernelInterfaces;
use super::kernel_tables::Exchanger;
use super::reload::{Prepared, Reload};
use super::state_file::StateFile;
use super::system::System;
use super::tunnel_sockets::TunnelSockets;
use super::workers::Workers;
use super::{ConfigSource, Start};
use crate::control::{Control, Input, TICK, multicast_groups};
use crate::io::device::Device;
use crate::io::netlink::Change;
use crate::pipeline::Origin;
use crate::tables::TableWriter;

/// Of each queue from the workers, before the other inputs get a turn.
const PUNTS_PER_ITERATION: usize = 1024;

pub struct EventLoop {
    control: Control,
    reload: Reload,
    /// Before the workers, so that the XDP programs go before the sockets that they steer to.
    system: System,
    workers: Workers,
    connections: Connections,
    tunnel_sockets: TunnelSockets,
    kernel_interfaces: KernelInterfaces,
    kernel_tables: Exchanger,
    state_file: StateFile,
    signals: SignalFd,
    started: Instant,
    next_tick: Duration,
}

/// Which inputs can be read.
struct Ready {
    signal: bool,
    kernel: bool,
    tunnels: bool,
    handoffs: bool,
    connections: Vec<PollFlags>,
}

impl EventLoop {
    pub fn new(
        config: Config,
        source: Box<dyn ConfigSource>,
        tables: TableWriter,
        mut system: System,
        listener: UnixListener,
        signals: SignalFd,
    ) -> Result<Self> {
        let topology = tables.topology().clone();
        let workers = Workers::start(&config.workers, tables.tables(), &system.memory.pool)?;
        let (state_file, saved) = StateFile::open(&config.state_file, &topology)?;
        let counters = (workers.counters.clone(), workers.own_counters.clone());
        let mut control = Control::new(Arc::new(config), tables, counters, saved);
        let kernel_interfaces = KernelInterfaces::new(&topology, &mut system.netlink)?;
        let (kernel_tables, routes) = Exchanger::open(&topology)?;
        control.handle(Duration::ZERO, Input::Imported(routes), &mut system);
        Ok(Self {
            control,
            reload: Reload::new(source, workers.queues.control.clone()),
            system,
            workers,
            connections: Connections::new(listener),
            tunnel_sockets: TunnelSockets::open()?,
            kernel_interfaces,
            kernel_tables,
            state_file,
            signals,
            started: Instant::now(),
            next_tick: Duration::ZERO,
        })
    }

    /// Takes the devices over, and returns on SIGTERM, SIGINT or SIGUSR1.
    pub fn run(mut self, start: Start) -> Result<()> {
        self.system.take_devices(start, self.control.topology())?;
        self.system.read_links(Duration::ZERO)?;
        self.system.devices.restore_leftovers();
        if start == Start::Fresh {
            self.reload.source.accept(&self.control.node.config)?;
        }
        self.announce_links(Duration::ZERO)?;
        self.follow_endpoints()?;
        self.control.poll(self.started.elapsed(), &mut self.system);
        let (rlocs, workers) = (self.control.node.underlay.rlocs(), self.workers.counters.len());
        info!("forwarding from RLOCs {rlocs:?}, workers: {workers}");
        loop {
            self.act(self.started.elapsed())?;
            let ready = self.wait()?;
            let signal = if ready.signal { self.signals.read_signal()? } else { None };
            match signal.and_then(|signal| Signal::try_from(signal.ssi_signo as i32).ok()) {
                None => {}
                Some(Signal::SIGHUP) => self.reload.is_wanted = true,
                Some(signal) => {
                    self.system.devices.is_stopping = signal != Signal::SIGUSR1;
                    break;
                }
            }
            self.read(&ready, self.started.elapsed())?;
        }
        info!("stopping");
        self.state_file.close(&self.control, self.started.elapsed());
        Ok(())
    }

    /// Sleeps until there is input or a deadline has come.
    fn wait(&mut self) -> Result<Ready> {
        let (queues, now) = (self.workers.queues.clone(), self.started.elapsed());
        queues.control.listen();
        let has_work = !(self.workers.punts.is_empty() && queues.to_relay.is_empty())
            || self.workers.take_receipts(&mut self.system)?
            || self.system.has_repaired()?
            || self.reload.is_due()?;
        let deadline = self.kernel_tables.deadline()?.unwrap_or(Duration::MAX);
        let deadline = deadline.min(self.next_tick).min(self.control.deadline(now));
        let pause = match deadline.saturating_sub(now) {
            pause if has_work || pause.is_zero() => Duration::ZERO,
            // `poll` rounds down to milliseconds.
            pause => pause + Duration::from_micros(999),
        };
        let fixed = [
            self.signals.as_fd(),
            self.system.monitor.as_fd(),
            self.tunnel_sockets.as_fd(),
            self.kernel_interfaces.as_fd(),
            queues.control.as_fd(),
        ];
        let fixed = fixed.into_iter().map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let mut fds: Vec<_> =
            fixed.chain(self.connections.poll_fds(&self.control.channel)).collect();
        match poll(&mut fds, PollTimeout::try_from(pause)?) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut ready = fds.iter().map(|fd| fd.revents().unwrap_or(PollFlags::POLLERR));
        let [signal, kernel, tunnels, handoffs, doorbell] =
            std::array::from_fn(|_| ready.next().is_some_and(|flags| !flags.is_empty()));
        queues.control.answer(doorbell);
        Ok(Ready { signal, kernel, tunnels, handoffs, connections: ready.collect() })
    }

    /// Hands all that has come to the control parts.
    fn read(&mut self, ready: &Ready, now: Duration) -> Result<()> {
        if ready.kernel {
            self.read_kernel(now)?;
        }
        let (control, system, counters) =
            (&mut self.control, &mut self.system, &self.workers.own_counters);
        if ready.handoffs {
            self.kernel_interfaces.read(&mut control.node.actions.frames, counters);
        }
        if ready.tunnels {
            control.node.actions.frames.extend(self.tunnel_sockets.read_packets(system, counters));
            for report in self.tunnel_sockets.read_reports(system) {
                control.handle(now, Input::TooBig(report), system);
            }
        }
        for punt in std::iter::from_fn(|| self.workers.punts.pop()).take(PUNTS_PER_ITERATION) {
            control.handle(now, Input::Punt(punt), system);
        }
        self.read_relayed(now);
        self.connections.read(&ready.connections, now, &mut self.control, &mut self.system);
        self.workers.take_receipts(&mut self.system)?;
        if self.system.end_repairs(now, self.control.topology())? {
            self.read_links(now)?;
        }
        let (topology, doorbell) = (self.control.topology(), &self.workers.queues.control);
        if let Some(routes) = self.kernel_tables.poll(now, topology, doorbell)? {
            self.control.handle(now, Input::Imported(routes), &mut self.system);
        }
        Ok(())
    }

    /// Does what is due, and sends what the parts have left.
    fn act(&mut self, now: Duration) -> Result<()> {
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.tick(now)?;
        }
        self.workers.update(&mut self.system, self.control.channel.observer())?;
        if self.workers.is_ready() {
            self.control.handle(now, Input::WorkersReady, &mut self.system);
        }
        if self.control.poll(now, &mut self.system) {
            self.workers.wake_holders();
        }
        let is_settled =
            self.workers.is_ready() && self.system.is_idle() && self.kernel_tables.is_settled();
        let (control, system) = (&mut self.control, &mut self.system);
        if let Some(prepared) =
            self.reload.advance(is_settled, control, system, &self.kernel_interfaces)?
        {
            self.switch_to(prepared, now)?;
            return self.act(now);
        }
        // A device's old sockets must be back from the workers before it gets new ones.
        let may_set_up = self.workers.is_ready() && !self.reload.has_devices();
        self.system.begin_repairs((may_set_up, is_tick), now, &self.workers.queues.control)?;
        self.state_file.save_changes(&self.control, now, is_tick);
        let node = &mut self.control.node;
        let port = node.config.underlay.udp_ports.vxlan;
        self.tunnel_sockets.send(&mut node.actions.datagrams, node.underlay.rlocs(), port);
        self.connections.write(now, &mut self.control, &mut self.system);
        self.workers.inject(&mut self.control.node.actions.frames);
        self.workers.own_counters.iterations.add(1);
        Ok(())
    }

    /// Does what no notification prompts.
    fn tick(&mut self, now: Duration) -> Result<()> {
        self.next_tick = now + TICK;
        self.kernel_interfaces.mend(self.control.topology(), &mut self.system.netlink);
        self.system.devices.all.values().for_each(Device::renew_carrier);
        if self.system.is_behind
            || self.system.has_unheard_changes()
            || self.system.unbind_outgrown()
        {
            return self.read_links(now);
        }
        let (topology, rlocs) = (self.control.topology(), self.control.node.underlay.rlocs());
        self.tunnel_sockets.follow(topology, rlocs, &multicast_groups(topology), self.system.vrf());
        Ok(())
    }

    fn read_kernel(&mut self, now: Duration) -> Result<()> {
        let changes = self.system.monitor.changes();
        self.system.nexthops = Default::default();
        if changes.contains(&Change::Anything) {
            return self.read_links(now);
        }
        let mut prefixes = Vec::new();
        for change in changes {
            match change {
                Change::Route(prefix) => prefixes.push(prefix),
                Change::Neighbor(key, state) => {
                    self.control.handle(now, Input::Neighbor(key, state), &mut self.system)
                }
                Change::Anything => {}
            }
        }
        if !prefixes.is_empty() {
            self.kernel_tables.doubt(now);
            self.control.handle(now, Input::Routes(prefixes), &mut self.system);
        }
        Ok(())
    }

    fn read_links(&mut self, now: Duration) -> Result<()> {
        let read = self.system.read_links(now).and_then(|()| match self.system.unbind_outgrown() {
            true => self.system.read_links(now),
            false => Ok(()),
        });
        self.kernel_tables.doubt(now);
        self.announce_links(now)?;
        if let Err(error) = read.and(self.follow_endpoints()) {
            warn!("cannot follow a change of the interfaces: {error:#}");
        }
        Ok(())
    }

    /// The workers hear first, so that no table leads to an interface that they cannot reach.
    fn announce_links(&mut self, now: Duration) -> Result<()> {
        let (links, addresses) = self.system.links();
        self.control.describe_links(&links);
        self.workers.doubt_wiring();
        self.workers.update(&mut self.system, self.control.channel.observer())?;
        self.control.handle(now, Input::Links(links, addresses), &mut self.system);
        Ok(())
    }

    fn follow_endpoints(&mut self) -> Result<()> {
        let (topology, rlocs) = (self.control.topology(), self.control.node.underlay.rlocs());
        let groups = multicast_groups(topology);
        self.tunnel_sockets.follow(topology, rlocs, &groups, self.system.vrf());
        self.system.set_endpoints(topology, rlocs, &groups)
    }

    /// Takes the packets that the workers hand over whole.
    fn read_relayed(&mut self, now: Duration) {
        for _ in 0..PUNTS_PER_ITERATION {
            let Some(packet) = self.workers.queues.to_relay.pop() else { return };
            let (topology, counters) = (self.control.topology(), &self.workers.own_counters);
            match packet.origin() {
                Origin::Port(port)
                    if let Some(segment) =
                        topology.port(port).map(|it| topology.segment_of(it))
                        && segment.kernel_interface().is_some() =>
                {
                    counters.count_ended(self.kernel_interfaces.deliver(segment.id, packet.bytes()))
                }
                origin => {
                    self.control.handle(now, Input::Dhcp(origin, packet.bytes()), &mut self.system)
                }
            }
            self.workers.pool.put(packet.into_buffer());
        }
    }

    fn switch_to(
        &mut self,
        Prepared { plan, added, nics, taps }: Prepared,
        now: Duration,
    ) -> Result<()> {
        // A long file takes long to free.
        self.system.discard((self.control.node.config.clone(), self.control.topology().clone()));
        self.control.reconfigure(now, plan, &mut self.system);
        let topology = self.control.topology();
        self.system.reconfigure(topology, added, nics);
        let removed = self.kernel_interfaces.adopt(taps, topology, &mut self.system.netlink);
        self.system.discard(removed);
        self.workers.synchronise();
        self.kernel_tables.hurry();
        self.read_links(now)
    }
}
