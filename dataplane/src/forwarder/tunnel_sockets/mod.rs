//! What reaches a tunnel endpoint through the kernel, and not through XDP: fragments, IPv6 extension
//! headers, and the underlay's ICMP. Messages for other nodes leave this way too.

mod datagrams;
mod icmp;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tracing::warn;
use xtr_wire::icmp::TooBigReport;

use self::datagrams::{Arrival, Endpoint};
use self::icmp::IcmpSockets;
use super::system::System;
use crate::control::Frame;
use crate::io::umem::JUMBO;
use crate::pipeline::{BATCH, Counters, DropReason, HEADROOM, Origin};
use crate::tables::Topology;

/// Each takes three sockets, so only so many of the node's multicast groups are served.
const MAX_GROUPS: usize = 32;

pub struct TunnelSockets {
    epoll: Epoll,
    /// `None` where binding failed, and that has been logged.
    endpoints: BTreeMap<SocketAddr, Option<Endpoint>>,
    accepts_zero_checksum: bool,
    vrf: Option<u32>,
    icmp: IcmpSockets,
    buffer: Box<[u8]>,
}

impl TunnelSockets {
    /// Needs `CAP_NET_RAW`.
    pub fn open() -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let icmp = IcmpSockets::open().context("cannot open an ICMP socket")?;
        for socket in icmp.sockets() {
            epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        Ok(Self {
            epoll,
            endpoints: BTreeMap::new(),
            accepts_zero_checksum: false,
            vrf: None,
            icmp,
            buffer: vec![0; JUMBO].into(),
        })
    }

    /// Keeps a socket on each tunnel port of each RLOC and group, in the underlay's `vrf`.
    pub fn follow(
        &mut self,
        topology: &Topology,
        rlocs: &[IpAddr],
        groups: &BTreeSet<IpAddr>,
        vrf: Option<u32>,
    ) {
        let settings = &topology.underlay;
        let manner = (settings.ipv6_accept_zero_checksum, vrf);
        if (self.accepts_zero_checksum, self.vrf) != manner {
            (self.accepts_zero_checksum, self.vrf) = manner;
            self.endpoints.clear();
        }
        let wanted: BTreeSet<SocketAddr> = (rlocs.iter().chain(groups.iter().take(MAX_GROUPS)))
            .flat_map(|&address| ports(settings.udp_ports).map(|port| (address, port).into()))
            .collect();
        self.endpoints.retain(|address, _| wanted.contains(address));
        for address in wanted {
            let known = self.endpoints.get(&address);
            if known.is_some_and(Option::is_some) {
                continue;
            }
            let bound = self.bind(address);
            if let (Err(error), None) = (&bound, known) {
                warn!(
                    "cannot bind {address} ({error}), so fragmented tunnel packets to it are lost"
                );
            }
            self.endpoints.insert(address, bound.ok());
        }
    }

    fn bind(&self, address: SocketAddr) -> std::io::Result<Endpoint> {
        let endpoint = Endpoint::bind(address, self.vrf, self.accepts_zero_checksum)?;
        self.epoll.add(&endpoint, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(endpoint)
    }

    /// To each peer's VXLAN port, from the first of our RLOCs of its IP version.
    pub fn send(&self, datagrams: &mut Vec<(IpAddr, Vec<u8>)>, rlocs: &[IpAddr], port: u16) {
        for (peer, payload) in datagrams.drain(..) {
            let source = rlocs.iter().find(|rloc| rloc.is_ipv4() == peer.is_ipv4());
            let endpoint = source.and_then(|&it| self.endpoints.get(&(it, port).into())?.as_ref());
            endpoint.inspect(|endpoint| endpoint.send(&payload, (peer, port).into()));
        }
    }

    pub fn read_reports(&mut self, system: &System) -> Vec<TooBigReport> {
        self.icmp.read(&mut self.buffer, system)
    }

    /// Returns the tunnel packets that came, as frames for a worker to take like any others.
    pub fn read_packets(&mut self, system: &System, counters: &Counters) -> Vec<Frame> {
        let refuse = |reason, count| {
            counters.rx.add(count);
            counters.drops(reason).add(count);
        };
        let mut frames = Vec::new();
        for endpoint in self.endpoints.values_mut().flatten() {
            let arrivals = std::iter::from_fn(|| endpoint.receive(&mut self.buffer));
            for Arrival { frame, interface_index, missed } in arrivals.take(BATCH) {
                refuse(DropReason::QueueFull, missed);
                let frame = frame.filter(|frame| HEADROOM + frame.len() <= JUMBO);
                // A socket also hears the machine's other interfaces.
                match (system.uplink(interface_index), frame) {
                    (None, _) => refuse(DropReason::NotAllowed, 1),
                    (_, None) => refuse(DropReason::TooBig, 1),
                    (Some(interface), Some(frame)) => {
                        frames.push((Origin::Interface(interface), frame));
                    }
                }
            }
        }
        frames
    }
}

fn ports(ports: xtr_model::config::UdpPorts) -> [u16; 3] {
    [ports.vxlan, ports.vxlan_gpe, ports.lisp]
}

impl AsFd for TunnelSockets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
