//! `[policy]`, its rules and its groups.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::instances::Instances;
use super::reader::{Claims, Field, Table, suggest};
use super::{Result, values};
use crate::config::{GroupRule, Policy, PolicyAction, PolicyRule, RuleGroups};
use crate::{EidAddress, Sgt};

const ACTIONS: &[(&str, PolicyAction)] =
    &[("permit", PolicyAction::Permit), ("deny", PolicyAction::Deny)];
const PROTOCOLS_WITH_PORTS: [u8; 3] = [6, 17, 132];
const MAX_PORT_RANGES: usize = 64;
const MAX_GROUP_RULES: usize = 65_536;
const MAX_GROUPS_IN_RULE: usize = 256;

const KEYS: &[&str] = &["default", "rule", "group"];
const GROUP_KEYS: &[&str] = &["name", "prefix", "mac", "iid", "sgt"];

/// What the `[[policy.group]]` entries call their tags.
#[derive(Default)]
pub struct Names(pub BTreeMap<String, Sgt>);

impl Names {
    pub fn read(file: Table) -> Result<Self> {
        let Some(policy) = file.get("policy") else { return Ok(Self::default()) };
        let mut names = BTreeMap::new();
        for entry in policy.table("[policy]", KEYS)?.entries("group", MAX_GROUP_RULES)? {
            let table = entry.table("[[policy.group]]", GROUP_KEYS)?;
            let Some(field) = table.get("name") else { continue };
            let (name, sgt) = (values::name(field)?, values::sgt(table.require("sgt", "10")?)?);
            if name.parse::<i64>().is_ok() {
                let cause = format!("the name {name:?} could be taken for a tag");
                return Err(field.error(cause, "put a letter in it"));
            }
            let (other, first) = *names.entry(name.clone()).or_insert((sgt, field));
            if other != sgt {
                let cause =
                    format!("{name:?} is the name of group {other} on line {}", first.line());
                return Err(field.error(cause, "rename one, or give both the same `sgt`"));
            }
        }
        Ok(Self(names.into_iter().map(|(name, (sgt, _))| (name, sgt)).collect()))
    }

    /// A tag, or its name.
    pub fn group(&self, field: Field) -> Result<Sgt> {
        let Some(name) = field.text().ok().map(str::trim).filter(|it| it.parse::<i64>().is_err())
        else {
            return values::sgt(field);
        };
        self.0.get(name).copied().ok_or_else(|| {
            let fix = match Vec::from_iter(self.0.keys().map(String::as_str)) {
                known if known.is_empty() => {
                    "give a number, or add a [[policy.group]] with `name` and `sgt`".to_owned()
                }
                known => suggest(name, &known),
            };
            field.error(format!("no group is named {name:?}"), fix)
        })
    }
}

/// Also returns the groups of each rule that lists several.
pub fn read(
    field: Field,
    instances: &Instances,
    names: &Names,
) -> Result<(Policy, BTreeMap<usize, RuleGroups>)> {
    let table = field.table("[policy]", KEYS)?;
    let (mut rules, mut lists) = (Vec::new(), BTreeMap::new());
    for entry in table.entries("rule", Policy::MAX_RULES)? {
        let (rule, groups) = rule(entry, names)?;
        if groups != RuleGroups::of(&rule) {
            lists.insert(rules.len(), groups);
        }
        rules.push(rule);
    }
    let default = table.choice("default", ACTIONS)?;
    Ok((Policy { default, rules, groups: groups(table, instances, names)? }, lists))
}

fn rule(entry: Field, names: &Names) -> Result<(PolicyRule, RuleGroups)> {
    let table = entry.table("[[policy.rule]]", &["from", "to", "protocol", "ports", "action"])?;
    let protocol = table.optional("protocol", protocol)?;
    if protocol.is_some_and(|protocol| !PROTOCOLS_WITH_PORTS.contains(&protocol)) {
        table.refuse_without(&["ports"], "a `protocol` of \"tcp\", \"udp\" or \"sctp\"")?;
    }
    let ports = table.optional("ports", |list| {
        list.not_empty()?.list(MAX_PORT_RANGES)?.into_iter().map(port_range).collect()
    })?;
    let groups = |key| {
        let list =
            table.optional(key, |it| it.one_or_more(MAX_GROUPS_IN_RULE, |it| names.group(it)));
        list.map(Option::unwrap_or_default)
    };
    let groups = RuleGroups { from: groups("from")?, to: groups("to")? };
    let rule = PolicyRule {
        from: groups.from.first().copied(),
        to: groups.to.first().copied(),
        protocol,
        ports: ports.unwrap_or_default(),
        action: table.require("action", "\"deny\"")?.choice(ACTIONS)?,
    };
    Ok((rule, groups))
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

fn groups(policy: Table, instances: &Instances, names: &Names) -> Result<Vec<GroupRule>> {
    let mut taken = Claims::default();
    let mut groups = Vec::new();
    for entry in policy.entries("group", MAX_GROUP_RULES)? {
        let table = entry.table("[[policy.group]]", GROUP_KEYS)?;
        let (field, members) = match (table.get("prefix"), table.get("mac")) {
            (Some(field), None) => (field, EidAddress::Ip(values::prefix(field)?)),
            (None, Some(field)) => (field, EidAddress::Mac(values::station_mac(field)?)),
            (None, None) if table.get("name").is_some() => {
                table.refuse_without(&["iid"], "`prefix` or `mac`")?;
                continue;
            }
            _ => {
                let cause = "a [[policy.group]] needs either `prefix` or `mac`";
                return Err(entry.error(cause, "give exactly one of them, or only a `name`"));
            }
        };
        let iid = table.optional("iid", |field| instances.known_iid(field))?.map(|(iid, _)| iid);
        taken.claim((members, iid), field, members, "put it in one group only")?;
        groups.push(GroupRule { members, iid, sgt: names.group(table.require("sgt", "10")?)? });
    }
    Ok(groups)
}
