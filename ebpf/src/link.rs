//! The kernel's link between a device and an XDP program.
//!
//! A link lasts while any process has its descriptor, and its program can be replaced without the
//! driver resetting the NIC. aya neither gives that descriptor out nor takes one in, and it may
//! fall back to a netlink attachment, which would outlive every process.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use crate::Mode;

const LINK_CREATE: libc::c_int = 28;
const LINK_UPDATE: libc::c_int = 29;
const LINK_DETACH: libc::c_int = 34;
const ATTACH_XDP: u32 = 37;
const GENERIC_MODE: u32 = 1 << 1;
const DRIVER_MODE: u32 = 1 << 2;

pub struct XdpLink(OwnedFd);

impl XdpLink {
    pub(crate) fn create(program: BorrowedFd<'_>, device: u32, mode: Mode) -> io::Result<Self> {
        let mode = if mode == Mode::Native { DRIVER_MODE } else { GENERIC_MODE };
        let link = bpf(LINK_CREATE, &[number(program), device, ATTACH_XDP, mode])?;
        // SAFETY: this command returns a new descriptor, which nobody else has.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(link) }))
    }

    pub(crate) fn replace_program(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        bpf(LINK_UPDATE, &[number(self.as_fd()), number(program), 0, 0]).map(drop)
    }

    /// Takes the program off its device, whoever else holds the link.
    pub fn detach(self) {
        // It fails only for what is no link.
        let _ = bpf(LINK_DETACH, &[number(self.as_fd())]);
    }
}

impl From<OwnedFd> for XdpLink {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor)
    }
}

impl AsFd for XdpLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn number(descriptor: BorrowedFd<'_>) -> u32 {
    descriptor.as_raw_fd() as u32
}

fn bpf(command: libc::c_int, attributes: &[u32]) -> io::Result<libc::c_int> {
    // SAFETY: the kernel reads no more than the size, and these commands' attributes hold no pointer.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as libc::c_int) }
}
