//! Answers the requests behind `xtr show` and `xtr clear`.

use std::time::Duration;

use xtr_model::channel::{Filter, Reply, View};

use super::client::Client;
use super::listing::{Listing, Purpose};
use crate::control::tenants::Turn;
use crate::control::{Machine, Node, views};

const THE_AGENTS: &str = "the agent has this view";

/// For the client at `at`.
pub fn show(
    clients: &mut [Client],
    at: usize,
    (view, filter): (View, Filter),
    now: Duration,
    node: &Node,
    machine: &mut dyn Machine,
) {
    if matches!(view, View::Counters | View::Ports) {
        machine.read_totals();
    }
    let purpose = match view {
        View::Status => return clients[at].send_rows(&[views::status(node, now, machine)]),
        View::Counters => return clients[at].send_rows(&[node.totals.counters(machine)]),
        View::Policy => return clients[at].send_rows(&views::policy(node)),
        View::Ports => return clients[at].send_rows(&views::ports(node, filter, machine)),
        View::Instances => {
            let rows = views::instances(node, |iid| {
                clients.iter().filter(|it| it.wants(iid)).filter_map(Client::owner).collect()
            });
            return clients[at].send_rows(&rows);
        }
        View::Duplicates => return clients[at].send_rows(&views::duplicates(node, filter, now)),
        View::Loops => return clients[at].send_rows(&views::loops(node, filter, now)),
        View::Leases => return clients[at].send_rows(&views::leases(node, filter, now)),
        View::Groups => return clients[at].send_rows(&views::groups(node, filter)),
        View::Multicast => return clients[at].send_rows(&views::multicast(node, filter, now)),
        View::Neighbors => Purpose::Neighbors,
        View::MapCache | View::OwnMappings | View::Candidates | View::OtherCandidates => {
            Purpose::Mappings(view)
        }
        View::Database | View::Away | View::Locators | View::Servers => {
            return clients[at].refuse(THE_AGENTS);
        }
    };
    clients[at].listing = Some(Listing::new(purpose, filter, node));
}

pub fn clear(
    client: &mut Client,
    (view, filter): (View, Filter),
    now: Duration,
    node: &mut Node,
    machine: &mut dyn Machine,
) {
    let purpose = match view {
        View::Counters | View::Policy | View::Ports => {
            node.totals.zero(view, node.tables.topology(), machine);
            return client.send_rows::<()>(&[]);
        }
        View::Duplicates | View::Loops | View::Leases | View::Groups => {
            return client.send(&Reply::<()>::End(clear_access(view, filter, now, node) as u64));
        }
        View::Neighbors => {
            clear_access(View::Duplicates, filter, now, node);
            Purpose::ClearHosts
        }
        View::MapCache => {
            if filter == Filter::default() {
                node.tables.forget_abandoned_verdicts();
            }
            Purpose::ClearMappings { with_abandoned: true }
        }
        View::OwnMappings => Purpose::ClearMappings { with_abandoned: false },
        View::Status
        | View::Instances
        | View::Multicast
        | View::Candidates
        | View::OtherCandidates => {
            return client.refuse("this view cannot be cleared");
        }
        View::Database | View::Away | View::Locators | View::Servers => {
            return client.refuse(THE_AGENTS);
        }
    };
    client.listing = Some(Listing::new(purpose, filter, node));
}

/// Returns how many rows the view has lost.
fn clear_access(view: View, filter: Filter, now: Duration, node: &mut Node) -> usize {
    let (topology, groups) = (&*node.tables.topology().clone(), views::groups(node, filter));
    let (tenants, turn) =
        (&mut node.tenants, &mut Turn { now, tables: &mut node.tables, out: &mut node.actions });
    match view {
        View::Duplicates => {
            tenants.arbiter(turn).clear(|key, it| views::contest_passes(topology, filter, key, it))
        }
        View::Loops => tenants.clear_loops(|port| views::port_passes(topology, filter, port), turn),
        View::Leases => {
            let wanted = tenants
                .hosts
                .leases
                .iter()
                .filter(|&(at, it)| views::lease_passes(topology, filter, at, it));
            let wanted = Vec::from_iter(wanted);
            wanted.iter().for_each(|&(at, lease)| tenants.end_lease(at, lease.mac, turn));
            wanted.len()
        }
        _ => groups.iter().filter(|row| tenants.set_group(row.mac, None, turn).is_ok()).count(),
    }
}
