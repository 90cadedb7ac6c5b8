//! Changes a running worker's sockets and observer, between two batches.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use super::{Wiring, Worker};
use crate::io::socket::Socket;
use crate::io::traffic::Traffic;
use crate::pipeline::observe::Observer;
use crate::tables::InterfaceId;

pub struct Command {
    pub wiring: Arc<Wiring>,
    /// This worker's, for each interface by its id.
    pub traffic: Vec<Arc<Traffic>>,
    /// To be added to those that it has, lowest queue first.
    pub sockets: Vec<Socket>,
    pub observer: Option<Arc<Observer>>,
    pub receipt: SyncSender<Leftovers>,
}

/// What a worker no longer needs. Freeing it takes long, so another thread does that.
pub struct Leftovers {
    sockets: Vec<Socket>,
    observer: Option<Arc<Observer>>,
}

impl Leftovers {
    pub fn is_empty(&self) -> bool {
        self.sockets.is_empty() && self.observer.is_none()
    }
}

impl Worker {
    #[cold]
    pub(super) fn obey(&mut self, command: Command) {
        let Command { wiring, traffic, sockets, observer, receipt } = command;
        self.transmitter.flush();
        self.transmitter.sockets.extend(sockets);
        let is_unwired = |socket: &mut Socket| wiring.device(socket.binding).is_none();
        let gone = self.transmitter.sockets.extract_if(.., is_unwired).collect();
        self.users.clear();
        for socket in &mut self.transmitter.sockets {
            let users =
                wiring.device(socket.binding).map(|it| it.users.clone()).unwrap_or_default();
            socket.interface = users.untagged.unwrap_or(InterfaceId(0));
            socket.has_vlans = !users.vlans.is_empty() || users.untagged.is_none();
            self.users.push(users);
        }
        let bindings: Vec<_> = self.transmitter.sockets.iter().map(|it| it.binding).collect();
        let egress =
            wiring.egress((self.index, self.queues.workers.all.len()), &bindings, &traffic);
        self.transmitter.rewire(egress, observer.clone());
        self.traffic = traffic;
        let observer = self.pipeline.set_observer(observer);

        let _ = receipt.send(Leftovers { sockets: gone, observer });
        self.queues.control.ring();
    }
}
