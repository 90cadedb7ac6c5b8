//! Acts on what the workers report and hand over.

use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::views::MappingSource;
use xtr_model::{EidAddress, Flow};

use crate::keeper::tenants::dhcp_relay;
use crate::keeper::{Keeper, frames};
use crate::pipeline::{Notice, Origin, PROBES_PER_SECOND, Packet};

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
            self.take_relayed(packet);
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
            Notice::FlowUsed { vrf, source, destination } => {
                if let Some(flow) =
                    writer.watched_flow(vrf, source, destination).map(EidAddress::Flow)
                {
                    writer.watch(vrf, flow, MappingSource::Resolved, false);
                    outbox.events.extend(topology.eid(vrf, flow).map(Event::Used));
                }
            }
            Notice::GroupMiss { vrf, source, group } => {
                let eid = topology.eid(vrf, EidAddress::Flow(Flow::between(Some(source), group)));
                outbox.events.extend(eid.map(|eid| Event::Miss { eid, source: Some(source) }));
            }
            Notice::Interest { port, interest } => {
                self.memberships.heed(port, interest, now, writer, outbox)
            }
            Notice::Hint(hint) => outbox.events.push(Event::Hint(hint)),
            Notice::RouterSolicitation { port } => {
                outbox.frames.extend(frames::router_advertisement(topology, topology.port(port)));
            }
        }
    }

    pub(super) fn take_relayed(&mut self, packet: Packet<'static>) {
        let rloc = self.underlay.rlocs.first().copied();
        let topology = &self.tables.topology;
        let outcome = match packet.origin() {
            Origin::Port(port)
                if let segment = topology.segment_of(topology.port(port))
                    && segment.kernel_interface().is_some() =>
            {
                self.kernel_interfaces.deliver(segment.id, packet.bytes()).map(|()| Vec::new())
            }
            origin => dhcp_relay::relay(topology, rloc, origin, packet.bytes()),
        };
        match outcome {
            Ok(frames) => {
                self.counters.consumed.add(1);
                self.outbox.frames.extend(frames);
            }
            Err(reason) => self.counters.drops(reason).add(1),
        }
        self.workers.pool.put(packet.into_buffer());
    }
}
