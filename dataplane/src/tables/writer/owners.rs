//! Owners on the channel: their coming and going, and what they say and are told of locators.

use std::sync::atomic::Ordering;

use xtr_model::channel::{Event, Nonce};
use xtr_model::{Iid, Rloc};

use super::{TableError, TableWriter};
use crate::tables::rib::Owners;
use crate::tables::{MAX_NEXT_HOP_GROUPS, OwnerId, SiteStatus};

impl TableWriter {
    pub(crate) fn owners(&self) -> &Owners {
        &self.rib.owners
    }

    pub(crate) fn connect_owner(
        &mut self,
        name: &str,
        distance: u32,
    ) -> Result<OwnerId, TableError> {
        let (id, is_new) = self.rib.owners.admit(name)?;
        if is_new {
            self.forget_verdicts(id);
        }
        let owner = self.rib.owners.get_mut(id);
        owner.is_connected = true;
        if std::mem::replace(&mut owner.distance, distance) != distance && owner.mappings > 0 {
            self.backlog.elect_again();
        }
        Ok(id)
    }

    /// Its mappings stay. Its hints go, since they would mislead with nobody to keep them true.
    pub(crate) fn disconnect_owner(&mut self, owner: OwnerId) {
        self.rib.owners.get_mut(owner).is_connected = false;
        // No view would show it any more. The agent is soon back, and takes its verdicts over.
        if owner != OwnerId::LISP && self.rib.owners.get(owner).mappings == 0 {
            self.forget_verdicts(owner);
        }
        let peers = &mut self.next_hops.peers;
        let before = peers.nonces.len() + peers.sites.len();
        peers.nonces.retain(|_, (_, by)| *by != owner);
        peers.sites.retain(|_, (_, by)| *by != owner);
        if peers.nonces.len() + peers.sites.len() != before {
            self.tables.wants_hints.store(!peers.sites.is_empty(), Ordering::Relaxed);
            self.next_hops.rebuild_where(|_| true);
        }
    }

    /// Ends the `locator-down` of each owner that is not connected.
    pub(crate) fn forget_abandoned_verdicts(&mut self) {
        let gone = self.rib.owners.on_channel().filter(|owner| !owner.is_connected);
        Vec::from_iter(gone.map(|it| it.id)).into_iter().for_each(|it| self.forget_verdicts(it));
    }

    fn forget_verdicts(&mut self, owner: OwnerId) {
        for rloc in Vec::from_iter(self.down_for(owner)) {
            // Only adding can fail.
            let _ = self.set_locator_down(owner, rloc, false);
        }
    }

    /// Tells the workers in which instances somebody would hear of a miss.
    pub(crate) fn set_owned_instances(&mut self, has_owner: impl Fn(Iid) -> bool) {
        self.begin();
        for table in self.topology.tables() {
            let is_heard = self.topology.iid(table).is_some_and(&has_owner);
            self.tables.has_owner[table.index()].store(is_heard, Ordering::Relaxed);
        }
    }

    pub(crate) fn set_locator_down(
        &mut self,
        owner: OwnerId,
        rloc: Rloc,
        is_down: bool,
    ) -> Result<(), TableError> {
        let down = &mut self.next_hops.peers.down;
        let old = down.get(&rloc).copied().unwrap_or(0);
        match if is_down { old | owner.bit() } else { old & !owner.bit() } {
            new if new == old => return Ok(()),
            0 => down.remove(&rloc),
            _ if old == 0 && down.len() >= MAX_NEXT_HOP_GROUPS => {
                return Err(TableError::TooManyPeers);
            }
            new => down.insert(rloc, new),
        };
        self.begin();
        self.next_hops.rebuild_for(rloc);
        Ok(())
    }

    pub(crate) fn set_nonce(
        &mut self,
        owner: OwnerId,
        rloc: Rloc,
        nonce: Option<Nonce>,
    ) -> Result<(), TableError> {
        let nonces = &mut self.next_hops.peers.nonces;
        match nonce {
            Some(_) if nonces.len() >= MAX_NEXT_HOP_GROUPS => return Err(TableError::TooManyPeers),
            Some(nonce) => nonces.insert(rloc, (nonce, owner)),
            None if nonces.get(&rloc).is_some_and(|&(_, by)| by == owner) => nonces.remove(&rloc),
            None => return Ok(()),
        };
        self.next_hops.rebuild_for(rloc);
        Ok(())
    }

    pub(crate) fn set_site_status(
        &mut self,
        owner: OwnerId,
        iid: Iid,
        status: SiteStatus,
    ) -> Result<(), TableError> {
        let table = self.topology.table_of_iid(iid).ok_or(TableError::UnknownInstance(iid))?;
        self.next_hops.peers.sites.insert(table, (status, owner));
        self.tables.wants_hints.store(true, Ordering::Relaxed);
        self.next_hops.rebuild_where(|key| key.table == table);
        Ok(())
    }

    /// `route-down` and `route-up` for what has changed since the last call.
    pub(crate) fn take_route_events(&mut self) -> impl Iterator<Item = Event> {
        self.next_hops.route_changes.drain(..).map(|(rloc, is_lost)| {
            if is_lost { Event::RouteDown { rloc } } else { Event::RouteUp { rloc } }
        })
    }

    /// What an owner that has just connected must know of the locators.
    pub(crate) fn locator_events(&self, owner: OwnerId) -> impl Iterator<Item = Event> {
        let unrouted = self.next_hops.peers.without_route().map(|rloc| Event::RouteDown { rloc });
        unrouted.chain(self.down_for(owner).map(|rloc| Event::LocatorDown { rloc }))
    }

    fn down_for(&self, owner: OwnerId) -> impl Iterator<Item = Rloc> {
        let down = self.next_hops.peers.down.iter();
        down.filter(move |(_, by)| *by & owner.bit() != 0).map(|(&rloc, _)| rloc)
    }
}
