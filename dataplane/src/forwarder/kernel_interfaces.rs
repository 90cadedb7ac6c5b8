//! TAP devices that stand for handoff links, so that a routing daemon can reach its neighbours.
//! Each has its segment's addresses and MAC. No transit packet passes through one.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::net::if_::if_nametoindex;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tracing::{info, warn};
use xtr_wire::Header;
use xtr_wire::ethernet::{EthernetHeader, ether_type};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::tunnel::GroupTag;

use crate::control::Frame;
use crate::io::netlink::Netlink;
use crate::io::tap;
use crate::pipeline::{Counters, DropReason, Flood, Origin};
use crate::tables::{Segment, TableId, Topology};

/// From one device, before the other inputs get a turn.
const FRAMES_PER_READ: usize = 128;
const LONGEST_FRAME: usize = 1 << 14;

pub struct Tap {
    name: String,
    file: File,
    segment: TableId,
    addresses: Vec<IpNet>,
    mtu: u32,
}

pub struct KernelInterfaces {
    epoll: Epoll,
    devices: Vec<Tap>,
    /// Those that cannot be made again, so that this is logged once.
    failing: BTreeSet<String>,
}

fn wanted(topology: &Topology) -> impl Iterator<Item = (&Segment, &str)> {
    topology.segments.iter().filter_map(|segment| Some((segment, segment.kernel_interface()?)))
}

fn mtu_of(segment: &Segment, topology: &Topology) -> u32 {
    let mtus = segment.ports.iter().map(|&port| topology.mtu(topology[port].interface));
    mtus.min().unwrap_or(1500) as u32
}

impl KernelInterfaces {
    pub fn new(topology: &Topology, netlink: &mut Netlink) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut all = Self { epoll, devices: Vec::new(), failing: BTreeSet::new() };
        all.adopt(all.create_missing(topology)?, topology, netlink);
        Ok(all)
    }

    /// Dropping the result removes them again.
    pub fn create_missing(&self, topology: &Topology) -> Result<Vec<Tap>> {
        self.missing(topology).map(|(segment, name)| self.create(segment, name)).collect()
    }

    /// Makes again the devices that someone has deleted, and follows the MTUs of their ports.
    pub fn mend(&mut self, topology: &Topology, netlink: &mut Netlink) {
        for device in &mut self.devices {
            if let Some(segment) = topology.segment(device.segment)
                && device.mtu != mtu_of(segment, topology)
            {
                device.set_up(segment, topology, netlink);
            }
        }
        for (segment, name) in Vec::from_iter(self.missing(topology)) {
            match self.create(segment, name) {
                Ok(mut device) => {
                    device.set_up(segment, topology, netlink);
                    self.devices.push(device);
                    self.failing.remove(name);
                    info!("{name} is back");
                }
                Err(error) if self.failing.insert(name.to_owned()) => warn!("{error:#}"),
                Err(_) => {}
            }
        }
    }

    fn missing<'t>(&self, topology: &'t Topology) -> impl Iterator<Item = (&'t Segment, &'t str)> {
        wanted(topology).filter(|(_, name)| self.devices.iter().all(|it| it.name != *name))
    }

    fn create(&self, segment: &Segment, name: &str) -> Result<Tap> {
        let file = tap::create(name).with_context(|| {
            format!("cannot create the `kernel-interface` {name}; its name must be free, and /dev/net/tun usable")
        })?;
        self.epoll.add(&file, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(Tap { name: name.to_owned(), file, segment: segment.id, addresses: Vec::new(), mtu: 0 })
    }

    /// Sets the devices up as `topology` says, and returns those that it lacks, to be dropped.
    pub fn adopt(
        &mut self,
        created: Vec<Tap>,
        topology: &Topology,
        netlink: &mut Netlink,
    ) -> Vec<Tap> {
        self.devices.extend(created);
        self.failing.clear();
        let is_gone = |device: &mut Tap| {
            let segment = wanted(topology).find(|(_, name)| *name == device.name);
            segment.inspect(|(segment, _)| device.set_up(segment, topology, netlink)).is_none()
        };
        let gone: Vec<_> = self.devices.extract_if(.., is_gone).collect();
        for device in &gone {
            let _ = self.epoll.delete(&device.file);
        }
        gone
    }

    pub fn deliver(&mut self, segment: TableId, frame: &[u8]) -> Result<(), DropReason> {
        if would_add_a_route(frame) {
            return Err(DropReason::Unsupported);
        }
        let device = self.devices.iter_mut().find(|device| device.segment == segment);
        let written = device.and_then(|device| device.file.write(frame).ok());
        written.map(drop).ok_or(DropReason::InterfaceGone)
    }

    /// Takes what the kernel has sent.
    pub fn read(&mut self, frames: &mut Vec<Frame>, counters: &Counters) {
        let mut buffer = [0; LONGEST_FRAME];
        self.devices.retain_mut(|Tap { name, file, segment, addresses, .. }| {
            // Policy is for tenants.
            let tag = GroupTag { group: 0, applied: true };
            let origin =
                Origin::Flood(Flood { segment: *segment, from: None, to_fabric: false, tag });
            for _ in 0..FRAMES_PER_READ {
                match file.read(&mut buffer) {
                    Ok(len) if is_own(&buffer[..len], addresses) => {
                        frames.push((origin, buffer[..len].to_vec()))
                    }
                    Ok(_) => {
                        counters.rx.add(1);
                        counters.drops(DropReason::SpoofedSource).add(1);
                    }
                    Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break,
                    Err(error) => {
                        warn!("{name} was deleted ({error}), and will be made again");
                        return false;
                    }
                }
            }
            true
        });
    }
}

impl AsFd for KernelInterfaces {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl Tap {
    fn set_up(&mut self, segment: &Segment, topology: &Topology, netlink: &mut Netlink) {
        if let Err(error) = self.configure(segment, topology, netlink) {
            warn!("cannot set up {}: {error}", self.name);
        }
    }

    fn configure(
        &mut self,
        segment: &Segment,
        topology: &Topology,
        netlink: &mut Netlink,
    ) -> std::io::Result<()> {
        (self.segment, self.mtu) = (segment.id, mtu_of(segment, topology));
        let index = if_nametoindex(self.name.as_str())?;
        netlink.bring_up(index, segment.own_mac, self.mtu)?;
        let old = std::mem::replace(&mut self.addresses, segment.gateways().to_vec());
        for &address in old.iter().filter(|address| !self.addresses.contains(address)) {
            netlink.set_address(index, address, false)?;
        }
        self.addresses.iter().try_for_each(|&address| netlink.set_address(index, address, true))
    }
}

/// False for a packet that the kernel only forwards, from the underlay or from another VRF's device.
fn is_own(frame: &[u8], addresses: &[IpNet]) -> bool {
    let is_ours = |source: IpAddr| {
        addresses.iter().any(|own| own.addr() == source) || source.is_unspecified()
    };
    let Some((ethernet, packet)) = EthernetHeader::split(frame) else { return false };
    match ethernet.ether_type.get() {
        ether_type::IPV4 => {
            Ipv4Header::parse(packet).is_some_and(|(ip, _)| is_ours(ip.source().into()))
        }
        ether_type::IPV6 => Ipv6Header::parse(packet).is_some_and(|(ip, _)| {
            ip.source().is_unicast_link_local() || is_ours(ip.source().into())
        }),
        _ => true,
    }
}

/// A router advertisement or an IPv6 redirect would put a tenant's router into the underlay's table.
fn would_add_a_route(frame: &[u8]) -> bool {
    const ROUTER_ADVERTISEMENT: u8 = 134;
    const REDIRECT: u8 = 137;
    frame.get(EthernetHeader::LEN..).and_then(Ipv6Header::parse).is_some_and(|(ip, packet)| {
        let transport = ip.transport(packet);
        transport.protocol == protocol::ICMPV6
            && matches!(packet.get(transport.offset), Some(&(ROUTER_ADVERTISEMENT | REDIRECT)))
    })
}
