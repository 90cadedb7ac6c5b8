//! `[policy]`, its rules and its groups.

use std::ops::RangeInclusive;

use super::instances::Instances;
use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::EidAddress;
use crate::config::{GroupRule, Policy, PolicyAction, PolicyRule};

const ACTIONS: &[(&str, PolicyAction)] =
    &[("permit", PolicyAction::Permit), ("deny", PolicyAction::Deny)];
const PROTOCOLS_WITH_PORTS: [u8; 3] = [6, 17, 132];
const MAX_PORT_RANGES: usize = 64;
const MAX_GROUP_RULES: usize = 65_536;

pub fn read(field: Field, instances: &Instances) -> Result<Policy> {
    let table = field.table("[policy]", &["default", "rule", "group"])?;
    let rules = table.entries("rule", Policy::MAX_RULES)?.into_iter().map(rule);
    Ok(Policy {
        default: table.choice("default", ACTIONS)?,
        rules: rules.collect::<Result<_>>()?,
        groups: groups(table, instances)?,
    })
}

fn rule(entry: Field) -> Result<PolicyRule> {
    let table = entry.table("[[policy.rule]]", &["from", "to", "protocol", "ports", "action"])?;
    let protocol = table.optional("protocol", protocol)?;
    if protocol.is_some_and(|protocol| !PROTOCOLS_WITH_PORTS.contains(&protocol)) {
        table.refuse_without(&["ports"], "a `protocol` of \"tcp\", \"udp\" or \"sctp\"")?;
    }
    let ports = table.optional("ports", |list| {
        list.not_empty()?.list(MAX_PORT_RANGES)?.into_iter().map(port_range).collect()
    })?;
    Ok(PolicyRule {
        from: table.optional("from", values::sgt)?,
        to: table.optional("to", values::sgt)?,
        protocol,
        ports: ports.unwrap_or_default(),
        action: table.require("action", "\"deny\"")?.choice(ACTIONS)?,
    })
}

fn protocol(field: Field) -> Result<u8> {
    if field.is_text() { field.choice(PolicyRule::PROTOCOL_NAMES) } else { field.number(0..=255) }
}

fn port_range(field: Field) -> Result<RangeInclusive<u16>> {
    if !field.is_text() {
        return field.number(0..=u16::MAX).map(|port| port..=port);
    }
    let text = field.text()?;
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(field.error(
            format!("{text:?} is not a range of ports"),
            "write a port like 22, or a rising range like \"8000-8080\"",
        )),
    }
}

fn groups(policy: Table, instances: &Instances) -> Result<Vec<GroupRule>> {
    let mut taken = Claims::default();
    let mut groups = Vec::new();
    for entry in policy.entries("group", MAX_GROUP_RULES)? {
        let table = entry.table("[[policy.group]]", &["prefix", "mac", "iid", "sgt"])?;
        let (field, members) = match (table.get("prefix"), table.get("mac")) {
            (Some(field), None) => (field, EidAddress::Ip(values::prefix(field)?)),
            (None, Some(field)) => (field, EidAddress::Mac(values::station_mac(field)?)),
            _ => {
                let cause = "a [[policy.group]] needs either `prefix` or `mac`";
                return Err(entry.error(cause, "give exactly one of them"));
            }
        };
        let iid = table.optional("iid", |field| instances.known_iid(field))?.map(|(iid, _)| iid);
        taken.claim((members, iid), field, members, "put it in one group only")?;
        groups.push(GroupRule { members, iid, sgt: values::sgt(table.require("sgt", "10")?)? });
    }
    Ok(groups)
}
