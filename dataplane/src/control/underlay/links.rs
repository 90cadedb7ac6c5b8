//! The configured interfaces' states, and which of the machine's addresses are this node's RLOCs.

use std::collections::BTreeSet;

use tracing::info;
use xtr_model::Rloc;
use xtr_model::config::Config;

use crate::control::LinkState;
use crate::io::netlink::InterfaceAddress;
use crate::tables::{InterfaceId, Topology};

#[derive(Default)]
pub struct Links {
    all: Vec<LinkState>,
    addresses: Vec<InterfaceAddress>,
    pub rlocs: Vec<Rloc>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    Up(InterfaceId),
    Down(InterfaceId),
    /// A bond stays up, and now sends by other members.
    Failover(InterfaceId),
}

impl Links {
    pub fn get(&self, id: InterfaceId) -> Option<&LinkState> {
        self.all.iter().find(|link| link.id == id)
    }

    /// By the kernel's index.
    pub fn uplink(&self, index: u32) -> Option<&LinkState> {
        self.all.iter().find(|link| link.is_underlay && link.is_taken && link.index == index)
    }

    /// Our RLOCs of a peer's IP version.
    pub fn sources_for(&self, peer: Rloc) -> impl Iterator<Item = Rloc> + Clone {
        self.rlocs.iter().copied().filter(move |rloc| rloc.is_ipv4() == peer.is_ipv4())
    }

    pub fn has_address(&self, link: &LinkState, address: Rloc) -> bool {
        self.addresses.iter().any(|it| it.address == address && it.interface_index == link.index)
    }

    pub(super) fn set(
        &mut self,
        links: Vec<LinkState>,
        addresses: Vec<InterfaceAddress>,
        topology: &Topology,
    ) -> Vec<LinkEvent> {
        let mut events = Vec::new();
        for LinkState { id, name, is_up, active_members, .. } in &links {
            let old = self.get(*id);
            if *is_up != old.is_some_and(|old| old.is_up) {
                events.push(if *is_up { LinkEvent::Up(*id) } else { LinkEvent::Down(*id) });
                // How it is at the start is not worth a log line.
                if !self.all.is_empty() {
                    info!("{name} is {}", if *is_up { "up" } else { "down" });
                }
            } else if *is_up
                && !active_members.is_empty()
                && old.is_some_and(|old| old.active_members != *active_members)
            {
                info!("{name} now sends by {}", active_members.join(" and "));
                events.push(LinkEvent::Failover(*id));
            }
        }
        (self.all, self.addresses) = (links, addresses);
        self.rlocs = self.without_dead_links(self.usable_rlocs(&topology.underlay.rlocs));
        events
    }

    /// The configured RLOCs that the machine has, or by default the underlay's global addresses.
    fn usable_rlocs(&self, configured: &[Rloc]) -> Vec<Rloc> {
        let usable = || self.addresses.iter().filter(|known| !known.is_tentative);
        if !configured.is_empty() {
            let is_here = |&rloc: &Rloc| usable().any(|known| known.address == rloc);
            return configured.iter().copied().filter(is_here).collect();
        }
        let global =
            usable().filter(|it| it.is_global && self.uplink(it.interface_index).is_some());
        let global = BTreeSet::from_iter(global.map(|known| known.address));
        global.into_iter().take(Config::MAX_RLOCS).collect()
    }

    /// Leaves out an RLOC whose uplink is down, so that it is neither registered nor sent from,
    /// unless no other of its IP version is left.
    fn without_dead_links(&self, rlocs: Vec<Rloc>) -> Vec<Rloc> {
        let is_live = |rloc: &Rloc| {
            let mut places = self.addresses.iter().filter(|known| known.address == *rloc);
            places.any(|known| self.uplink(known.interface_index).is_none_or(|it| it.is_up))
        };
        let has_live_sibling = |rloc: &Rloc| {
            rlocs.iter().any(|other| other.is_ipv4() == rloc.is_ipv4() && is_live(other))
        };
        rlocs.iter().copied().filter(|rloc| is_live(rloc) || !has_live_sibling(rloc)).collect()
    }
}
