//! What the access ports are protected from, and what is wrong on them now.

use xtr_model::channel::View;
use xtr_model::config::Segment;
use xtr_model::views::{DuplicateRow, LoopRow};

use super::Patient;
use super::report::Check;
use crate::output::listed;

/// The rest are in `xtr show`.
const MOST_NAMED: usize = 8;

pub fn guards(patient: &Patient, mut check: Check) {
    let config = &patient.config;
    let names = |is_wanted: fn(&Segment) -> bool| {
        let mut segments =
            Vec::from_iter(config.ports.iter().filter(|it| !it.trusted).map(|it| it.segment));
        segments.sort_unstable();
        segments.dedup();
        let wanted = segments.into_iter().map(|it| &config.segments[it]).filter(|it| is_wanted(it));
        Some(Vec::from_iter(wanted.map(|it| &it.name).take(MOST_NAMED)))
            .filter(|it| !it.is_empty())
            .map(listed)
    };
    if let Some(names) = names(|it| it.source_guard && !it.guard) {
        check.warning(
            format!(
                "{names}: `source-guard` believes any host's DHCP server, since `guard` is off"
            ),
            patient.edit("set guard = true, and trusted = true on the servers' ports"),
        );
    }
    let is_open = |it: &Segment| {
        !it.guard && !it.source_guard && it.routing.as_ref().is_none_or(|it| !it.handoff)
    };
    if let Some(names) = names(is_open) {
        check.note(format!(
            "{names}: any host may pose as a router or a DHCP server; set guard = true there, and \
             trusted = true on the ports of real ones"
        ));
    }
    check.otherwise("each access port is guarded or trusted");
}

pub fn hosts(patient: &Patient, mut check: Check) {
    let Ok(loops) = patient.node.forwarder.rows::<LoopRow>(View::Loops) else {
        return check.otherwise("loops and duplicates show once the node runs");
    };
    for LoopRow { interface, vlan, other_end, .. } in loops.iter().take(MOST_NAMED) {
        let vlan = vlan.map(|vlan| format!(" VLAN {vlan}")).unwrap_or_default();
        check.warning(
            format!("{interface}{vlan} is blocked for a loop, whose other end is {other_end}"),
            format!("xtr show loops -c {}   # and remove the cable", patient.file),
        );
    }
    let duplicates: Vec<DuplicateRow> =
        patient.node.forwarder.rows(View::Duplicates).unwrap_or_default();
    for DuplicateRow { address, owner, rival, .. } in duplicates.iter().take(MOST_NAMED) {
        check.warning(
            format!("{address} is a duplicate: {owner} keeps it, and {rival} uses it too"),
            format!(
                "xtr show duplicates -c {}   # and give one of them another address",
                patient.file
            ),
        );
    }
    check.otherwise("no port is in a loop, and no address is a duplicate");
}
