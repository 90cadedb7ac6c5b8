//! `status` and `counters` as text for people.

use xtr_model::views::AgentStatus;

use crate::node::{NodeCounters, NodeStatus, link_state};
use crate::output::{columns, count, duration, listed, table};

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
    for interface in &node.interfaces {
        let faults = interface.fault.iter();
        summary.extend(faults.map(|fault| ("fault", format!("{}: {fault}", interface.name))));
    }
    let interfaces = node.interfaces.iter().map(|interface| {
        [
            interface.name.clone(),
            interface.role.clone(),
            link_state(interface).to_owned(),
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
