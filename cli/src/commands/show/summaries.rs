//! `status` and `counters` as text for people.

use xtr_model::channel::Hello;
use xtr_model::views::{AgentStatus, DeviceStatus, InterfaceStatus, OwnerStatus};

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
    if node.duplicates > 0 {
        summary.push(("duplicates", format!("{}; see `xtr show duplicates`", node.duplicates)));
    }
    if node.blocked_ports > 0 {
        summary.push(("blocked ports", format!("{}; see `xtr show loops`", node.blocked_ports)));
    }
    let owners = node.owners.iter().flatten().filter(|owner| owner.name != Hello::LISP);
    summary.extend(owners.map(|owner| ("owner", owner_state(owner))));
    for interface in &node.interfaces {
        summary.extend(remarks(interface));
    }
    let interfaces = node.interfaces.iter().flat_map(|interface| {
        let own = [
            interface.name.clone(),
            interface.role.clone(),
            link_state(interface).to_owned(),
            interface.mtu.to_string(),
            interface.queues.to_string(),
            interface.xdp_mode.clone(),
            copying(interface.zero_copy),
        ];
        let beneath = interface.devices.iter().filter(|device| device.name != interface.name);
        [own].into_iter().chain(beneath.map(|device| device_row(device, interface.vlan)))
    });
    format!(
        "{}\n\n{}",
        columns(summary.into_iter().map(|(name, value)| [name.to_owned(), value])),
        table(["INTERFACE", "ROLE", "LINK", "MTU", "QUEUES", "XDP", "AF_XDP"], interfaces)
    )
}

fn copying(zero_copy: bool) -> String {
    if zero_copy { "zero-copy" } else { "copy" }.to_owned()
}

fn device_row(device: &DeviceStatus, vlan: Option<u16>) -> [String; 7] {
    [
        format!("  {}", device.name),
        vlan.map_or("member".to_owned(), |vlan| format!("VLAN {vlan}")),
        device.state.clone(),
        String::new(),
        device.queues.to_string(),
        device.xdp_mode.clone(),
        copying(device.zero_copy),
    ]
}

/// What keeps an interface from use, or from its best.
fn remarks(interface: &InterfaceStatus) -> Vec<(&'static str, String)> {
    let name = &interface.name;
    let mut remarks =
        Vec::from_iter(interface.fault.iter().map(|it| ("fault", format!("{name}: {it}"))));
    remarks.extend(
        interface
            .usable_mtu
            .map(|mtu| ("limited", format!("{name}: this kernel lets xtr use MTU {mtu}"))),
    );
    for DeviceStatus { name, driver, xdp_mode, why_slower, fault, .. } in &interface.devices {
        let fault = fault.as_ref().filter(|_| interface.fault.is_none());
        remarks.extend(fault.map(|fault| ("fault", format!("{name}: {fault}"))));
        // Nobody expects zero-copy of these.
        let is_at_its_best = xdp_mode == "native" && matches!(driver.as_str(), "veth" | "tun");
        let why = why_slower.as_ref().filter(|_| !is_at_its_best);
        remarks.extend(why.map(|why| ("slower", format!("{name}: {why}"))));
    }
    remarks
}

fn owner_state(OwnerStatus { name, distance, connected, mappings }: &OwnerStatus) -> String {
    let state = if *connected { "connected" } else { "not connected" };
    format!("{name}: {state}, distance {distance}, {}", count(*mappings as usize, "mapping"))
}

fn agent_state(agent: &AgentStatus) -> String {
    let state = if agent.synced { "in sync" } else { "not yet in sync" };
    format!("{state}, pid {}, up {}", agent.pid, duration(agent.uptime_seconds))
}

/// Reasons, causes and control messages that are still at zero are left out.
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
    let starved =
        Some(("fill ring empty", packets.fill_ring_empty)).filter(|&(_, times)| times > 0);
    let totals = totals
        .into_iter()
        .chain(starved)
        .map(|(name, number)| [name.to_owned(), number.to_string()]);
    let workers = packets.worker_rx.iter().enumerate();
    let workers = workers.map(|(worker, rx)| [format!("rx on worker {worker}"), rx.to_string()]);
    let mut sections = vec![table(["PACKETS", "COUNT"], totals.chain(workers))];
    let named = [
        ("DROP REASON", Some(&packets.drops)),
        ("LOST BEFORE RX", Some(&packets.early_drops)),
        ("SLOW PATH", Some(&packets.slow_path)),
        ("CONTROL", counters.control.as_ref()),
    ];
    for (heading, numbers) in named {
        let moved = numbers.into_iter().flatten().filter(|&(_, &number)| number > 0);
        let rows: Vec<_> = moved.map(|(name, number)| [name.clone(), number.to_string()]).collect();
        if !rows.is_empty() {
            sections.push(table([heading, "COUNT"], rows));
        }
    }
    sections.join("\n\n")
}
