//! The sockets of the control plane.

use std::io::{self, ErrorKind, IoSliceMut};
use std::iter::zip;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::Context;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, setsockopt, sockopt};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use xtr_wire::control::PORT;

use crate::Route;
use crate::vrf::{join_vrf, vrf_of};

/// No UDP payload is longer.
pub const MAX_DATAGRAM: usize = 65_535;

/// Where a node tells xtr's Map-Server of its subnets. It is a port of its own, so that no other
/// server gets a message that no RFC gives.
pub const SUBNET_PORT: u16 = 4344;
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

/// The UDP control port, on some of this machine's addresses.
pub struct ControlPorts {
    port: u16,
    open: Vec<(IpAddr, UdpSocket)>,
    /// Only the pages that a datagram has reached take memory.
    buffers: Vec<u8>,
}

impl Default for ControlPorts {
    fn default() -> Self {
        Self::on(PORT)
    }
}

impl ControlPorts {
    /// The datagrams that one system call reads.
    pub const BATCH: usize = 32;

    /// The same for another port.
    pub fn on(port: u16) -> Self {
        Self { port, open: Vec::new(), buffers: vec![0; Self::BATCH * MAX_DATAGRAM] }
    }

    /// With `before_usable`, the address need not be ready yet, as an IPv6 one is not during
    /// duplicate detection.
    pub fn open(&mut self, address: IpAddr, before_usable: bool) -> io::Result<()> {
        self.open.push((
            address,
            UdpSocket::from_std(bind((address, self.port).into(), before_usable)?.into())?,
        ));
        Ok(())
    }

    pub fn is_open(&self, address: IpAddr) -> bool {
        self.socket(address).is_some()
    }

    pub fn close_all_but(&mut self, wanted: &[IpAddr]) {
        self.open.retain(|(address, _)| wanted.contains(address));
    }

    /// Closes those whose address has moved to another VRF.
    pub fn close_misplaced(&mut self) {
        self.open.retain(|(address, socket)| {
            let vrf = vrf_of(*address).map(String::into_bytes);
            SockRef::from(socket).device().is_ok_and(|joined| joined == vrf)
        });
    }

    pub fn is_ready(&self, context: &mut Context) -> bool {
        self.open.iter().any(|(_, socket)| socket.poll_recv_ready(context).is_ready())
    }

    /// Takes up to [`Self::BATCH`] datagrams for each address. False if there was none.
    pub fn receive(&mut self, mut handle: impl FnMut(Route, &[u8])) -> bool {
        let mut any = false;
        for &(local, ref socket) in &self.open {
            let read = || read_datagrams(socket, &mut self.buffers);
            let Ok(received) = socket.try_io(Interest::READABLE, read) else { continue };
            any = true;
            for ((peer, length), buffer) in zip(received, self.buffers.chunks(MAX_DATAGRAM)) {
                if let Some(peer) = peer {
                    handle(Route { local, peer }, &buffer[..length]);
                }
            }
        }
        any
    }

    pub fn send(&self, route: Route, bytes: &[u8]) -> io::Result<()> {
        let socket = self.socket(route.local).ok_or(ErrorKind::AddrNotAvailable)?;
        // Past tokio, which would refuse until it has polled a new socket once.
        SockRef::from(socket).send_to(bytes, &route.peer.into()).map(drop)
    }

    fn socket(&self, address: IpAddr) -> Option<&UdpSocket> {
        self.open.iter().find(|(open, _)| *open == address).map(|(_, socket)| socket)
    }
}

/// The sender and the length of each, in the order of their buffers.
fn read_datagrams(
    socket: &UdpSocket,
    buffers: &mut [u8],
) -> io::Result<Vec<(Option<SocketAddr>, usize)>> {
    let mut slices: Vec<_> =
        buffers.chunks_mut(MAX_DATAGRAM).map(|one| [IoSliceMut::new(one)]).collect();
    let mut headers = MultiHeaders::preallocate(slices.len(), None);
    let received =
        recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None)?;
    let sender = |address: SockaddrStorage| {
        let ipv4 = address.as_sockaddr_in().map(|&ipv4| ipv4.into());
        ipv4.or_else(|| address.as_sockaddr_in6().map(|&ipv6| ipv6.into()))
    };
    Ok(received.map(|datagram| (datagram.address.and_then(sender), datagram.bytes)).collect())
}

fn bind(address: SocketAddr, before_usable: bool) -> io::Result<Socket> {
    let socket = control_socket(address, Type::DGRAM)?;
    join_vrf(&socket, vrf_of(address.ip()).as_deref())?;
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
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::Poll;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_burst_arrives_whole_and_in_order_with_each_sender() {
        // An address of this process's own, as the port is fixed.
        let [_, _, high, low] = std::process::id().to_be_bytes();
        let local = IpAddr::from([127, 43, high, low]);
        let mut ports = ControlPorts::default();
        ports.open(local, false).unwrap();
        let senders = [(); 2].map(|()| std::net::UdpSocket::bind((local, 0)).unwrap());
        let lengths = (0..2 * ControlPorts::BATCH).chain([60_000, 1]);
        let send = |(length, from): (usize, &std::net::UdpSocket)| {
            let bytes = vec![length as u8; length];
            from.send_to(&bytes, (local, PORT)).unwrap();
            (Route { local, peer: from.local_addr().unwrap() }, bytes)
        };
        let sent: Vec<_> = lengths.zip(senders.iter().cycle()).map(send).collect();

        let mut received = Vec::new();
        let all = poll_fn(|context| {
            while ports.is_ready(context) {
                ports.receive(|route, bytes| received.push((route, bytes.to_vec())));
            }
            if received.len() < sent.len() { Poll::Pending } else { Poll::Ready(()) }
        });
        tokio::time::timeout(Duration::from_secs(20), all).await.unwrap();
        assert_eq!(received, sent);
    }
}
