//! A border's routes to outside routers: those of the file and those of a kernel table. A prefix is
//! registered while one of its routers answers, so that a dead link draws no traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;
use xtr_model::Eid;
use xtr_model::channel::Event;

use super::{Actions, configured_eids, frames};
use crate::tables::{Local, OwnerId, TableId, TableWriter, Topology};

/// The routers for each prefix of each VRF.
pub type Routes = BTreeMap<(TableId, IpNet), Vec<IpAddr>>;

pub struct Border {
    imported: Routes,
    /// Each router that a route or a service names, and whether its MAC is known.
    routers: BTreeMap<(TableId, IpAddr), bool>,
    registered: BTreeSet<Eid>,
    /// Whether `registered` may be out of date.
    has_changed: bool,
}

impl Border {
    pub fn new(topology: &Topology) -> Self {
        let (imported, routers, registered) = Default::default();
        let mut border = Self { imported, routers, registered, has_changed: false };
        border.list_routers(topology);
        border
    }

    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.registered.iter().copied()
    }

    pub fn is_registered(&self, eid: Eid) -> bool {
        self.registered.contains(&eid)
    }

    /// Takes `routes` in place of all that were imported before.
    pub fn import(&mut self, mut routes: Routes, tables: &mut TableWriter, out: &mut Actions) {
        // They may have been read before a reload.
        routes.retain(|&(vrf, _), _| has_kernel_table(tables.topology(), vrf));
        if routes == self.imported {
            return;
        }
        let mut refusal = None;
        routes.retain(|&key, routers| {
            self.imported.get(&key) == Some(routers)
                || (tables.set_outside(OwnerId::KERNEL, key, Some(routers)))
                    .map_err(|error| refusal = Some(error))
                    .is_ok()
        });
        if let Some(error) = refusal {
            warn!("some routes were not imported: {error}");
        }
        let old = std::mem::replace(&mut self.imported, routes);
        withdraw(old.into_keys().filter(|key| !self.imported.contains_key(key)), tables);
        self.start_afresh(tables, out);
    }

    /// Call when the tables have a new topology.
    pub fn reconfigure(&mut self, tables: &mut TableWriter, out: &mut Actions) {
        let topology = tables.topology().clone();
        let gone = self.imported.extract_if(.., |&(vrf, _), _| !has_kernel_table(&topology, vrf));
        withdraw(gone.map(|(key, _)| key), tables);
        self.start_afresh(tables, out);
    }

    /// Call after anything that may have changed hosts.
    pub fn follow_routers(&mut self, tables: &TableWriter, out: &mut Actions) {
        for (&(vrf, router), is_known) in &mut self.routers {
            let is_here = tables.local(vrf, router.into()) != Local::NONE;
            self.has_changed |= std::mem::replace(is_known, is_here) != is_here;
        }
        if std::mem::take(&mut self.has_changed) {
            self.register(tables.topology(), out);
        }
    }

    pub fn seek_routers(&self, topology: &Topology, out: &mut Actions) {
        let unknown = self.routers.iter().filter(|(_, is_known)| !**is_known);
        out.frames.extend(unknown.filter_map(|(&(vrf, router), _)| {
            Some(frames::search(topology.handoff_to(vrf, router)?, router))
        }));
    }

    fn start_afresh(&mut self, tables: &TableWriter, out: &mut Actions) {
        self.list_routers(tables.topology());
        self.follow_routers(tables, out);
        self.seek_routers(tables.topology(), out);
    }

    fn list_routers(&mut self, topology: &Topology) {
        let configured = topology.vrfs.iter().flat_map(|vrf| {
            let routers = vrf.config.routes.iter().flat_map(|route| &route.via);
            routers.chain(&vrf.config.service).map(|&router| (vrf.id, router))
        });
        let imported = (self.imported.iter())
            .flat_map(|(&(vrf, _), routers)| routers.iter().map(move |&router| (vrf, router)));
        self.routers.clear();
        self.routers.extend(configured.chain(imported).map(|router| (router, false)));
        self.has_changed = true;
    }

    fn register(&mut self, topology: &Topology, out: &mut Actions) {
        let configured = topology.vrfs.iter().flat_map(|vrf| {
            let routes = vrf.config.routes.iter().filter(|route| route.register);
            routes.map(|route| (vrf.id, route.prefix, &route.via))
        });
        // A default exit is for the nodes that name it as their `petr`.
        let imported = (self.imported.iter())
            .map(|(&(vrf, prefix), routers)| (vrf, prefix, routers))
            .filter(|(_, prefix, _)| prefix.prefix_len() > 0);
        let wanted: BTreeSet<Eid> = (configured.chain(imported))
            .filter(|(vrf, _, routers)| routers.iter().any(|&router| self.routers[&(*vrf, router)]))
            .filter_map(|(vrf, prefix, _)| Some(Eid::prefix(topology.iid(vrf)?, prefix)))
            .collect();
        // A reload may have made it one of our subnets.
        let configured = BTreeSet::from_iter(configured_eids(topology));
        let gone = self.registered.difference(&wanted).filter(|eid| !configured.contains(eid));
        out.events.extend(gone.map(|&eid| Event::EidDown(eid)));
        out.events.extend(
            wanted.difference(&self.registered).map(|&eid| Event::EidUp { eid, mac: None }),
        );
        self.registered = wanted;
    }
}

fn has_kernel_table(topology: &Topology, vrf: TableId) -> bool {
    topology.vrf(vrf).is_some_and(|vrf| vrf.config.kernel_table.is_some())
}

fn withdraw(routes: impl Iterator<Item = (TableId, IpNet)>, tables: &mut TableWriter) {
    for key in routes {
        // Only adding can fail.
        let _ = tables.set_outside(OwnerId::KERNEL, key, None);
    }
}
