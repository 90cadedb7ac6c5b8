//! What reaches a tunnel endpoint through the kernel, and not through XDP: fragments, IPv6 extension
//! headers, and the underlay's ICMP.

mod datagrams;
mod path_mtu;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tracing::warn;

use self::datagrams::{Arrival, Endpoint};
use self::path_mtu::PathMtus;
use super::Underlay;
use crate::io::umem::JUMBO;
use crate::keeper::frames::Frame;
use crate::pipeline::{BATCH, Counters, DropReason, HEADROOM, Origin};
use crate::tables::TableWriter;

/// Each takes three sockets, so only so many of the node's multicast groups are served.
const MAX_GROUPS: usize = 32;

pub struct TunnelSockets {
    epoll: Epoll,
    /// `None` where binding failed, and that has been logged.
    endpoints: BTreeMap<SocketAddr, Option<Endpoint>>,
    accepts_zero_checksum: bool,
    vrf: Option<u32>,
    path_mtus: PathMtus,
    buffer: Box<[u8]>,
}

impl TunnelSockets {
    /// Needs `CAP_NET_RAW`.
    pub fn open() -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let path_mtus = PathMtus::open().context("cannot open an ICMP socket")?;
        for socket in path_mtus.sockets() {
            epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        Ok(Self {
            epoll,
            endpoints: BTreeMap::new(),
            accepts_zero_checksum: false,
            vrf: None,
            path_mtus,
            buffer: vec![0; JUMBO].into(),
        })
    }

    /// Keeps a socket on each tunnel port of each RLOC, and lets lowered MTUs run out.
    pub fn follow(&mut self, underlay: &mut Underlay, writer: &mut TableWriter, now: Duration) {
        self.path_mtus.expire(underlay, writer, now);

        let settings = &writer.tables().topology.underlay;
        let manner = (settings.ipv6_accept_zero_checksum, underlay.vrf());
        if (self.accepts_zero_checksum, self.vrf) != manner {
            (self.accepts_zero_checksum, self.vrf) = manner;
            self.endpoints.clear();
        }
        let groups = underlay.endpoints.iter().filter(|address| address.is_multicast());
        let wanted: BTreeSet<SocketAddr> = (underlay.rlocs.iter().chain(groups.take(MAX_GROUPS)))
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

    /// Returns the tunnel packets that came, as frames for a worker to take like any others.
    pub fn read(
        &mut self,
        underlay: &mut Underlay,
        writer: &mut TableWriter,
        counters: &Counters,
        now: Duration,
    ) -> Vec<Frame> {
        self.path_mtus.read(&mut self.buffer, underlay, writer, now);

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
                match (underlay.underlay_interface(interface_index), frame) {
                    (None, _) => refuse(DropReason::NotAllowed, 1),
                    (_, None) => refuse(DropReason::TooBig, 1),
                    (Some(interface), Some(frame)) => {
                        frames.push((Origin::Interface(interface.id), frame));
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
