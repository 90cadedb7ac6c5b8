//! A UDP socket on a tunnel port. The kernel has reassembled and verified what it hands over.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt as option,
};
use socket2::{Domain, Socket, Type};
use xtr_model::MacAddr;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, udp_datagram};
use zerocopy::IntoBytes;

use crate::io::sockopt;

const RECEIVE_BUFFER: usize = 2 << 20;
/// Accepts IPv6 datagrams that have no checksum.
const UDP_NO_CHECK6_RX: libc::c_int = 102;

pub struct Endpoint {
    socket: Socket,
    address: SocketAddr,
    /// The kernel's count of datagrams that it dropped here.
    dropped: u32,
}

pub struct Arrival {
    /// As if it had come in one piece. `None` if it is longer than the buffer.
    pub frame: Option<Vec<u8>>,
    pub interface_index: u32,
    /// How many the kernel dropped since the last one.
    pub missed: usize,
}

impl Endpoint {
    pub fn bind(
        address: SocketAddr,
        vrf: Option<u32>,
        accept_zero_checksum: bool,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv4() {
            setsockopt(&socket, option::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, option::Ipv4RecvTtl, &true)?;
            setsockopt(&socket, option::IpRecvTos, &true)?;
        } else {
            setsockopt(&socket, option::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, option::Ipv6RecvHopLimit, &true)?;
            setsockopt(&socket, option::Ipv6RecvTClass, &true)?;
            let accept = libc::c_int::from(accept_zero_checksum);
            sockopt::set(socket.as_fd(), libc::SOL_UDP, UDP_NO_CHECK6_RX, &accept)?;
        }
        setsockopt(&socket, option::RxqOvfl, &1)?;
        setsockopt(&socket, option::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&socket, option::RcvBuf, &RECEIVE_BUFFER))?;
        sockopt::join_vrf(socket.as_fd(), vrf)?;
        socket.bind(&address.into())?;
        Ok(Self { socket, address, dropped: 0 })
    }

    /// One that is lost is as one that the network has lost.
    pub fn send(&self, payload: &[u8], to: SocketAddr) {
        let _ = self.socket.send_to(payload, &to.into());
    }

    pub fn receive(&mut self, buffer: &mut [u8]) -> Option<Arrival> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, i32, i32, u32);
        let mut parts = [IoSliceMut::new(buffer)];
        let fd = self.socket.as_raw_fd();
        let message =
            recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), MsgFlags::empty())
                .ok()?;
        let (mut interface_index, mut ttl, mut class, mut missed) = (0, 0, 0, 0);
        for item in message.cmsgs().into_iter().flatten() {
            match item {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    interface_index = info.ipi_ifindex.cast_unsigned();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => interface_index = info.ipi6_ifindex,
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    ttl = hops as u8;
                }
                ControlMessageOwned::Ipv4Tos(tos) => class = tos,
                ControlMessageOwned::Ipv6TClass(tos) => class = tos as u8,
                ControlMessageOwned::RxqOvfl(total) => {
                    missed = total.wrapping_sub(std::mem::replace(&mut self.dropped, total));
                }
                _ => {}
            }
        }
        let from = message.address.and_then(|from| {
            let v4 = from.as_sockaddr_in().map(|&from| SocketAddr::from(from));
            v4.or_else(|| from.as_sockaddr_in6().map(|&from| from.into()))
        });
        let (len, is_whole) = (message.bytes, !message.flags.contains(MsgFlags::MSG_TRUNC));
        let frame = from.filter(|_| is_whole).and_then(|from| {
            let packet = udp_datagram(from, self.address, &buffer[..len])?;
            let framed = if from.is_ipv4() { framed::<Ipv4Header> } else { framed::<Ipv6Header> };
            framed(packet, ttl, class)
        });
        Some(Arrival { frame, interface_index, missed: missed as usize })
    }
}

/// A socket does not tell the MACs.
fn framed<Ip: IpHeader>(mut packet: Vec<u8>, ttl: u8, class: u8) -> Option<Vec<u8>> {
    Ip::split_mut(&mut packet)?.0.rewrite(ttl, class);
    let ethernet = EthernetHeader::new(MacAddr([0; 6]), MacAddr([0; 6]), Ip::ETHER_TYPE);
    Some([ethernet.as_bytes(), &packet].concat())
}

impl AsFd for Endpoint {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
