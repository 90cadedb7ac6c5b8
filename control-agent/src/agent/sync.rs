//! Getting back in step with the forwarder, whichever of the two restarted.

use std::time::Instant;

use tracing::info;
use xtr_model::Mapping;
use xtr_model::channel::Command;

use super::Agent;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Down,
    /// The forwarder is telling us what it has.
    Replaying,
    Synced,
}

impl Link {
    pub fn is_up(self) -> bool {
        self != Self::Down
    }
}

impl Agent {
    /// Registrations and lookups carry on: the forwarder may well be forwarding still. Returns
    /// whether it had accepted us.
    pub fn handle_disconnect(&mut self) -> bool {
        std::mem::replace(&mut self.link, Link::Down).is_up()
    }

    pub(super) fn begin_replay(&mut self) {
        self.link = Link::Replaying;
        self.database.eids.values_mut().for_each(|local| local.reported = false);
        self.cache.entries.values_mut().for_each(|entry| entry.installed = false);
    }

    pub(super) fn handle_cached(&mut self, now: Instant, mapping: Mapping) {
        match self.cache.entries.get_mut(&mapping.eid) {
            Some(entry) => entry.installed |= entry.mapping == mapping,
            None => self.adopt(now, mapping),
        }
    }

    pub(super) fn end_replay(&mut self) {
        self.link = Link::Synced;
        let gone = self.database.eids.iter().filter(|(_, local)| !local.reported);
        for eid in gone.map(|(eid, _)| *eid).collect::<Vec<_>>() {
            self.handle_eid_down(eid);
        }
        for entry in self.cache.entries.values_mut() {
            if !std::mem::replace(&mut entry.installed, true) {
                self.out.command(Command::Install(entry.mapping.clone()));
            }
            if entry.watched {
                self.out.command(Command::Watch(entry.mapping.eid));
            }
        }
        for (eid, _) in self.mobility.away.iter() {
            self.out.command(Command::Away(eid));
        }
        let (local, cached) = (self.database.eids.len(), self.cache.entries.len());
        info!("in step with the forwarder: {local} local EIDs, {cached} mappings");
    }
}
