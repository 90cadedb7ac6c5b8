//! Group policy rules, arranged so that 64 of them are tried with four loads.
//!
//! For each field of a packet a table gives the set of rules that its value satisfies, one bit a
//! rule. The first bit left after intersecting the sets is the first rule that matches.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use xtr_model::Sgt;
use xtr_model::config::{Policy, PolicyAction, PolicyRule, RuleGroups};
use xtr_wire::ip::{has_ports, protocol};
use zerocopy::FromZeros;

/// What a rule can ask of a packet beyond its groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Service {
    pub protocol: Field<u8>,
    pub port: Field<u16>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Field<T> {
    Known(T),
    /// The packet has no such field.
    #[default]
    Absent,
    /// It has one that cannot be read, as in a stray fragment. That matches only rules that deny.
    Hidden,
}

#[derive(FromZeros)]
struct RuleSets<const VALUES: usize> {
    /// The rules that do not ask about this field.
    any: u64,
    /// Mostly zero until it is spread, and pages that are never written take no memory.
    by_value: [u64; VALUES],
}

impl<const VALUES: usize> RuleSets<VALUES> {
    /// No values means any.
    fn add(&mut self, rule: u64, values: impl IntoIterator<Item = impl Into<usize>>) {
        if values.into_iter().map(|value| self.by_value[value.into()] |= rule).count() == 0 {
            self.any |= rule;
        }
    }

    /// Makes `by_value` complete in itself, at the cost of its memory.
    fn spread_any(&mut self) {
        self.by_value.iter_mut().for_each(|rules| *rules |= self.any);
    }

    #[inline(always)]
    fn of(&self, field: Field<impl Into<usize>>, denying: u64) -> u64 {
        self.any
            | match field {
                Field::Known(value) => self.by_value[value.into()],
                Field::Absent => 0,
                Field::Hidden => denying,
            }
    }
}

/// Up to 64 rules.
#[derive(FromZeros)]
struct Block {
    denying: u64,
    protocol: RuleSets<{ 1 << 8 }>,
    from: RuleSets<{ 1 << 16 }>,
    to: RuleSets<{ 1 << 16 }>,
    /// By the port's bytes as they lie in a packet.
    port: RuleSets<{ 1 << 16 }>,
}

/// The first block. Where the rules are active, its `by_value` sets are complete in themselves.
#[derive(FromZeros)]
pub struct FirstRules(Block);

impl FirstRules {
    /// The rule that permits such a packet, if it is one of these. Only for active rules.
    #[inline(always)]
    pub fn permitting(&self, from: Sgt, to: Sgt, protocol: u8, port: u16) -> Option<usize> {
        let Self(block) = self;
        let matching = block.from.by_value[usize::from(from.0)]
            & block.to.by_value[usize::from(to.0)]
            & block.protocol.by_value[usize::from(protocol)]
            & block.port.by_value[usize::from(port.to_be())];
        let first = NonZeroU64::new(matching)?.trailing_zeros() % u64::BITS;
        (block.denying >> first & 1 == 0).then_some(first as usize)
    }
}

pub struct Rules {
    pub list: Vec<PolicyRule>,
    pub default: PolicyAction,
    /// False where everything is permitted and nothing need be counted.
    pub active: bool,
    /// The rules, then the default as one that matches everything.
    pub first: Box<FirstRules>,
    later: Box<[Block]>,
}

impl Rules {
    /// `lists` has the groups of each rule that names several.
    pub fn new(policy: &Policy, lists: &BTreeMap<usize, RuleGroups>) -> Self {
        let default = PolicyRule {
            from: None,
            to: None,
            protocol: None,
            ports: Vec::new(),
            action: policy.default,
        };
        let mut first = FirstRules::new_box_zeroed().expect("zeroed memory is only reserved");
        let mut later =
            <[Block]>::new_box_zeroed_with_elems(policy.rules.len() / 64).expect("as above");
        for (index, rule) in policy.rules.iter().chain([&default]).enumerate() {
            let block =
                (index / 64).checked_sub(1).map_or(&mut first.0, |number| &mut later[number]);
            let bit = 1 << (index % 64);
            let icmpv6 =
                rule.protocol.filter(|&number| number == protocol::ICMP).map(|_| protocol::ICMPV6);
            let implied = (0..=u8::MAX).filter(|&number| {
                rule.protocol.is_none() && !rule.ports.is_empty() && has_ports(number)
            });
            block.protocol.add(bit, rule.protocol.into_iter().chain(icmpv6).chain(implied));
            let groups = lists.get(&index).cloned().unwrap_or_else(|| RuleGroups::of(rule));
            block.from.add(bit, groups.from.iter().map(|group| group.0));
            block.to.add(bit, groups.to.iter().map(|group| group.0));
            block.port.add(bit, rule.ports.iter().cloned().flatten().map(u16::to_be));
            block.denying |= if rule.action == PolicyAction::Deny { bit } else { 0 };
        }
        let active = !policy.rules.is_empty() || policy.default == PolicyAction::Deny;
        if active {
            let first = &mut first.0;
            first.protocol.spread_any();
            for sets in [&mut first.from, &mut first.to, &mut first.port] {
                sets.spread_any();
            }
        }
        Self { list: policy.rules.clone(), default: policy.default, active, first, later }
    }

    /// The first rule that matches and its action; the index after the last rule is the default.
    #[inline(always)]
    pub fn decide(&self, from: Sgt, to: Sgt, service: Service) -> (usize, PolicyAction) {
        self.first
            .0
            .decide(from, to, service)
            .unwrap_or_else(|| self.decide_later(from, to, service))
    }

    /// The rule that permits such a packet, if one does.
    #[cold]
    #[inline(never)]
    pub fn permitting(&self, from: Sgt, to: Sgt, protocol: u8, port: u16) -> Option<usize> {
        let service = Service { protocol: Field::Known(protocol), port: Field::Known(port) };
        let (rule, action) = self.decide(from, to, service);
        (action == PolicyAction::Permit).then_some(rule)
    }

    #[cold]
    #[inline(never)]
    fn decide_later(&self, from: Sgt, to: Sgt, service: Service) -> (usize, PolicyAction) {
        let in_block = |(number, block): (usize, &Block)| {
            block.decide(from, to, service).map(|(rule, action)| (number * 64 + rule, action))
        };
        (1..).zip(&self.later).find_map(in_block).unwrap_or((self.list.len(), self.default))
    }
}

impl Block {
    #[inline(always)]
    fn decide(&self, from: Sgt, to: Sgt, service: Service) -> Option<(usize, PolicyAction)> {
        let port = match service.port {
            Field::Known(port) => Field::Known(port.to_be()),
            other => other,
        };
        let matching = self.from.of(Field::Known(from.0), 0)
            & self.to.of(Field::Known(to.0), 0)
            & self.protocol.of(service.protocol, self.denying)
            & self.port.of(port, self.denying);
        let first = NonZeroU64::new(matching)?.trailing_zeros();
        Some((
            first as usize,
            if self.denying >> first & 1 != 0 { PolicyAction::Deny } else { PolicyAction::Permit },
        ))
    }
}
