//! Hosts that come from earlier tables, or from an earlier process, and not from a packet.

use std::time::Duration;

use xtr_model::MacAddr;
use xtr_model::config::Config;

use super::{Hosts, Key, Phase, Resident, Whereabouts};
use crate::keeper::Outbox;
use crate::tables::{Address, Local, PortId, Renumbering, TableError, TableWriter};

impl Hosts {
    /// These hosts in new tables, with their timers, wherever their ports still admit them.
    /// Announcing what has changed is left to the caller.
    pub fn carried(
        &self,
        renumbering: &Renumbering,
        config: &Config,
        writer: &mut TableWriter,
    ) -> Self {
        let mut new = Self::new(writer.tables().clone(), config);
        for (&key, resident) in &self.residents {
            let Some(port) = renumbering.port(resident.port) else { continue };
            let kind = self.keys(&resident.whereabouts()).iter().position(|&it| it == Some(key));
            let resident = Resident { port, ..*resident };
            if let Some(key) = kind.and_then(|kind| new.keys(&resident.whereabouts())[kind])
                && writer.local(key.0, key.1) == Local::NONE
            {
                // A lowered `max-hosts` leaves some out.
                let _ = new.settle(key, resident, writer, &mut Outbox::default());
            }
        }
        for &(table, address) in &self.away {
            if let Some(table) = renumbering.table(table)
                && writer.local(table, address) == Local::NONE
            {
                new.away.insert((table, address));
                writer.set_local(table, address, Local::AWAY);
            }
        }
        new.changes = self.changes + 1;
        new
    }

    /// Takes the control plane's word for a host, until it fails to answer.
    pub fn restore(
        &mut self,
        key: Key,
        port: PortId,
        mac: MacAddr,
        now: Duration,
        writer: &mut TableWriter,
        out: &mut Outbox,
    ) -> Result<(), TableError> {
        let segment = self.tables.topology.segment_of(self.tables.topology.port(port));
        let (address, phase, until) = match key.1 {
            Address::Ip(address) => (Some(address), Phase::Probed(0), now),
            // There is nothing to probe it by.
            Address::Mac(_) => (None, Phase::Watched, now + segment.config.ageing),
        };
        let is_possible = self.keys(&Whereabouts { port, mac, address }).contains(&Some(key));
        if !is_possible || !mac.is_station() || writer.local(key.0, key.1) != Local::NONE {
            return Ok(());
        }
        self.settle(key, Resident { port, mac, address, phase, until }, writer, out)
    }
}
