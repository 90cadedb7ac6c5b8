//! The local half of the tables: hosts, stations, bindings and what has moved away.

use std::net::IpAddr;

use xtr_model::{MacAddr, Sgt};

use super::{TableError, TableWriter};
use crate::tables::senders::Key;
use crate::tables::{Address, Entry, Local, MAX_HOSTS, PortId, TableId};

impl TableWriter {
    /// Adds a routed host on the `[[port]]` with this index, as its first packet would.
    pub fn add_host(
        &mut self,
        port: PortId,
        mac: MacAddr,
        address: IpAddr,
    ) -> Result<(), TableError> {
        let port = self.topology[port];
        self.set_host(port.vrf.unwrap_or(port.segment), address.into(), port.id, mac, false)
    }

    /// Adds a bridged station, as its first frame would.
    pub fn add_station(&mut self, port: PortId, mac: MacAddr) -> Result<(), TableError> {
        self.set_host(self.topology[port].segment, Address::Mac(mac), port, mac, false)
    }

    pub(crate) fn set_host(
        &mut self,
        table: TableId,
        address: Address,
        port: PortId,
        mac: MacAddr,
        is_router: bool,
    ) -> Result<(), TableError> {
        let id = self.host_ids.take().ok_or(TableError::TooManyHosts)?;
        let (port, host) = (&self.topology[port], &self.tables.hosts[id as usize - 1]);
        host.set(port, table, mac, self.group_of(port, mac, address.ip()));
        host.set_router(is_router);
        self.set_local(table, address, Local(id));
        Ok(())
    }

    pub(crate) fn local(&self, table: TableId, address: Address) -> Local {
        self.entry(table, address).local
    }

    /// Replaces whatever is there, such as a host by [`Local::AWAY`].
    pub(crate) fn set_local(&mut self, table: TableId, address: Address, local: Local) {
        let old = self.entry(table, address);
        self.set_entry(table, address, Entry { local, ..old });
        if let Some((key, _)) = self.sender(address, old.local) {
            self.tables.senders.remove(key, old.local.0);
        }
        if let Some((key, group)) = self.sender(address, local) {
            self.tables.senders.add(key, local.0, group);
        }
        if (1..MAX_HOSTS).contains(&old.local.index()) && old.local.index() != local.index() {
            self.host_ids.retire(old.local.index() as u32);
        }
    }

    /// The key and group under which the fast path may find `local` as a sender.
    fn sender(&self, address: Address, local: Local) -> Option<(Key, Sgt)> {
        // A watched index is out of range, as are the constants.
        let host = self.tables.hosts.get(local.0.checked_sub(1)? as usize)?;
        let is_checked = match address {
            Address::Ip(_) => host.is_sender(),
            Address::Mac(mac) => mac == host.mac(),
        };
        is_checked.then(|| (Key::new(host.port(), host.mac().to_bits(), address), host.sgt()))
    }

    /// Writes a host's entry again, with what the configuration now says of its port and group.
    /// Its table must have the need [`Reload`](crate::tables::Cause::Reload).
    pub(super) fn refresh_host(&mut self, table: TableId, address: Address) {
        let local = self.local(table, address);
        let Some(host) = self.tables.hosts.get(local.index().wrapping_sub(1)) else { return };
        let (mac, Some(port)) = (host.mac(), self.topology.port(host.port())) else { return };
        let group = self.group_of(port, mac, address.ip());
        if host.is_as_set(port, group) {
            return;
        }
        // In place, since only the fast path reads what changes, and it is off for this table.
        host.set(port, table, mac, group);
        self.set_local(table, address, local);
    }

    /// Makes the host's next packet be reported, or not.
    pub(crate) fn watch_host(&mut self, table: TableId, address: Address, watched: bool) {
        let local = self.local(table, address);
        if (1..MAX_HOSTS).contains(&local.index()) && local.is_watched() != watched {
            self.set_local(table, address, local.watched(watched));
        }
    }
}
