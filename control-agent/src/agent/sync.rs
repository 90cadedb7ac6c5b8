//! Getting back in step with the forwarder, whichever of the two restarted.

use std::time::{Duration, Instant};

use tracing::info;
use xtr_model::Mapping;
use xtr_model::channel::Command;

use super::reachability::peers::Verdict;
use super::{Agent, Link};

/// How long a new forwarder has to take a host back before it is withdrawn.
const RESTORE_TIME: Duration = Duration::from_secs(3);
/// The same for what it has to learn again by itself, such as routes and groups.
const RELEARN_TIME: Duration = Duration::from_secs(15);

impl Agent {
    /// Registrations and lookups carry on: another forwarder will soon be there. Returns whether
    /// this one had accepted us.
    pub fn handle_disconnect(&mut self) -> bool {
        std::mem::replace(&mut self.link, Link::Down).is_up()
    }

    pub(super) fn begin_replay(&mut self) {
        self.link = Link::Replaying;
        self.database.eids.values_mut().for_each(|local| local.reported = false);
        self.cache.entries.values_mut().for_each(|entry| entry.installed = false);
        self.peers.avoided.clear();
        self.mobility.duplicates.clear();
        self.peers.unrouted.clear();
        self.hinting.start_afresh();
    }

    pub(super) fn handle_cached(&mut self, now: Instant, mapping: Mapping) {
        let eid = mapping.eid;
        if self.paths.stands_in_for_static(eid) {
            return;
        }
        if self.settings.is_anothers(eid.iid) {
            return self.out.command(Command::Remove(eid));
        }
        let is_same = self.paths.forwarded(eid, self.cache.entries.get(&eid)) == Some(&mapping);
        match self.cache.entries.get_mut(&eid) {
            Some(entry) => entry.installed |= is_same,
            None => self.adopt(now, mapping),
        }
    }

    pub(super) fn end_replay(&mut self, now: Instant) {
        self.link = Link::Synced;
        self.restore_verdicts(now);
        self.restore_hosts(now);
        self.follow_subnets(now);
        let mut lacking = self.paths.statics();
        for entry in self.cache.entries.values_mut() {
            if !std::mem::replace(&mut entry.installed, true) {
                lacking.push(entry.mapping.eid);
            } else if entry.watched {
                self.out.command(Command::Watch(entry.mapping.eid));
            }
        }
        lacking.into_iter().for_each(|eid| self.send_again(eid));
        for (eid, _) in self.mobility.away.iter() {
            self.out.command(Command::Away(eid));
        }
        let (local, cached) = (self.database.eids.len(), self.cache.entries.len());
        info!("in step with the forwarder: {local} local EIDs, {cached} mappings");
    }

    /// What this forwarder lacks stays registered while it looks for it.
    fn restore_hosts(&mut self, now: Instant) {
        let lacking = self.database.eids.iter().filter(|(_, it)| it.is_here && !it.reported);
        let mut lacking: Vec<_> = lacking.map(|(&eid, it)| (eid, it.place.clone())).collect();
        // A binding needs its station, and MACs sort after addresses.
        lacking.sort_unstable_by_key(|&(eid, _)| std::cmp::Reverse(eid));
        for (eid, place) in lacking {
            let grace = if place.is_some() { RESTORE_TIME } else { RELEARN_TIME };
            self.database.awaited.insert(eid, now + grace, ());
            place.into_iter().for_each(|place| self.out.command(Command::RestoreHost(*place)));
        }
    }

    /// An earlier agent's verdict stands until our own probes give one.
    fn restore_verdicts(&mut self, now: Instant) {
        for &rloc in &self.peers.avoided {
            if let Some(peer) = self.peers.table.get_mut(&rloc)
                && peer.verdict == Verdict::Unknown
                && self.settings.probing.interval.is_some()
            {
                (peer.verdict, peer.since) = (Verdict::Down, now);
            }
        }
        let avoided: Vec<_> = self.peers.avoided.iter().copied().collect();
        for rloc in avoided.into_iter().chain(self.peers.table.keys()) {
            self.tell_verdict(rloc);
        }
    }
}
