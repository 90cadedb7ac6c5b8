//! Gives each punt to the part that it is for.

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::{EidAddress, Flow};

use super::{Machine, Node, frames};
use crate::pipeline::Punt;
use crate::tables::{Address, TableId};

/// A punt may be from before a reload, and name a port or a table that is gone.
pub fn handle(node: &mut Node, now: Duration, punt: Punt, machine: &mut dyn Machine) {
    let Node { tables, underlay, tenants, actions, .. } = node;
    let topology = tables.topology();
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
        Punt::Probe { segment, address } => tenants.search(segment, address, now, actions),
        Punt::Seen { port, mac, address } => {
            // It may also have been queued before the port went down and its hosts were withdrawn.
            if topology.port(port).is_some_and(|port| underlay.is_up(port.interface, machine)) {
                tenants.seen(port, mac, address, now, tables, actions);
            }
        }
        Punt::Learn { segment, mac, from } => {
            tenants.learn(segment, mac, from, now, tables, actions)
        }
        Punt::Interest { port, interest } => {
            tenants.memberships.report(port, interest, now, tables, actions)
        }
        Punt::RouterSolicitation { port } => {
            let port = topology.port(port);
            actions.frames.extend(port.and_then(|it| frames::router_advertisement(topology, it)));
        }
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
