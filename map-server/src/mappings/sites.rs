//! Which sites may register what, and with which keys.

use ahash::AHashMap;
use xtr_lisp::PrefixIndex;
use xtr_model::config::{EidRange, KeyRing, ResolverKeys, Secret, Site};
use xtr_model::{Eid, Iid};

/// Stays with a site's name through reloads.
pub type SiteId = u64;

/// Whose keys a peer shares.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum KeyOwner {
    Site(SiteId),
    Resolver,
}

#[derive(Default)]
pub struct Sites {
    sites: AHashMap<SiteId, Site>,
    next_id: SiteId,
    pub resolver: Option<ResolverKeys>,
    pub ranges: PrefixIndex,
    by_range: AHashMap<Eid, Vec<SiteId>>,
    by_routed_instance: AHashMap<Iid, Vec<SiteId>>,
    by_bridged_instance: AHashMap<Iid, Vec<SiteId>>,
}

impl Sites {
    /// The sites of a new configuration. Those that we have too keep their IDs.
    pub fn succeeded_by(&self, sites: Vec<Site>, resolver: Option<ResolverKeys>) -> Self {
        let known: AHashMap<_, _> = self.sites.iter().map(|(&id, site)| (&site.name, id)).collect();
        let next_id = self.next_id + sites.len() as SiteId;
        let mut all = Self { next_id, resolver, ..Self::default() };
        for (unused, site) in (self.next_id..).zip(sites) {
            all.add(known.get(&site.name).copied().unwrap_or(unused), site);
        }
        all
    }

    fn add(&mut self, id: SiteId, site: Site) {
        let join = |owners: &mut Vec<SiteId>| {
            if owners.last() != Some(&id) {
                owners.push(id);
            }
        };
        for allowed in &site.eids {
            match allowed.range {
                EidRange::Prefix(prefix) => {
                    let range = Eid::prefix(allowed.iid, prefix);
                    self.ranges.insert(range);
                    join(self.by_range.entry(range).or_default());
                    join(self.by_routed_instance.entry(allowed.iid).or_default());
                }
                EidRange::AnyMac => join(self.by_bridged_instance.entry(allowed.iid).or_default()),
            }
        }
        self.sites.insert(id, site);
    }

    pub fn is_bridged(&self, iid: Iid) -> bool {
        self.by_bridged_instance.contains_key(&iid)
    }

    /// A flow belongs to those who hold its destination, and a group to all of its instance.
    pub fn allowed_to_register(&self, eid: Eid) -> impl Iterator<Item = SiteId> {
        let ranges = self.ranges.covering(eid.destination());
        let routed = ranges.filter_map(|range| self.by_range.get(&range));
        let receivers = self.by_routed_instance.get(&eid.iid).filter(|_| eid.is_group());
        let bridged = self.by_bridged_instance.get(&eid.iid);
        let bridged = bridged.filter(|_| eid.is_host() || eid.is_replication_list());
        routed.chain(receivers).chain(bridged).flatten().copied()
    }

    pub fn name(&self, id: SiteId) -> &str {
        self.sites.get(&id).map_or("", |site| &site.name)
    }

    pub fn keys(&self, owner: KeyOwner) -> Option<&KeyRing> {
        match owner {
            KeyOwner::Site(id) => self.sites.get(&id).map(|site| &site.keys),
            KeyOwner::Resolver => self.resolver.as_ref().map(|resolver| &resolver.keys),
        }
    }

    pub fn key(&self, owner: KeyOwner, key_id: u8) -> Option<&[u8]> {
        self.keys(owner)?.get(key_id).map(Secret::expose)
    }
}
