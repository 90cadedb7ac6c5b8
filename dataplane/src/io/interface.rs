//! A configured interface: one or more devices, with an optional VLAN. It may come and go.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use socket2::{Domain, Socket, Type};
use tracing::{info, warn};
use xtr_ebpf::{Mode, Role};
use xtr_model::config::XdpModeChoice;
use xtr_model::views::InterfaceStatus;

use super::device::{Device, Devices};
use super::netlink::{Link, Netlink};
use super::sockopt;
use super::stack::Stack;
use super::traffic::{Totals, Traffic};
use super::umem::MAX_PLAIN_MTU;
use crate::tables::{Interface, InterfaceId, Topology};

pub struct Attached {
    pub id: InterfaceId,
    pub name: String,
    pub role: Role,
    /// As of the last [`Self::settle`]. Never up unless it is taken.
    pub link: Link,
    /// Absent while the kernel has no Ethernet device of this name.
    pub stack: Option<Stack>,
    /// Why another interface has its frames.
    pub rival: Option<String>,
    /// What its devices had counted for it at their last harvest.
    pub harvested: Totals,
    /// For each worker, what it carried on devices that have VLANs.
    pub traffic: Vec<Arc<Traffic>>,
    is_taken: bool,
    is_not_ethernet: bool,
    /// With the index of the device. The kernel ends it with the socket, even in a crash.
    promiscuity: Option<(u32, Socket)>,
}

impl Attached {
    pub fn new(id: InterfaceId, name: &str, role: Role, workers: usize) -> Self {
        Self {
            id,
            name: name.to_owned(),
            role,
            link: Link::default(),
            stack: None,
            rival: None,
            harvested: Totals::default(),
            traffic: (0..workers.max(1)).map(|_| Arc::default()).collect(),
            is_taken: false,
            is_not_ethernet: false,
            promiscuity: None,
        }
    }

    pub fn configured(wanted: &Interface, workers: usize) -> Self {
        let role = if wanted.is_underlay { Role::Underlay } else { Role::Tenant };
        Self::new(wanted.id, &wanted.name, role, workers)
    }

    /// Whether it has sockets. A bond without members needs none.
    pub fn is_taken(&self) -> bool {
        self.is_taken
    }

    /// What the kernel has under its name now.
    pub fn look(&self, netlink: &mut Netlink, choice: XdpModeChoice) -> io::Result<Option<Stack>> {
        let link = netlink.link(&self.name)?;
        link.map(|link| Stack::beneath(link, self.role, choice, netlink)).transpose()
    }

    pub fn survey(&mut self, netlink: &mut Netlink, choice: XdpModeChoice) -> io::Result<()> {
        let stack = self.look(netlink, choice)?;
        // One that was deleted and made anew has lost our program and our sockets.
        if self.is_taken && stack.as_ref().is_none_or(|it| it.top.index != self.link.index) {
            warn!("{} has vanished; it will be used again when it is back", self.name);
        }
        self.is_not_ethernet = stack.as_ref().is_some_and(|it| it.top.mac.is_none());
        self.stack = stack.filter(|_| !self.is_not_ethernet);
        Ok(())
    }

    /// For one that is newly configured.
    pub fn check(&self) -> Result<()> {
        let error = match &self.rival {
            _ if self.is_not_ethernet => {
                anyhow!("it is not Ethernet; name one that is (an RLOC on loopback goes in rlocs)")
            }
            _ if self.stack.is_none() => {
                anyhow!("it does not exist; `ip link` lists the names to choose from")
            }
            Some(rival) => anyhow!("{rival}"),
            None => return Ok(()),
        };
        bail!(error.context(format!("interface {}", self.name)))
    }

    /// Takes in the last survey, and what its devices have come to.
    pub fn settle(&mut self, devices: &Devices) -> Result<()> {
        let is_empty = self.stack.as_ref().is_some_and(|stack| stack.members.is_empty());
        self.is_taken = is_empty || devices.of(self).any(|it| it.bound.is_some() || it.is_renewing);
        if let Some(stack) = &self.stack {
            self.link = stack.top.clone();
        }
        self.link.is_up &= self.is_taken;
        let index = (self.is_taken && self.role == Role::Tenant).then_some(self.link.index);
        if self.promiscuity.as_ref().map(|it| it.0) != index {
            self.promiscuity = None;
            let failed = || format!("interface {}: cannot turn on promiscuous mode", self.name);
            self.promiscuity = index.map(make_promiscuous).transpose().with_context(failed)?;
        }
        Ok(())
    }

    pub fn totals(&self) -> Totals {
        self.harvested + Totals::of(&self.traffic)
    }

    /// Less than its MTU where the kernel cannot hand over frames of several buffers.
    pub fn usable_mtu(&self, devices: &Devices) -> u32 {
        self.link.mtu.min(if devices.setup.has_multi_buffer { u32::MAX } else { MAX_PLAIN_MTU })
    }

    /// Whether frames may come from a sender on this machine, with checksums left for an offload.
    pub fn has_unfinished_checksums(&self, devices: &Devices) -> bool {
        devices.of(self).any(|it| it.wanted.link.is_virtual() || it.mode == Some(Mode::Generic))
    }

    pub fn status(&self, devices: &Devices) -> InterfaceStatus {
        let bound = || devices.of(self).filter(|device| device.bound.is_some());
        let mode = match bound().any(|device| device.mode == Some(Mode::Generic)) {
            true => Some(Mode::Generic),
            false => bound().next().map(|_| Mode::Native),
        };
        let all: Vec<_> = devices.of(self).map(Device::status).collect();
        InterfaceStatus {
            name: self.name.clone(),
            role: self.role.to_string(),
            up: self.link.is_up,
            mtu: self.link.mtu,
            queues: all.iter().map(|device| device.queues).sum(),
            xdp_mode: mode.map_or("none".to_owned(), |mode| mode.to_string()),
            zero_copy: mode.is_some() && bound().all(Device::is_zero_copy),
            fault: (!self.is_taken).then(|| self.fault(devices)),
            usable_mtu: Some(self.usable_mtu(devices)).filter(|&mtu| mtu < self.link.mtu),
            vlan: self.stack.as_ref().and_then(|stack| Some(stack.vlan?.id)),
            devices: all,
        }
    }

    fn fault(&self, devices: &Devices) -> String {
        let of_device = devices.of(self).find_map(|device| match &device.fault {
            Some(fault) if device.name() != self.name => {
                Some(format!("{}: {fault}", device.name()))
            }
            fault => fault.clone(),
        });
        let absence = if self.is_not_ethernet { "it is not Ethernet" } else { "it does not exist" };
        self.rival.clone().or(of_device).unwrap_or_else(|| absence.to_owned())
    }

    /// Says what an operator should know of it. Its stack must be from before any attaching, which
    /// takes some NICs' carrier away for a while.
    pub fn announce(&self, topology: &Topology, devices: &Devices) {
        let (Self { name, role, .. }, Some(stack)) = (self, &self.stack) else { return };
        let names: Vec<_> = stack.members.iter().map(|it| it.link.name.as_str()).collect();
        if names != [name] {
            let vlan = stack.vlan.map(|vlan| format!("VLAN {} on ", vlan.id)).unwrap_or_default();
            let bond = if stack.is_bond { "a bond of " } else { "" };
            let members = if names.is_empty() { "nothing".to_owned() } else { names.join(" and ") };
            info!("{name}: {role} port, {vlan}{bond}{members}");
        }
        if !stack.top.is_enabled {
            warn!(
                "{name} is down or has no carrier; if it should be up, run `ip link set {name} up`"
            );
        } else if !stack.top.is_up {
            warn!(
                "{name} is down or has no carrier; check its cable, and the port at the other end"
            );
        }
        if stack.top.mtu > MAX_PLAIN_MTU && !devices.setup.has_multi_buffer {
            warn!(
                "{name} has MTU {}, of which xtr uses {MAX_PLAIN_MTU}; longer frames need Linux 6.6 or newer",
                stack.top.mtu
            );
        }
        if stack.hides_tags() && !topology[self.id].tagged.is_empty() {
            warn!(
                "{name} hides VLAN tags from XDP, so all its frames look untagged; name a VLAN device as the port of each VLAN"
            );
        }
        let veths = || devices.of(self).filter(|it| it.wanted.link.kind.as_deref() == Some("veth"));
        for device in veths().filter(|device| device.mode == Some(Mode::Generic)) {
            warn!(
                "{} is virtual and in generic mode: TCP stalls unless its peer segments it (`ethtool -K PEER tso off`)",
                device.name()
            );
        }
        for device in veths().filter(|_| !topology[self.id].tagged.is_empty()) {
            warn!(
                "{} is a virtual trunk: its peer must put VLAN tags in the frame (`ethtool -K PEER txvlan off`)",
                device.name()
            );
        }
    }
}

/// A bond or a VLAN device passes it on to the devices beneath it. The socket receives nothing.
fn make_promiscuous(index: u32) -> io::Result<(u32, Socket)> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    sockopt::set(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
    Ok((index, socket))
}
