//! The control plane as a client: its replay, its commands and its leaving.

use tracing::{info, warn};
use xtr_model::Eid;
use xtr_model::channel::{Command, Event, Filter, VERSION};
use xtr_model::views::MappingSource;

use super::clients::Role;
use super::listing::Purpose;
use crate::keeper::Keeper;
use crate::tables::{Address, SiteStatus, TableError, Topology};

impl Keeper {
    pub(in crate::keeper) fn notice_departure(&mut self) {
        if !self.clients.has_control_plane() && self.writer.set_control_plane_is_up(false) {
            info!("the agent has disconnected; forwarding goes on with the mappings in place");
            // The next agent will not know of them, and so would never clear them.
            self.hosts.clear_all_away(&mut self.writer);
            self.writer.forget_hints();
        }
    }

    pub(super) fn synchronise(&mut self, index: usize) {
        info!("an agent has connected");
        self.writer.set_control_plane_is_up(true);
        // What follows covers them.
        self.outbox.events.clear();
        let listing = self.listing(Purpose::Replay, Filter::default());
        let client = &mut self.clients.all[index];
        (client.role, client.listing) = (Role::ControlPlane, Some(listing));
        client.send(&Event::Hello { version: VERSION });
        client.send(&Event::Rlocs { rlocs: self.underlay.rlocs.clone() });
        let routed = self.border.registered().chain(self.memberships.registered());
        for eid in configured_eids(&self.tables.topology).chain(routed) {
            client.send(&Event::EidUp { eid, mac: None });
        }
        self.writer.locator_events().for_each(|event| client.send(&event));
    }

    pub(super) fn obey(&mut self, index: usize, line: &[u8]) {
        // Given bytes, the parser would check each of the line's strings for UTF-8 by itself.
        let command = str::from_utf8(line)
            .map_or_else(|_| serde_json::from_slice(line), serde_json::from_str);
        let outcome = match command {
            Ok(command) => self.apply(command).map_err(|error| error.to_string()),
            Err(error) => Err(format!("cannot read a command: {error}")),
        };
        if let Err(message) = outcome {
            if self.complaint_limit.allows(1, self.started.elapsed()) {
                warn!("refused the control plane's command: {}", message.escape_debug());
            }
            self.clients.all[index].send(&Event::Error { message });
        }
    }

    fn apply(&mut self, command: Command) -> Result<(), TableError> {
        match command {
            Command::Install(mapping) => self.writer.install(mapping, MappingSource::Resolved)?,
            Command::Remove(eid) => self.writer.remove(eid, MappingSource::Resolved)?,
            Command::Watch(eid) => self.writer.watch(
                self.writer.table_for(eid)?,
                eid.address,
                MappingSource::Resolved,
                true,
            ),
            Command::Away(eid) | Command::ClearAway(eid) => {
                // Only single hosts move.
                let (table, Ok(address)) = (self.writer.table_for(eid)?, Address::of(eid.address))
                else {
                    return Ok(());
                };
                if matches!(command, Command::Away(_)) {
                    self.hosts.mark_away(table, address, &mut self.writer, &mut self.outbox)?;
                } else {
                    self.hosts.clear_away(table, address, &mut self.writer);
                }
            }
            Command::RestoreHost(place) => {
                let (table, now) = (self.writer.table_for(place.eid)?, self.started.elapsed());
                let port = self.tables.topology.port_named(&place.interface, place.vlan);
                if let (Some(port), Ok(address)) = (port, Address::of(place.eid.address))
                    && self.underlay.is_up(self.tables.topology.port(port).interface)
                {
                    let (writer, out) = (&mut self.writer, &mut self.outbox);
                    self.hosts.restore((table, address), port, place.mac, now, writer, out)?;
                }
            }
            Command::LocatorDown { rloc } => self.writer.set_locator_down(rloc, true)?,
            Command::LocatorUp { rloc } => self.writer.set_locator_down(rloc, false)?,
            Command::Nonce { rloc, nonce } => self.writer.set_nonce(rloc, nonce)?,
            Command::SiteStatus { iid, status_bits, version } => {
                self.writer.set_site_status(iid, SiteStatus { status_bits, version })?
            }
            Command::Unknown => {}
        }
        Ok(())
    }
}

/// What this node registers whether or not any host is here.
pub fn configured_eids(topology: &Topology) -> impl Iterator<Item = Eid> {
    let relays = topology.vrfs.iter().filter_map(|vrf| {
        Some(Eid::host(vrf.config.instance.iid, vrf.config.relay_address?.into()))
    });
    let subnets = topology
        .segments
        .iter()
        .filter(|segment| segment.owns_subnets() && !segment.is_handoff())
        .flat_map(|segment| {
            segment.gateways().iter().filter_map(|gateway| {
                Some(Eid::prefix(topology.instance(segment.vrf?)?.iid, *gateway))
            })
        });
    let lists = topology
        .segments
        .iter()
        .filter_map(|segment| Some(Eid::broadcast(topology.instance(segment.id)?.iid)));
    relays.chain(subnets).chain(lists)
}
