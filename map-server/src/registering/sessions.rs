//! Registration over TCP (draft-kouvelas-lisp-map-server-reliable-transport).

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use ahash::{AHashMap, AHashSet};
use tracing::info;
use xtr_lisp::{Route, encode_eid};
use xtr_model::Eid;
use xtr_wire::control::reliable::{Body, Deframer, EVERYTHING, Frame, ONE_PREFIX, Reason};
use xtr_wire::control::{MacAfi, MapRegister, Message, Record, XtrIdentity};

use super::Received;
use crate::mappings::contact::Contact;
use crate::mappings::registry::Registrant;
use crate::mappings::sites::KeyOwner;
use crate::server::Server;

const MAX_SESSIONS: usize = 4096;

/// What to do on a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamOutput {
    Data(Vec<u8>),
    Close,
}

struct Session {
    route: Route,
    /// How it last proved who it is.
    contact: Contact,
    identity: XtrIdentity,
    /// Of its last registration.
    nonce: u64,
    deframer: Deframer,
    next_id: u32,
    /// The registrations that live as long as the connection.
    held: AHashSet<Eid>,
}

/// An xTR-ID counts only within its site, or another site could claim it.
type Name = (KeyOwner, u128);

fn name_of(contact: Contact) -> Option<Name> {
    Some((contact.keys, contact.xtr_id?))
}

/// One for each address.
#[derive(Default)]
pub struct Sessions {
    open: AHashMap<IpAddr, Session>,
    by_xtr_id: AHashMap<Name, IpAddr>,
    output: VecDeque<(Route, StreamOutput)>,
}

impl Sessions {
    pub fn is_open(&self, address: IpAddr) -> bool {
        self.open.contains_key(&address)
    }

    pub fn contact(&self, address: IpAddr) -> Option<Contact> {
        self.open.get(&address).map(|session| session.contact)
    }

    pub fn contacts(&self) -> Vec<Contact> {
        self.open.values().map(|session| session.contact).collect()
    }

    /// Whether the node, known by its xTR-ID or else its address, has registered on its connection
    /// since it sent the message with `nonce`, which has come some other way.
    pub fn has_overtaken(&self, sender: Contact, nonce: u64, over_tcp: bool) -> bool {
        let by_name = name_of(sender).and_then(|name| self.by_xtr_id.get(&name).copied());
        let others = by_name.into_iter().chain([sender.address()]);
        others
            .filter(|&address| !(over_tcp && address == sender.address()))
            .filter_map(|address| self.open.get(&address))
            .any(|session| session.nonce != 0 && nonce <= session.nonce)
    }

    /// Asks the node at `address` to register `eid` again.
    pub fn refresh(&mut self, address: IpAddr, eid: Eid, mac_afi: MacAfi) {
        let prefix = Some(encode_eid(eid, mac_afi));
        self.send(address, Body::Refresh { scope: ONE_PREFIX, rejected_only: false, prefix });
    }

    fn forget_name(&mut self, contact: Contact) {
        let own = |name: &Name| self.by_xtr_id.get(name) == Some(&contact.address());
        if let Some(name) = name_of(contact).filter(own) {
            self.by_xtr_id.remove(&name);
        }
    }

    pub fn holds(&self, address: IpAddr, eid: Eid) -> bool {
        self.open.get(&address).is_some_and(|session| session.held.contains(&eid))
    }

    pub fn hold(&mut self, address: IpAddr, eid: Eid) {
        if let Some(session) = self.open.get_mut(&address) {
            session.held.insert(eid);
        }
    }

    fn on(&mut self, route: Route) -> Option<&mut Session> {
        self.open.get_mut(&route.peer.ip()).filter(|session| session.route == route)
    }

    fn send(&mut self, to: IpAddr, body: Body) {
        let Some(session) = self.open.get_mut(&to) else { return };
        let bytes = Frame { id: session.next_id, body }.to_bytes();
        session.next_id = session.next_id.wrapping_add(1);
        match self.output.back_mut() {
            Some((route, StreamOutput::Data(data))) if *route == session.route => {
                data.extend(bytes)
            }
            _ => self.output.push_back((session.route, StreamOutput::Data(bytes))),
        }
    }
}

impl Server {
    /// Whether to keep a new connection. Only a node that has registered over UDP may have one.
    pub fn handle_connect(&mut self, now: Instant, route: Route) -> bool {
        self.advance(now);
        let address = route.peer.ip();
        let has_room = self.sessions.open.len() < MAX_SESSIONS || self.sessions.is_open(address);
        let Some(contact) = self.node(address).filter(|_| self.reliable_transport && has_room)
        else {
            self.count("connections-refused");
            return false;
        };
        self.close_session(now, address);
        let session = Session {
            route,
            contact,
            identity: XtrIdentity::default(),
            nonce: 0,
            deframer: Deframer::default(),
            next_id: 0,
            held: AHashSet::new(),
        };
        self.sessions.open.insert(address, session);
        self.sessions
            .send(address, Body::Refresh { scope: EVERYTHING, rejected_only: false, prefix: None });
        info!("{address} has connected over TCP");
        self.count("connections");
        true
    }

    pub fn handle_stream(&mut self, now: Instant, route: Route, bytes: &[u8]) {
        self.advance(now);
        let Some(session) = self.sessions.on(route) else { return };
        session.deframer.push(bytes);
        while let Some(session) = self.sessions.on(route) {
            match session.deframer.next_frame() {
                Ok(None) => break,
                Ok(Some(Frame { body: Body::Registration(bytes), .. })) => {
                    match Message::parse(&bytes) {
                        Ok(Message::Register(register)) => {
                            self.handle_registration(now, route, &register, &bytes);
                        }
                        _ => self.count("ignored-malformed"),
                    }
                }
                // Cisco sends a private type for each instance.
                Ok(Some(_)) => self.count("ignored-unexpected"),
                Err(error) => {
                    let address = route.peer.ip();
                    self.count("ignored-malformed");
                    self.warn(now, format_args!("closed the connection of {address}: {error}"));
                    self.close_session(now, address);
                }
            }
        }
    }

    /// The node's registrations now expire unless they are renewed.
    pub fn handle_disconnect(&mut self, now: Instant, route: Route) {
        let address = route.peer.ip();
        let Some(session) = self.sessions.on(route) else { return };
        let (held, expires) = (std::mem::take(&mut session.held), now + self.registration_timeout);
        let contact = session.contact;
        self.sessions.open.remove(&address);
        self.sessions.forget_name(contact);
        info!("{address} is no longer connected; its {} registrations can expire", held.len());
        for eid in held {
            self.registry.edit(eid, |all| {
                let own = all.iter_mut().filter(|one| one.contact.address() == address);
                own.for_each(|own| own.expires = expires);
            });
        }
    }

    pub fn poll_stream(&mut self) -> Option<(Route, StreamOutput)> {
        self.sessions.output.pop_front()
    }

    pub(crate) fn close_session(&mut self, now: Instant, address: IpAddr) {
        if let Some(route) = self.sessions.open.get(&address).map(|session| session.route) {
            self.handle_disconnect(now, route);
            self.sessions.output.push_back((route, StreamOutput::Close));
        }
    }

    fn handle_registration(
        &mut self,
        now: Instant,
        route: Route,
        register: &MapRegister,
        bytes: &[u8],
    ) {
        let (address, mut message) = (route.peer.ip(), Received::new(route, register, bytes, true));
        for record in &register.records {
            let prefix = record.eid.clone();
            let (eid, contact) = match self.take_record(now, &mut message, record) {
                Ok(accepted) => accepted,
                Err(refusal) => {
                    self.sessions
                        .send(address, Body::Rejection { reason: refusal.reason(), prefix });
                    continue;
                }
            };
            let Some(session) = self.sessions.on(route) else { return };
            (session.identity, session.nonce) =
                (register.identity.unwrap_or_default(), register.nonce);
            let old = std::mem::replace(&mut session.contact, contact);
            self.sessions.forget_name(old);
            self.sessions.by_xtr_id.extend(name_of(contact).map(|name| (name, address)));
            let stays = record.ttl_minutes > 0;
            self.sessions.send(address, Body::Ack(prefix.clone()));
            self.count("confirmations");
            if let Some(merged) = self.registry.record(eid, contact.mac_afi).filter(|_| stays) {
                self.send_mapping(address, Record { eid: prefix, ..merged });
            }
        }
    }

    pub(crate) fn send_mapping(&mut self, to: IpAddr, record: Record) {
        if let Some(identity) = self.sessions.open.get(&to).map(|session| session.identity) {
            self.sessions.send(to, Body::Mapping { identity, record });
        }
    }

    /// Takes back an acknowledgement, if the node is connected.
    pub(crate) fn reject_held(&mut self, node: IpAddr, eid: Eid, mac_afi: MacAfi) {
        let (reason, prefix) = (Reason::NOT_A_SITE_PREFIX, encode_eid(eid, mac_afi));
        self.sessions.send(node, Body::Rejection { reason, prefix });
    }

    pub(crate) fn retry_rejected(&mut self, node: IpAddr) {
        self.sessions
            .send(node, Body::Refresh { scope: EVERYTHING, rejected_only: true, prefix: None });
    }

    /// A registration is out of the registry, so no connection holds it any more.
    pub(crate) fn release(&mut self, eid: Eid, old: &Registrant) {
        if let Some(session) = self.sessions.open.get_mut(&old.contact.address()) {
            session.held.remove(&eid);
        }
    }
}
