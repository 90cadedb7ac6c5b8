//! Follows interfaces that go down, vanish, come back, or come to need other sockets.

use std::time::Duration;

use anyhow::{Context, Result};
use tracing::info;
use xtr_model::channel::Event;

use crate::io::device::Device;
use crate::keeper::underlay::News;
use crate::keeper::{Keeper, frames};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// An interface or an RLOC that cannot be used is a mistake, and ends the process.
    Fresh,
    /// This configuration was running a moment ago. What is missing now is waited for.
    Again,
}

impl Keeper {
    pub(super) fn follow_kernel(&mut self, now: Duration) -> Result<()> {
        let news = self.underlay.follow_kernel(&mut self.writer);
        let has_read_links = news.has_read_links;
        self.react(news, now)?;
        if has_read_links {
            self.mend_interfaces(now)?;
        }
        Ok(())
    }

    pub(super) fn react(&mut self, news: News, now: Duration) -> Result<()> {
        if news.routes_changed {
            self.border.doubt_routes(now);
        }
        if news.rlocs_changed {
            self.outbox.events.push(Event::Rlocs { rlocs: self.underlay.rlocs.clone() });
        }
        for (interface, is_up) in news.links {
            if is_up {
                let advertisements = frames::router_advertisements(&self.tables.topology, |port| {
                    port.interface == interface
                });
                self.outbox.frames.extend(advertisements);
                self.recall.begin(interface, now);
            } else {
                let lost = self.hosts.lose_interface(interface, &mut self.writer, &mut self.outbox);
                self.recall.remember(&self.tables.topology, lost);
                self.recall.suspend(interface);
            }
        }
        for interface in news.failovers {
            self.outbox.frames.extend(frames::after_failover(&self.tables.topology, interface));
        }
        if news.has_read_links
            && !self.workers.is_wired_for(&self.underlay.interfaces, &self.underlay.devices)
        {
            self.redeal(now)?;
        }
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, now);
        Ok(())
    }

    /// Does what no notification prompts.
    pub(super) fn tend_interfaces(&mut self, now: Duration) -> Result<()> {
        self.workers.quarantine.release();
        self.underlay.devices.all.values().for_each(Device::renew_carrier);
        if self.underlay.has_unheard_changes() {
            let news = self.underlay.read_all(&mut self.writer);
            self.react(news, now)?;
        }
        self.mend_interfaces(now)
    }

    /// Gives sockets to each device that has none, or none that fit.
    pub(super) fn mend_interfaces(&mut self, now: Duration) -> Result<()> {
        let mut has_closed = false;
        for device in self.underlay.devices.all.values_mut().filter(|it| it.has_outgrown_sockets())
        {
            info!("{} has another MTU or other queues, and gets new sockets", device.name());
            device.unbind();
            has_closed = true;
        }
        if has_closed {
            self.redeal(now)?;
        }
        if self.take_devices(Start::Again, now)? || has_closed {
            let news = self.underlay.read_all(&mut self.writer);
            self.react(news, now)?;
        }
        Ok(())
    }

    /// Attaches and binds each device that is due, and returns whether any has got sockets.
    pub(super) fn take_devices(&mut self, start: Start, now: Duration) -> Result<bool> {
        let all = self.underlay.devices.all.values();
        let turn =
            |it: &Device| (it.wanted.turn(all.clone().map(|other| &other.wanted)), it.index());
        let mut due: Vec<_> = all.clone().filter(|device| device.is_due(now)).map(turn).collect();
        if due.is_empty() {
            return Ok(false);
        }
        due.sort_unstable();
        let mut has_bound = false;
        for (_, index) in due {
            let taken = self.underlay.devices.buffers();
            let Some(device) = self.underlay.devices.all.get_mut(&index) else { continue };
            if let Ok(Some(link)) = self.underlay.netlink.link_at(index) {
                // No notification tells that another program has left it.
                device.wanted.link.xdp_program = link.xdp_program;
            }
            let attached = (device.check())
                .and_then(|()| self.workers.check_room(device.expected_queues(), taken))
                .and_then(|()| device.attach());
            match attached.and_then(|()| self.workers.bind(device, taken)) {
                Ok(()) => {
                    device.announce();
                    has_bound = true;
                }
                Err(error) if start == Start::Fresh => {
                    return Err(error).context(device.wanted.blame());
                }
                Err(error) => device.set_aside(&error, self.started.elapsed()),
            }
        }
        let (interfaces, devices) = (&self.underlay.interfaces, &self.underlay.devices);
        for interface in interfaces.iter().filter(|interface| !interface.is_taken()) {
            if devices.of(interface).any(|device| device.bound.is_some()) {
                interface.announce(&self.tables.topology, devices);
            }
        }
        Ok(has_bound)
    }
}
