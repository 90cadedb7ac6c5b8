//! The bounded queues between the forwarder's threads.

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_queue::ArrayQueue;

use crate::io::doorbell::Doorbell;
use crate::pipeline::Packet;
use crate::tables::InterfaceId;

pub const INBOX_LEN: usize = 1024;
pub const RELAY_LEN: usize = 256;

pub enum Letter {
    /// From a worker that has no queue on this interface.
    Send(InterfaceId, Packet<'static>),
    /// Made by the table writer.
    Process(Packet<'static>),
}

pub struct Inbox {
    pub letters: ArrayQueue<Letter>,
    pub doorbell: Doorbell,
}

pub struct Mail {
    /// One for each worker.
    pub inboxes: Vec<Inbox>,
    /// DHCP messages, for the table writer.
    pub to_relay: ArrayQueue<Packet<'static>>,
    pub keeper: Doorbell,
    pub stopping: AtomicBool,
}

impl Mail {
    pub fn new(workers: usize) -> nix::Result<Self> {
        let inbox =
            |_| Ok(Inbox { letters: ArrayQueue::new(INBOX_LEN), doorbell: Doorbell::new()? });
        Ok(Self {
            inboxes: (0..workers).map(inbox).collect::<nix::Result<_>>()?,
            to_relay: ArrayQueue::new(RELAY_LEN),
            keeper: Doorbell::new()?,
            stopping: AtomicBool::new(false),
        })
    }

    /// Gives the packet back if the inbox is full. Ring the worker's doorbell afterwards.
    pub fn post(&self, worker: usize, letter: Letter) -> Result<(), Packet<'static>> {
        self.inboxes[worker]
            .letters
            .push(letter)
            .map_err(|(Letter::Send(_, packet) | Letter::Process(packet))| packet)
    }

    pub fn stop_workers(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.inboxes.iter().for_each(|inbox| inbox.doorbell.ring());
    }
}
