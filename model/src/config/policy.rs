//! Group policy.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{EidAddress, Iid, Sgt};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub default: PolicyAction,
    /// The first match wins. At most [`Policy::MAX_RULES`].
    pub rules: Vec<PolicyRule>,
    /// `[[policy.group]]`: tags that override the port's.
    pub groups: Vec<GroupRule>,
}

impl Policy {
    pub const MAX_RULES: usize = 4096;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyAction {
    #[default]
    Permit,
    Deny,
}

/// A field that is left out matches anything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyRule {
    pub from: Option<Sgt>,
    pub to: Option<Sgt>,
    /// An IP protocol number. 1 (`icmp`) also matches ICMPv6.
    pub protocol: Option<u8>,
    /// Destination ports of TCP, UDP or SCTP.
    pub ports: Vec<RangeInclusive<u16>>,
    pub action: PolicyAction,
}

impl PolicyRule {
    /// The protocols that may be given by name.
    pub const PROTOCOL_NAMES: &[(&str, u8)] =
        &[("icmp", 1), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("sctp", 132)];
}

/// All the groups that a rule names. None means any.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleGroups {
    pub from: Vec<Sgt>,
    pub to: Vec<Sgt>,
}

impl RuleGroups {
    /// Of a rule that has no list.
    pub fn of(rule: &PolicyRule) -> Self {
        Self { from: Vec::from_iter(rule.from), to: Vec::from_iter(rule.to) }
    }
}

/// A MAC rule wins over a prefix rule, and a longer prefix over a shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupRule {
    /// `prefix` or `mac`.
    pub members: EidAddress,
    /// Limits the rule to one instance.
    pub iid: Option<Iid>,
    pub sgt: Sgt,
}
