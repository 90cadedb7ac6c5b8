//! `xtr trace`: a line for each step that the forwarder takes with a packet.

use anyhow::Result;
use ipnet::IpNet;
use xtr_model::channel::{Filter, Open, VERSION, View};
use xtr_model::observation::{Observed, SyntheticPacket, TraceStep};
use xtr_model::views::MapCacheRow;
use xtr_model::{Eid, Iid, Sgt};
use xtr_wire::ip::protocol::{ICMP, TCP};

use super::drop_advice::advice;
use super::follow;
use crate::args::{Trace, Usage};
use crate::node::RunningNode;
use crate::output::{columns, duration, print, printable_json};

pub fn run(options: &Trace) -> Result<()> {
    let request = if options.live {
        Open::LiveTrace {
            version: VERSION,
            filter: options.selection.filter(options.from, options.to),
        }
    } else {
        Open::Trace { version: VERSION, packet: synthetic_packet(options)? }
    };
    let node = RunningNode::of_file(&options.file.config)?;
    let show = |row: Observed| {
        let Observed::Trace(mut trace) = row else { return Ok(()) };
        trace.steps = trace.steps.into_iter().flat_map(|step| completed(step, &node)).collect();
        if options.json {
            return print(format_args!("{}\n", printable_json(&serde_json::to_string(&trace)?)));
        }
        let lines = columns(trace.steps.into_iter().map(|step| [step.step, step.text]));
        print(format_args!("{lines}{}", if options.live { "\n" } else { "" }))
    };
    if options.live {
        return follow(&node.forwarder, &request, &options.limits, show);
    }
    node.forwarder.follow(&request)?.try_for_each(|row| show(row?))
}

fn synthetic_packet(
    Trace { from, to, selection, made_up, limits, .. }: &Trace,
) -> Result<SyntheticPacket, Usage> {
    let address = |prefix: &Option<IpNet>| {
        let host = prefix.filter(|prefix| prefix.prefix_len() == prefix.max_prefix_len());
        host.map(|host| host.addr()).ok_or(Usage("give single addresses; a prefix needs --live"))
    };
    if selection.host.is_some()
        || selection.mac.is_some()
        || selection.dropped
        || limits.count.is_some()
        || limits.duration.is_some()
    {
        return Err(Usage("--host, --mac, --dropped, --count and --duration need --live"));
    }
    Ok(SyntheticPacket {
        from: address(from)?,
        to: address(to)?,
        protocol: selection.protocol.unwrap_or(if selection.port.is_some() { TCP } else { ICMP }),
        port: selection.port.unwrap_or(9),
        source_port: made_up.source_port.unwrap_or(49_152),
        size: made_up.size.unwrap_or(100),
        ttl: made_up.ttl.unwrap_or(64),
        interface: selection.interface.clone(),
        vlan: made_up.vlan,
        peer: made_up.peer,
        sgt: Sgt(made_up.sgt.unwrap_or(0)),
        iid: made_up.iid.map(Iid),
        to_mac: made_up.to_mac,
    })
}

/// Adds what the forwarder does not know: a mapping's age, and what to do about a drop.
fn completed(mut step: TraceStep, node: &RunningNode) -> Vec<TraceStep> {
    if let Some(age) = step.mapping.and_then(|eid| age(eid, node)) {
        step.text += &age;
    }
    let Some((cause, check)) = step.drop.as_deref().and_then(advice) else { return vec![step] };
    step.text = format!("{}: {cause}", step.text);
    vec![
        step,
        TraceStep { step: "check".to_owned(), text: check.to_owned(), mapping: None, drop: None },
    ]
}

fn age(eid: Eid, node: &RunningNode) -> Option<String> {
    let rows = node.agent.stream::<MapCacheRow>(
        View::MapCache,
        Filter { iid: Some(eid.iid), eid: Some(eid.address) },
    );
    let row = rows.ok()?.flatten().find(|row| row.mapping.eid == eid)?;
    let end = if row.stale {
        "stale".to_owned()
    } else {
        format!("expires in {}", duration(row.expires_in?))
    };
    Some(format!(" {} ago, {end}", duration(row.age?)))
}
