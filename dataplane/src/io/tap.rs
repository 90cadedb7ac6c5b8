//! A TAP device, which lasts as long as its file is open.
#![allow(unsafe_code)]

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

/// The start of the kernel's `ifreq`, and room for the rest of it.
#[repr(C)]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    flags: u16,
    _rest: [u8; size_of::<libc::ifreq>()],
}

/// Each read and write is one frame, and neither blocks. Fails if the name is taken.
pub fn create(name: &str) -> io::Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL;
    let mut request = Request { name: [0; _], flags: flags as u16, _rest: [0; _] };
    request.name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(name.bytes())
        .for_each(|(to, byte)| *to = byte);
    // SAFETY: the kernel reads and writes one `ifreq`, and `request` is at least that long.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file)
}
