//! One of an AF_XDP socket's four rings.
//!
//! Each has one producer and one consumer, and the kernel is one of the two. The indexes run freely
//! and wrap. Touching the other side's index costs a cache miss, so each side reads and publishes
//! once a batch.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

pub struct Ring<T> {
    mapping: NonNull<c_void>,
    mapped_len: usize,
    producer: NonNull<AtomicU32>,
    consumer: NonNull<AtomicU32>,
    flags: NonNull<AtomicU32>,
    entries: NonNull<T>,
    size: u32,
    /// Our own index, which may be ahead of the published one.
    next: u32,
}

// SAFETY: the ring owns its mapping, and our side of it is used only through `&mut self`.
unsafe impl<T> Send for Ring<T> {}

impl<T: Copy> Ring<T> {
    /// Maps a ring of `size` entries, a power of two, that was set up on `socket`.
    pub fn map(
        socket: BorrowedFd<'_>,
        page_offset: i64,
        layout: libc::xdp_ring_offset,
        size: u32,
    ) -> nix::Result<Self> {
        let len = NonZeroUsize::MIN
            .saturating_add(layout.desc as usize + size as usize * size_of::<T>() - 1);
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping aliases nothing, and the kernel says that these offsets are in it.
        unsafe {
            let mapping = mmap(
                None,
                len,
                access,
                MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE,
                socket,
                page_offset,
            )?;
            Ok(Self {
                mapping,
                mapped_len: len.get(),
                producer: mapping.byte_add(layout.producer as usize).cast(),
                consumer: mapping.byte_add(layout.consumer as usize).cast(),
                flags: mapping.byte_add(layout.flags as usize).cast(),
                entries: mapping.byte_add(layout.desc as usize).cast(),
                size,
                next: 0,
            })
        }
    }

    #[inline(always)]
    fn word(&self, word: NonNull<AtomicU32>) -> &AtomicU32 {
        // SAFETY: it is one of the three aligned words of the mapping, which lives as long as `self`.
        unsafe { word.as_ref() }
    }

    #[inline(always)]
    fn advance(&mut self) -> NonNull<T> {
        let index = self.next & (self.size - 1);
        self.next = self.next.wrapping_add(1);
        // SAFETY: the mask keeps the index inside the mapping.
        unsafe { self.entries.add(index as usize) }
    }

    #[inline(always)]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// As the consumer: how many entries there are to [`Self::pop`].
    #[inline(always)]
    pub fn available(&self) -> u32 {
        self.word(self.producer).load(Ordering::Acquire).wrapping_sub(self.next)
    }

    /// # Safety
    /// An entry must be [`Self::available`].
    #[inline(always)]
    pub unsafe fn pop(&mut self) -> T {
        // SAFETY: the kernel has written this entry, and leaves it alone until it is released.
        unsafe { self.advance().read() }
    }

    #[inline(always)]
    pub fn release(&mut self) {
        self.word(self.consumer).store(self.next, Ordering::Release);
    }

    /// As the producer: how many entries the kernel has yet to take.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.next.wrapping_sub(self.word(self.consumer).load(Ordering::Acquire))
    }

    /// # Safety
    /// The [`Self::backlog`] must be less than the size.
    #[inline(always)]
    pub unsafe fn push(&mut self, entry: T) {
        // SAFETY: the kernel has taken what was here, and does not look until it is published.
        unsafe { self.advance().write(entry) }
    }

    #[inline(always)]
    pub fn publish(&mut self) {
        self.word(self.producer).store(self.next, Ordering::Release);
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.mapping, self.mapped_len) };
    }
}
