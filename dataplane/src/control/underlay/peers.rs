//! The route and neighbours of each locator in use.
//!
//! The kernel is asked about one locator at a time, so its policy rules apply and a full routing
//! table costs no memory here. It never sees our packets, so it must be told to keep the
//! neighbours resolved.

use std::collections::BTreeSet;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use ipnet::IpNet;
use tracing::{debug, warn};
use xtr_model::{MacAddr, Rloc};

use super::{Links, Reminder};
use crate::control::Machine;
use crate::io::netlink::{Neighbor, NeighborKey, Path};
use crate::tables::{NextHop, Reachability, TableWriter};

/// Of each kind, before the control thread's other work has a turn.
const QUESTIONS_PER_SLICE: usize = 64;

#[derive(Default)]
pub struct Peers {
    paths: AHashMap<Rloc, Vec<Path>>,
    neighbors: AHashMap<NeighborKey, UsedNeighbor>,
    path_mtus: AHashMap<Rloc, u16>,
    /// What the kernel is still to be asked about. New locators go first, since packets wait for them.
    new: Vec<Rloc>,
    doubted: BTreeSet<Rloc>,
    doubted_neighbors: Vec<NeighborKey>,
    /// Those that it failed to answer for, until the next tick.
    unanswered: Vec<Rloc>,
    /// Of the last tick.
    time: Duration,
    no_answer: Reminder,
    full_table: Reminder,
}

struct UsedNeighbor {
    state: Neighbor,
    peers: AHashSet<Rloc>,
}

fn mac_of(state: Neighbor) -> Option<MacAddr> {
    match state {
        Neighbor::Confirmed(mac) | Neighbor::Stale(mac) => Some(mac),
        Neighbor::Unresolved | Neighbor::Failed => None,
    }
}

impl Peers {
    pub fn next_hops(&self) -> impl Iterator<Item = (NeighborKey, Option<MacAddr>)> {
        self.neighbors.iter().map(|(&key, neighbor)| (key, mac_of(neighbor.state)))
    }

    /// Those that some mapping names.
    pub fn locators(&self) -> impl Iterator<Item = Rloc> {
        self.paths.keys().copied()
    }

    pub fn has_backlog(&self) -> bool {
        !(self.new.is_empty() && self.doubted.is_empty() && self.doubted_neighbors.is_empty())
    }

    pub fn reroute(&mut self, changed: &[IpNet]) {
        let is_affected = |peer: &&Rloc| changed.iter().any(|prefix| prefix.contains(*peer));
        self.doubted.extend(self.paths.keys().filter(is_affected));
    }

    pub(super) fn doubt_all(&mut self) {
        self.doubted.extend(self.paths.keys());
        self.doubted_neighbors = self.neighbors.keys().copied().collect();
    }

    /// Keeps the kernel working on every neighbour that it has not lately confirmed.
    pub(super) fn tick(&mut self, now: Duration) {
        self.time = now;
        self.doubted.extend(self.unanswered.drain(..));
        if self.doubted_neighbors.is_empty() {
            let due =
                self.neighbors.iter().filter(|(_, it)| !matches!(it.state, Neighbor::Confirmed(_)));
            self.doubted_neighbors.extend(due.map(|(&key, _)| key));
        }
    }

    /// Forgets the locators that went out of use, and asks the kernel a slice of what is open.
    pub(super) fn work(
        &mut self,
        links: &Links,
        tables: &mut TableWriter,
        machine: &mut dyn Machine,
    ) {
        for (peer, is_used) in tables.take_changed_peers() {
            if is_used {
                self.paths.entry(peer).or_default();
                self.new.push(peer);
            } else {
                self.set_paths(peer, Vec::new(), machine);
                self.paths.remove(&peer);
            }
        }
        for _ in 0..QUESTIONS_PER_SLICE {
            let Some(peer) = self.new.pop().or_else(|| self.doubted.pop_first()) else { break };
            if self.is_in_use(peer) {
                self.route(peer, links, tables, machine);
            }
        }
        let rest = self.doubted_neighbors.len().saturating_sub(QUESTIONS_PER_SLICE);
        for key in self.doubted_neighbors.split_off(rest) {
            if self.neighbors.contains_key(&key) {
                let state = self.resolve(key, machine);
                self.set_neighbor(key, state, links, tables, machine);
            }
        }
    }

    pub(super) fn is_in_use(&self, peer: Rloc) -> bool {
        self.paths.contains_key(&peer)
    }

    /// Sets or clears what the underlay's ICMP says of the way to a locator.
    pub(super) fn set_path_mtu(
        &mut self,
        peer: Rloc,
        mtu: Option<u16>,
        links: &Links,
        tables: &mut TableWriter,
    ) {
        match mtu {
            Some(mtu) => self.path_mtus.insert(peer, mtu),
            None => self.path_mtus.remove(&peer),
        };
        if self.is_in_use(peer) {
            tables.set_reachability(peer, self.reachability(peer, links));
        }
    }

    pub(super) fn set_neighbor(
        &mut self,
        key: NeighborKey,
        state: Neighbor,
        links: &Links,
        tables: &mut TableWriter,
        machine: &mut dyn Machine,
    ) {
        let Some(used) = self.neighbors.get_mut(&key) else { return };
        // A neighbour that failed stays failed while the kernel tries again.
        if used.state == state || (used.state, state) == (Neighbor::Failed, Neighbor::Unresolved) {
            return;
        }
        let was_usable = mac_of(std::mem::replace(&mut used.state, state)).is_some();
        for &peer in &self.neighbors[&key].peers {
            tables.set_reachability(peer, self.reachability(peer, links));
        }
        if was_usable && mac_of(state).is_none() {
            // It may only have been flushed, and packets are waiting.
            self.resolve(key, machine);
        }
    }

    /// Reads a neighbour's state, and has the kernel confirm it if need be.
    fn resolve(&mut self, key: NeighborKey, machine: &mut dyn Machine) -> Neighbor {
        let state = machine.neighbor(key);
        if !matches!(state, Neighbor::Confirmed(_))
            && let Err(error) = machine.use_neighbor(key)
        {
            let address = key.address;
            // This is how the kernel refuses a new entry. Each tick asks for it again.
            if error.raw_os_error() == Some(libc::ENOBUFS) && self.full_table.is_due(self.time) {
                let version = if address.is_ipv4() { 4 } else { 6 };
                warn!(
                    "cannot resolve {address}, as the kernel's neighbour table is full; raise the \
                     sysctl net.ipv{version}.neigh.default.gc_thresh3, which all namespaces share"
                );
            } else {
                debug!("cannot resolve {address}: {error}");
            }
        }
        state
    }

    fn route(
        &mut self,
        peer: Rloc,
        links: &Links,
        tables: &mut TableWriter,
        machine: &mut dyn Machine,
    ) {
        let answer = match *Vec::from_iter(links.sources_for(peer)) {
            [] => Ok(Vec::new()),
            _ if peer.is_multicast() => {
                let uplink = links.get(tables.topology().first_uplink);
                let via = uplink.map(|it| NeighborKey { interface_index: it.index, address: peer });
                Ok(via.map(|via| Path { via, weight: 1, mtu: None }).into_iter().collect())
            }
            [only] => machine.paths(peer, Some(only)),
            _ => machine.paths(peer, None),
        };
        let mut paths = answer.unwrap_or_else(|error| {
            if self.no_answer.is_due(self.time) {
                warn!(
                    "cannot read the route to {peer}: {error}; what was known stands, and the kernel is asked again"
                );
            }
            self.unanswered.push(peer);
            self.paths.get(&peer).cloned().unwrap_or_default()
        });
        paths.retain(|path| links.uplink(path.via.interface_index).is_some_and(|it| it.is_up));
        // The kernel may list them in any order, and flows must not move when it does.
        paths.sort_by_key(|path| (path.via.interface_index, path.via.address));
        self.set_paths(peer, paths, machine);
        tables.set_reachability(peer, self.reachability(peer, links));
    }

    fn set_paths(&mut self, peer: Rloc, paths: Vec<Path>, machine: &mut dyn Machine) {
        for key in paths.iter().map(|path| path.via).filter(|_| !peer.is_multicast()) {
            let state = match self.neighbors.get(&key) {
                Some(used) => used.state,
                // An old failure says nothing about now.
                None => Some(self.resolve(key, machine))
                    .filter(|&state| state != Neighbor::Failed)
                    .unwrap_or(Neighbor::Unresolved),
            };
            let used = self.neighbors.entry(key);
            used.or_insert(UsedNeighbor { state, peers: AHashSet::new() }).peers.insert(peer);
        }
        for old in self.paths.remove(&peer).unwrap_or_default() {
            if paths.iter().all(|path| path.via != old.via)
                && (self.neighbors.get_mut(&old.via))
                    .is_some_and(|used| used.peers.remove(&peer) && used.peers.is_empty())
            {
                self.neighbors.remove(&old.via);
            }
        }
        self.paths.insert(peer, paths);
    }

    fn reachability(&self, peer: Rloc, links: &Links) -> Reachability {
        let paths = self.paths.get(&peer).map_or(&[][..], Vec::as_slice);
        let state = |path: &Path| match self.neighbors.get(&path.via) {
            Some(used) => used.state,
            None => Neighbor::Confirmed(MacAddr::of_group(peer)),
        };
        let hops: Vec<NextHop> = (paths.iter())
            .filter_map(|path| self.next_hop(peer, path, mac_of(state(path))?, links))
            .collect();
        if !hops.is_empty() {
            Reachability::Via(hops)
        } else if paths.iter().any(|path| state(path) == Neighbor::Unresolved) {
            Reachability::Resolving
        } else if paths.is_empty() {
            Reachability::NoRoute
        } else {
            Reachability::Silent
        }
    }

    fn next_hop(
        &self,
        peer: Rloc,
        path: &Path,
        neighbor_mac: MacAddr,
        links: &Links,
    ) -> Option<NextHop> {
        let (link, mut sources) =
            (links.uplink(path.via.interface_index)?, links.sources_for(peer));
        let on_link = sources.clone().find(|&rloc| links.has_address(link, rloc));
        let mtu = path.mtu.unwrap_or(u32::MAX).min(link.mtu).try_into().unwrap_or(u16::MAX);
        Some(NextHop {
            interface: link.id,
            own_mac: link.mac?,
            neighbor_mac,
            source: on_link.or_else(|| sources.next())?,
            mtu: mtu.min(self.path_mtus.get(&peer).copied().unwrap_or(u16::MAX)),
            weight: path.weight,
        })
    }
}
