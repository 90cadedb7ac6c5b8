//! Which IP prefixes lie around or inside an EID.

use ahash::AHashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use xtr_model::{Eid, EidAddress, Iid};

/// A set of IP prefixes for each instance. MACs do not nest, and are ignored.
#[derive(Default)]
pub struct PrefixIndex(AHashMap<Iid, JointPrefixSet<IpNet>>);

impl PrefixIndex {
    pub fn insert(&mut self, eid: Eid) {
        if let EidAddress::Ip(prefix) = eid.address {
            self.0.entry(eid.iid).or_default().insert(prefix);
        }
    }

    pub fn remove(&mut self, eid: Eid) {
        if let (EidAddress::Ip(prefix), Some(set)) = (eid.address, self.0.get_mut(&eid.iid)) {
            set.remove(&prefix);
            if set.is_empty() {
                self.0.remove(&eid.iid);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The longest prefix that is `eid` or holds it.
    pub fn longest_match(&self, eid: Eid) -> Option<Eid> {
        let (set, prefix) = self.instance(eid)?;
        set.get_lpm(&prefix).map(|found| Eid::prefix(eid.iid, found))
    }

    /// Every prefix that is `eid` or holds it, shortest first.
    pub fn covering(&self, eid: Eid) -> impl Iterator<Item = Eid> {
        let found = self.instance(eid).into_iter().flat_map(|(set, prefix)| set.cover(&prefix));
        found.map(move |found| Eid::prefix(eid.iid, found))
    }

    /// Every prefix that is `eid` or lies inside it.
    pub fn inside(&self, eid: Eid) -> impl Iterator<Item = Eid> {
        let found = self.instance(eid).into_iter().flat_map(|(set, prefix)| set.children(&prefix));
        found.map(move |found| Eid::prefix(eid.iid, found))
    }

    /// Whether a longer prefix lies inside `eid`.
    pub fn has_more_specific(&self, eid: Eid) -> bool {
        !eid.is_host() && self.inside(eid).any(|found| found != eid)
    }

    fn instance(&self, eid: Eid) -> Option<(&JointPrefixSet<IpNet>, IpNet)> {
        let EidAddress::Ip(prefix) = eid.address else { return None };
        Some((self.0.get(&eid.iid)?, prefix))
    }
}
