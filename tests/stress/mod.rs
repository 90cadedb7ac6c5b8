//! Big packets and overload.

mod allow;
mod fairness;
mod frames;
mod outer;
mod rings;
mod sizes;
mod soak;

use xtr_model::views::Counters;

use crate::support::{Edge, Fabric, Family, eventually};

/// An underlay with no room to spare for 1,500-byte hosts.
fn narrow_fabric(family: Family) -> Fabric {
    let mut fabric = Fabric::new(family);
    fabric.mtu = 1500;
    fabric
}

fn counters(edge: &Edge) -> Counters {
    serde_json::from_value(edge.view("counters")).unwrap()
}

/// Every packet is counted, every transmit slot is free again, and every buffer has an owner.
#[track_caller]
fn assert_nothing_is_lost(edge: &Edge) {
    edge.assert_accounts_balance();
    eventually("every buffer to be accounted for", || {
        let Counters { buffers, held, .. } = counters(edge);
        buffers.sending == 0 && buffers.total == buffers.free + buffers.receiving + held
    });
}

/// Of the forwarder and the agent together.
fn resident_kib(edge: &Edge) -> u64 {
    let of = |pid: i32| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    edge.pids().into_iter().map(of).sum()
}
