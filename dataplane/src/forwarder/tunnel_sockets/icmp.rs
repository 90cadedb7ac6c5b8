//! Raw sockets for the underlay's reports that a tunnel packet was too big.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt};
use socket2::{Domain, Protocol, Socket, Type};
use xtr_wire::checksum;
use xtr_wire::icmp::TooBigReport;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header};

use crate::forwarder::system::System;
use crate::io::sockopt;
use crate::pipeline::BATCH;

/// The same number for both versions. Its value has a bit for each type of message to block.
const ICMP_FILTER: libc::c_int = 1;
const DESTINATION_UNREACHABLE: u32 = 3;
const PACKET_TOO_BIG: u32 = 2;

pub struct IcmpSockets {
    v4: Socket,
    /// `None` on a kernel without IPv6.
    v6: Option<Socket>,
}

impl IcmpSockets {
    pub fn open() -> io::Result<Self> {
        let raw = |domain, protocol| Socket::new(domain, Type::RAW.nonblocking(), Some(protocol));
        let v4 = raw(Domain::IPV4, Protocol::ICMPV4)?;
        sockopt::set(v4.as_fd(), libc::SOL_RAW, ICMP_FILTER, &!(1u32 << DESTINATION_UNREACHABLE))?;
        setsockopt(&v4, Ipv4PacketInfo, &true)?;
        let v6 = raw(Domain::IPV6, Protocol::ICMPV6).ok();
        if let Some(v6) = &v6 {
            setsockopt(v6, Ipv6RecvPacketInfo, &true)?;
            let mut blocked = [u32::MAX; 8];
            blocked[0] ^= 1 << PACKET_TOO_BIG;
            sockopt::set(v6.as_fd(), libc::IPPROTO_ICMPV6, ICMP_FILTER, &blocked)?;
        }
        Ok(Self { v4, v6 })
    }

    pub fn sockets(&self) -> impl Iterator<Item = &Socket> {
        std::iter::once(&self.v4).chain(&self.v6)
    }

    pub fn read(&self, buffer: &mut [u8], system: &System) -> Vec<TooBigReport> {
        let mut reports = Vec::new();
        // The kernel gives ICMPv6 verified and with no IP header.
        let parsers = [parse_v4, TooBigReport::parse::<Ipv6Header>];
        for (socket, parse) in self.sockets().zip(parsers) {
            // A socket also hears the kernel interfaces, and so tenants.
            let next = || {
                let (len, index) = receive(socket, buffer)?;
                Some(system.uplink(index).and_then(|_| parse(&buffer[..len])))
            };
            reports.extend(std::iter::from_fn(next).take(BATCH).flatten());
        }
        reports
    }
}

/// A message's length, and the index of the interface that it came by.
fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<(usize, u32)> {
    let (mut control, mut parts) = (nix::cmsg_space!(libc::in6_pktinfo), [IoSliceMut::new(buffer)]);
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
            .ok()?;
    let index = message.cmsgs().into_iter().flatten().find_map(|item| match item {
        ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_ifindex.cast_unsigned()),
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_ifindex),
        _ => None,
    });
    Some((message.bytes, index.unwrap_or(0)))
}

fn parse_v4(bytes: &[u8]) -> Option<TooBigReport> {
    let (ip, packet) = Ipv4Header::parse(bytes)?;
    let message = &packet[ip.transport(packet).offset..];
    TooBigReport::parse::<Ipv4Header>(message)
        .filter(|_| checksum::verifies(checksum::sum(message)))
}
