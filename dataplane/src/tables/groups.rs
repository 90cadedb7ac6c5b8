//! Group rules: tags by MAC or prefix, which override a port's.

use std::net::IpAddr;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::config::GroupRule;
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

pub struct Groups {
    tags: AHashMap<(Option<Iid>, EidAddress), Sgt>,
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
    has_macs: bool,
}

impl Groups {
    pub fn new(rules: &[GroupRule]) -> Self {
        let mut lengths: Vec<u8> = (rules.iter())
            .filter_map(|rule| match rule.members {
                EidAddress::Ip(prefix) => Some(prefix.prefix_len()),
                EidAddress::Mac(_) => None,
            })
            .collect();
        let has_macs = lengths.len() < rules.len();
        lengths.sort_unstable_by(|left, right| right.cmp(left));
        lengths.dedup();
        // Reversed, so that the first of two equal rules wins.
        let tags = rules.iter().rev().map(|rule| ((rule.iid, rule.members), rule.sgt)).collect();
        Self { tags, lengths, has_macs }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    #[inline(always)]
    pub fn has_prefixes(&self) -> bool {
        !self.lengths.is_empty()
    }

    pub fn has_macs(&self) -> bool {
        self.has_macs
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
