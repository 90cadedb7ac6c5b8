//! Follows interfaces that go down, vanish, come back, or come to need other sockets.

use std::time::Duration;

use anyhow::Result;
use tracing::info;
use xtr_model::channel::Event;

use crate::io::interface::Attached;
use crate::keeper::underlay::News;
use crate::keeper::{Keeper, frames};

/// An attempt that fails may have reset the NIC, and held the keeper up.
const RETRY_AFTER: Duration = Duration::from_secs(5);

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
        if news.has_lost_sockets {
            self.redeal(now)?;
        }
        self.tunnel_sockets.follow(&mut self.underlay, &mut self.writer, now);
        Ok(())
    }

    /// Gives sockets to each interface that exists and has none, or none that fit.
    pub(super) fn mend_interfaces(&mut self, now: Duration) -> Result<()> {
        let mut has_closed = false;
        for interface in self.underlay.interfaces.iter_mut().filter(|it| it.has_outgrown_sockets())
        {
            info!("{} has another MTU or other queues, and gets new sockets", interface.name);
            interface.unbind();
            has_closed = true;
        }
        if has_closed {
            self.redeal(now)?;
        }
        let (mut has_changed, mut lost) = (false, News::default());
        for index in 0..self.underlay.interfaces.len() {
            let interface = &self.underlay.interfaces[index];
            if interface.bound.is_none() && (interface.fault.is_none() || now >= self.next_retry) {
                let (id, was_up) = (interface.id, interface.link.is_up);
                has_changed |= self.mend(index);
                if was_up && !self.underlay.interfaces[index].is_taken() {
                    lost.links.push((id, false));
                }
            }
        }
        if has_changed {
            self.next_retry = self.started.elapsed() + RETRY_AFTER;
            self.redeal(now)?;
            self.react(lost, now)?;
            let news = self.underlay.read_all(&mut self.writer);
            self.react(news, now)?;
        }
        Ok(())
    }

    /// Returns whether there was anything to try.
    fn mend(&mut self, index: usize) -> bool {
        let taken = self.underlay.interfaces.iter().map(Attached::buffers).sum();
        let interface = &mut self.underlay.interfaces[index];
        let mut outcome = Ok(());
        if !interface.is_taken() {
            let Ok(link @ Some(_)) = self.underlay.netlink.link(&interface.name) else {
                interface.fault = None;
                return false;
            };
            outcome = interface.take_over(link, &self.config);
            // Its coming up is then news like any other.
            interface.link.is_up = false;
        }
        match outcome.and_then(|()| self.workers.bind(interface, taken)) {
            Ok(()) => {
                interface.fault = None;
                interface.announce(&self.tables.topology);
            }
            Err(error) => interface.set_aside(&error),
        }
        true
    }
}
