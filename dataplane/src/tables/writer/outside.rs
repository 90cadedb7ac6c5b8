//! Routes to outside routers. They have tries of their own, since a border's default route must not
//! hide the misses that make it look the fabric's hosts up.

use std::net::IpAddr;

use ipnet::IpNet;
use xtr_model::Locator;

use super::{TableError, TableWriter};
use crate::tables::prefixes::Prefix;
use crate::tables::target_writer::{Kind, Recipe};
use crate::tables::{Route, TableId, Vrf};

impl TableWriter {
    /// Adds, replaces or, with `None`, removes a route. One with no next hop keeps shorter routes
    /// from taking a prefix of the fabric.
    pub(crate) fn set_outside(
        &mut self,
        vrf: TableId,
        prefix: IpNet,
        next_hops: Option<&[IpAddr]>,
    ) -> Result<(), TableError> {
        let (root, bits) = self.tables.outside_key(vrf, prefix.network());
        let key = Prefix { bits, len: prefix.prefix_len() };
        let old = Route(self.prefixes.get(&self.tables.prefixes, root, key));
        let route = match next_hops {
            None => Route::NONE,
            Some(_) if !self.prefixes.has_room() => return Err(TableError::TooManyMappings),
            Some(next_hops) => {
                let routers = next_hops.iter().copied().map(Locator::new).collect();
                let recipe = Recipe::own(vrf, Kind::Outside { is_default: key.len == 0 }, routers);
                self.targets.acquire(&self.tables, recipe).ok_or(TableError::TooManyTargets)?
            }
        };
        self.set_prefix(root, key, route);
        self.targets.release(old);
        Ok(())
    }

    pub(super) fn add_static_routes(&mut self, vrf: &Vrf) -> Result<(), TableError> {
        let tables = self.tables.clone();
        for prefix in tables.topology.fabric_prefixes(vrf).filter(|_| vrf.is_border) {
            self.set_outside(vrf.id, prefix, Some(&[]))?;
        }
        let mut routes = vrf.config.routes.iter();
        routes.try_for_each(|route| self.set_outside(vrf.id, route.prefix, Some(&route.via)))
    }
}
