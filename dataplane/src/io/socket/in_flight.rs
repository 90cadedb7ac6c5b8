//! The buffers that a socket has in flight: those that it has lent to the kernel.
//!
//! The rings cannot tell: a driver keeps buffers that it has taken from them. Without this record,
//! each socket that closes would take its share of the pool with it.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::io::pool::Pool;
use crate::io::umem::{Buffer, PAGE, Umem};

/// A device's index, and one of its queues.
pub type Queue = (u32, u32);

/// Drop it after its socket's rings and descriptor: it then returns what is still lent.
pub struct InFlight {
    pub umem: &'static Umem,
    /// In zero-copy, where the buffers wait when the socket closes.
    pub quarantine: Option<(Quarantine, Queue)>,
    /// A bit for each page in which a lent buffer starts.
    pages: Box<[u64]>,
    socket: Weak<OwnedFd>,
    pool: Pool,
}

/// The buffers of closed zero-copy sockets. The NIC may write to them until the kernel gets round to
/// freeing their queue, and that has no deadline.
#[derive(Clone, Default)]
pub struct Quarantine(Arc<Mutex<Vec<(Queue, Unreturned)>>>);

struct Unreturned {
    umem: &'static Umem,
    pages: Box<[u64]>,
    pool: Pool,
}

impl Unreturned {
    /// # Safety
    /// The kernel must be done with them.
    unsafe fn recover(mut self) {
        let is_lent = |page: &usize| self.pages[page / 64] >> (page % 64) & 1 == 1;
        for page in (0..self.pages.len() * 64).filter(is_lent) {
            // SAFETY: it was lent by a socket that is closed, so nobody else has it.
            self.pool.put(unsafe { self.umem.claim((page * PAGE) as u64) });
        }
    }
}

impl Quarantine {
    /// Also false while [`Self::release`] is at work.
    pub fn is_empty(&self) -> bool {
        self.0.try_lock().is_ok_and(|waiting| waiting.is_empty())
    }

    /// Returns the buffers of each queue that the kernel has freed.
    pub fn release(&self) {
        // SAFETY: that is what `is_free` finds out.
        unsafe { self.release_where(super::open::is_free) }
    }

    /// # Safety
    /// `is_free` may hold only for a queue that has been freed since its socket closed.
    pub(super) unsafe fn release_where(&self, is_free: impl Fn(&Umem, Queue) -> bool) {
        let mut waiting = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, buffers) in waiting.extract_if(.., |(queue, buffers)| is_free(buffers.umem, *queue))
        {
            // SAFETY: the caller vouches for it.
            unsafe { buffers.recover() };
        }
    }
}

impl InFlight {
    pub fn new(umem: &'static Umem, socket: Weak<OwnedFd>, pool: &Pool) -> Self {
        let pages = vec![0; (umem.len() / PAGE).div_ceil(64)].into();
        Self { umem, quarantine: None, pages, socket, pool: pool.uncached() }
    }

    /// Gives a buffer up, for the kernel to use, and returns its offset.
    #[inline(always)]
    pub fn lend(&mut self, buffer: Buffer) -> u64 {
        let offset = self.umem.offset_of(buffer);
        self.flip(offset);
        offset
    }

    /// # Safety
    /// The kernel must have returned the buffer that holds `offset`, by this socket.
    #[inline(always)]
    pub unsafe fn claim(&mut self, offset: u64) -> Buffer {
        // SAFETY: the caller vouches for it.
        let buffer = unsafe { self.umem.claim(offset) };
        self.flip(self.umem.offset_of(buffer));
        buffer
    }

    #[inline(always)]
    fn flip(&mut self, offset: u64) {
        let page = offset as usize / PAGE;
        self.pages[page / 64] ^= 1 << (page % 64);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if self.socket.strong_count() > 0 {
            return tracing::error!("a socket is still open, so its buffers are lost");
        }
        let pages = std::mem::take(&mut self.pages);
        let buffers = Unreturned { umem: self.umem, pages, pool: self.pool.uncached() };
        match &self.quarantine {
            Some((Quarantine(waiting), queue)) => {
                waiting.lock().unwrap_or_else(PoisonError::into_inner).push((*queue, buffers));
            }
            // SAFETY: in copy mode the kernel writes to them only through the socket.
            None => unsafe { buffers.recover() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zero_copy_sockets_buffers_wait_for_as_long_as_its_queue_is_busy() {
        let (umem, buffers) = Umem::new(8, 0);
        let (mut pool, quarantine) = (Pool::new(buffers), Quarantine::default());
        for (queue, lent) in [(0, 3), (1, 4)] {
            let mut in_flight = InFlight::new(umem, Weak::new(), &pool);
            in_flight.quarantine = Some((quarantine.clone(), (7, queue)));
            for _ in 0..lent {
                in_flight.lend(pool.take().unwrap());
            }
        }
        for (freed, stored) in [(None, 1), (Some((7, 1)), 5), (Some((7, 1)), 5), (Some((7, 0)), 8)]
        {
            // SAFETY: no kernel has seen these buffers.
            unsafe { quarantine.release_where(|_, queue| Some(queue) == freed) };
            assert_eq!(pool.stored(), stored);
        }
    }
}
