//! Which sites may register what.

use std::ops::Index;

use ahash::AHashMap;
use xtr_model::config::{EidRange, Site};
use xtr_model::lisp::{PrefixIndex, is_host, is_replication_list};
use xtr_model::{Eid, Iid};

/// A position in the configuration's list of sites.
pub type SiteId = usize;

#[derive(Default)]
pub struct Sites {
    sites: Vec<Site>,
    pub ranges: PrefixIndex,
    by_range: AHashMap<Eid, Vec<SiteId>>,
    by_bridged_instance: AHashMap<Iid, Vec<SiteId>>,
}

impl Sites {
    pub fn new(sites: Vec<Site>) -> Self {
        let mut all = Self::default();
        for (id, site) in sites.iter().enumerate() {
            for allowed in &site.eids {
                let owners = match allowed.range {
                    EidRange::Prefix(prefix) => {
                        let range = Eid::prefix(allowed.iid, prefix);
                        all.ranges.insert(range);
                        all.by_range.entry(range).or_default()
                    }
                    EidRange::AnyMac => all.by_bridged_instance.entry(allowed.iid).or_default(),
                };
                owners.push(id);
            }
        }
        Self { sites, ..all }
    }

    pub fn is_bridged(&self, iid: Iid) -> bool {
        self.by_bridged_instance.contains_key(&iid)
    }

    pub fn allowed_to_register(&self, eid: Eid) -> impl Iterator<Item = SiteId> {
        let routed = self.ranges.covering(eid).filter_map(|range| self.by_range.get(&range));
        let bridged = self.by_bridged_instance.get(&eid.iid);
        let bridged = bridged.filter(|_| is_host(eid) || is_replication_list(eid));
        routed.chain(bridged).flatten().copied()
    }
}

impl Index<SiteId> for Sites {
    type Output = Site;

    fn index(&self, id: SiteId) -> &Site {
        &self.sites[id]
    }
}
