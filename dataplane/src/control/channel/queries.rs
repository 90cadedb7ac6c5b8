//! Answers the requests behind `xtr show` and `xtr clear`.

use std::time::Duration;

use xtr_model::channel::{Filter, View};

use super::client::Client;
use super::listing::{Listing, Purpose};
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
    node: &mut Node,
    machine: &mut dyn Machine,
) {
    let purpose = match view {
        View::Counters | View::Policy | View::Ports => {
            node.totals.zero(view, node.tables.topology(), machine);
            return client.send_rows::<()>(&[]);
        }
        View::Neighbors => Purpose::ClearHosts,
        View::MapCache => {
            if filter == Filter::default() {
                node.tables.forget_abandoned_verdicts();
            }
            Purpose::ClearMappings { with_abandoned: true }
        }
        View::OwnMappings => Purpose::ClearMappings { with_abandoned: false },
        View::Status | View::Instances | View::Candidates | View::OtherCandidates => {
            return client.refuse("this view cannot be cleared");
        }
        View::Database | View::Away | View::Locators | View::Servers => {
            return client.refuse(THE_AGENTS);
        }
    };
    client.listing = Some(Listing::new(purpose, filter, node));
}
