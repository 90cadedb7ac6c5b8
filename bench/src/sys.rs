//! The few system calls that nix does not wrap.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use nix::unistd::Pid;

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Gives the calling thread, and all that it starts, the highest ordinary priority.
pub fn raise_priority() -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    checked(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) })
}

/// Makes a thread preempt every ordinary one, and those of a lower `priority`.
pub fn make_real_time(thread: Pid, priority: i32) -> io::Result<()> {
    let priority = libc::sched_param { sched_priority: priority };
    // SAFETY: `priority` outlives the call.
    checked(unsafe { libc::sched_setscheduler(thread.as_raw(), libc::SCHED_FIFO, &priority) })
}

pub fn set_socket_option(
    socket: &impl AsRawFd,
    level: i32,
    name: i32,
    value: u32,
) -> io::Result<()> {
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    checked(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), 4)
    })
}

/// Has libxdp attach its redirect program directly. Its dispatcher costs time per packet, and pins
/// programs by interface index, which is not unique across namespaces. Leaves libbpf only its
/// warnings, which carry the kernel's reasons, and silences libxdp, whose errors are returned.
///
/// Must be called before a second thread exists.
pub fn configure_libxdp() {
    // SAFETY: `main` calls this first, when nothing else can read the environment.
    unsafe {
        std::env::set_var("LIBXDP_SKIP_DISPATCHER", "1");
        std::env::set_var("LIBBPF_LOG_LEVEL", "warn");
    }
    unsafe extern "C" {
        fn libxdp_set_print(print: *const libc::c_void) -> *const libc::c_void;
    }
    // SAFETY: xsk-rs links libxdp, which takes a null callback to mean silence.
    unsafe { libxdp_set_print(std::ptr::null()) };
}
