//! The bounded queues between the forwarder's threads. They are generic so that loom can check them
//! without packets or sockets.

use crate::io::doorbell::Doorbell;
use crate::sync::{ArrayQueue, AtomicU64, Ordering};

pub const INBOX_LEN: usize = 1024;

/// Stands for the latest version once the workers are to stop.
const STOP: u64 = u64::MAX;

pub struct Inbox<Message, Command> {
    messages: ArrayQueue<Message>,
    command: ArrayQueue<Command>,
    pub doorbell: Doorbell,
}

/// The way to each worker.
pub struct Inboxes<Message, Command> {
    pub all: Box<[Inbox<Message, Command>]>,
    /// How many times the workers have been given a command. Each compares it with its own count
    /// once a round, which is cheaper than looking into a queue.
    version: AtomicU64,
}

impl<Message, Command> Inboxes<Message, Command> {
    pub fn new(workers: usize) -> nix::Result<Self> {
        let inbox = |_| {
            let (messages, command) = (ArrayQueue::new(INBOX_LEN), ArrayQueue::new(1));
            Ok(Inbox { messages, command, doorbell: Doorbell::new()? })
        };
        let all = (0..workers).map(inbox).collect::<nix::Result<_>>()?;
        Ok(Self { all, version: AtomicU64::new(0) })
    }

    /// Gives each worker a command. All must have taken their last ones.
    pub fn command(&self, commands: impl IntoIterator<Item = Command>) {
        for (inbox, command) in self.all.iter().zip(commands) {
            inbox.command.force_push(command);
        }
        self.announce(self.version.load(Ordering::Relaxed) + 1);
    }

    pub fn stop(&self) {
        self.announce(STOP);
    }

    fn announce(&self, version: u64) {
        self.version.store(version, Ordering::Release);
        self.all.iter().for_each(|inbox| inbox.doorbell.ring());
    }

    /// For a worker that has taken this many: whether another is waiting, or it is time to stop.
    #[inline]
    pub fn has_command(&self, taken: u64) -> bool {
        self.version.load(Ordering::Acquire) != taken
    }

    /// Call when [`Self::has_command`]. `None` means stop.
    pub fn take_command(&self, worker: usize) -> Option<Command> {
        self.all[worker].command.pop()
    }

    /// Gives the message back if the inbox is full. Ring the worker's doorbell afterwards.
    pub fn post(&self, worker: usize, message: Message) -> Result<(), Message> {
        self.all[worker].messages.push(message)
    }

    /// A message may depend on a command that came before it, so look for one before acting on it.
    #[inline]
    pub fn take_message(&self, worker: usize) -> Option<Message> {
        self.all[worker].messages.pop()
    }

    /// Call before sleeping on the doorbell. False if there is work after all.
    pub fn may_sleep(&self, worker: usize, taken: u64) -> bool {
        self.all[worker].doorbell.listen();
        self.all[worker].messages.is_empty() && !self.has_command(taken)
    }
}
