//! Group policy rules, arranged so that finding the first match takes an AND per 64 rules.

use xtr_model::Sgt;
use xtr_model::config::{Policy, PolicyAction, PolicyRule};
use xtr_wire::ip::protocol;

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

impl<T> Field<T> {
    #[inline(always)]
    fn satisfies(self, action: PolicyAction, wanted: impl FnOnce(T) -> bool) -> bool {
        match self {
            Self::Known(value) => wanted(value),
            Self::Absent => false,
            Self::Hidden => action == PolicyAction::Deny,
        }
    }
}

/// For each group, a bit for each rule that names it or names none.
struct RuleSets {
    /// Where each group's words start. Groups that no rule names share the first set.
    start: Box<[u32]>,
    words: Vec<u64>,
}

impl RuleSets {
    fn new(rules: &[PolicyRule], side: impl Fn(&PolicyRule) -> Option<Sgt>) -> Self {
        let set_of = |group: Option<Sgt>| -> Vec<u64> {
            let applies = |rule: &PolicyRule| side(rule).is_none() || side(rule) == group;
            let word = |chunk: &[PolicyRule]| {
                chunk.iter().rev().fold(0, |word, rule| word << 1 | u64::from(applies(rule)))
            };
            rules.chunks(64).map(word).collect()
        };
        let mut sets = Self { start: vec![0; 1 << 16].into(), words: set_of(None) };
        for group in rules.iter().filter_map(&side) {
            if sets.start[usize::from(group.0)] == 0 {
                sets.start[usize::from(group.0)] = sets.words.len() as u32;
                sets.words.extend(set_of(Some(group)));
            }
        }
        sets
    }

    #[inline(always)]
    fn word(&self, group: Sgt, index: usize) -> u64 {
        self.words[self.start[usize::from(group.0)] as usize + index]
    }
}

pub struct Rules {
    pub list: Vec<PolicyRule>,
    pub default: PolicyAction,
    /// False where everything is permitted and nothing need be counted.
    pub active: bool,
    from: RuleSets,
    to: RuleSets,
}

impl Rules {
    pub fn new(policy: &Policy) -> Self {
        Self {
            list: policy.rules.clone(),
            default: policy.default,
            active: !policy.rules.is_empty() || policy.default == PolicyAction::Deny,
            from: RuleSets::new(&policy.rules, |rule| rule.from),
            to: RuleSets::new(&policy.rules, |rule| rule.to),
        }
    }

    /// The first rule that matches and its action; the index after the last rule is the default.
    /// `service` is called only if a rule needs it.
    #[inline(always)]
    pub fn decide(
        &self,
        from: Sgt,
        to: Sgt,
        mut service: impl FnMut() -> Service,
    ) -> (usize, PolicyAction) {
        let mut known = None;
        for word in 0..self.list.len().div_ceil(64) {
            let mut candidates = self.from.word(from, word) & self.to.word(to, word);
            while candidates != 0 {
                let index = word * 64 + candidates.trailing_zeros() as usize;
                let rule = &self.list[index];
                if rule.protocol.is_none() && rule.ports.is_empty()
                    || matches(rule, *known.get_or_insert_with(&mut service))
                {
                    return (index, rule.action);
                }
                candidates &= candidates - 1;
            }
        }
        (self.list.len(), self.default)
    }
}

#[inline(always)]
fn matches(rule: &PolicyRule, service: Service) -> bool {
    let is_protocol = |wanted: u8| {
        service.protocol.satisfies(rule.action, |seen| {
            seen == wanted || (wanted, seen) == (protocol::ICMP, protocol::ICMPV6)
        })
    };
    rule.protocol.is_none_or(is_protocol)
        && (rule.ports.is_empty()
            || service.port.satisfies(rule.action, |port| {
                rule.ports.iter().any(|range| range.contains(&port))
            }))
}
