//! The kernel tables that VRFs share with a routing daemon: its routes come in, ours go out.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use tracing::warn;

use super::task::{self, Task};
use crate::control::Routes;
use crate::io::doorbell::Doorbell;
use crate::io::netlink::{KernelRoute, Netlink};
use crate::tables::{Topology, Vrf};

/// For each VRF.
const MAX_IMPORTS: usize = 65_536;
/// Lets a daemon finish a run of changes.
const SETTLE: Duration = Duration::from_millis(20);
/// For a table that could not be read.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Exchanges routes when that is due, on a [`Task`], since a large table takes long to read.
pub struct Exchanger {
    /// Absent while they are with the task.
    tables: Option<KernelTables>,
    task: Option<Task<(KernelTables, Routes)>>,
    due: Option<Duration>,
    last_cost: Duration,
}

impl Exchanger {
    /// Makes the first exchange, and returns the routes to import.
    pub fn open(topology: &Topology) -> Result<(Self, Routes)> {
        let netlink = Netlink::open_filtering().context("cannot open a netlink socket")?;
        let mut tables = KernelTables::over(netlink);
        let routes = tables.exchange(topology);
        let mut exchanger = Self { tables: None, task: None, due: None, last_cost: Duration::ZERO };
        exchanger.take_back(tables, Duration::ZERO);
        Ok((exchanger, routes))
    }

    /// The kernel's routes may have changed.
    pub fn doubt(&mut self, now: Duration) {
        // Reading large tables may take a tenth of a core, and no more.
        self.due.get_or_insert(now + SETTLE.max(self.last_cost * 10));
    }

    /// The topology has changed.
    pub fn hurry(&mut self) {
        self.due = Some(Duration::ZERO);
    }

    /// Whether the exchange that [`Self::hurry`] asked for is done.
    pub fn is_settled(&self) -> bool {
        self.task.is_none() && self.due != Some(Duration::ZERO)
    }

    pub fn deadline(&mut self) -> Result<Option<Duration>> {
        let Some(task) = &mut self.task else { return Ok(self.due) };
        Ok(task.is_done()?.then_some(Duration::ZERO))
    }

    /// Returns the routes to import, when an exchange has ended.
    pub fn poll(
        &mut self,
        now: Duration,
        topology: &Arc<Topology>,
        doorbell: &Arc<Doorbell>,
    ) -> Result<Option<Routes>> {
        if let Some((tables, routes)) = task::take_done(&mut self.task)? {
            self.take_back(tables, now);
            return Ok(Some(routes));
        }
        let is_used =
            |it: &mut KernelTables| !it.exports.is_empty() || shared(topology).next().is_some();
        if self.task.is_none()
            && self.due.take_if(|due| *due <= now).is_some()
            && let Some(mut tables) = self.tables.take_if(is_used)
        {
            let topology = topology.clone();
            let work = move || {
                let routes = tables.exchange(&topology);
                (tables, routes)
            };
            self.task = Some(Task::spawn("kernel-tables", doorbell, work)?);
        }
        Ok(None)
    }

    fn take_back(&mut self, tables: KernelTables, now: Duration) {
        self.last_cost = tables.last_cost;
        if tables.has_failed {
            self.due.get_or_insert(now + RETRY_AFTER.max(self.last_cost * 10));
        }
        self.tables = Some(tables);
    }
}

struct KernelTables {
    netlink: Netlink,
    /// What we have put in which table. It is taken out again on drop.
    exports: BTreeSet<(u32, IpNet)>,
    /// The routes that were imported last. They stand while the tables cannot be read.
    taken: Vec<KernelRoute>,
    has_failed: bool,
    last_cost: Duration,
    /// So that each is logged once.
    complaints: BTreeSet<String>,
}

impl KernelTables {
    fn over(netlink: Netlink) -> Self {
        Self {
            netlink,
            exports: BTreeSet::new(),
            taken: Vec::new(),
            has_failed: false,
            last_cost: Duration::ZERO,
            complaints: BTreeSet::new(),
        }
    }

    /// Brings the exports up to date, and returns the routes to import.
    fn exchange(&mut self, topology: &Topology) -> Routes {
        let (started, mut complaints) = (Instant::now(), BTreeSet::new());
        let present = self.read(topology);
        self.has_failed = present.is_err();
        match present {
            Ok(present) => {
                self.export(topology, &present, &mut complaints);
                self.taken = present;
            }
            Err(error) => {
                complaints.insert(format!("{error:#}; its routes stay until it can be read"));
            }
        }

        let mut routes = Routes::new();
        for (table, vrf) in shared(topology) {
            let offered = self.taken.iter().filter(|route| route.table == table);
            complaints.extend(import(topology, vrf, offered, &mut routes));
        }
        let vrfs: Vec<_> = shared(topology).map(|(table, vrf)| (table, vrf.id)).collect();
        self.taken.retain(|route| {
            let takes =
                |&(table, vrf)| table == route.table && routes.contains_key(&(vrf, route.prefix));
            vrfs.iter().any(takes)
        });
        self.taken.shrink_to_fit();
        complaints.difference(&self.complaints).for_each(|complaint| warn!("{complaint}"));
        (self.complaints, self.last_cost) = (complaints, started.elapsed());
        routes
    }

    /// The routes of each table that is shared or still has our exports, lowest metric first.
    fn read(&mut self, topology: &Topology) -> Result<Vec<KernelRoute>> {
        let tables: BTreeSet<u32> = shared(topology)
            .map(|(table, _)| table)
            .chain(self.exports.iter().map(|&(table, _)| table))
            .collect();
        let mut present = Vec::new();
        for table in tables {
            let routes = self.netlink.routes(table);
            present
                .extend(routes.with_context(|| format!("cannot read the kernel's table {table}"))?);
        }
        present.sort_by_key(|route| route.metric);
        Ok(present)
    }

    fn export(
        &mut self,
        topology: &Topology,
        present: &[KernelRoute],
        complaints: &mut BTreeSet<String>,
    ) {
        // Those of a forwarder that crashed are ours too.
        let exported: BTreeSet<_> = present
            .iter()
            .filter(|route| route.is_our_export)
            .map(|route| (route.table, route.prefix))
            .collect();
        self.exports = shared(topology)
            .flat_map(|(table, vrf)| vrf.config.export.iter().map(move |&prefix| (table, prefix)))
            .collect();
        for key @ &(table, prefix) in exported.symmetric_difference(&self.exports) {
            if let Err(error) = self.netlink.set_export(table, prefix, self.exports.contains(key)) {
                complaints.insert(format!(
                    "cannot change the export of {prefix} in table {table}: {error}"
                ));
            }
        }
    }
}

impl Drop for KernelTables {
    fn drop(&mut self) {
        for &(table, prefix) in &self.exports {
            let _ = self.netlink.set_export(table, prefix, false);
        }
    }
}

/// Each VRF that has a kernel table, after the table's number.
fn shared(topology: &Topology) -> impl Iterator<Item = (u32, &Vrf)> {
    topology.vrfs.iter().filter_map(|vrf| Some((vrf.config.kernel_table?, vrf)))
}

/// Takes the routes by way of a handoff segment, lowest metric first, and says what it had to leave.
fn import<'r>(
    topology: &Topology,
    vrf: &Vrf,
    offered: impl Iterator<Item = &'r KernelRoute>,
    routes: &mut Routes,
) -> Option<String> {
    // The fabric's own prefixes must not come back in, and the file says whether its own are registered.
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

#[cfg(test)]
mod tests {
    use xtr_model::config::Config;

    use super::*;
    use crate::io::netlink::canned::{Reply, route};
    use crate::tables::TableWriter;

    #[test]
    fn imports_stand_while_a_dump_fails_and_the_table_is_read_again() {
        let config = Config::parse(
            "underlay = { interfaces = ['up'] }
            vrf = [{ name = 'red', iid = 1, kernel-table = 100 }]
            segment = [{ name = 'out', vrf = 'red', gateways = ['172.31.0.1/30'], handoff = true }]
            port = [{ interface = 'eth1', segment = 'out' }]",
        );
        let writer = TableWriter::new(&config.unwrap()).unwrap();
        let (netlink, script) = Netlink::canned();
        let mut tables = KernelTables::over(netlink);
        let dump =
            |prefixes: &[&str]| Reply::of(prefixes.iter().map(|it| route(100, it, "172.31.0.2")));
        let mut exchange = |replies: Vec<Reply>| {
            script.add(replies);
            let imported = tables.exchange(writer.topology());
            let prefixes: Vec<_> = imported.keys().map(|(_, prefix)| prefix.to_string()).collect();
            (prefixes, tables.has_failed)
        };
        let both = ["10.22.0.0/24", "10.23.0.0/24"];
        let no_ipv6_table = || dump(&[]).failing(libc::ENOENT);

        let (imported, will_retry) = exchange(vec![dump(&both), no_ipv6_table()]);
        assert!(imported == both && !will_retry);
        for _ in 0..2 {
            let (imported, will_retry) = exchange(vec![dump(&both[..1]).failing(libc::EMSGSIZE)]);
            assert!(imported == both && will_retry);
        }
        let (imported, will_retry) = exchange(vec![dump(&both[1..]), no_ipv6_table()]);
        assert!(imported == both[1..] && !will_retry);
    }
}
