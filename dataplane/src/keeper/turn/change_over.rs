//! Hands the workers other tables or sockets, and loses nothing that they had sent.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use crate::keeper::Keeper;
use crate::pipeline::{DropReason, Notice};
use crate::tables::Renumbering;
use crate::worker::renumbered;

impl Keeper {
    /// Tells the workers which sockets there are now.
    pub(in crate::keeper) fn redeal(&mut self, now: Duration) -> Result<()> {
        let topology = &self.tables.topology;
        self.change_over(&Arc::new(Renumbering::between(topology, topology)), now)
    }

    /// Has the workers change to the present tables and sockets, and reads what they had sent.
    pub(super) fn change_over(
        &mut self,
        renumbering: &Arc<Renumbering>,
        now: Duration,
    ) -> Result<()> {
        let (interfaces, devices) = (&self.underlay.interfaces, &mut self.underlay.devices);
        let unread = self.workers.deal(&self.tables, interfaces, devices, renumbering)?;
        self.workers.watch(devices, &self.counters)?;
        while let Some(notice) = unread.notices.pop() {
            // The others come again, but a host may speak only once.
            if let Notice::Seen { port, mac, address } = notice
                && let Some(port) = renumbering.port(port)
            {
                self.heed(Notice::Seen { port, mac, address }, now);
            }
        }
        while let Some(packet) = unread.mail.to_relay.pop() {
            match renumbered(packet, renumbering) {
                Ok(packet) => self.take_relayed(packet),
                Err(packet) => {
                    self.counters.drops(DropReason::InterfaceGone).add(1);
                    self.workers.pool.put(packet.into_buffer());
                }
            }
        }
        Ok(())
    }
}
