//! The sockets of the control plane.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use xtr_wire::control::PORT;

/// No UDP payload is longer.
pub const MAX_DATAGRAM: usize = 65_535;

/// Room for a burst of some tens of thousands of messages.
const BUFFER_BYTES: usize = 16 << 20;
/// DSCP CS6, network control.
const TRAFFIC_CLASS: u32 = 0xc0;

/// A non-blocking socket for the family of `address`, whose packets are marked as network control.
pub fn control_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    } else {
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// A UDP socket on `address`. With `before_usable`, the address need not be ready yet, as an IPv6
/// one is not during duplicate detection.
pub fn bind_control_port(address: IpAddr, before_usable: bool) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(address, PORT);
    let socket = control_socket(address, Type::DGRAM)?;
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(before_usable)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(before_usable)?,
    }
    // Only a privileged process may exceed the system's limit.
    setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}
