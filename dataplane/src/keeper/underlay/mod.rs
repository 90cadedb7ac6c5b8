//! Follows the kernel's view of the underlay: links, our RLOCs, and the way to each locator in use.

mod groups;
mod peers;
mod rlocs;
mod tunnel_sockets;

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Result;
use tracing::{info, warn};
use xtr_ebpf::Role;
use xtr_model::Rloc;

pub use rlocs::check_rlocs;
pub use tunnel_sockets::TunnelSockets;

use self::groups::Joined;
use self::peers::Peers;
use crate::io::device::Devices;
use crate::io::interface::Attached;
use crate::io::netlink::{Change, InterfaceAddress, Monitor, Netlink};
use crate::tables::{InterfaceId, TableWriter};

pub struct Underlay {
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub interfaces: Vec<Attached>,
    pub devices: Devices,
    pub rlocs: Vec<Rloc>,
    /// The addresses that tunnel packets to this node have: its RLOCs and multicast groups.
    endpoints: BTreeSet<IpAddr>,
    addresses: Vec<InterfaceAddress>,
    /// The kernel failed to answer a question, so all must be read again.
    pub is_behind: bool,
    peers: Peers,
    joined: Joined,
}

#[derive(Default)]
pub struct News {
    pub rlocs_changed: bool,
    pub routes_changed: bool,
    pub has_read_links: bool,
    /// Bonds that stay up, and now send by other members.
    pub failovers: Vec<InterfaceId>,
    /// Interfaces that came up (true) or went down.
    pub links: Vec<(InterfaceId, bool)>,
}

impl Underlay {
    /// Finds the interfaces' devices, and touches none.
    pub fn new(
        netlink: Netlink,
        monitor: Monitor,
        interfaces: Vec<Attached>,
        devices: Devices,
    ) -> Result<Self> {
        let mut underlay = Self {
            netlink,
            monitor,
            interfaces,
            devices,
            rlocs: Vec::new(),
            endpoints: BTreeSet::new(),
            addresses: Vec::new(),
            is_behind: false,
            peers: Peers::default(),
            joined: Joined::default(),
        };
        underlay.survey(&mut News::default())?;
        Ok(underlay)
    }

    /// Call when the devices have their first sockets.
    pub fn begin(&mut self, writer: &mut TableWriter) -> Result<()> {
        // What was up at the survey is no news.
        self.interfaces.iter_mut().try_for_each(|interface| interface.settle(&self.devices))?;
        self.read_machine(writer, &mut News::default())?;
        self.follow_peers(writer);
        writer.commit();
        Ok(())
    }

    /// Tells new tables all that the old ones knew of the underlay.
    pub fn carry_to(&mut self, writer: &mut TableWriter) -> News {
        writer.set_own_rlocs(self.rlocs.clone());
        self.keep_only_peers_of(writer);
        self.read_all(writer)
    }

    pub fn read_all(&mut self, writer: &mut TableWriter) -> News {
        let mut news = News { has_read_links: true, routes_changed: true, ..News::default() };
        self.is_behind = false;
        if let Err(error) = self.read_machine(writer, &mut news) {
            warn!("cannot follow a change of the interfaces: {error:#}");
        }
        self.reroute(|_| true, writer);
        self.reread_neighbors(|_| true, writer);
        news
    }

    pub fn follow_kernel(&mut self, writer: &mut TableWriter) -> News {
        let changes = self.monitor.changes();
        if self.is_behind || changes.contains(&Change::Anything) {
            return self.read_all(writer);
        }
        let mut prefixes = Vec::new();
        for change in changes {
            match change {
                Change::Route(prefix) => prefixes.push(prefix),
                Change::Neighbor(key, state) => self.update_neighbor(key, state, writer),
                Change::Anything => {}
            }
        }
        if !prefixes.is_empty() {
            self.reroute(|peer| prefixes.iter().any(|prefix| prefix.contains(&peer)), writer);
        }
        News { routes_changed: !prefixes.is_empty(), ..News::default() }
    }

    /// Reads how the interfaces are stacked, and tells their devices.
    fn survey(&mut self, news: &mut News) -> Result<()> {
        let senders = |interface: &Attached| -> Vec<String> {
            let bond = interface.stack.iter().filter(|stack| stack.is_bond);
            bond.flat_map(|stack| stack.senders()).map(|link| link.name.clone()).collect()
        };
        for interface in &mut self.interfaces {
            let before = senders(interface);
            interface.survey(&mut self.netlink, self.devices.setup.workers.xdp_mode)?;
            let after = senders(interface);
            if after != before && !after.is_empty() && interface.link.is_up {
                info!("{} now sends by {}", interface.name, after.join(" and "));
                news.failovers.push(interface.id);
            }
        }
        self.devices.follow(&mut self.interfaces, &mut self.netlink)
    }

    /// Whether a bond is not as it was last read. LACP changes some things without a notification.
    pub fn has_unheard_changes(&mut self) -> bool {
        let choice = self.devices.setup.workers.xdp_mode;
        let is_bond = |it: &&Attached| it.stack.as_ref().is_some_and(|stack| stack.is_bond);
        let mut bonds = self.interfaces.iter().filter(is_bond);
        bonds.any(|bond| bond.look(&mut self.netlink, choice).is_ok_and(|now| now != bond.stack))
    }

    /// Brings the interfaces' totals up to date.
    pub fn harvest(&mut self) {
        self.devices.harvest(&mut self.interfaces, &mut self.netlink);
    }

    fn read_machine(&mut self, writer: &mut TableWriter, news: &mut News) -> Result<()> {
        self.survey(news).inspect_err(|_| self.is_behind = true)?;
        for interface in &mut self.interfaces {
            let was_up = interface.link.is_up;
            interface.settle(&self.devices)?;
            if interface.link.is_up != was_up {
                info!("{} is {}", interface.name, if was_up { "down" } else { "up" });
                news.links.push((interface.id, !was_up));
            }
            if interface.is_taken() {
                let mtu = interface.usable_mtu(&self.devices);
                writer.set_link(
                    interface.id,
                    mtu,
                    interface.has_unfinished_checksums(&self.devices),
                );
            }
        }
        self.devices.tend_those_beneath(&self.interfaces);

        self.read_addresses();
        let tables = writer.tables().clone();
        let rlocs = self.without_dead_links(self.current_rlocs(&tables.topology.underlay.rlocs));
        let groups = groups::wanted(&tables.topology);
        self.endpoints = rlocs.iter().chain(&groups).copied().collect();
        if rlocs != self.rlocs {
            writer.set_own_rlocs(rlocs.clone());
            (self.rlocs, news.rlocs_changed) = (rlocs, true);
        }
        for device in self.devices.all.values_mut() {
            device.set_endpoints(tables.topology.underlay.udp_ports, &self.endpoints)?;
        }
        // On one interface only: on two, each flooded frame would arrive twice.
        self.joined.keep_only(&groups, &self.interfaces[0])
    }

    /// Asks the kernel before saying no: the news of a carrier can trail the first frame by a second.
    pub fn is_up(&mut self, id: InterfaceId) -> bool {
        let interface = &self.interfaces[id.index()];
        interface.link.is_up
            || interface.is_taken()
                && self
                    .netlink
                    .link(&interface.name)
                    .is_ok_and(|link| link.is_some_and(|link| link.is_up))
    }

    /// The index of the VRF device that the underlay is in, by the first uplink that exists.
    fn vrf(&self) -> Option<u32> {
        let mut uplinks = self.interfaces.iter().filter(|it| it.role == Role::Underlay);
        uplinks.find_map(|uplink| uplink.stack.as_ref())?.top.vrf()
    }

    pub fn underlay_interface(&self, index: u32) -> Option<&Attached> {
        self.interfaces
            .iter()
            .find(|it| it.role == Role::Underlay && it.is_taken() && it.link.index == index)
    }
}
