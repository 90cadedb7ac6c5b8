//! Gives each punt to the part that it is for.

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::{EidAddress, Flow};

use super::tenants::{Grant, Turn};
use super::{Machine, Node};
use crate::pipeline::{Punt, Sighting};
use crate::tables::{Address, TableId};

/// A punt may be from before a reload, and name a port or a table that is gone.
pub fn handle(node: &mut Node, now: Duration, punt: Punt, machine: &mut dyn Machine) {
    let Node { tables, underlay, tenants, actions, .. } = node;
    let topology = &*tables.topology().clone();
    // It may also have been queued before the port went down and its hosts were withdrawn.
    let mut live =
        |port| topology.port(port).filter(|port| underlay.is_up(port.interface, machine));
    let turn = &mut Turn { now, tables, out: actions };
    let actions = &mut *turn.out;
    match punt {
        Punt::Miss { table, address, source } => actions
            .events
            .extend(topology.eid(table, address).map(|eid| Event::Miss { eid, source })),
        Punt::GroupMiss { vrf, source, group } => {
            let eid = topology.eid(vrf, EidAddress::Flow(Flow::between(Some(source), group)));
            actions.events.extend(eid.map(|eid| Event::Miss { eid, source: Some(source) }));
        }
        Punt::Stray { table, address, from } => actions
            .events
            .extend(topology.eid(table, address).map(|eid| Event::AwayHit { eid, from })),
        Punt::Hint(hint) => actions.events.push(Event::Hint(hint)),
        Punt::Used { table, address } => report_use(node, table, None, address),
        Punt::FlowUsed { vrf, source, destination } => {
            report_use(node, vrf, Some(source), destination.into())
        }
        Punt::Probe { segment, address } => tenants.search(segment, address, turn),
        Punt::Seen(sighting @ Sighting { port, mac, address, .. }) => match live(port) {
            Some(port) if address.is_none() && !topology.segment_of(port).switches => {
                tenants.follow_mac(port, mac, underlay.peers.locators(), turn)
            }
            Some(_) => tenants.see(sighting, turn),
            None => {}
        },
        Punt::Lease { port, mac, address, seconds } if live(port).is_some() => {
            tenants.grant(Grant { port, mac, address, seconds }, turn)
        }
        Punt::Recheck { segment, address } if topology.segment(segment).is_some() => {
            tenants.arbiter(turn).recheck((segment, address))
        }
        Punt::Peer { table, from, message } => {
            tenants.arbiter(turn).hear_peer(table, from, message)
        }
        Punt::Clash { port, mac, address } if let Some(port) = topology.port(port) => {
            tenants.clash(port, mac, address, turn)
        }
        Punt::Learn { segment, mac, from } => tenants.learn(segment, mac, from, turn),
        Punt::LoopProbe { segment, port, probe }
            if port.is_none_or(|it| topology.port(it).is_some()) =>
        {
            tenants.hear_probe((segment, port.and_then(|it| topology.port(it))), probe, turn)
        }
        Punt::Repeat { port } if let Some(port) = topology.port(port) => {
            tenants.loops.prompt(topology, port, now, &mut actions.frames)
        }
        Punt::Interest { port, interest } => {
            tenants.memberships.report(port, interest, now, turn.tables, actions)
        }
        Punt::Querier { segment, port, is_v6, query } => tenants.memberships.hear_router(
            (segment, port),
            (is_v6, query),
            now,
            turn.tables,
            actions,
        ),
        Punt::RouterSolicitation { port, from } if let Some(port) = topology.port(port) => {
            tenants.advertisements.answer(topology, (port, from), now, &mut actions.frames)
        }
        Punt::Lease { .. }
        | Punt::Recheck { .. }
        | Punt::Clash { .. }
        | Punt::LoopProbe { .. }
        | Punt::Repeat { .. }
        | Punt::RouterSolicitation { .. } => {}
    }
}

/// A learned mapping is watched for packets from its station, not to it, and so is left alone.
fn report_use(node: &mut Node, table: TableId, source: Option<IpAddr>, address: Address) {
    let tables = &mut node.tables;
    if let Some(eid) = tables.matching_eid(table, source, address)
        && let Some(owner) = tables.watcher(table, eid).filter(|owner| owner.is_on_channel())
    {
        tables.watch(owner, table, eid, false);
        node.actions.used.extend(tables.topology().eid(table, eid).map(|eid| (owner, eid)));
    }
}
