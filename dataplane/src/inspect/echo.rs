//! Pings a peer with a short packet and with a long one that may not be fragmented.
//!
//! The answers come through the NIC's queues as they are, so this tests the driver's mode too.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type};
use socket2::{Domain, Protocol, Socket, Type};
use xtr_wire::Header;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};

use crate::io::sockopt;

const TRIES: u32 = 4;
const TRY_EVERY: Duration = Duration::from_millis(500);
const ICMP_LEN: usize = 8;
const SHORT_PAYLOAD: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Echo {
    pub peer: IpAddr,
    /// Of the long IP packet.
    pub len: u32,
    /// The index of the Linux VRF to send from.
    pub vrf: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Echoed {
    Nothing,
    OnlyShort,
    /// The long one, byte for byte.
    Whole,
}

pub fn echo(Echo { peer, len, vrf }: Echo) -> io::Result<Echoed> {
    let socket = open(peer, vrf)?;
    let ip_len = if peer.is_ipv4() { Ipv4Header::LEN } else { Ipv6Header::LEN };
    let payload_len = (len as usize).saturating_sub(ip_len + ICMP_LEN).max(2 * SHORT_PAYLOAD);
    let long: Vec<u8> = rand::random_iter().take(payload_len).collect();
    let short = &long[..SHORT_PAYLOAD];
    let (mut buffer, mut short_answers) = (vec![0; len as usize + 128], 0);
    for _ in 0..TRIES {
        // An ICMP error from an earlier try fails one call.
        let _ = socket.send(&request(peer, short));
        let _ = socket.send(&request(peer, &long));
        let deadline = Instant::now() + TRY_EVERY;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
            let received = (&socket).read(&mut buffer).unwrap_or(0);
            // Whether an IP header comes first depends on the kind of socket.
            if buffer[..received].ends_with(&long) {
                return Ok(Echoed::Whole);
            }
            short_answers += u32::from(buffer[..received].ends_with(short));
        }
    }
    // One late answer says nothing of the long packets behind it.
    Ok(if short_answers > 1 { Echoed::OnlyShort } else { Echoed::Nothing })
}

fn open(peer: IpAddr, vrf: Option<u32>) -> io::Result<Socket> {
    let (domain, protocol, level, discovery) = match peer {
        IpAddr::V4(_) => (Domain::IPV4, Protocol::ICMPV4, libc::SOL_IP, libc::IP_MTU_DISCOVER),
        IpAddr::V6(_) => (Domain::IPV6, Protocol::ICMPV6, libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER),
    };
    // The second needs no privilege, where `ping_group_range` allows it.
    let socket = Socket::new(domain, Type::RAW, Some(protocol))
        .or_else(|_| Socket::new(domain, Type::DGRAM, Some(protocol)))?;
    // Never fragment, and ignore what the kernel has learned of the path.
    sockopt::set(socket.as_fd(), level, discovery, &libc::IP_PMTUDISC_PROBE)?;
    sockopt::join_vrf(socket.as_fd(), vrf)?;
    socket.connect(&SocketAddr::new(peer, 0).into())?;
    Ok(socket)
}

fn request(peer: IpAddr, payload: &[u8]) -> Vec<u8> {
    let echo = IcmpEchoHeader { id: std::process::id() as u16, seq: payload.len() as u16 };
    if peer.is_ipv4() {
        [&Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), payload).to_bytes(), payload]
            .concat()
    } else {
        // The kernel fills in this checksum.
        [&Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes(), payload].concat()
    }
}
