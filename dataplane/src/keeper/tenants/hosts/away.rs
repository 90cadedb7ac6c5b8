//! Hosts that have moved to another node, and whose traffic is relayed there for a while.

use super::Hosts;
use crate::keeper::{Outbox, frames};
use crate::tables::{Address, Local, MAX_HOSTS, TableError, TableId, TableWriter};

impl Hosts {
    pub fn mark_away(
        &mut self,
        table: TableId,
        address: Address,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) -> Result<(), TableError> {
        if writer.local(table, address) == Local::GATEWAY {
            return Ok(());
        }
        let was_here = self.remove((table, address), writer).is_some();
        let tables = self.tables.clone();
        match (address, tables.topology.segment(table)) {
            // A binding carries no traffic, so there is nothing to relay.
            (Address::Ip(_), Some(_)) => return Ok(()),
            (Address::Mac(mac), _) if was_here => self.lose_addresses(table, mac, writer, out),
            (Address::Mac(_), _) => {}
            (Address::Ip(ip), None) => {
                let routed = tables
                    .topology
                    .segments_in(table)
                    .find(|segment| !segment.switches && segment.admits(ip));
                out.frames.extend(routed.map(|segment| frames::redirect(segment, ip)));
            }
        }
        if self.away.len() >= MAX_HOSTS {
            return Err(TableError::TooManyHosts);
        }
        self.away.insert((table, address));
        writer.set_local(table, address, Local::AWAY);
        Ok(())
    }

    pub fn clear_away(&mut self, table: TableId, address: Address, writer: &mut TableWriter) {
        if self.away.remove(&(table, address)) {
            writer.set_local(table, address, Local::NONE);
        }
    }

    pub fn clear_all_away(&mut self, writer: &mut TableWriter) {
        self.away
            .drain()
            .for_each(|(table, address)| writer.set_local(table, address, Local::NONE));
    }
}
