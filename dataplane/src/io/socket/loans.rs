//! Which buffers a socket has lent to the kernel.
//!
//! The rings cannot tell: a driver keeps buffers that it has taken from them. Without this record,
//! each socket that closes would take its share of the pool with it.

use std::os::fd::OwnedFd;
use std::sync::Weak;

use super::open::QUEUE_RELEASE;
use crate::io::pool::Pool;
use crate::io::umem::{Buffer, PAGE, Umem};

/// Drop it after its socket's rings and descriptor: it then returns what is still lent.
pub struct Loans {
    pub umem: &'static Umem,
    pub zero_copy: bool,
    /// A bit for each page in which a lent buffer starts.
    pages: Box<[u64]>,
    socket: Weak<OwnedFd>,
    pool: Pool,
}

impl Loans {
    pub fn new(umem: &'static Umem, socket: Weak<OwnedFd>, pool: &Pool) -> Self {
        let pages = vec![0; (umem.len() / PAGE).div_ceil(64)].into();
        Self { umem, zero_copy: false, pages, socket, pool: pool.uncached() }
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

impl Drop for Loans {
    fn drop(&mut self) {
        if self.socket.strong_count() > 0 {
            return tracing::error!("a socket is still open, so its buffers are lost");
        }
        let (umem, pages) = (self.umem, std::mem::take(&mut self.pages));
        let mut pool = self.pool.uncached();
        let mut recover = move || {
            for page in
                (0..pages.len() * 64).filter(|page| pages[page / 64] >> (page % 64) & 1 == 1)
            {
                // SAFETY: it was lent by a socket that is closed, so nobody has it.
                pool.put(unsafe { umem.claim((page * PAGE) as u64) });
            }
        };
        if !self.zero_copy {
            return recover();
        }
        // The NIC may write to them until the kernel has got round to freeing the queue.
        let _ = std::thread::Builder::new().spawn(move || {
            std::thread::sleep(QUEUE_RELEASE);
            recover();
        });
    }
}
