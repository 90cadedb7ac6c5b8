//! Wakes a thread that sleeps in `poll`, at no system call while it is awake.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use nix::sys::eventfd::{EfdFlags, EventFd};

pub struct Doorbell {
    event: EventFd,
    is_listening: AtomicBool,
}

impl Doorbell {
    pub fn new() -> nix::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { event, is_listening: AtomicBool::new(false) })
    }

    /// Call after queueing the work.
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.is_listening.load(Ordering::Relaxed)
            && self.is_listening.swap(false, Ordering::Relaxed)
        {
            // It can only fail if the count is huge, and then the sleeper wakes anyway.
            let _ = self.event.write(1);
        }
    }

    /// Call before looking for work one last time, and then sleeping.
    pub fn listen(&self) {
        self.is_listening.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    /// Call on waking, with whether `poll` found the doorbell readable.
    pub fn answer(&self, has_rung: bool) {
        self.is_listening.store(false, Ordering::Relaxed);
        if has_rung {
            let _ = self.event.read();
        }
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
