//! Work on every host or mapping for one client: a view, a clearing, or the replay. It is done a
//! slice a turn and only as fast as the client reads, so it costs little memory and holds nothing up.

use xtr_model::channel::{Event, Filter, Reply};
use xtr_model::views::{MapCacheRow, MappingSource};
use xtr_model::{EidAddress, Mapping};

use crate::keeper::Keeper;
use crate::keeper::tenants::hosts::Key;
use crate::tables::{Address, MappingWalk};

const ENTRIES_PER_TURN: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Replay,
    Neighbors,
    Mappings { with_resolved: bool },
    ClearHosts,
    ClearMappings { with_resolved: bool },
}

pub struct Listing {
    purpose: Purpose,
    filter: Filter,
    /// Those still to come, last first. Each is looked up when its turn comes.
    hosts: Vec<Key>,
    mappings: Option<MappingWalk>,
    count: u64,
}

impl Keeper {
    pub(super) fn listing(&self, purpose: Purpose, filter: Filter) -> Listing {
        let (mut hosts, mut mappings) = (Vec::new(), None);
        if matches!(purpose, Purpose::Replay | Purpose::Neighbors | Purpose::ClearHosts) {
            let wanted =
                self.hosts.residents.iter().filter(|&(&key, it)| self.host_passes(filter, key, it));
            hosts.extend(wanted.map(|(&key, _)| key));
        }
        if purpose == Purpose::Neighbors {
            let order = |&(table, address): &Key| {
                (matches!(address, Address::Mac(_)), self.tables.topology.iid(table), address)
            };
            hosts.sort_by_cached_key(|key| std::cmp::Reverse(order(key)));
        } else if purpose != Purpose::ClearHosts {
            mappings = Some(self.writer.walk_mappings());
        }
        Listing { purpose, filter, hosts, mappings, count: 0 }
    }

    pub(super) fn continue_listings(&mut self) {
        for index in 0..self.clients.all.len() {
            if let Some(listing) = self.clients.all[index].take_listing() {
                self.clients.all[index].listing = self.advance(index, listing);
            }
        }
    }

    /// After a reload, a listing's place means nothing. What can be done twice starts again.
    pub(in crate::keeper) fn restart_listings(&mut self) {
        for index in 0..self.clients.all.len() {
            let Some(old) = self.clients.all[index].listing.take() else { continue };
            let is_view = matches!(old.purpose, Purpose::Neighbors | Purpose::Mappings { .. });
            if is_view && old.count > 0 {
                self.clients.all[index]
                    .refuse("the configuration was reloaded meanwhile; ask again");
            } else {
                let new = Listing { count: old.count, ..self.listing(old.purpose, old.filter) };
                self.clients.all[index].listing = Some(new);
            }
        }
    }

    /// Gives the listing back unless it is finished.
    fn advance(&mut self, index: usize, mut listing: Listing) -> Option<Listing> {
        let rest = listing.hosts.len().saturating_sub(ENTRIES_PER_TURN);
        for key in listing.hosts.drain(rest..).rev() {
            listing.count += u64::from(self.visit_host(index, listing.purpose, key));
        }
        if rest > 0 {
            return Some(listing);
        }
        let walk = listing.mappings.as_mut();
        if let Some(slice) = walk.and_then(|walk| self.writer.next_mappings(walk, ENTRIES_PER_TURN))
        {
            for (mapping, source) in
                slice.into_iter().filter(|(it, _)| listing.filter.keeps(it.eid))
            {
                listing.count +=
                    u64::from(self.visit_mapping(index, listing.purpose, mapping, source));
            }
            return Some(listing);
        }
        if listing.purpose == Purpose::Neighbors {
            for row in self.next_hop_rows(listing.filter) {
                self.clients.all[index].send(&Reply::Row(row));
                listing.count += 1;
            }
        }
        match listing.purpose {
            Purpose::Replay => self.clients.all[index].send(&Event::Synced),
            _ => self.clients.all[index].send(&Reply::<()>::End(listing.count)),
        }
        None
    }

    /// Returns whether it counts.
    fn visit_host(&mut self, index: usize, purpose: Purpose, key: Key) -> bool {
        let Some(resident) = self.hosts.residents.get(&key) else { return false };
        match purpose {
            Purpose::Replay => {
                let events = self.hosts.announcement(key, resident);
                events.for_each(|event| self.clients.all[index].send(&event));
            }
            Purpose::ClearHosts => self.hosts.withdraw(key, &mut self.writer, &mut self.outbox),
            _ if self.is_listed(key, resident) => {
                let row = self.host_row(key, resident);
                self.clients.all[index].send(&Reply::Row(row));
            }
            _ => return false,
        }
        true
    }

    /// Returns whether it counts.
    fn visit_mapping(
        &mut self,
        index: usize,
        purpose: Purpose,
        mapping: Mapping,
        source: MappingSource,
    ) -> bool {
        let (client, is_resolved) =
            (&mut self.clients.all[index], source == MappingSource::Resolved);
        match (purpose, source, mapping.eid.address) {
            (Purpose::Replay, MappingSource::Resolved, _) => client.send(&Event::Cached(mapping)),
            (Purpose::Mappings { with_resolved }, ..) if with_resolved || !is_resolved => {
                let row =
                    MapCacheRow { mapping, source, expires_in: None, age: None, stale: false };
                client.send(&Reply::Row(row));
            }
            (Purpose::ClearMappings { with_resolved: true }, MappingSource::Resolved, _) => {
                return self.writer.remove(mapping.eid, source).is_ok();
            }
            (Purpose::ClearMappings { .. }, MappingSource::Learned, EidAddress::Mac(mac)) => {
                let Ok(segment) = self.writer.table_for(mapping.eid) else { return false };
                self.learned.forget(segment, mac, &mut self.writer);
            }
            _ => return false,
        }
        true
    }
}
