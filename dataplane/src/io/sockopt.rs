//! Socket options that `nix` does not wrap.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{c_int, socklen_t};
use nix::errno::Errno;

/// Structs of plain integers, for which any bytes are valid.
///
/// # Safety
/// The type must hold no reference, enum or `bool`.
pub unsafe trait Plain: Sized {}

// SAFETY: these hold only integers.
unsafe impl Plain for libc::xdp_mmap_offsets {}
// SAFETY: as above.
unsafe impl Plain for libc::xdp_options {}
// SAFETY: as above.
unsafe impl Plain for libc::xdp_statistics {}

pub fn set<T>(socket: BorrowedFd<'_>, level: c_int, name: c_int, value: &T) -> nix::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as socklen_t);
    // SAFETY: the kernel only reads the value, and no more than its size.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) })
        .map(drop)
}

pub fn get<T: Plain>(socket: BorrowedFd<'_>, level: c_int, name: c_int) -> nix::Result<T> {
    let mut len = size_of::<T>() as socklen_t;
    // SAFETY: any bytes are a valid `Plain` value, and the kernel writes at most `len` of them.
    unsafe {
        let mut value: T = std::mem::zeroed();
        Errno::result(libc::getsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw mut value).cast(),
            &raw mut len,
        ))?;
        Ok(value)
    }
}

/// Has a socket use the addresses and routes of the VRF device with this index.
pub fn join_vrf(socket: BorrowedFd<'_>, vrf: Option<u32>) -> nix::Result<()> {
    vrf.map_or(Ok(()), |index| set(socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, &index))
}
