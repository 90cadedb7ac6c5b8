//! The keeper's loop. A turn waits for input, acts on it, commits the tables and sends the outbox.

mod change_over;
mod links;
mod notices;
mod reload;
mod wait;

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use tracing::info;

pub use links::Start;
pub use reload::ConfigSource;

use self::wait::Ready;
use super::{Keeper, TICK, frames};

/// Well within the router lifetime that an advertisement gives.
const ADVERTISE_EVERY: Duration = Duration::from_secs(200);

impl Keeper {
    /// Takes the devices over, and returns on SIGTERM, SIGINT or SIGUSR1.
    pub fn run(mut self, start: Start) -> Result<()> {
        self.underlay.devices.end_unwanted_links();
        self.take_devices(start, Duration::ZERO)?;
        self.underlay.begin(&mut self.writer)?;
        self.underlay.devices.restore_leftovers();
        if start == Start::Fresh {
            self.source.accept(&self.config)?;
        }
        self.redeal(Duration::ZERO)?;
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, Duration::ZERO);
        for interface in self.underlay.interfaces.iter().filter(|it| it.link.is_up) {
            self.recall.begin(interface.id, self.started.elapsed());
        }
        let workers = self.workers.counters.len();
        info!("forwarding from RLOCs {:?}, workers: {workers}", self.underlay.rlocs);
        loop {
            let ready = self.wait()?;
            let signal = if ready.signal { self.signals.read_signal()? } else { None };
            let signal = signal.map(|signal| signal.ssi_signo);
            if signal.is_some_and(|signal| signal != Signal::SIGHUP as u32) {
                self.underlay.devices.is_stopping = signal != Some(Signal::SIGUSR1 as u32);
                break;
            }
            self.take_turn(&ready)?;
            self.reload_if_asked(signal.is_some())?;
        }
        info!("stopping");
        self.state_file.close(self.tables, &self.hosts, &self.recall);
        Ok(())
    }

    fn take_turn(&mut self, ready: &Ready) -> Result<()> {
        let now = self.started.elapsed();
        if ready.kernel || self.underlay.is_behind && now >= self.next_tick {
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
            self.tend_interfaces(now)?;
        }
        self.counters.turns.add(1);
        self.end_turn();
        Ok(())
    }

    fn tick(&mut self, now: Duration) {
        self.next_tick = now + TICK;
        self.hosts.age(now, &mut self.writer, &mut self.outbox);
        self.learned.age(now, &mut self.writer);
        self.memberships.tick(now, &mut self.writer, &mut self.outbox);
        self.border.seek_routers(&self.tables.topology, &mut self.outbox);
        self.kernel_interfaces.mend(&self.tables.topology, &mut self.underlay.netlink);
        self.underlay.refresh_neighbors(&mut self.writer);
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, now);
        self.state_file.save_changes(&self.tables, &self.hosts, &self.recall, now);
        self.clients.close_idle();
        self.writer.tidy();
        if now >= self.next_advertisement {
            self.next_advertisement = now + ADVERTISE_EVERY;
            self.outbox
                .frames
                .extend(frames::router_advertisements(&self.tables.topology, |_| true));
        }
    }

    fn end_turn(&mut self) {
        self.border.follow(self.started.elapsed(), &mut self.writer, &mut self.outbox);
        self.underlay.follow_peers(&mut self.writer);
        self.outbox.events.extend(self.writer.take_route_news());
        if self.writer.commit() {
            self.workers.wake_holders();
        }
        self.clients.send_events(self.outbox.events.drain(..));
        self.workers.inject(&mut self.outbox.frames, &self.counters);
        self.notice_departure();
    }
}
