//! The packet memory that the kernel and all workers share.
//!
//! In Rust a buffer is a `&'static mut [u8]`; to the kernel it is an offset. A buffer is always one
//! or the other, so the borrow checker proves that no two stages share one.
//!
//! Each standard buffer has a page to itself, at an offset that varies. At one fixed offset, as in
//! AF_XDP's aligned mode, the headers of all packets would compete for the same few cache sets.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::memory::{CACHE_LINE, HugeArray};
use crate::pipeline::HEADROOM;

pub type Buffer = &'static mut [u8];

/// The size of a standard buffer, and the most that one descriptor may carry. After the headroom it
/// must leave 2 KiB, since some NICs round what they are given down to whole KiB.
pub const CHUNK: usize = 2560;
/// The largest MTU whose frames fit one buffer.
pub const MAX_PLAIN_MTU: u32 = largest_mtu(CHUNK);
/// The size of a buffer in which a frame of several chunks is put together.
pub const JUMBO: usize = 3 * PAGE;

pub const PAGE: usize = 4096;
/// The cache lines at which a buffer can start in its page. Being odd, it spreads buffers evenly
/// over the sets of the larger caches too.
const OFFSETS: usize = (PAGE - CHUNK) / CACHE_LINE + 1;

/// For frames with two VLAN tags, in a chunk of this size.
pub const fn largest_mtu(chunk: usize) -> u32 {
    (chunk - HEADROOM - 22) as u32
}

pub struct Umem {
    base: NonNull<u8>,
    standard_len: usize,
    len: usize,
    /// For each jumbo buffer being sent, the offset of its last piece.
    last_pieces: Box<[AtomicU64]>,
}

// SAFETY: the memory is never freed, and is only reached through buffers, which have one owner.
unsafe impl Send for Umem {}
// SAFETY: as above.
unsafe impl Sync for Umem {}

/// `count` packet buffers, laid out as the forwarder lays out its own. They are never freed.
pub fn buffers(count: usize) -> Vec<&'static mut [u8]> {
    Umem::new(count, 0).1
}

impl Umem {
    /// The memory, which lives as long as the process, and all its buffers.
    pub fn new(standard: usize, jumbo: usize) -> (&'static Self, Vec<Buffer>) {
        let (standard_len, len) = (standard * PAGE, standard * PAGE + jumbo * JUMBO);
        let memory = &mut **Box::leak(Box::new(HugeArray::<u8>::new(len)));
        let last_pieces = (0..jumbo).map(|_| AtomicU64::new(0)).collect();
        let umem = Box::leak(Box::new(Self {
            base: NonNull::from(memory).cast(),
            standard_len,
            len,
            last_pieces,
        }));
        let offsets = (0..standard_len).step_by(PAGE).chain((standard_len..len).step_by(JUMBO));
        // SAFETY: each offset is in another buffer, and none has an owner yet.
        (umem, offsets.map(|offset| unsafe { umem.claim(offset as u64) }).collect())
    }

    pub fn address(&self) -> u64 {
        self.base.addr().get() as u64
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn offset_of(&self, buffer: &[u8]) -> u64 {
        (buffer.as_ptr().addr() as u64).wrapping_sub(self.address())
    }

    /// Takes back the buffer that holds `offset`.
    ///
    /// # Safety
    /// Nobody may own that buffer: the kernel has returned it, or it is new.
    #[inline(always)]
    pub unsafe fn claim(&self, offset: u64) -> Buffer {
        let offset = offset as usize;
        let (start, len) = match self.jumbo_index(offset as u64) {
            None => (offset / PAGE * PAGE + offset / PAGE % OFFSETS * CACHE_LINE, CHUNK),
            Some(index) => (self.standard_len + index * JUMBO, JUMBO),
        };
        assert!(start + len <= self.len);
        // SAFETY: it lies inside the memory, and the caller vouches that nobody else has it.
        unsafe { std::slice::from_raw_parts_mut(self.base.as_ptr().add(start), len) }
    }

    /// Records which piece's completion frees a jumbo buffer.
    pub fn set_last_piece(&self, offset: u64) {
        if let Some(index) = self.jumbo_index(offset) {
            self.last_pieces[index].store(offset, Ordering::Relaxed);
        }
    }

    #[inline(always)]
    pub fn is_last_piece(&self, offset: u64) -> bool {
        self.jumbo_index(offset)
            .is_none_or(|index| self.last_pieces[index].load(Ordering::Relaxed) == offset)
    }

    #[inline(always)]
    fn jumbo_index(&self, offset: u64) -> Option<usize> {
        Some((offset as usize).checked_sub(self.standard_len)? / JUMBO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_stay_within_their_pages_and_start_on_many_cache_lines() {
        let (umem, buffers) = Umem::new(2048, 0);
        let starts: std::collections::BTreeSet<_> =
            buffers.iter().map(|buffer| umem.offset_of(buffer) as usize % PAGE).collect();
        assert!(starts.iter().all(|start| start % CACHE_LINE == 0 && start + CHUNK <= PAGE));
        assert_eq!(starts.len(), 25);
    }
}
