//! The one place that acts on a verdict: it counts the packet and hands its buffer to a new owner.

use std::sync::Arc;

use super::wiring::{Egress, Stacked, member_for, tagged};
use super::{Message, Queues};
use crate::io::pool::Pool;
use crate::io::socket::Socket;
use crate::io::umem::Buffer;
use crate::pipeline::observe::{Observer, Purpose};
use crate::pipeline::{Copies, Counters, DropReason, Oversize, Packet, Verdict, member_hash};
use crate::tables::InterfaceId;

pub struct Transmitter {
    pub(super) sockets: Vec<Socket>,
    /// How many commands the worker has taken.
    pub(super) version: u64,
    worker: usize,
    /// For each interface, by its id.
    egress: Vec<Egress>,
    stacked: Vec<Stacked>,
    pool: Pool,
    counters: Arc<Counters>,
    queues: Arc<Queues>,
    /// A bit for each worker that was posted a message since the last flush.
    posted_to: u64,
    has_relayed: bool,
    observer: Option<Arc<Observer>>,
}

impl Transmitter {
    pub fn new(worker: usize, pool: Pool, counters: Arc<Counters>, queues: Arc<Queues>) -> Self {
        Self {
            sockets: Vec::new(),
            egress: Vec::new(),
            stacked: Vec::new(),
            pool,
            counters,
            queues,
            version: 0,
            worker,
            posted_to: 0,
            has_relayed: false,
            observer: None,
        }
    }

    /// Call after a flush, and after changing `sockets`.
    pub fn rewire(
        &mut self,
        (egress, stacked): (Vec<Egress>, Vec<Stacked>),
        observer: Option<Arc<Observer>>,
    ) {
        (self.egress, self.stacked, self.version) = (egress, stacked, self.version + 1);
        self.observer = observer.filter(|observer| observer.purpose == Purpose::Capture);
        for egress in self.egress.iter_mut().filter(|_| self.observer.is_some()) {
            if let Egress::Socket(socket) = *egress {
                *egress = Egress::Captured(socket);
            }
        }
    }

    /// Whether a command is waiting, or it is time to stop.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.queues.workers.has_command(self.version)
    }

    #[inline]
    pub fn receive(&mut self, socket: usize, batch: &mut Vec<Packet<'static>>) {
        self.sockets[socket].receive(batch, &mut self.pool, &self.counters);
    }

    #[inline(always)]
    pub fn dispose(&mut self, packet: Packet<'static>, verdict: Verdict) {
        match verdict {
            Verdict::Send(interface) => {
                match *self.egress.get(interface.index()).unwrap_or(&Egress::Gone) {
                    Egress::Socket(socket) => {
                        if let Err((buffer, reason)) = self.sockets[socket].stage(packet) {
                            self.discard(buffer, reason);
                        }
                    }
                    Egress::Stacked(stacked) => self.send_stacked(packet, interface, stacked),
                    other => self.send_otherwise(packet, interface, other),
                }
            }
            Verdict::Fragment(interface, oversize) => self.fragment(packet, interface, oversize),
            Verdict::Drop(reason) => self.drop_packet(packet, reason),
            Verdict::Relay => self.relay(packet),
            // The worker has dealt with holding and flooding before this.
            Verdict::Consumed | Verdict::Undecided | Verdict::Hold { .. } | Verdict::Flood => {
                self.counters.consumed.add(1);
                self.pool.put(packet.into_buffer());
            }
        }
    }

    /// Sends all that is staged, however little, and restocks every receive ring.
    pub fn flush(&mut self) {
        for socket in &mut self.sockets {
            socket.flush(&mut self.pool, &self.counters);
        }
        let (mut receiving, mut sending) = (0, 0);
        for socket in &mut self.sockets {
            socket.refill(&mut self.pool);
            let lent = socket.lent();
            (receiving, sending) = (receiving + lent.0, sending + lent.1);
        }
        self.counters.buffers_cached.set(self.pool.cached() as u64);
        self.counters.buffers_receiving.set(receiving.into());
        self.counters.buffers_sending.set(sending.into());
        while self.posted_to != 0 {
            self.queues.workers.all[self.posted_to.trailing_zeros() as usize].doorbell.ring();
            self.posted_to &= self.posted_to - 1;
        }
        if std::mem::take(&mut self.has_relayed) {
            self.queues.control.ring();
        }
    }

    #[inline(never)]
    fn send_otherwise(&mut self, packet: Packet<'static>, interface: InterfaceId, way: Egress) {
        match way {
            Egress::Worker(worker) => self.hand_over(packet, interface, worker),
            Egress::Captured(socket) => {
                self.send_observed(packet, interface, |transmitter, packet| {
                    transmitter.stage(packet, socket)
                });
            }
            Egress::NoCarrier => self.drop_packet(packet, DropReason::NoCarrier),
            // The tables may name an interface that comes with the next command.
            _ if self.is_outdated() => self.hand_over(packet, interface, self.worker),
            _ => self.drop_packet(packet, DropReason::InterfaceGone),
        }
    }

    /// A worker that is handed the packet picks the same member, and is the one to tag it.
    #[inline(never)]
    fn send_stacked(&mut self, packet: Packet<'static>, interface: InterfaceId, index: usize) {
        let way = match &self.stacked[index].ways[..] {
            &[only] => only,
            ways => ways[member_for(member_hash(packet.bytes()), ways.len())],
        };
        let Egress::Socket(socket) = way else {
            return self.send_otherwise(packet, interface, way);
        };
        self.send_observed(packet, interface, |transmitter, packet| {
            let len = packet.len();
            match transmitter.stacked[index].tag {
                Some(tag) => transmitter.stage(tagged(packet, tag), socket)?,
                None => transmitter.stage(packet, socket)?,
            }
            transmitter.stacked[index].traffic.iter().for_each(|traffic| traffic.sent.add(1, len));
            Ok(())
        });
    }

    #[inline(always)]
    fn send_observed(
        &mut self,
        packet: Packet<'static>,
        interface: InterfaceId,
        send: impl FnOnce(&mut Self, Packet<'static>) -> Result<(), DropReason>,
    ) {
        match self.observer.take() {
            Some(observer) => {
                observer.capture_sending(packet, interface, |packet| send(self, packet));
                self.observer = Some(observer);
            }
            None => drop(send(self, packet)),
        }
    }

    /// A packet that is refused has been counted.
    #[inline(always)]
    fn stage(&mut self, packet: Packet<'static>, socket: usize) -> Result<(), DropReason> {
        self.sockets[socket].stage(packet).map_err(|(buffer, reason)| {
            self.discard(buffer, reason);
            reason
        })
    }

    #[inline(never)]
    fn drop_packet(&mut self, packet: Packet<'static>, reason: DropReason) {
        if let Some(observer) = &self.observer {
            observer.capture(&packet, reason.into());
        }
        self.discard(packet.into_buffer(), reason);
    }

    #[inline]
    pub fn discard(&mut self, buffer: Buffer, reason: DropReason) {
        self.counters.drops(reason).add(1);
        self.pool.put(buffer);
    }

    fn hand_over(&mut self, packet: Packet<'static>, interface: InterfaceId, worker: usize) {
        self.posted_to |= 1 << worker;
        if let Err(packet) = self.queues.post(worker, Message::Send(interface, packet)) {
            self.drop_packet(packet, DropReason::QueueFull);
        }
    }

    #[cold]
    #[inline(never)]
    fn fragment(&mut self, packet: Packet<'static>, interface: InterfaceId, oversize: Oversize) {
        let verdict = oversize.cut(&packet, interface, &self.counters.clone(), self);
        self.dispose(packet, verdict);
    }

    #[cold]
    fn relay(&mut self, packet: Packet<'static>) {
        self.has_relayed = true;
        if let Err(packet) = self.queues.to_relay.push(packet) {
            self.drop_packet(packet, DropReason::QueueFull);
        }
    }
}

impl Copies<'static> for Transmitter {
    fn buffer(&mut self, len: usize) -> Option<Buffer> {
        self.pool.take_for(len)
    }

    fn dispose(&mut self, copy: Packet<'static>, verdict: Verdict) {
        Transmitter::dispose(self, copy, verdict);
    }
}
