//! The one place that acts on a verdict: it counts the packet and hands its buffer to a new owner.

use std::sync::Arc;

use super::{Letter, Mail};
use crate::io::pool::Pool;
use crate::io::socket::Socket;
use crate::io::umem::Buffer;
use crate::pipeline::observe::{Observer, Purpose};
use crate::pipeline::{Copies, Counters, DropReason, Oversize, Packet, Verdict};
use crate::tables::InterfaceId;

/// How a worker reaches an interface.
#[derive(Clone, Copy, Debug)]
pub enum Egress {
    /// By its own socket with this index.
    Socket(usize),
    /// Through this worker, always the same one so that flows keep their order.
    Worker(usize),
    /// It has no sockets at present.
    Gone,
    /// As `Socket`, while a capture runs. Being a way of its own, it costs nothing otherwise.
    Captured(usize),
}

pub struct Outlet {
    pub(super) sockets: Vec<Socket>,
    /// For each interface.
    egress: Vec<Egress>,
    pool: Pool,
    counters: Arc<Counters>,
    mail: Arc<Mail>,
    /// A bit for each worker that was posted a letter since the last flush.
    posted_to: u64,
    has_relayed: bool,
    observer: Option<Arc<Observer>>,
}

impl Outlet {
    pub fn new(pool: Pool, counters: Arc<Counters>, mail: Arc<Mail>) -> Self {
        Self {
            sockets: Vec::new(),
            egress: Vec::new(),
            pool,
            counters,
            mail,
            posted_to: 0,
            has_relayed: false,
            observer: None,
        }
    }

    /// Call after a flush, and after changing `sockets`.
    pub fn rewire(
        &mut self,
        egress: Vec<Egress>,
        mail: Arc<Mail>,
        observer: Option<Arc<Observer>>,
    ) {
        (self.egress, self.mail) = (egress, mail);
        self.observer = observer.filter(|observer| observer.purpose == Purpose::Capture);
        for egress in self.egress.iter_mut().filter(|_| self.observer.is_some()) {
            if let Egress::Socket(socket) = *egress {
                *egress = Egress::Captured(socket);
            }
        }
    }

    #[inline]
    pub fn receive(&mut self, socket: usize, batch: &mut Vec<Packet<'static>>) {
        self.sockets[socket].receive(batch, &mut self.pool, &self.counters);
    }

    #[inline(always)]
    pub fn dispose(&mut self, packet: Packet<'static>, verdict: Verdict) {
        match verdict {
            Verdict::Send(interface) => match self.egress[interface.index()] {
                Egress::Socket(socket) => {
                    if let Err((buffer, reason)) = self.sockets[socket].stage(packet) {
                        self.discard(buffer, reason);
                    }
                }
                Egress::Captured(socket) => self.send_captured(packet, interface, socket),
                Egress::Worker(worker) => self.hand_over(packet, interface, worker),
                Egress::Gone => self.drop_packet(packet, DropReason::InterfaceGone),
            },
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
            self.mail.inboxes[self.posted_to.trailing_zeros() as usize].doorbell.ring();
            self.posted_to &= self.posted_to - 1;
        }
        if std::mem::take(&mut self.has_relayed) {
            self.mail.keeper.ring();
        }
    }

    #[cold]
    #[inline(never)]
    fn send_captured(&mut self, packet: Packet<'static>, interface: InterfaceId, socket: usize) {
        let observer = self.observer.take().expect("only an observer makes this way");
        observer.capture_sending(packet, interface, |packet| {
            self.sockets[socket].stage(packet).map_err(|(buffer, reason)| {
                self.discard(buffer, reason);
                reason
            })
        });
        self.observer = Some(observer);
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

    #[inline(never)]
    fn hand_over(&mut self, packet: Packet<'static>, interface: InterfaceId, worker: usize) {
        self.posted_to |= 1 << worker;
        if let Err(packet) = self.mail.post(worker, Letter::Send(interface, packet)) {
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
        if let Err(packet) = self.mail.to_relay.push(packet) {
            self.drop_packet(packet, DropReason::QueueFull);
        }
    }
}

impl Copies<'static> for Outlet {
    fn buffer(&mut self, len: usize) -> Option<Buffer> {
        self.pool.take_for(len)
    }

    fn dispose(&mut self, copy: Packet<'static>, verdict: Verdict) {
        Outlet::dispose(self, copy, verdict);
    }
}
