//! Finds out whether a quiet host is still there.
//!
//! Workers stamp no time on packets. A host is left alone for a while, then watched, so that its
//! next packet is reported. If none comes for the segment's ageing time it is probed, then dropped.

use std::time::Duration;

use ahash::AHashSet;

use super::Hosts;
use crate::control::{Actions, frames};
use crate::pipeline::Origin;
use crate::tables::TableWriter;

/// Sent one a tick.
const PROBES: u8 = 3;

/// How long a sender is trusted to be there before it is watched again.
pub fn trusted_for(ageing: Duration) -> Duration {
    ageing / 4
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Trusted,
    Watched,
    /// With the number of probes sent.
    Probed(u8),
}

impl Hosts {
    pub fn age(&mut self, now: Duration, tables: &mut TableWriter, out: &mut Actions) {
        let topology = &self.topology;
        let (mut gone, mut probed) = (Vec::new(), AHashSet::new());
        for (&(table, address), resident) in
            self.residents.iter_mut().filter(|(_, resident)| resident.until <= now)
        {
            let segment = topology.segment_of(&topology[resident.port]);
            let pin = resident.address.and_then(|ip| topology.pins.get(&(segment.id, ip)));
            let probes = match resident.phase {
                _ if pin == Some(&(resident.port, resident.mac)) => {
                    tables.watch_host(table, address, false);
                    (resident.phase, resident.until) =
                        (Phase::Trusted, now + segment.config.ageing);
                    continue;
                }
                Phase::Trusted => {
                    tables.watch_host(table, address, true);
                    (resident.phase, resident.until) =
                        (Phase::Watched, now + segment.config.ageing);
                    continue;
                }
                Phase::Watched => 0,
                Phase::Probed(probes) => probes,
            };
            match resident.address.filter(|_| probes < PROBES) {
                // The rest wait for the next tick, rather than overflow the worker's inbox.
                Some(_) if probed.len() >= crate::worker::INBOX_LEN / 2 => {}
                Some(ip) => {
                    resident.phase = Phase::Probed(probes + 1);
                    if probed.insert((resident.port, ip)) {
                        // The later ones also find a host that has changed its MAC.
                        let request =
                            frames::request(segment, ip, (probes == 0).then_some(resident.mac));
                        out.frames.push((Origin::ToPort(resident.port), request));
                    }
                }
                None => gone.push((table, address)),
            }
        }
        gone.into_iter().for_each(|key| self.withdraw(key, tables, out));
    }
}
