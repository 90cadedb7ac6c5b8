//! The clients of the forwarder's Unix socket, as bytes in and bytes out. A client's first line says
//! whether it is an [`owner`], has a question for [`queries`], or observes packets.

mod client;
mod listing;
mod owner;
mod queries;

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;
use xtr_model::channel::{self, Event, Open, Reply, VERSION};
use xtr_model::observation::{Observed, PacketFilter};

pub use self::client::ClientId;
use self::client::{Client, Role};
use super::observation::{self, Observation};
use super::{Actions, Machine, Node};
use crate::pipeline::RateLimit;
use crate::pipeline::observe::{Observer, Purpose};

const MAX_CLIENTS: usize = 64;

#[derive(Default)]
pub struct Channel {
    clients: Vec<Client>,
    connections: u64,
    observation: Option<Observation>,
    complaint_limit: RateLimit,
}

/// What the shell calls.
impl Channel {
    /// `None` if there are too many already.
    pub fn connect(&mut self, now: Duration) -> Option<ClientId> {
        let id = (self.clients.len() < MAX_CLIENTS).then_some(ClientId(self.connections))?;
        self.connections += 1;
        self.clients.push(Client::new(id, now));
        Some(id)
    }

    /// Whether to read from a client, and what to write to it. `None` if it is to be closed.
    pub fn interest(&self, id: ClientId) -> Option<(bool, &[u8])> {
        self.clients.iter().find(|it| it.id == id).map(|it| (it.may_speak(), it.output()))
    }

    pub fn note_written(&mut self, id: ClientId, len: usize, now: Duration) {
        let client = self.clients.iter_mut().filter(|client| client.id == id);
        client.for_each(|client| client.note_written(len, now));
    }

    /// For a client that has hung up after asking. A reload or a clearing still takes place.
    pub fn abandon(&mut self, id: ClientId) {
        self.clients.retain_mut(|client| client.id != id || client.abandon());
    }

    /// For a client that can no longer be written to. What it has sent is still to be read.
    pub fn discard_output(&mut self, id: ClientId) {
        self.clients.iter_mut().filter(|it| it.id == id).for_each(Client::discard_output);
    }

    /// The observer that the workers should have.
    pub fn observer(&self) -> Option<&Arc<Observer>> {
        self.observation.as_ref().map(|observation| &observation.observer)
    }

    /// Whether any client wants a reload. Those that do get the next [`Self::answer_reload`].
    pub fn take_reload_request(&mut self) -> bool {
        let waiting = self.clients.iter_mut().filter(|client| client.role == Role::WantsReload);
        waiting.map(|client| client.role = Role::Reloading).count() > 0
    }

    pub fn answer_reload(&mut self, outcome: Result<(), String>) {
        let reply = outcome.map_or_else(Reply::<()>::Error, |()| Reply::End(0));
        for client in self.clients.iter_mut().filter(|client| client.role == Role::Reloading) {
            client.send(&reply);
            client.role = Role::Answered;
        }
    }
}

/// What [`super::Control`] calls.
impl Channel {
    pub(super) fn receive(
        &mut self,
        id: ClientId,
        bytes: &[u8],
        now: Duration,
        node: &mut Node,
        machine: &mut dyn Machine,
    ) {
        let Some(at) = self.clients.iter().position(|client| client.id == id) else { return };
        let mut input = std::mem::take(&mut self.clients[at].input);
        input.push(bytes);
        self.clients[at].last_active = now;
        loop {
            let client = &mut self.clients[at];
            match (input.pop(), client.role) {
                (Ok(Some(line)), Role::New) => self.open(at, line, now, node, machine),
                (Ok(Some(line)), Role::Owner(owner)) => {
                    if let Err(message) = owner::obey(client, owner, line, now, node, machine)
                        && self.complaint_limit.allows(1, now)
                    {
                        let name = &node.tables.owners().get(owner).name;
                        warn!("refused a command of the owner {name}: {}", message.escape_debug());
                    }
                    if let Some(eid) = node.actions.moved_away.take() {
                        self.deliver(&mut node.actions);
                        let others = self
                            .clients
                            .iter_mut()
                            .filter(|it| it.id != id && it.owner().is_some());
                        others.for_each(|other| other.notify(&Event::EidDown(eid)));
                    }
                }
                (Ok(Some(_)), _) => {}
                (Ok(None), _) => return client.input = input,
                (Err(error), _) => {
                    client.send(&Event::Error { message: error.to_string() });
                    return self.dismiss(at, node);
                }
            }
        }
    }

    pub(super) fn close(&mut self, id: ClientId, node: &mut Node) {
        if let Some(at) = self.clients.iter().position(|client| client.id == id) {
            self.dismiss(at, node);
            self.clients.remove(at);
        }
    }

    /// A slice of each listing and of the observation.
    pub(super) fn work(&mut self, now: Duration, node: &mut Node, machine: &dyn Machine) {
        for client in self.clients.iter_mut().filter(|client| client.has_room()) {
            if let Some(listing) = client.listing.take() {
                (client.listing, client.last_active) = (listing.advance(client, node), now);
            }
        }
        let client = self.clients.iter_mut().find(|client| client.role == Role::Observing);
        if let Some((client, observation)) = client.zip(self.observation.as_mut()) {
            let rows = observation.next_rows(client.has_room(), now, node, machine);
            rows.iter().for_each(|row| client.send(&Reply::Row(row)));
        }
        self.clients.retain(|client| !client.is_done(now));
    }

    /// Hands the owners their events, and cuts off any that does not read them.
    pub(super) fn publish(&mut self, node: &mut Node) {
        self.deliver(&mut node.actions);
        while let Some(client) = self.clients.iter().find(|client| client.is_too_far_behind()) {
            let name = client.owner().map_or("?", |owner| &node.tables.owners().get(owner).name);
            warn!("the owner {name} does not read its events; closing its connection");
            self.close(client.id, node);
        }
    }

    pub(super) fn deadline(&self, now: Duration) -> Option<Duration> {
        let has_work = |it: &Client| it.listing.is_some() && it.has_room() || it.is_done(now);
        let observed = self.observation.as_ref().and_then(Observation::deadline);
        self.clients.iter().any(has_work).then_some(now).or(observed)
    }

    pub(super) fn begin_observing(&mut self) {
        self.observation.iter_mut().for_each(Observation::begin);
    }

    /// Call when the tables have a new topology.
    pub(super) fn reconfigure(&mut self, node: &mut Node) {
        self.observation.iter_mut().for_each(|it| it.renew(node.tables.topology()));
        self.announce_owners(node);
    }
}

impl Channel {
    fn open(
        &mut self,
        at: usize,
        line: &[u8],
        now: Duration,
        node: &mut Node,
        machine: &mut dyn Machine,
    ) {
        let other_version = |version| {
            format!("channel version {version} is not supported; this forwarder speaks {VERSION}")
        };
        let client = &mut self.clients[at];
        client.role = Role::Answered;
        match channel::decode(line) {
            Ok(Open::Hello { version: VERSION }) => {
                // The replay covers the events so far, which are only for the others.
                self.deliver(&mut node.actions);
                owner::greet(&mut self.clients[at], line, node);
                self.announce_owners(node);
            }
            Ok(Open::Query { version: VERSION, view, filter }) => {
                queries::show(&mut self.clients, at, (view, filter), now, node, machine)
            }
            Ok(Open::Clear { version: VERSION, view, filter }) => {
                queries::clear(client, (view, filter), now, node, machine)
            }
            Ok(Open::Trace { version: VERSION, packet }) => {
                match observation::dry_run(node, machine, &packet) {
                    Ok(trace) => client.send_rows(&[Observed::Trace(trace)]),
                    Err(error) => client.refuse(error.to_string()),
                }
            }
            Ok(Open::LiveTrace { version: VERSION, filter }) => {
                self.observe(at, Purpose::Trace, filter, node)
            }
            Ok(Open::Capture { version: VERSION, filter }) => {
                self.observe(at, Purpose::Capture, filter, node)
            }
            Ok(Open::Reload { version: VERSION }) => client.role = Role::WantsReload,
            Ok(Open::SetGroup { version: VERSION, mac, sgt }) => {
                match owner::set_group(mac, sgt, now, node) {
                    Ok(has_changed) => client.send(&Reply::<()>::End(has_changed.into())),
                    Err(error) => client.refuse(error.to_string()),
                }
            }
            Ok(Open::Hello { version }) => {
                client.send(&Event::Error { message: other_version(version) })
            }
            Ok(
                Open::Query { version, .. }
                | Open::Trace { version, .. }
                | Open::LiveTrace { version, .. }
                | Open::Capture { version, .. }
                | Open::Reload { version }
                | Open::SetGroup { version, .. }
                | Open::Clear { version, .. },
            ) => client.refuse(other_version(version)),
            Err(error) => client
                .send(&Event::Error { message: format!("the first line is no request: {error}") }),
        }
    }

    fn deliver(&mut self, actions: &mut Actions) {
        for client in &mut self.clients {
            let Some(owner) = client.owner() else { continue };
            actions.events.iter().for_each(|event| client.notify(event));
            let used = actions.used.iter().filter(|(to, _)| *to == owner);
            used.for_each(|&(_, eid)| client.notify(&Event::Used(eid)));
        }
        actions.events.clear();
        actions.used.clear();
    }

    fn observe(&mut self, at: usize, purpose: Purpose, filter: PacketFilter, node: &Node) {
        let (client, topology) = (&mut self.clients[at], node.tables.topology());
        let is_unknown = |&name: &&String| topology.interfaces.iter().all(|it| it.name != *name);
        if let Some(name) = filter.interface.as_ref().filter(is_unknown) {
            client.refuse(format!("this node has no interface {name:?}"));
        } else if self.observation.is_some() {
            client.refuse("another capture or live trace is running");
        } else {
            client.role = Role::Observing;
            self.observation = Some(Observation::new(purpose, filter, topology));
        }
    }

    /// Ends what a client is doing. It still gets what is waiting for it.
    fn dismiss(&mut self, at: usize, node: &mut Node) {
        self.clients[at].listing = None;
        match std::mem::replace(&mut self.clients[at].role, Role::Answered) {
            Role::Owner(owner) => {
                owner::leave(owner, node);
                self.announce_owners(node);
            }
            Role::Observing => self.observation = None,
            _ => {}
        }
    }

    fn announce_owners(&self, node: &mut Node) {
        let owners = || self.clients.iter().filter(|client| client.owner().is_some());
        node.tables.set_owned_instances(|iid| owners().any(|client| client.wants(iid)));
    }
}
