//! Lowers a locator's MTU when the underlay says that a tunnel packet was too big (RFC 9300 section
//! 7.2). The kernel ignores those reports, since no socket of its own sent the packet.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use ahash::AHashMap;
use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt};
use socket2::{Domain, Protocol, Socket, Type};
use tracing::info;
use xtr_model::Rloc;
use xtr_wire::checksum;
use xtr_wire::icmp::TooBigReport;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header};

use super::Underlay;
use crate::io::sockopt;
use crate::pipeline::{BATCH, RateLimit};
use crate::tables::TableWriter;

/// What every host must be able to take. A report of less counts as this.
const MIN_IPV4_MTU: u16 = 576;
const MIN_IPV6_MTU: u16 = 1280;
/// Where the kernel's own setting cannot be read.
const DEFAULT_LIFETIME: Duration = Duration::from_mins(10);
/// Each change rebuilds a locator's tunnels. A report that is skipped comes again.
const CHANGES_PER_SECOND: u32 = 100;

/// The same number for both versions. Its value has a bit for each type of message to block.
const ICMP_FILTER: libc::c_int = 1;
const DESTINATION_UNREACHABLE: u32 = 3;
const PACKET_TOO_BIG: u32 = 2;

struct Lowered {
    mtu: u16,
    until: Duration,
}

pub struct PathMtus {
    v4: Socket,
    /// `None` on a kernel without IPv6.
    v6: Option<Socket>,
    /// Only locators in use get an entry.
    lowered: AHashMap<Rloc, Lowered>,
    changes: RateLimit,
}

impl PathMtus {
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
        Ok(Self { v4, v6, lowered: AHashMap::new(), changes: RateLimit::default() })
    }

    pub fn sockets(&self) -> impl Iterator<Item = &Socket> {
        std::iter::once(&self.v4).chain(&self.v6)
    }

    pub fn read(
        &mut self,
        buffer: &mut [u8],
        underlay: &mut Underlay,
        writer: &mut TableWriter,
        now: Duration,
    ) {
        let mut reports = Vec::new();
        // The kernel gives ICMPv6 verified and with no IP header.
        let parsers = [parse_v4, TooBigReport::parse::<Ipv6Header>];
        for (socket, parse) in self.sockets().zip(parsers) {
            // A socket also hears the kernel interfaces, and so tenants.
            let next = || {
                let (len, index) = receive(socket, buffer)?;
                Some(underlay.underlay_interface(index).and_then(|_| parse(&buffer[..len])))
            };
            reports.extend(std::iter::from_fn(next).take(BATCH).flatten());
        }
        let ports = super::ports(writer.tables().topology.underlay.udp_ports);
        for report in reports {
            let peer = report.destination;
            let mtu = report.mtu.max(if peer.is_ipv4() { MIN_IPV4_MTU } else { MIN_IPV6_MTU });
            // Routers from before RFC 1191 name no MTU.
            if report.mtu > 0
                && underlay.rlocs.contains(&report.source)
                && ports.contains(&report.destination_port)
                && self.lowered.get(&peer).is_none_or(|known| mtu < known.mtu)
                && self.changes.allows(CHANGES_PER_SECOND, now)
                && underlay.set_path_mtu(peer, Some(mtu), writer)
            {
                info!("the underlay carries at most {mtu} bytes to {peer}");
                self.lowered.insert(peer, Lowered { mtu, until: now + lifetime(peer) });
            }
        }
    }

    pub fn expire(&mut self, underlay: &mut Underlay, writer: &mut TableWriter, now: Duration) {
        for (peer, _) in self.lowered.extract_if(|_, lowered| lowered.until <= now) {
            underlay.set_path_mtu(peer, None, writer);
        }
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

/// As long as the kernel keeps the path MTUs of its own traffic.
fn lifetime(peer: Rloc) -> Duration {
    let version = if peer.is_ipv4() { 4 } else { 6 };
    let setting = std::fs::read_to_string(format!("/proc/sys/net/ipv{version}/route/mtu_expires"));
    let seconds = setting.ok().and_then(|text| text.trim().parse::<u32>().ok());
    seconds.map_or(DEFAULT_LIFETIME, |seconds| Duration::from_secs(seconds.into()))
}
