//! Group rules: tags by MAC or prefix, which override a port's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ahash::{AHashMap, AHashSet};
use ipnet::IpNet;
use xtr_model::config::GroupRule;
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

/// The instance that a rule names, or `None` for a rule that holds in all.
type Scope = Option<Iid>;

pub struct Groups {
    tags: AHashMap<(Scope, EidAddress), Sgt>,
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
    /// In order, so that those inside a prefix follow it.
    prefixes: BTreeSet<(Scope, IpAddr, u8)>,
    with_prefixes: AHashSet<Scope>,
    with_macs: AHashSet<Scope>,
}

/// The scopes that apply to a host in these instances, narrowest first.
fn scopes(iids: [Option<Iid>; 2]) -> impl Iterator<Item = Scope> {
    iids.into_iter().filter(Option::is_some).chain([None])
}

impl Groups {
    pub fn new(rules: &[GroupRule]) -> Self {
        let prefixes: BTreeSet<_> = (rules.iter())
            .filter_map(|rule| match rule.members {
                EidAddress::Ip(prefix) => Some((rule.iid, prefix.network(), prefix.prefix_len())),
                EidAddress::Mac(_) | EidAddress::Flow(_) => None,
            })
            .collect();
        let by_mac = rules.iter().filter(|rule| matches!(rule.members, EidAddress::Mac(_)));
        let lengths: BTreeSet<u8> = prefixes.iter().map(|&(.., len)| len).collect();
        Self {
            // Reversed, so that the first of two equal rules wins.
            tags: rules.iter().rev().map(|rule| ((rule.iid, rule.members), rule.sgt)).collect(),
            lengths: lengths.into_iter().rev().collect(),
            with_prefixes: prefixes.iter().map(|&(scope, ..)| scope).collect(),
            with_macs: by_mac.map(|rule| rule.iid).collect(),
            prefixes,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    pub fn has_prefixes_for(&self, iids: [Option<Iid>; 2]) -> bool {
        scopes(iids).any(|scope| self.with_prefixes.contains(&scope))
    }

    pub fn has_macs_for(&self, iids: [Option<Iid>; 2]) -> bool {
        scopes(iids).any(|scope| self.with_macs.contains(&scope))
    }

    /// Tells, for a host's instances, whether `other` may give it another tag.
    pub fn differences(&self, other: &Self) -> impl Fn([Option<Iid>; 2]) -> bool + use<> {
        let mut changed = AHashSet::new();
        for (left, right) in [(self, other), (other, self)] {
            let differing =
                left.tags.iter().filter(|(rule, tag)| right.tags.get(rule) != Some(tag));
            changed.extend(differing.map(|(&(scope, _), _)| scope));
        }
        changed.extend((self.with_macs.is_empty() != other.with_macs.is_empty()).then_some(None));
        move |iids| scopes(iids).any(|scope| changed.contains(&scope))
    }

    /// The tag of a remote routed host. `None` leaves policy to its own node.
    pub fn of_remote(&self, iid: Iid, address: IpAddr) -> Option<Sgt> {
        // A MAC rule would win over any prefix, and a routed packet does not show the host's MAC.
        self.with_macs.is_empty().then(|| self.find([Some(iid), None], None, Some(address)))?
    }

    /// Whether [`Self::of_remote`] may differ among the addresses of a prefix.
    pub fn divides(&self, iid: Iid, prefix: IpNet) -> bool {
        let has_one_inside = |scope| {
            let next =
                self.prefixes.range((scope, prefix.network(), prefix.prefix_len() + 1)..).next();
            next.is_some_and(|(its_scope, start, _)| *its_scope == scope && prefix.contains(start))
        };
        self.with_macs.is_empty() && scopes([Some(iid), None]).any(has_one_inside)
    }

    /// The tag of a host that is in these instances.
    pub fn find(
        &self,
        iids: [Option<Iid>; 2],
        mac: Option<MacAddr>,
        address: Option<IpAddr>,
    ) -> Option<Sgt> {
        let prefixes = self.lengths.iter().filter_map(|&len| IpNet::new(address?, len).ok());
        let mut candidates = mac
            .filter(|_| !self.with_macs.is_empty())
            .map(EidAddress::Mac)
            .into_iter()
            .chain(prefixes.map(|prefix| EidAddress::Ip(prefix.trunc())));
        candidates.find_map(|members| {
            scopes(iids).find_map(|iid| self.tags.get(&(iid, members)).copied())
        })
    }
}
