//! The bounded queues between the forwarder's threads.
//!
//! Each time that the workers get new [`Orders`], a new edition of the mail begins. Workers change
//! over one by one and never wait for each other, so a letter says by which edition its interfaces,
//! ports and tables are numbered.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_queue::ArrayQueue;

use super::Orders;
use crate::io::doorbell::Doorbell;
use crate::pipeline::Packet;
use crate::tables::InterfaceId;

pub const INBOX_LEN: usize = 1024;
pub const RELAY_LEN: usize = 256;

/// Stands for the latest edition once the workers are to stop.
const LAST_EDITION: u64 = u64::MAX;

pub enum Letter {
    /// From a worker that has no queue on this interface.
    Send(InterfaceId, Packet<'static>),
    /// Made by the keeper.
    Process(Packet<'static>),
}

impl Letter {
    pub fn into_packet(self) -> Packet<'static> {
        let (Self::Send(_, packet) | Self::Process(packet)) = self;
        packet
    }
}

pub struct Inbox {
    /// Each with its edition.
    pub(super) letters: ArrayQueue<(u64, Letter)>,
    pub(super) orders: ArrayQueue<Orders>,
    pub doorbell: Doorbell,
}

pub struct Mail {
    /// One for each worker.
    pub inboxes: Arc<[Inbox]>,
    /// DHCP messages and frames for a kernel interface, for the keeper. Each edition has its own.
    pub to_relay: ArrayQueue<Packet<'static>>,
    pub keeper: Arc<Doorbell>,
    pub(super) edition: u64,
    latest_edition: Arc<AtomicU64>,
}

impl Mail {
    pub fn new(workers: usize) -> nix::Result<Self> {
        let inbox = |_| {
            let (letters, orders) = (ArrayQueue::new(INBOX_LEN), ArrayQueue::new(1));
            Ok(Inbox { letters, orders, doorbell: Doorbell::new()? })
        };
        Ok(Self {
            inboxes: (0..workers).map(inbox).collect::<nix::Result<_>>()?,
            to_relay: ArrayQueue::new(RELAY_LEN),
            keeper: Arc::new(Doorbell::new()?),
            edition: 0,
            latest_edition: Arc::default(),
        })
    }

    pub fn next_edition(&self) -> Self {
        Self {
            inboxes: self.inboxes.clone(),
            to_relay: ArrayQueue::new(RELAY_LEN),
            keeper: self.keeper.clone(),
            edition: self.edition + 1,
            latest_edition: self.latest_edition.clone(),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.edition > 0
    }

    /// Begins this edition, with orders for each worker. All must have obeyed the last ones.
    pub fn publish(&self, orders: Vec<Orders>) {
        for (inbox, orders) in self.inboxes.iter().zip(orders) {
            inbox.orders.force_push(orders);
        }
        self.announce(self.edition);
    }

    /// Gives the packet back if the inbox is full. Ring the worker's doorbell afterwards.
    pub fn post(&self, worker: usize, letter: Letter) -> Result<(), Packet<'static>> {
        let letters = &self.inboxes[worker].letters;
        letters.push((self.edition, letter)).map_err(|(_, letter)| letter.into_packet())
    }

    pub fn stop_workers(&self) {
        self.announce(LAST_EDITION);
    }

    /// Whether orders are waiting, or it is time to stop.
    #[inline]
    pub(super) fn is_superseded(&self) -> bool {
        self.latest_edition.load(Ordering::Acquire) != self.edition
    }

    fn announce(&self, edition: u64) {
        self.latest_edition.store(edition, Ordering::Release);
        self.inboxes.iter().for_each(|inbox| inbox.doorbell.ring());
    }
}
