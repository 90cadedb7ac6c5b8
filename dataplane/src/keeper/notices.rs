//! Acts on what the workers report and hand over.

use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::views::MappingSource;

use super::{Keeper, frames, relay};
use crate::pipeline::{Notice, Packet};

/// ARP and ND requests a second for hosts that packets wait for.
const PROBES_PER_SECOND: u32 = 2_000;
/// Notices handled before the other inputs get a turn.
const NOTICES_PER_TURN: usize = 1024;

impl Keeper {
    pub(super) fn read_notices(&mut self, now: Duration) {
        for _ in 0..NOTICES_PER_TURN {
            let Some(notice) = self.workers.notices.pop() else { break };
            self.heed(notice, now);
        }
        for _ in 0..NOTICES_PER_TURN {
            let Some(packet) = self.workers.mail.to_relay.pop() else { break };
            self.relay_dhcp(packet);
        }
    }

    pub(super) fn heed(&mut self, notice: Notice, now: Duration) {
        let (topology, writer, outbox) =
            (&self.tables.topology, &mut self.writer, &mut self.outbox);
        match notice {
            Notice::Miss { table, address, source } => {
                outbox
                    .events
                    .extend(topology.eid(table, address).map(|eid| Event::Miss { eid, source }));
            }
            Notice::Stray { table, address, from } => {
                outbox
                    .events
                    .extend(topology.eid(table, address).map(|eid| Event::AwayHit { eid, from }));
            }
            Notice::Used { table, address } => {
                // A learned mapping is watched for packets from its station, not to it.
                if let Some((eid, MappingSource::Resolved)) = writer.watched_mapping(table, address)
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
            Notice::Seen { port, .. } if !self.underlay.is_up(topology.port(port).interface) => {}
            Notice::Seen { port, mac, address } => {
                self.learned.forget(topology.port(port).segment, mac, writer);
                self.hosts.seen(port, mac, address, now, writer, outbox);
            }
            Notice::Learn { segment, mac, from } => {
                self.hosts.lose_station(segment, mac, writer, outbox);
                self.learned.seen(segment, mac, from, now, writer);
            }
            Notice::RouterSolicitation { port } => {
                outbox.frames.extend(frames::router_advertisement(topology, topology.port(port)));
            }
        }
    }

    pub(super) fn relay_dhcp(&mut self, packet: Packet<'static>) {
        let rloc = self.underlay.rlocs.first().copied();
        match relay::relay(&self.tables.topology, rloc, packet.origin(), packet.bytes()) {
            Ok(frames) => {
                self.counters.consumed.add(1);
                self.outbox.frames.extend(frames);
            }
            Err(reason) => self.counters.drops(reason).add(1),
        }
        self.workers.pool.put(packet.into_buffer());
    }
}
