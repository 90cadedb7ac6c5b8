//! What the control plane says of locators, and what it is told of them.

use xtr_model::channel::{Event, Nonce};
use xtr_model::{Iid, Rloc};

use super::{Ordering, TableError, TableWriter};
use crate::tables::{MAX_TARGETS, SiteStatus};

impl TableWriter {
    pub(crate) fn set_locator_down(&mut self, rloc: Rloc, is_down: bool) -> Result<(), TableError> {
        let down = &mut self.targets.peers.down;
        if is_down && down.len() >= MAX_TARGETS {
            return Err(TableError::TooManyPeers);
        }
        if if is_down { down.insert(rloc) } else { down.remove(&rloc) } {
            self.begin();
            self.targets.rebuild_for(&self.tables, rloc);
        }
        Ok(())
    }

    pub(crate) fn set_nonce(&mut self, rloc: Rloc, nonce: Option<Nonce>) -> Result<(), TableError> {
        let nonces = &mut self.targets.peers.nonces;
        match nonce {
            Some(_) if nonces.len() >= MAX_TARGETS => return Err(TableError::TooManyPeers),
            Some(nonce) => nonces.insert(rloc, nonce),
            None => nonces.remove(&rloc),
        };
        self.targets.rebuild_for(&self.tables, rloc);
        Ok(())
    }

    pub(crate) fn set_site_status(
        &mut self,
        iid: Iid,
        status: SiteStatus,
    ) -> Result<(), TableError> {
        let table =
            self.tables.topology.table_of_iid(iid).ok_or(TableError::UnknownInstance(iid))?;
        self.targets.peers.sites.insert(table, status);
        self.tables.wants_hints.store(true, Ordering::Relaxed);
        self.targets.rebuild_where(&self.tables, |recipe| recipe.table == table);
        Ok(())
    }

    /// With no control plane to keep them true, hints would mislead.
    pub(crate) fn forget_hints(&mut self) {
        let peers = &mut self.targets.peers;
        if !(peers.nonces.is_empty() && peers.sites.is_empty()) {
            (peers.nonces, peers.sites) = Default::default();
            self.tables.wants_hints.store(false, Ordering::Relaxed);
            self.targets.rebuild_where(&self.tables, |_| true);
        }
    }

    /// Takes over what the control plane has said to the tables that these replace.
    pub(super) fn inherit_peers(&mut self, old: &Self) {
        let (peers, topology) = (&old.targets.peers, &self.tables.topology);
        let sites = peers.sites.iter().filter_map(|(&table, &status)| {
            Some((topology.table_of_iid(old.tables.topology.iid(table)?)?, status))
        });
        self.targets.peers.sites = sites.collect();
        self.targets.peers.down = peers.down.clone();
        // Those that still lack a route are reported again.
        self.targets.route_news.extend(peers.without_route().map(|rloc| (rloc, false)));
        self.targets.peers.nonces = peers.nonces.clone();
        self.tables.wants_hints.store(!peers.sites.is_empty(), Ordering::Relaxed);
        self.targets.rebuild_where(&self.tables, |_| true);
    }

    /// `route-down` and `route-up` for what has changed since the last call.
    pub(crate) fn take_route_news(&mut self) -> impl Iterator<Item = Event> {
        self.targets.route_news.drain(..).map(|(rloc, is_lost)| {
            if is_lost { Event::RouteDown { rloc } } else { Event::RouteUp { rloc } }
        })
    }

    /// What a new control plane must know of the locators.
    pub(crate) fn locator_events(&self) -> impl Iterator<Item = Event> {
        let peers = &self.targets.peers;

        let down = peers.down.iter().map(|&rloc| Event::LocatorDown { rloc });
        peers.without_route().map(|rloc| Event::RouteDown { rloc }).chain(down)
    }
}
