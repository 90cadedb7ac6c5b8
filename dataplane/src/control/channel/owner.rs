//! A client that gives mappings: its hello and replay, its commands, and its leaving.

use std::time::Duration;

use tracing::info;
use xtr_model::MacAddr;
use xtr_model::channel::{
    self, Command, Event, Filter, GroupName, Hello, Numbered, Request, VERSION,
};

use super::client::{Client, Role};
use super::listing::{Listing, Purpose};
use crate::control::tenants::Turn;
use crate::control::{Machine, Node, configured_eids};
use crate::tables::{Address, OwnerId, SiteStatus, TableError};

pub fn greet(client: &mut Client, line: &[u8], node: &mut Node) {
    let hello =
        channel::decode::<Hello>(line).map_err(|error| format!("cannot read the hello: {error}"));
    let admitted = hello.and_then(|Hello { owner, distance, iids, .. }| {
        let name = owner.as_deref().unwrap_or(Hello::LISP);
        client.iids = iids;
        let owner = node.tables.connect_owner(name, distance.unwrap_or(Hello::DEFAULT_DISTANCE));
        owner.map_err(|error| error.to_string())
    });
    let owner = match admitted {
        Ok(owner) => owner,
        Err(message) => return client.send(&Event::Error { message }),
    };
    info!("{} has connected", describe(owner, node));
    client.role = Role::Owner(owner);
    client.listing = Some(Listing::new(Purpose::Replay(owner), Filter::default(), node));
    client.send(&Event::Hello { version: VERSION });
    client.send(&Event::Rlocs { rlocs: node.underlay.rlocs().to_vec() });
    for eid in configured_eids(node.tables.topology()).chain(node.border.registered()) {
        client.replay(&Event::EidUp { eid, mac: None });
    }
    node.tenants.replay().for_each(|event| client.replay(&event));
    node.tables.locator_events(owner).for_each(|event| client.send(&event));
}

pub fn leave(owner: OwnerId, node: &mut Node) {
    let who = describe(owner, node);
    info!("{who} has disconnected; forwarding goes on with the mappings in place");
    // No replay names its `away` marks, so it would never clear them.
    node.tenants.hosts.clear_all_away(owner, &mut node.tables);
    node.tables.disconnect_owner(owner);
}

fn describe(owner: OwnerId, node: &Node) -> String {
    match owner {
        OwnerId::LISP => "the agent".to_owned(),
        _ => format!("the owner {}", node.tables.owners().get(owner).name),
    }
}

/// Carries out one line, and answers it. An error has been sent to the owner too.
pub fn obey(
    client: &mut Client,
    owner: OwnerId,
    line: &[u8],
    now: Duration,
    node: &mut Node,
    machine: &mut dyn Machine,
) -> Result<(), String> {
    let Numbered { message: request, id } = Request::parse(line);
    let outcome = match request {
        Ok(Request::Other(Command::Unknown)) if id.is_some() => {
            Err("this forwarder has no command of that type".to_owned())
        }
        Ok(request) => apply(owner, request, now, node, machine).map_err(|error| error.to_string()),
        Err(error) => Err(format!("cannot read a command: {error}")),
    };
    match outcome.clone() {
        Ok(()) if id.is_none() => {}
        Ok(()) => client.send(&Numbered { message: Event::Ack, id }),
        Err(message) => client.send(&Numbered { message: Event::Error { message }, id }),
    }
    outcome
}

fn apply(
    owner: OwnerId,
    request: Request,
    now: Duration,
    node: &mut Node,
    machine: &mut dyn Machine,
) -> Result<(), TableError> {
    let Node { tables, tenants, underlay, actions, .. } = node;
    let command = match request {
        Request::Install(mapping) => return tables.install_for(owner, mapping),
        Request::Other(command) => command,
    };
    match command {
        Command::Install(mapping) => tables.install_for(owner, mapping.into())?,
        Command::Remove(eid) => tables.remove_for(owner, eid)?,
        Command::Watch(eid) => tables.watch(owner, tables.table_for(eid)?, eid.address, true),
        Command::Away(eid) | Command::ClearAway(eid) => {
            // Only single hosts move.
            let (table, Ok(address)) = (tables.table_for(eid)?, Address::of(eid.address)) else {
                return Ok(());
            };
            match command {
                Command::Away(_) => tenants.mark_away(
                    owner,
                    (table, address),
                    &mut Turn { now, tables, out: actions },
                )?,
                _ => tenants.hosts.clear_away(owner, (table, address), tables),
            }
        }
        Command::RestoreHost(place) => {
            let (table, topology) = (tables.table_for(place.eid)?, tables.topology());
            let port = topology.port_named(&place.interface, place.vlan);
            if let (Some(port), Ok(address)) = (port, Address::of(place.eid.address))
                && underlay.is_up(topology[port].interface, machine)
            {
                tenants.hosts.restore((table, address), port, place.mac, now, tables, actions)?;
            }
        }
        Command::LocatorDown { rloc } => tables.set_locator_down(owner, rloc, true)?,
        Command::LocatorUp { rloc } => tables.set_locator_down(owner, rloc, false)?,
        Command::Nonce { rloc, nonce } => tables.set_nonce(owner, rloc, nonce)?,
        Command::SiteStatus { iid, status_bits, version } => {
            tables.set_site_status(owner, iid, SiteStatus { status_bits, version })?
        }
        Command::InstallRouter { eid, mac } => tables.install_router(owner, eid, mac)?,
        Command::Search(eid) => {
            if let (vrf, Ok(Address::Ip(address))) =
                (tables.table_for(eid)?, Address::of(eid.address))
            {
                tenants.search_for_peer(vrf, address, &mut Turn { now, tables, out: actions });
            }
        }
        Command::SubnetPeers { eid, rlocs } => {
            if let (vrf, Some(subnet)) = (tables.table_for(eid)?, eid.ip_prefix()) {
                tenants.set_subnet_peers(
                    vrf,
                    subnet,
                    rlocs,
                    &mut Turn { now, tables, out: actions },
                );
            }
        }
        Command::SetGroup { mac, sgt } => _ = set_group(mac, sgt, now, node)?,
        Command::Unknown => {}
    }
    Ok(())
}

/// Returns whether that changes anything.
pub fn set_group(
    mac: MacAddr,
    group: Option<GroupName>,
    now: Duration,
    node: &mut Node,
) -> Result<bool, TableError> {
    let sgt = group.map(|group| match group {
        GroupName::Tag(sgt) => Ok(sgt),
        GroupName::Name(name) => {
            node.config.group_names.get(&name).copied().ok_or(TableError::UnknownGroup(name))
        }
    });
    let (sgt, turn) =
        (sgt.transpose()?, &mut Turn { now, tables: &mut node.tables, out: &mut node.actions });
    let has_changed = node.tenants.set_group(mac, sgt, turn)?;
    match sgt {
        Some(sgt) if has_changed => info!("{mac} is now in group {sgt}"),
        None if has_changed => info!("{mac} has the file's group again"),
        _ => {}
    }
    Ok(has_changed)
}
