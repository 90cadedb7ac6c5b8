//! The kernel tables that VRFs share with a routing daemon: its routes come in, ours go out.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use tracing::warn;

use super::Routes;
use crate::io::netlink::{KernelRoute, Netlink};
use crate::tables::{Topology, Vrf};

/// For each VRF.
const MAX_IMPORTS: usize = 65_536;
/// Lets a daemon finish a run of changes.
const SETTLE: Duration = Duration::from_millis(20);

pub struct KernelTables {
    netlink: Netlink,
    is_used: bool,
    /// What we have put in which table. It is taken out again on drop.
    exports: BTreeSet<(u32, IpNet)>,
    pub due: Option<Duration>,
    last_cost: Duration,
    /// So that each is logged once.
    complaints: BTreeSet<String>,
}

impl KernelTables {
    pub fn open() -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()
                .and_then(Netlink::filtering)
                .context("cannot open a netlink socket")?,
            is_used: false,
            exports: BTreeSet::new(),
            due: None,
            last_cost: Duration::ZERO,
            complaints: BTreeSet::new(),
        })
    }

    pub fn doubt(&mut self, now: Duration) {
        if self.is_used {
            // Reading large tables may take a tenth of the keeper's time, and no more.
            self.due.get_or_insert(now + SETTLE.max(self.last_cost * 10));
        }
    }

    /// Brings the exports up to date, and returns the routes to import. `None` if the tables cannot be read.
    pub fn exchange(&mut self, topology: &Topology) -> Option<Routes> {
        let shared =
            || topology.vrfs.iter().filter_map(|vrf| Some((vrf.config.kernel_table?, vrf)));
        (self.is_used, self.due) = (shared().next().is_some(), None);
        if !self.is_used && self.exports.is_empty() {
            return Some(Routes::new());
        }
        let (started, mut complaints) = (Instant::now(), BTreeSet::new());
        let tables: BTreeSet<u32> = shared()
            .map(|(table, _)| table)
            .chain(self.exports.iter().map(|&(table, _)| table))
            .collect();
        let mut present = Vec::new();
        for table in tables {
            let routes = self
                .netlink
                .routes(table)
                .inspect_err(|error| warn!("cannot read the kernel's table {table}: {error}"));
            present.extend(routes.ok()?);
        }
        present.sort_by_key(|route| route.metric);

        // Those of a forwarder that crashed are ours too.
        let exported: BTreeSet<_> = present
            .iter()
            .filter(|route| route.is_our_export)
            .map(|route| (route.table, route.prefix))
            .collect();
        self.exports = shared()
            .flat_map(|(table, vrf)| vrf.config.export.iter().map(move |&prefix| (table, prefix)))
            .collect();
        for key @ &(table, prefix) in exported.symmetric_difference(&self.exports) {
            if let Err(error) = self.netlink.set_export(table, prefix, self.exports.contains(key)) {
                complaints.insert(format!(
                    "cannot change the export of {prefix} in table {table}: {error}"
                ));
            }
        }

        let mut routes = Routes::new();
        for (table, vrf) in shared() {
            let offered = present.iter().filter(|route| route.table == table);
            complaints.extend(import(topology, vrf, offered, &mut routes));
        }
        complaints.difference(&self.complaints).for_each(|complaint| warn!("{complaint}"));
        (self.complaints, self.last_cost) = (complaints, started.elapsed());
        Some(routes)
    }
}

impl Drop for KernelTables {
    fn drop(&mut self) {
        for &(table, prefix) in &self.exports {
            let _ = self.netlink.set_export(table, prefix, false);
        }
    }
}

/// Takes the routes by way of a handoff segment, lowest metric first, and says what it had to leave.
fn import<'r>(
    topology: &Topology,
    vrf: &Vrf,
    offered: impl Iterator<Item = &'r KernelRoute>,
    routes: &mut Routes,
) -> Option<String> {
    // The fabric's own prefixes must not come back in, and the file wins over the kernel.
    let fabric: JointPrefixSet<IpNet> = topology.fabric_prefixes(vrf).collect();
    let fixed: BTreeSet<IpNet> = vrf.config.routes.iter().map(|route| route.prefix).collect();
    let (name, before, mut complaint) = (&vrf.config.name, routes.len(), None);
    for route in offered
        .filter(|route| fabric.get_lpm(&route.prefix).is_none() && !fixed.contains(&route.prefix))
    {
        let is_neighbor = |router: &&IpAddr| topology.handoff_to(vrf.id, **router).is_some();
        let routers: Vec<_> = route.gateways.iter().filter(is_neighbor).copied().collect();
        if routes.len() - before == MAX_IMPORTS {
            return Some(format!(
                "VRF {name:?} imports only {MAX_IMPORTS} routes; filter them in the routing daemon"
            ));
        } else if !routers.is_empty() {
            routes.entry((vrf.id, route.prefix)).or_insert(routers);
        } else if route.prefix.prefix_len() > 0
            && route.gateways.iter().any(
                |gateway| matches!(gateway, IpAddr::V6(gateway) if gateway.is_unicast_link_local()),
            )
        {
            complaint = Some(format!(
                "VRF {name:?} imports no route with a link-local next hop; have the routing daemon prefer global ones"
            ));
        }
    }
    complaint
}
