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
        let port = *self.tables.topology.port(port);
        self.set_host(port.vrf.unwrap_or(port.segment), address.into(), port.id, mac)
    }

    /// Adds a bridged station, as its first frame would.
    pub fn add_station(&mut self, port: PortId, mac: MacAddr) -> Result<(), TableError> {
        self.set_host(self.tables.topology.port(port).segment, Address::Mac(mac), port, mac)
    }

    pub(crate) fn set_host(
        &mut self,
        table: TableId,
        address: Address,
        port: PortId,
        mac: MacAddr,
    ) -> Result<(), TableError> {
        let id = self.host_ids.take().ok_or(TableError::TooManyHosts)?;
        let topology = &self.tables.topology;
        let ip = match address {
            Address::Ip(ip) => Some(ip),
            Address::Mac(_) => None,
        };
        let port = topology.port(port);
        self.tables.hosts[id as usize - 1].set(port, mac, topology.group_of(port, mac, ip));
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
        if let Some((key, _)) = self.sender(table, address, old.local) {
            self.tables.senders.remove(key, old.local.0);
        }
        if let Some((key, group)) = self.sender(table, address, local) {
            self.tables.senders.add(key, local.0, group);
        }
        if (1..MAX_HOSTS).contains(&old.local.index()) && old.local.index() != local.index() {
            self.host_ids.retire(old.local.index() as u32);
        }
    }

    /// The key and group under which the lanes may find `local` as a sender.
    fn sender(&self, table: TableId, address: Address, local: Local) -> Option<(Key, Sgt)> {
        // A watched index is out of range, as are the constants.
        let host = self.tables.hosts.get(local.0.checked_sub(1)? as usize)?;
        let port = self.tables.topology.port(host.port());
        let is_checked_by_lanes = match address {
            Address::Ip(_) => port.vrf == Some(table),
            Address::Mac(mac) => port.segment == table && mac == host.mac(),
        };
        let key = Key::new(port.id, host.mac().to_bits(), address);
        is_checked_by_lanes.then(|| (key, host.sgt()))
    }

    /// Makes the host's next packet be reported, or not.
    pub(crate) fn watch_host(&mut self, table: TableId, address: Address, watched: bool) {
        let local = self.local(table, address);
        if (1..MAX_HOSTS).contains(&local.index()) && local.is_watched() != watched {
            self.set_local(table, address, local.watched(watched));
        }
    }
}
