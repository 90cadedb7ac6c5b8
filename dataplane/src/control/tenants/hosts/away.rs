//! Hosts that have moved to another node, and whose traffic is relayed there for a while.

use super::{Hosts, Key};
use crate::control::{Actions, frames};
use crate::tables::{Address, Local, MAX_HOSTS, OwnerId, TableError, TableWriter};

impl Hosts {
    pub fn mark_away(
        &mut self,
        owner: OwnerId,
        (table, address): Key,
        tables: &mut TableWriter,
        out: &mut Actions,
    ) -> Result<(), TableError> {
        if tables.local(table, address) == Local::GATEWAY {
            return Ok(());
        }
        let resident = self.remove((table, address), tables);
        out.moved_away = resident.and_then(|it| Some(self.registration((table, address), &it)?.0));
        let was_here = resident.is_some();
        let topology = self.topology.clone();
        match (address, topology.segment(table)) {
            // A binding carries no traffic, so there is nothing to relay.
            (Address::Ip(_), Some(_)) => return Ok(()),
            (Address::Mac(mac), _) if was_here => self.lose_addresses(table, mac, tables, out),
            (Address::Mac(_), _) => {}
            (Address::Ip(ip), None) => {
                let routed = topology
                    .segments_in(table)
                    .find(|segment| !segment.switches && segment.admits(ip));
                out.frames.extend(routed.map(|segment| frames::redirect(segment, ip)));
            }
        }
        if self.away.len() >= MAX_HOSTS {
            return Err(TableError::TooManyHosts);
        }
        self.away.insert((table, address), owner);
        tables.set_local(table, address, Local::AWAY);
        Ok(())
    }

    /// Only the owner that set a mark clears it.
    pub fn clear_away(&mut self, owner: OwnerId, key: Key, tables: &mut TableWriter) {
        if self.away.get(&key) == Some(&owner) {
            self.away.remove(&key);
            unmark(key, tables);
        }
    }

    pub fn clear_all_away(&mut self, owner: OwnerId, tables: &mut TableWriter) {
        self.away.extract_if(|_, by| *by == owner).for_each(|(key, _)| unmark(key, tables));
    }
}

fn unmark((table, address): Key, tables: &mut TableWriter) {
    if tables.local(table, address) == Local::AWAY {
        tables.set_local(table, address, Local::NONE);
    }
}
