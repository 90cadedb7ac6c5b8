//! A border's routes to outside routers: those of the file and those of a kernel table. A prefix is
//! registered while one of its routers answers, so that a dead link draws no traffic.

mod kernel_interfaces;
mod kernel_tables;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use tracing::warn;
use xtr_model::Eid;
use xtr_model::channel::Event;

pub use kernel_interfaces::{Device, KernelInterfaces};

use self::kernel_tables::KernelTables;
use super::{Outbox, frames};
use crate::tables::{Local, TableId, TableWriter, Topology};

/// The routers for each prefix of each VRF.
type Routes = BTreeMap<(TableId, IpNet), Vec<IpAddr>>;

pub struct Border {
    kernel_tables: KernelTables,
    imported: Routes,
    /// Each router that a route or a service names, and whether its MAC is known.
    routers: BTreeMap<(TableId, IpAddr), bool>,
    registered: BTreeSet<Eid>,
    /// Whether `registered` may be out of date.
    has_changed: bool,
}

impl Border {
    pub fn new(writer: &mut TableWriter) -> Result<Self> {
        let mut border = Self {
            kernel_tables: KernelTables::open()?,
            imported: Routes::new(),
            routers: BTreeMap::new(),
            registered: BTreeSet::new(),
            has_changed: false,
        };
        border.carry_to(writer);
        Ok(border)
    }

    /// Fills new tables, which have only the routes of their file.
    pub fn carry_to(&mut self, writer: &mut TableWriter) {
        self.imported.clear();
        self.import(writer);
    }

    /// The kernel's routes may have changed.
    pub fn doubt_routes(&mut self, now: Duration) {
        self.kernel_tables.doubt(now);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.kernel_tables.due
    }

    pub fn registered(&self) -> impl Iterator<Item = Eid> {
        self.registered.iter().copied()
    }

    /// Call after each turn that may have changed hosts or routes.
    pub fn follow(&mut self, now: Duration, writer: &mut TableWriter, out: &mut Outbox) {
        let is_due = self.deadline().is_some_and(|due| due <= now);
        if is_due {
            self.import(writer);
        }
        self.kernel_tables.plan_retry(now);
        for (&(vrf, router), is_known) in &mut self.routers {
            let is_here = writer.local(vrf, router.into()) != Local::NONE;
            self.has_changed |= std::mem::replace(is_known, is_here) != is_here;
        }
        if is_due {
            self.seek_routers(&writer.tables().topology, out);
        }
        if std::mem::take(&mut self.has_changed) {
            self.register(&writer.tables().topology, out);
        }
    }

    pub fn seek_routers(&self, topology: &Topology, out: &mut Outbox) {
        let unknown = self.routers.iter().filter(|(_, is_known)| !**is_known);
        out.frames.extend(unknown.filter_map(|(&(vrf, router), _)| {
            Some(frames::search(topology.handoff_to(vrf, router)?, router))
        }));
    }

    fn import(&mut self, writer: &mut TableWriter) {
        let tables = writer.tables().clone();
        let mut routes = self.kernel_tables.exchange(&tables.topology);
        for &(vrf, prefix) in self.imported.keys().filter(|key| !routes.contains_key(key)) {
            let _ = writer.set_outside(vrf, prefix, None);
        }
        let mut refusal = None;
        routes.retain(|key @ &(vrf, prefix), routers| {
            self.imported.get(key) == Some(routers)
                || writer
                    .set_outside(vrf, prefix, Some(routers))
                    .map_err(|error| refusal = Some(error))
                    .is_ok()
        });
        if let Some(error) = refusal {
            warn!("some routes were not imported: {error}");
        }
        self.imported = routes;
        let configured = tables.topology.vrfs.iter().flat_map(|vrf| {
            let routers = vrf.config.routes.iter().flat_map(|route| &route.via);
            routers.chain(&vrf.config.service).map(|&router| (vrf.id, router))
        });
        let imported = self
            .imported
            .iter()
            .flat_map(|(&(vrf, _), routers)| routers.iter().map(move |&router| (vrf, router)));
        self.routers = configured.chain(imported).map(|router| (router, false)).collect();
        self.has_changed = true;
    }

    fn register(&mut self, topology: &Topology, out: &mut Outbox) {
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
        out.events.extend(self.registered.difference(&wanted).map(|&eid| Event::EidDown(eid)));
        out.events.extend(
            wanted.difference(&self.registered).map(|&eid| Event::EidUp { eid, mac: None }),
        );
        self.registered = wanted;
    }
}
