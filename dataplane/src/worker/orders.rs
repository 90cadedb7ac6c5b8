//! Changes a running worker's tables and sockets, between two batches.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use super::{Letter, Mail, Wiring, Worker};
use crate::io::socket::Socket;
use crate::io::traffic::Traffic;
use crate::pipeline::{DropReason, Flood, Origin, Packet, Pipeline};
use crate::tables::{InterfaceId, Renumbering, Tables};

pub struct Orders {
    pub mail: Arc<Mail>,
    pub tables: Arc<Tables>,
    pub pipeline: Pipeline,
    pub renumbering: Arc<Renumbering>,
    pub wiring: Arc<Wiring>,
    /// This worker's, for each interface.
    pub traffic: Vec<Arc<Traffic>>,
    /// To be added to those that it has, lowest queue first.
    pub sockets: Vec<Socket>,
    pub receipt: SyncSender<Leftovers>,
}

/// What a worker no longer needs. Freeing it takes long, so the keeper does that.
pub struct Leftovers {
    _sockets: Vec<Socket>,
    _pipeline: Pipeline,
}

/// The packet as the new tables know it, or as it was if what it came from or was for is gone.
pub fn renumbered(
    packet: Packet<'static>,
    renumbering: &Renumbering,
) -> Result<Packet<'static>, Packet<'static>> {
    let origin = match packet.origin() {
        Origin::Interface(id) => renumbering.interface(id).map(Origin::Interface),
        Origin::Port(id) => renumbering.port(id).map(Origin::Port),
        Origin::ToPort(id) => renumbering.port(id).map(Origin::ToPort),
        Origin::Vrf(id) => renumbering.table(id).map(Origin::Vrf),
        // It is copied at once, and so is never held or posted.
        Origin::Multicast(_) => None,
        Origin::Flood(flood) => renumbering.table(flood.segment).map(|segment| {
            let from = flood.from.and_then(|port| renumbering.port(port));
            Origin::Flood(Flood { segment, from, ..flood })
        }),
    };
    let Some(origin) = origin else { return Err(packet) };
    let (start, len) = (packet.start(), packet.len());
    Ok(Packet::at(packet.into_buffer(), start, len, origin))
}

impl Worker {
    #[cold]
    pub(super) fn obey(&mut self, orders: Orders, now: Duration) {
        let Orders { mail, tables, mut pipeline, renumbering, wiring, traffic, sockets, receipt } =
            orders;
        self.outlet.flush();
        self.outlet.sockets.extend(sockets);
        let is_unwired = |socket: &mut Socket| wiring.device(socket.binding).is_none();
        let gone = self.outlet.sockets.extract_if(.., is_unwired).collect();
        self.users.clear();
        for socket in &mut self.outlet.sockets {
            let users =
                wiring.device(socket.binding).map(|it| it.users.clone()).unwrap_or_default();
            socket.interface = users.untagged.unwrap_or(InterfaceId(0));
            socket.has_vlans = !users.vlans.is_empty() || users.untagged.is_none();
            self.users.push(users);
        }
        let bindings: Vec<_> = self.outlet.sockets.iter().map(|socket| socket.binding).collect();
        let egress = wiring.egress((self.index, mail.inboxes.len()), &bindings, &traffic);
        self.outlet.rewire(egress, mail.clone(), pipeline.observer());
        self.traffic = traffic;

        pipeline.inherit(&mut self.pipeline);
        std::mem::swap(&mut self.pipeline, &mut pipeline);
        (self.mail, self.tables, self.renumbering) = (mail, tables, renumbering);
        let _ = receipt.send(Leftovers { _sockets: gone, _pipeline: pipeline });

        let mut held = Vec::new();
        self.held.retry(None, now, |packet, _| {
            held.push(packet);
            None
        });
        for packet in held {
            self.read_outdated(self.mail.edition - 1, Letter::Process(packet), now);
        }
        self.counters.held.set(self.held.len() as u64);
    }

    /// Reads a letter from an earlier edition of the mail.
    #[cold]
    pub(super) fn read_outdated(&mut self, edition: u64, letter: Letter, now: Duration) {
        let translated = match letter {
            _ if edition + 1 != self.mail.edition => Err(letter.into_packet()),
            Letter::Send(interface, packet) => match self.renumbering.interface(interface) {
                Some(interface) => Ok(Letter::Send(interface, packet)),
                None => Err(packet),
            },
            Letter::Process(packet) => renumbered(packet, &self.renumbering).map(Letter::Process),
        };
        match translated {
            Ok(letter) => self.read(letter, now),
            // Its numbers mean nothing any more, so no capture may look at it.
            Err(packet) => self.outlet.discard(packet.into_buffer(), DropReason::InterfaceGone),
        }
    }
}
