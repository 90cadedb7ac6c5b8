//! Work on every host or mapping for one client: a view, a clearing, or the replay. It is done a
//! slice at a time and only as fast as the client reads, so it costs little memory and holds nothing up.

use xtr_model::EidAddress;
use xtr_model::channel::{Filter, MappingMessage, Reply, View};

use super::client::Client;
use crate::control::tenants::hosts::Key;
use crate::control::{Node, views};
use crate::tables::{Address, Candidate, OwnerId, Walk};

const ENTRIES_PER_SLICE: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Replay(OwnerId),
    Neighbors,
    Mappings(View),
    ClearHosts,
    /// The learned ones, and perhaps those of owners that have left. One that is connected would go
    /// on believing in its mappings, so it has to remove them itself.
    ClearMappings {
        with_abandoned: bool,
    },
}

pub struct Listing {
    purpose: Purpose,
    filter: Filter,
    /// Those still to come, last first. Each is looked up when its turn comes.
    hosts: Vec<Key>,
    mappings: Option<Walk>,
    count: u64,
}

impl Listing {
    pub fn new(purpose: Purpose, filter: Filter, node: &Node) -> Self {
        let (mut hosts, mut mappings) = (Vec::new(), None);
        if matches!(purpose, Purpose::Replay(_) | Purpose::Neighbors | Purpose::ClearHosts) {
            let residents = node.tenants.hosts.residents.iter();
            let wanted = residents.filter(|&(&key, it)| views::host_passes(node, filter, key, it));
            hosts.extend(wanted.map(|(&key, _)| key));
        }
        if purpose == Purpose::Neighbors {
            let order = |&(table, address): &Key| {
                (matches!(address, Address::Mac(_)), node.tables.topology().iid(table), address)
            };
            hosts.sort_by_cached_key(|key| std::cmp::Reverse(order(key)));
        } else if purpose != Purpose::ClearHosts {
            mappings = Some(node.tables.walk_mappings());
        }
        Self { purpose, filter, hosts, mappings, count: 0 }
    }

    pub fn is_clearing(&self) -> bool {
        matches!(self.purpose, Purpose::ClearHosts | Purpose::ClearMappings { .. })
    }

    /// Gives the listing back unless it is finished.
    pub fn advance(mut self, client: &mut Client, node: &mut Node) -> Option<Self> {
        let rest = self.hosts.len().saturating_sub(ENTRIES_PER_SLICE);
        for key in self.hosts.drain(rest..).rev() {
            self.count += u64::from(visit_host(self.purpose, key, client, node));
        }
        if rest > 0 {
            return Some(self);
        }
        let walk = self.mappings.as_mut();
        if let Some(slice) = walk.and_then(|it| node.tables.next_candidates(it, ENTRIES_PER_SLICE))
        {
            for candidate in slice.into_iter().filter(|it| self.filter.keeps(it.mapping.eid)) {
                self.count += u64::from(visit_mapping(self.purpose, candidate, client, node));
            }
            return Some(self);
        }
        if self.purpose == Purpose::Neighbors {
            for row in
                views::refused_hosts(node, self.filter).chain(views::next_hops(node, self.filter))
            {
                client.send(&Reply::Row(row));
                self.count += 1;
            }
        }
        match self.purpose {
            Purpose::Replay(_) => client.end_replay(),
            _ => client.send(&Reply::<()>::End(self.count)),
        }
        None
    }
}

/// Returns whether it counts.
fn visit_host(purpose: Purpose, key: Key, client: &mut Client, node: &mut Node) -> bool {
    let hosts = &node.tenants.hosts;
    let Some(resident) = hosts.residents.get(&key) else { return false };
    match purpose {
        Purpose::Replay(_) => hosts.announcement(key, resident).for_each(|it| client.replay(&it)),
        Purpose::ClearHosts => {
            node.tenants.hosts.withdraw(key, &mut node.tables, &mut node.actions)
        }
        _ if views::is_listed(node, key, resident) => {
            client.send(&Reply::Row(views::host(node, key, resident)))
        }
        _ => return false,
    }
    true
}

/// Returns whether it counts.
fn visit_mapping(
    purpose: Purpose,
    candidate: Candidate,
    client: &mut Client,
    node: &mut Node,
) -> bool {
    let (owner, eid) = (candidate.owner, candidate.mapping.eid);
    match (purpose, eid.address) {
        (Purpose::Replay(to), _) if to == owner => {
            client.send(&MappingMessage::Cached(candidate.mapping))
        }
        (Purpose::Mappings(view), _) if is_in_view(view, &candidate) => {
            client.send(&Reply::Row(views::candidate(node, candidate)))
        }
        (Purpose::ClearMappings { with_abandoned: true }, _) if owner.is_on_channel() => {
            let has_left = !node.tables.owners().get(owner).is_connected;
            return has_left && node.tables.remove_for(owner, eid).is_ok();
        }
        (Purpose::ClearMappings { .. }, EidAddress::Mac(mac)) if owner == OwnerId::LEARNED => {
            let Ok(segment) = node.tables.table_for(eid) else { return false };
            node.tenants.learned.forget(segment, mac, &mut node.tables);
        }
        _ => return false,
    }
    true
}

fn is_in_view(view: View, candidate: &Candidate) -> bool {
    match view {
        View::MapCache => candidate.is_best,
        View::OwnMappings => candidate.is_best && !candidate.owner.is_on_channel(),
        View::OtherCandidates => candidate.owner != OwnerId::LISP || candidate.why.is_some(),
        _ => true,
    }
}
