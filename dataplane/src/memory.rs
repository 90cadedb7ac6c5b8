//! Large zeroed arrays on huge pages, and cache prefetching.
//!
//! The tables and the UMEM are read at random, so on 4 KiB pages nearly every access would miss
//! the TLB. The kernel backs only the 2 MiB pieces that are touched, which lets an array be sized
//! for its limit and cost memory for its contents.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ffi::c_void;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};
use zerocopy::FromZeros;

pub const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;

/// An array whose elements start as zero bytes. They are never dropped.
pub struct HugeArray<T> {
    elements: NonNull<[T]>,
    mapping: NonNull<c_void>,
    mapped_len: usize,
}

// SAFETY: the array owns its elements, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for HugeArray<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for HugeArray<T> {}

impl<T: FromZeros> HugeArray<T> {
    pub fn new(len: usize) -> Self {
        let layout = Layout::array::<T>(len).expect("table sizes are bounded");
        let size = layout.size();
        let mapped_len =
            NonZeroUsize::MIN.saturating_add(size.next_multiple_of(HUGE_PAGE) + HUGE_PAGE - 1);
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let Ok(mapping) = (unsafe { mmap_anonymous(None, mapped_len, access, flags) }) else {
            handle_alloc_error(layout)
        };
        // SAFETY: the mapping has one spare huge page, so the aligned start and `size` bytes after
        // it lie inside. The advice changes no contents, and small pages work where it is refused.
        let start = unsafe {
            let start = mapping.byte_add(mapping.addr().get().wrapping_neg() % HUGE_PAGE);
            let _ = madvise(start, size, MmapAdvise::MADV_HUGEPAGE);
            start
        };
        Self {
            elements: NonNull::slice_from_raw_parts(start.cast(), len),
            mapping,
            mapped_len: mapped_len.get(),
        }
    }
}

impl<T> Deref for HugeArray<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the memory is mapped, aligned, and was zero, which `FromZeros` makes a valid `T`.
        unsafe { self.elements.as_ref() }
    }
}

impl<T> DerefMut for HugeArray<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { self.elements.as_mut() }
    }
}

impl<T> Drop for HugeArray<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.mapping, self.mapped_len) };
    }
}

/// A power of two of elements, among which a hash picks one with a single instruction.
pub struct Wheel<'a, T> {
    first: NonNull<T>,
    /// The last element's offset in bytes, which is also a mask for any element's.
    last_offset: usize,
    elements: PhantomData<&'a [T]>,
}

impl<T> Clone for Wheel<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Wheel<'_, T> {}

impl<'a, T> Wheel<'a, T> {
    #[inline(always)]
    pub fn new(elements: &'a [T]) -> Self {
        const { assert!(size_of::<T>().is_power_of_two()) };
        assert!(elements.len().is_power_of_two());
        let last_offset = size_of_val(elements) - size_of::<T>();
        Self { first: NonNull::from(elements).cast(), last_offset, elements: PhantomData }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.last_offset / size_of::<T>() + 1
    }

    /// The element around byte `offset`, counted modulo the size of them all.
    #[inline(always)]
    pub fn at(&self, offset: usize) -> &'a T {
        // SAFETY: both sizes are powers of two, so the mask leaves a multiple of the element's size
        // that is at most the last offset. The slice is borrowed for `'a`.
        unsafe { self.first.byte_add(offset & self.last_offset).as_ref() }
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and has no effect that a program can observe.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Has large allocations go back to the kernel when they are freed. glibc otherwise keeps ever
/// larger ones in its heap, where anything allocated after them holds them in place.
pub fn return_large_allocations() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only tunes the allocator, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
