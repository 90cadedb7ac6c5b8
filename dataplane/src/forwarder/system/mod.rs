//! The configured interfaces and their devices, as the kernel has them.

mod machine;
mod repair;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tracing::warn;
use xtr_ebpf::Role;
use xtr_model::config::{self, Config};

use self::repair::Repairs;
use super::device_setup::PacketMemory;
use super::multicast_groups::Joined;
use super::task::Task;
use crate::control::{LinkState, Reminder};
use crate::io::device::{Device, Devices, Setup};
use crate::io::interface::Attached;
use crate::io::link_store::Manager;
use crate::io::netlink::{InterfaceAddress, Monitor, Netlink, Nexthops};
use crate::tables::{InterfaceId, Topology};

pub struct System {
    pub netlink: Netlink,
    pub monitor: Monitor,
    /// In the order of the configuration.
    pub interfaces: Vec<Attached>,
    pub devices: Devices,
    pub memory: Arc<PacketMemory>,
    /// The kernel failed to answer a question, so all must be read again.
    pub is_behind: bool,
    /// Nexthop objects that were read since the kernel last reported a change.
    pub nexthops: Nexthops,
    addresses: Vec<InterfaceAddress>,
    no_answer: Reminder,
    joined: Joined,
    /// What takes long to drop, such as sockets.
    garbage: Vec<Box<dyn Send>>,
    repairing: Option<Task<Repairs>>,
}

/// Refuses an underlay whose RLOCs the machine does not have.
pub fn check_rlocs(underlay: &config::Underlay, netlink: &mut Netlink) -> Result<()> {
    let addresses = netlink.addresses().context("cannot list the machine's addresses")?;
    for rloc in &underlay.rlocs {
        ensure!(
            addresses.iter().any(|known| known.address == *rloc),
            "RLOC {rloc} is not an address of this machine; correct rlocs, or add it with `ip address add`"
        );
    }
    let mut has_rloc = !underlay.rlocs.is_empty();
    for name in &underlay.interfaces {
        // One that is missing is the greater fault, and taking it over reports that.
        has_rloc |= netlink.link(name)?.filter(|link| link.mac.is_some()).is_none_or(|link| {
            addresses.iter().any(|known| known.is_global && known.interface_index == link.index)
        });
    }
    ensure!(
        has_rloc,
        "{} has no global address to use as RLOC; add one, or name one in rlocs",
        underlay.interfaces.join(", ")
    );
    Ok(())
}

impl System {
    /// Finds the interfaces' devices, and touches none.
    pub fn new(
        config: &Config,
        topology: &Topology,
        (mut netlink, monitor): (Netlink, Monitor),
        manager: Manager,
    ) -> Result<Self> {
        let configured = topology.interfaces.iter();
        let mut interfaces: Vec<_> =
            configured.map(|it| Attached::configured(it, config.workers.cpus.len())).collect();
        let mut devices = Devices::new(Setup::new(config, manager)?);
        survey(&mut interfaces, &mut devices, &mut netlink)?;
        Ok(Self {
            memory: Arc::new(PacketMemory::new(&config.workers, &devices)),
            netlink,
            monitor,
            interfaces,
            devices,
            is_behind: false,
            nexthops: Nexthops::default(),
            addresses: Vec::new(),
            no_answer: Reminder::default(),
            joined: Joined::default(),
            garbage: Vec::new(),
            repairing: None,
        })
    }

    /// Finds all that can be found before any NIC is touched.
    pub fn check(&mut self) -> Result<()> {
        self.interfaces.iter().try_for_each(Attached::check)?;
        for (before, device) in self.devices.all.values_mut().enumerate() {
            let checked = device.check().and_then(|()| self.memory.check_memlock(before + 1));
            checked.context(device.wanted.blame())?;
        }
        Ok(())
    }

    /// Reads the interfaces and the addresses again. What cannot be read stays as it was.
    pub fn read_links(&mut self, now: Duration) -> Result<()> {
        self.is_behind = false;
        match self.netlink.addresses() {
            Ok(addresses) => self.addresses = addresses,
            Err(error) => {
                self.is_behind = true;
                if self.no_answer.is_due(now) {
                    warn!(
                        "cannot read the machine's addresses: {error}; what was known stands, and the kernel is asked again"
                    );
                }
            }
        }
        let surveyed = survey(&mut self.interfaces, &mut self.devices, &mut self.netlink);
        surveyed.inspect_err(|_| self.is_behind = true)?;
        self.interfaces.iter_mut().try_for_each(|interface| interface.settle(&self.devices))?;
        self.devices.tend_those_beneath(&self.interfaces);
        Ok(())
    }

    /// As of the last [`Self::read_links`].
    pub fn links(&self) -> (Vec<LinkState>, Vec<InterfaceAddress>) {
        let state = |it: &Attached| LinkState {
            id: it.id,
            name: it.name.clone(),
            index: it.link.index,
            is_underlay: it.role == Role::Underlay,
            is_taken: it.is_taken(),
            is_up: it.link.is_up,
            mac: it.link.mac,
            mtu: it.link.mtu,
            usable_mtu: it.usable_mtu(&self.devices),
            has_unfinished_checksums: it.has_unfinished_checksums(&self.devices),
            active_members: (it.stack.iter().filter(|stack| stack.is_bond))
                .flat_map(|stack| stack.senders())
                .map(|link| link.name.clone())
                .collect(),
        };
        (self.interfaces.iter().map(state).collect(), self.addresses.clone())
    }

    /// Has the uplinks take tunnel packets to these RLOCs and multicast groups.
    pub fn set_endpoints(
        &mut self,
        topology: &Topology,
        rlocs: &[IpAddr],
        groups: &BTreeSet<IpAddr>,
    ) -> Result<()> {
        let endpoints = rlocs.iter().chain(groups).copied().collect();
        for device in self.devices.all.values_mut() {
            device.set_endpoints(topology.underlay.udp_ports, &endpoints)?;
        }
        // On one interface only: on two, each flooded frame would arrive twice.
        self.joined.keep_only(groups, &self.interfaces[0])
    }

    /// Whether a bond is not as it was last read. LACP changes some things without a notification.
    pub fn has_unheard_changes(&mut self) -> bool {
        let choice = self.devices.setup.workers.xdp_mode;
        let is_bond = |it: &&Attached| it.stack.as_ref().is_some_and(|stack| stack.is_bond);
        let mut bonds = self.interfaces.iter().filter(is_bond);
        bonds.any(|bond| bond.look(&mut self.netlink, choice).is_ok_and(|now| now != bond.stack))
    }

    /// Changes to the interfaces of a new topology. Call [`Self::read_links`] next.
    pub fn reconfigure(
        &mut self,
        topology: &Topology,
        mut added: Vec<Attached>,
        nics: Vec<Device>,
    ) {
        for nic in nics {
            nic.announce();
            self.devices.add(nic, &mut self.netlink);
        }
        added.iter().for_each(|interface| interface.announce(topology, &self.devices));
        added.append(&mut self.interfaces);
        for wanted in topology.interfaces.iter() {
            self.interfaces.extend(added.extract_if(.., |it| it.id == wanted.id));
        }
        // Closing the socket that keeps an interface promiscuous can block.
        added.into_iter().for_each(|removed| self.discard(removed));
    }

    pub fn interface(&self, id: InterfaceId) -> Option<&Attached> {
        self.interfaces.iter().find(|interface| interface.id == id)
    }

    /// By the kernel's index.
    pub fn uplink(&self, index: u32) -> Option<InterfaceId> {
        let is_it =
            |it: &&Attached| it.role == Role::Underlay && it.is_taken() && it.link.index == index;
        self.interfaces.iter().find(is_it).map(|uplink| uplink.id)
    }

    /// The index of the VRF device that the underlay is in, by the first uplink that exists.
    pub fn vrf(&self) -> Option<u32> {
        let mut uplinks = self.interfaces.iter().filter(|it| it.role == Role::Underlay);
        uplinks.find_map(|uplink| uplink.stack.as_ref())?.top.vrf()
    }
}

/// Reads how the interfaces are stacked, and tells their devices.
fn survey(interfaces: &mut [Attached], devices: &mut Devices, netlink: &mut Netlink) -> Result<()> {
    for interface in &mut *interfaces {
        interface.survey(netlink, devices.setup.workers.xdp_mode)?;
    }
    devices.follow(interfaces, netlink)
}
