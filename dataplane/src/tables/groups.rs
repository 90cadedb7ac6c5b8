//! Group rules: tags by MAC or prefix, which override a port's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::config::GroupRule;
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

/// What the group rules say of the hosts behind a mapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RemoteGroup {
    /// Nothing, so policy is left to their own node.
    #[default]
    Unknown,
    All(Sgt),
    /// It depends on the address.
    Mixed,
}

pub struct Groups {
    tags: AHashMap<(Option<Iid>, EidAddress), Sgt>,
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
    /// In order, so that those inside a prefix follow it.
    prefixes: BTreeSet<(IpAddr, u8)>,
    has_macs: bool,
}

impl Groups {
    pub fn new(rules: &[GroupRule]) -> Self {
        let prefixes: BTreeSet<_> = (rules.iter())
            .filter_map(|rule| match rule.members {
                EidAddress::Ip(prefix) => Some((prefix.network(), prefix.prefix_len())),
                EidAddress::Mac(_) | EidAddress::Flow(_) => None,
            })
            .collect();
        let has_macs = rules.iter().any(|rule| matches!(rule.members, EidAddress::Mac(_)));
        let mut lengths: Vec<u8> = prefixes.iter().map(|&(_, len)| len).collect();
        lengths.sort_unstable_by(|left, right| right.cmp(left));
        lengths.dedup();
        // Reversed, so that the first of two equal rules wins.
        let tags = rules.iter().rev().map(|rule| ((rule.iid, rule.members), rule.sgt)).collect();
        Self { tags, lengths, prefixes, has_macs }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    #[inline(always)]
    pub fn has_prefixes(&self) -> bool {
        !self.lengths.is_empty()
    }

    pub fn of_mapping(&self, iid: Iid, prefix: IpNet) -> RemoteGroup {
        let inside = (prefix.network(), prefix.prefix_len() + 1)..;
        if self.has_macs {
            // A MAC rule would win over any prefix, and a routed packet does not show the host's MAC.
            RemoteGroup::Unknown
        } else if self
            .prefixes
            .range(inside)
            .next()
            .is_some_and(|(start, _)| prefix.contains(start))
        {
            RemoteGroup::Mixed
        } else {
            let found = self.find([Some(iid), None], None, Some(prefix.network()));
            found.map_or(RemoteGroup::Unknown, RemoteGroup::All)
        }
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
            .filter(|_| self.has_macs)
            .map(EidAddress::Mac)
            .into_iter()
            .chain(prefixes.map(|prefix| EidAddress::Ip(prefix.trunc())));
        candidates.find_map(|members| {
            let mut scopes = iids.into_iter().filter(Option::is_some).chain([None]);
            scopes.find_map(|iid| self.tags.get(&(iid, members)).copied())
        })
    }
}
