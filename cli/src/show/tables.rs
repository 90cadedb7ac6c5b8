//! Each view as text for people.

use xtr_model::Mapping;
use xtr_model::config::PolicyRule;
use xtr_model::views::{AgentStatus, AwayRow, DatabaseRow, MapCacheRow, NeighborRow, PolicyRow};

use super::{NodeCounters, NodeStatus};
use crate::output::{columns, count, duration, listed, table, word};

pub fn status(status: &NodeStatus) -> String {
    let node = &status.forwarder;
    let (pid, uptime) = (node.pid, duration(node.uptime_seconds));
    let workers = count(node.workers as usize, "worker");
    let mut summary = vec![
        ("forwarder", format!("forwarding, pid {pid}, up {uptime}, {workers}")),
        ("agent", status.agent.as_ref().map_or_else(|| "not running".to_owned(), agent_state)),
        ("RLOCs", listed(&node.rlocs)),
        ("hosts", node.hosts.to_string()),
        ("mappings", node.mappings.to_string()),
    ];
    if let Some(agent) = &status.agent {
        let registered = format!("{} of {} local EIDs", agent.registered_eids, agent.local_eids);
        summary.push(("registered", registered));
        summary.push(("pending requests", agent.pending_requests.to_string()));
    }
    let interfaces = node.interfaces.iter().map(|interface| {
        [
            interface.name.clone(),
            interface.role.clone(),
            if interface.up { "up" } else { "down" }.to_owned(),
            interface.mtu.to_string(),
            interface.queues.to_string(),
            interface.xdp_mode.clone(),
            if interface.zero_copy { "zero-copy" } else { "copy" }.to_owned(),
        ]
    });
    format!(
        "{}\n\n{}",
        columns(summary.into_iter().map(|(name, value)| [name.to_owned(), value])),
        table(["INTERFACE", "ROLE", "LINK", "MTU", "QUEUES", "XDP", "AF_XDP"], interfaces)
    )
}

fn agent_state(agent: &AgentStatus) -> String {
    let state = if agent.synced { "in sync" } else { "not yet in sync" };
    format!("{state}, pid {}, up {}", agent.pid, duration(agent.uptime_seconds))
}

/// Drop reasons and control messages that are still at zero are left out.
pub fn counters(counters: &NodeCounters) -> String {
    let packets = &counters.packets;
    let totals = [
        ("rx", packets.rx),
        ("tx", packets.tx),
        ("encapsulated", packets.encapsulated),
        ("decapsulated", packets.decapsulated),
        ("answered", packets.answered),
        ("generated", packets.generated),
        ("consumed", packets.consumed),
        ("held", packets.held),
        ("dropped", packets.drops.values().sum()),
        ("ring drops", packets.ring_drops),
    ];
    let totals = totals.map(|(name, number)| [name.to_owned(), number.to_string()]);
    let workers = packets.worker_rx.iter().enumerate();
    let workers = workers.map(|(worker, rx)| [format!("rx on worker {worker}"), rx.to_string()]);
    let mut sections = vec![table(["PACKETS", "COUNT"], totals.into_iter().chain(workers))];
    let named = [("DROP REASON", Some(&packets.drops)), ("CONTROL", counters.control.as_ref())];
    for (heading, numbers) in named {
        let moved = numbers.into_iter().flatten().filter(|&(_, &number)| number > 0);
        let rows: Vec<_> = moved.map(|(name, number)| [name.clone(), number.to_string()]).collect();
        if !rows.is_empty() {
            sections.push(table([heading, "COUNT"], rows));
        }
    }
    sections.join("\n\n")
}

pub fn map_cache(rows: &[MapCacheRow]) -> String {
    let rows = rows.iter().map(|row| {
        [
            row.mapping.eid.iid.to_string(),
            row.mapping.eid.address.to_string(),
            word(row.source),
            listed(row.expires_in.map(duration)),
            destination(&row.mapping),
        ]
    });
    table(["IID", "EID", "SOURCE", "EXPIRES", "LOCATORS (PRIORITY/WEIGHT)"], rows)
}

/// Where a mapping sends traffic.
pub fn destination(mapping: &Mapping) -> String {
    let locators = mapping.locators.iter();
    let locators = listed(locators.map(|l| format!("{} ({}/{})", l.address, l.priority, l.weight)));
    match (mapping.action, mapping.mac) {
        (Some(action), _) if mapping.locators.is_empty() => format!("negative: {}", word(action)),
        (Some(action), _) => format!("negative: {}, to PETR {locators}", word(action)),
        (None, Some(mac)) if mapping.locators.is_empty() => format!("MAC {mac}"),
        (None, Some(mac)) => format!("{locators}, MAC {mac}"),
        (None, None) => locators,
    }
}

pub fn database(rows: &[DatabaseRow]) -> String {
    let rows = rows.iter().map(|row| {
        [
            row.eid.iid.to_string(),
            row.eid.address.to_string(),
            listed(row.mac),
            listed(&row.rlocs),
            word(row.state),
            listed(&row.confirmed_by),
        ]
    });
    table(["IID", "EID", "MAC", "RLOCS", "STATE", "CONFIRMED BY"], rows)
}

pub fn away(rows: &[AwayRow]) -> String {
    let rows = rows.iter().map(|row| {
        [
            row.eid.iid.to_string(),
            row.eid.address.to_string(),
            listed(&row.rlocs),
            duration(row.expires_in),
        ]
    });
    table(["IID", "EID", "NOW AT", "EXPIRES"], rows)
}

pub fn neighbors(rows: &[NeighborRow]) -> String {
    let rows = rows.iter().map(|row| {
        [
            word(row.kind),
            listed(row.iid),
            listed(row.address),
            listed(row.mac),
            row.interface.clone(),
            listed(row.vlan),
            listed(&row.segment),
            listed(row.sgt),
            row.state.clone(),
        ]
    });
    table(["KIND", "IID", "ADDRESS", "MAC", "INTERFACE", "VLAN", "SEGMENT", "SGT", "STATE"], rows)
}

pub fn policy(rows: &[PolicyRow]) -> String {
    let or_any = |cell: Option<String>| cell.unwrap_or_else(|| "any".to_owned());
    let range = |&(first, last): &(u16, u16)| {
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    };
    let rows = rows.iter().map(|row| {
        [
            row.rule.map_or_else(|| "default".to_owned(), |rule| rule.to_string()),
            or_any(row.from.map(|group| group.to_string())),
            or_any(row.to.map(|group| group.to_string())),
            or_any(row.protocol.map(protocol_name)),
            or_any((!row.ports.is_empty()).then(|| listed(row.ports.iter().map(range)))),
            word(row.action),
            row.hits.to_string(),
        ]
    });
    table(["RULE", "FROM", "TO", "PROTOCOL", "PORTS", "ACTION", "HITS"], rows)
}

fn protocol_name(protocol: u8) -> String {
    let named = PolicyRule::PROTOCOL_NAMES.iter().find(|&&(_, number)| number == protocol);
    named.map_or_else(|| protocol.to_string(), |&(name, _)| name.to_owned())
}
