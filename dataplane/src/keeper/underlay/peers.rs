//! The route and neighbours of each locator in use.
//!
//! The kernel is asked about one locator at a time, so its policy rules apply and a full routing
//! table costs no memory here. It never sees our packets, so it must be told to keep the
//! neighbours resolved.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use tracing::{debug, warn};
use xtr_model::{MacAddr, Rloc};

use super::Underlay;
use crate::io::netlink::{Neighbor, NeighborKey, Nexthops, Path};
use crate::tables::{NextHop, Reachability, TableWriter};

#[derive(Default)]
pub struct Peers {
    paths: AHashMap<Rloc, Vec<Path>>,
    neighbors: AHashMap<NeighborKey, UsedNeighbor>,
    path_mtus: AHashMap<Rloc, u16>,
    pub unanswered: Reminder,
    full_table: Reminder,
}

/// Lets a fault that lasts be logged once a minute.
#[derive(Default)]
pub struct Reminder(Option<Instant>);

impl Reminder {
    pub fn is_due(&mut self) -> bool {
        let is_due = self.0.is_none_or(|last| last.elapsed() >= Duration::from_mins(1));
        if is_due {
            self.0 = Some(Instant::now());
        }
        is_due
    }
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

impl Underlay {
    /// Finds the way to locators that came into use, and forgets those that went out of it.
    pub fn follow_peers(&mut self, writer: &mut TableWriter) {
        let mut nexthops = Nexthops::default();
        for (peer, is_used) in writer.take_changed_peers() {
            if is_used {
                self.route(peer, &mut nexthops, writer);
            } else {
                self.forget(peer);
            }
        }
    }

    /// Makes the locators in use those of new tables, and leaves it to the caller to route them.
    pub(super) fn keep_only_peers_of(&mut self, writer: &mut TableWriter) {
        let changed = writer.take_changed_peers().into_iter();
        let used: AHashSet<Rloc> =
            changed.filter_map(|(peer, is_used)| is_used.then_some(peer)).collect();
        let unused: Vec<Rloc> =
            self.peers.paths.keys().copied().filter(|peer| !used.contains(peer)).collect();
        unused.into_iter().for_each(|peer| self.forget(peer));
        for peer in used {
            self.peers.paths.entry(peer).or_default();
        }
    }

    fn forget(&mut self, peer: Rloc) {
        self.set_paths(peer, Vec::new());
        self.peers.paths.remove(&peer);
    }

    /// Sets or clears what the underlay's ICMP says of the way to a locator. False if that is not in use.
    pub fn set_path_mtu(&mut self, peer: Rloc, mtu: Option<u16>, writer: &mut TableWriter) -> bool {
        let is_used = self.peers.paths.contains_key(&peer);
        match mtu.filter(|_| is_used) {
            Some(mtu) => self.peers.path_mtus.insert(peer, mtu),
            None => self.peers.path_mtus.remove(&peer),
        };
        if is_used {
            writer.set_reachability(peer, self.reachability(peer));
        }
        is_used
    }

    /// Keeps the kernel working on every neighbour that it has not lately confirmed.
    pub fn refresh_neighbors(&mut self, writer: &mut TableWriter) {
        self.reread_neighbors(|state| !matches!(state, Neighbor::Confirmed(_)), writer);
    }

    pub fn next_hops(&self) -> impl Iterator<Item = (NeighborKey, Option<MacAddr>)> {
        self.peers.neighbors.iter().map(|(&key, neighbor)| (key, mac_of(neighbor.state)))
    }

    pub(super) fn reroute(&mut self, is_affected: impl Fn(Rloc) -> bool, writer: &mut TableWriter) {
        let affected: Vec<Rloc> =
            self.peers.paths.keys().copied().filter(|&peer| is_affected(peer)).collect();
        let mut nexthops = Nexthops::default();
        affected.into_iter().for_each(|peer| self.route(peer, &mut nexthops, writer));
    }

    pub(super) fn reread_neighbors(
        &mut self,
        is_due: impl Fn(Neighbor) -> bool,
        writer: &mut TableWriter,
    ) {
        let due: Vec<_> = self
            .peers
            .neighbors
            .iter()
            .filter(|(_, used)| is_due(used.state))
            .map(|(&key, _)| key)
            .collect();
        for key in due {
            let state = self.resolve(key);
            self.update_neighbor(key, state, writer);
        }
    }

    pub(super) fn update_neighbor(
        &mut self,
        key: NeighborKey,
        state: Neighbor,
        writer: &mut TableWriter,
    ) {
        let Some(used) = self.peers.neighbors.get_mut(&key) else { return };
        // A neighbour that failed stays failed while the kernel tries again.
        if used.state == state || (used.state, state) == (Neighbor::Failed, Neighbor::Unresolved) {
            return;
        }
        let was_usable = mac_of(std::mem::replace(&mut used.state, state)).is_some();
        for &peer in &self.peers.neighbors[&key].peers {
            writer.set_reachability(peer, self.reachability(peer));
        }
        if was_usable && mac_of(state).is_none() {
            // It may only have been flushed, and packets are waiting.
            self.resolve(key);
        }
    }

    /// Reads a neighbour's state, and has the kernel confirm it if need be.
    fn resolve(&mut self, key: NeighborKey) -> Neighbor {
        let state = self.netlink.neighbor(key);
        if !matches!(state, Neighbor::Confirmed(_))
            && let Err(error) = self.netlink.use_neighbor(key)
        {
            let address = key.address;
            // This is how the kernel refuses a new entry. Each tick asks for it again.
            if error.raw_os_error() == Some(libc::ENOBUFS) && self.peers.full_table.is_due() {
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

    fn route(&mut self, peer: Rloc, nexthops: &mut Nexthops, writer: &mut TableWriter) {
        let sources: Vec<Rloc> =
            self.rlocs.iter().copied().filter(|rloc| rloc.is_ipv4() == peer.is_ipv4()).collect();
        let mut paths = match *sources {
            [] => Vec::new(),
            _ if peer.is_multicast() => {
                vec![Path {
                    via: NeighborKey {
                        interface_index: self.interfaces[0].link.index,
                        address: peer,
                    },
                    weight: 1,
                    mtu: None,
                }]
            }
            _ => {
                let source = (sources.len() == 1).then_some(sources[0]);
                self.netlink.paths(peer, source, self.vrf(), nexthops).unwrap_or_else(|error| {
                    self.fall_behind(format_args!("the route to {peer}: {error}"));
                    self.peers.paths.get(&peer).cloned().unwrap_or_default()
                })
            }
        };
        paths.retain(|path| {
            self.underlay_interface(path.via.interface_index)
                .is_some_and(|interface| interface.link.is_up)
        });
        // The kernel may list them in any order, and flows must not move when it does.
        paths.sort_by_key(|path| (path.via.interface_index, path.via.address));
        self.set_paths(peer, paths);
        writer.set_reachability(peer, self.reachability(peer));
    }

    fn set_paths(&mut self, peer: Rloc, paths: Vec<Path>) {
        for key in paths.iter().map(|path| path.via).filter(|_| !peer.is_multicast()) {
            let state = match self.peers.neighbors.get(&key) {
                Some(used) => used.state,
                // An old failure says nothing about now.
                None => Some(self.resolve(key))
                    .filter(|&state| state != Neighbor::Failed)
                    .unwrap_or(Neighbor::Unresolved),
            };
            self.peers
                .neighbors
                .entry(key)
                .or_insert(UsedNeighbor { state, peers: AHashSet::new() })
                .peers
                .insert(peer);
        }
        for old in self.peers.paths.remove(&peer).unwrap_or_default() {
            if paths.iter().all(|path| path.via != old.via)
                && self
                    .peers
                    .neighbors
                    .get_mut(&old.via)
                    .is_some_and(|used| used.peers.remove(&peer) && used.peers.is_empty())
            {
                self.peers.neighbors.remove(&old.via);
            }
        }
        self.peers.paths.insert(peer, paths);
    }

    fn reachability(&self, peer: Rloc) -> Reachability {
        let paths = self.peers.paths.get(&peer).map_or(&[][..], Vec::as_slice);
        let state = |path: &Path| match self.peers.neighbors.get(&path.via) {
            Some(used) => used.state,
            None => Neighbor::Confirmed(MacAddr::of_group(peer)),
        };
        let hops: Vec<NextHop> = paths
            .iter()
            .filter_map(|path| self.next_hop(peer, path, mac_of(state(path))?))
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

    fn next_hop(&self, peer: Rloc, path: &Path, neighbor_mac: MacAddr) -> Option<NextHop> {
        let interface = self.underlay_interface(path.via.interface_index)?;
        let mut sources =
            self.rlocs.iter().copied().filter(|rloc| rloc.is_ipv4() == peer.is_ipv4());
        let is_on_link = |rloc: &IpAddr| {
            self.addresses.iter().any(|known| {
                known.address == *rloc && known.interface_index == interface.link.index
            })
        };
        Some(NextHop {
            interface: interface.id,
            own_mac: interface.link.mac?,
            neighbor_mac,
            source: sources.clone().find(is_on_link).or_else(|| sources.next())?,
            mtu: path
                .mtu
                .unwrap_or(u32::MAX)
                .min(interface.link.mtu)
                .try_into()
                .unwrap_or(u16::MAX)
                .min(self.peers.path_mtus.get(&peer).copied().unwrap_or(u16::MAX)),
            weight: path.weight,
        })
    }
}
