//! Group rules: tags by MAC or prefix, which override a port's.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ahash::{AHashMap, AHashSet};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use xtr_model::config::GroupRule;
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

/// The instance that a rule names, or `None` for a rule that holds in all.
type Scope = Option<Iid>;

pub struct Groups {
    tags: AHashMap<(Scope, EidAddress), Sgt>,
    by_prefix: AHashMap<Scope, Ranges>,
    /// In order, so that those inside a prefix follow it.
    prefixes: BTreeSet<(Scope, IpAddr, u8)>,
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
        // Reversed, so that the first of two equal rules wins.
        let tags: AHashMap<_, _> =
            rules.iter().rev().map(|rule| ((rule.iid, rule.members), rule.sgt)).collect();
        let mut by_prefix = AHashMap::<_, JointPrefixMap<_, _>>::new();
        for (&(scope, members), &sgt) in &tags {
            if let EidAddress::Ip(prefix) = members {
                by_prefix.entry(scope).or_default().insert(prefix, sgt);
            }
        }
        Self {
            tags,
            by_prefix: by_prefix.iter().map(|(&scope, map)| (scope, Ranges::of(map))).collect(),
            with_macs: by_mac.map(|rule| rule.iid).collect(),
            prefixes,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    pub fn has_prefixes_for(&self, iids: [Option<Iid>; 2]) -> bool {
        scopes(iids).any(|scope| self.by_prefix.contains_key(&scope))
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
        let by_mac = mac.filter(|_| !self.with_macs.is_empty()).and_then(|mac| {
            scopes(iids).find_map(|iid| self.tags.get(&(iid, EidAddress::Mac(mac))).copied())
        });
        by_mac.or_else(|| {
            let (address, mut best) = (address?, None);
            for ranges in scopes(iids).filter_map(|scope| self.by_prefix.get(&scope)) {
                let found = ranges.get(address);
                if found.map(|(len, _)| len) > best.map(|(len, _)| len) {
                    best = found;
                }
            }
            best.map(|(_, sgt)| sgt)
        })
    }
}

/// For each IP version, where each run of addresses with one longest match starts, and that match's
/// length and tag. The fast path has time for a binary search, and not for a trie.
struct Ranges([Vec<(u128, Option<Match>)>; 2]);

type Match = (u8, Sgt);

impl Ranges {
    fn of(map: &JointPrefixMap<IpNet, Sgt>) -> Self {
        let after = |last: IpAddr| match last {
            IpAddr::V4(last) => last.to_bits().checked_add(1).map(|it| Ipv4Addr::from(it).into()),
            IpAddr::V6(last) => last.to_bits().checked_add(1).map(|it| Ipv6Addr::from(it).into()),
        };
        let edges = map.keys().flat_map(|it| [Some(it.network()), after(it.broadcast())]);
        let mut ranges = [Vec::new(), Vec::new()];
        for start in edges.flatten().collect::<BTreeSet<IpAddr>>() {
            let found = map.get_lpm(&start.into()).map(|(prefix, &sgt)| (prefix.prefix_len(), sgt));
            ranges[usize::from(start.is_ipv6())].push((bits(start), found));
        }
        Self(ranges)
    }

    #[inline(always)]
    fn get(&self, address: IpAddr) -> Option<Match> {
        let ranges = &self.0[usize::from(address.is_ipv6())];
        ranges[..ranges.partition_point(|&(start, _)| start <= bits(address))].last()?.1
    }
}

#[inline(always)]
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_longest_prefix_wins_and_then_the_narrowest_scope_and_then_the_first_rule() {
        let mut random = SmallRng::seed_from_u64(1);
        let address = |random: &mut SmallRng| -> IpAddr {
            let bits = random.random::<u128>() | !(0xc100_0003 << 96 | 3);
            if random.random() {
                Ipv4Addr::from((bits >> 96) as u32).into()
            } else {
                Ipv6Addr::from(bits).into()
            }
        };
        let iids = [Some(Iid(1)), Some(Iid(2))];
        for count in 1..200 {
            let rule = |number| {
                let host = IpNet::from(address(&mut random));
                let prefix =
                    IpNet::new_assert(host.addr(), random.random_range(0..=host.prefix_len()));
                let iid = [None, iids[0], iids[1], Some(Iid(3))][random.random_range(0..4)];
                GroupRule { iid, members: EidAddress::Ip(prefix.trunc()), sgt: Sgt(number) }
            };
            let rules: Vec<_> = (0..count).map(rule).collect();
            let groups = Groups::new(&rules);
            for address in (0..100).map(|_| address(&mut random)) {
                let rank = |rule: &GroupRule| {
                    let EidAddress::Ip(prefix) = rule.members else { return None };
                    let scope = scopes(iids).position(|scope| scope == rule.iid)?;
                    prefix.contains(&address).then_some((
                        128 - prefix.prefix_len(),
                        scope,
                        rule.sgt.0,
                    ))
                };
                let expected = rules.iter().filter_map(rank).min().map(|(.., sgt)| Sgt(sgt));
                assert_eq!(groups.find(iids, None, Some(address)), expected, "{address}");
            }
        }
    }
}
