//! Wakes a thread that sleeps in `poll`, at no system call while it is awake.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::sync::{AtomicBool, Ordering, fence};

pub struct Doorbell {
    event: EventFd,
    /// Every write is a swap. A store would do, but loom fails to order one against a swap.
    is_listening: AtomicBool,
}

impl Doorbell {
    pub fn new() -> nix::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { event, is_listening: AtomicBool::new(false) })
    }

    /// Call after queueing the work.
    pub fn ring(&self) {
        self.ring_if(|| true);
    }

    /// Rings if `is_wanted`, which reads what the sleeper stored before [`Self::listen`]. Testing
    /// that ahead of the fence would let each thread miss the other's store.
    pub fn ring_if(&self, is_wanted: impl FnOnce() -> bool) {
        fence(Ordering::SeqCst);
        if self.is_listening.load(Ordering::Relaxed)
            && is_wanted()
            && self.is_listening.swap(false, Ordering::Relaxed)
        {
            // It can only fail if the count is huge, and then the sleeper wakes anyway.
            let _ = self.event.write(1);
        }
    }

    /// Call before looking for work one last time, and then sleeping.
    pub fn listen(&self) {
        self.is_listening.swap(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    /// Call on waking, with whether `poll` found the doorbell readable.
    pub fn answer(&self, has_rung: bool) {
        self.is_listening.swap(false, Ordering::Relaxed);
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
