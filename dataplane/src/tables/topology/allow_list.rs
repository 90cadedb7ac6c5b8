//! The peers that may send tunnel packets.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use xtr_model::Rloc;

/// Sorted ranges that do not overlap.
pub struct AllowList(Box<[RangeInclusive<Rloc>]>);

impl AllowList {
    pub fn new(allowed: &Vec<IpNet>) -> Self {
        let mut prefixes = IpNet::aggregate(allowed);
        prefixes.sort_by_key(IpNet::network);
        Self(prefixes.iter().map(|prefix| prefix.network()..=prefix.broadcast()).collect())
    }

    #[inline(always)]
    pub fn admits_all(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self, peer: Rloc) -> bool {
        let at = self.0.partition_point(|range| *range.end() < peer);
        self.0.get(at).is_some_and(|range| range.contains(&peer))
    }
}
