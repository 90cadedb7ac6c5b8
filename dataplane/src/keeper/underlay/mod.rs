//! Follows the kernel's view of the underlay: links, our RLOCs, and the way to each locator in use.

mod peers;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tracing::{info, warn};
use xtr_ebpf::Role;
use xtr_model::Rloc;
use xtr_model::config::{self, Config};

use self::peers::Peers;
use crate::io::interface::Attached;
use crate::io::netlink::{Change, InterfaceAddress, Monitor, Netlink};
use crate::tables::{Interface, InterfaceId, TableWriter, Topology};

pub struct Underlay {
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub interfaces: Vec<Attached>,
    pub rlocs: Vec<Rloc>,
    /// The addresses that tunnel packets to this node have: its RLOCs and multicast groups.
    pub endpoints: BTreeSet<IpAddr>,
    addresses: Vec<InterfaceAddress>,
    peers: Peers,
    /// While these are open, the kernel tells the underlay that we want our multicast groups.
    memberships: BTreeMap<(IpAddr, u32), Socket>,
}

#[derive(Default)]
pub struct News {
    pub rlocs_changed: bool,
    pub routes_changed: bool,
    pub has_read_links: bool,
    /// An interface has vanished, and the workers still have its sockets.
    pub has_lost_sockets: bool,
    /// Interfaces that came up (true) or went down.
    pub links: Vec<(InterfaceId, bool)>,
}

pub fn role_of(interface: &Interface) -> Role {
    if interface.is_underlay { Role::Underlay } else { Role::Tenant }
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

fn multicast_groups(topology: &Topology) -> BTreeSet<IpAddr> {
    let lists = topology.segments.iter().filter_map(|segment| segment.config.bridging.as_ref());
    lists
        .flat_map(|bridging| &bridging.flood)
        .chain(&topology.underlay.multicast_groups)
        .copied()
        .filter(IpAddr::is_multicast)
        .collect()
}

fn join(group: IpAddr, interface_index: u32) -> std::io::Result<Socket> {
    let socket =
        Socket::new(if group.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 }, Type::DGRAM, None)?;
    match group {
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface_index))?
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface_index)?,
    }
    Ok(socket)
}

impl Underlay {
    pub fn new(
        netlink: Netlink,
        monitor: Monitor,
        interfaces: Vec<Attached>,
        writer: &mut TableWriter,
    ) -> Result<Self> {
        let mut underlay = Self {
            netlink,
            monitor,
            interfaces,
            rlocs: Vec::new(),
            endpoints: BTreeSet::new(),
            addresses: Vec::new(),
            peers: Peers::default(),
            memberships: BTreeMap::new(),
        };
        underlay.read_machine(writer, &mut News::default())?;
        underlay.follow_peers(writer);
        writer.commit();
        Ok(underlay)
    }

    /// Tells new tables all that the old ones knew of the underlay.
    pub fn carry_to(&mut self, writer: &mut TableWriter) -> News {
        writer.set_own_rlocs(self.rlocs.clone());
        self.keep_only_peers_of(writer);
        self.read_all(writer)
    }

    pub fn read_all(&mut self, writer: &mut TableWriter) -> News {
        let mut news = News { has_read_links: true, routes_changed: true, ..News::default() };
        if let Err(error) = self.read_machine(writer, &mut news) {
            warn!("cannot follow a change of the interfaces: {error:#}");
        }
        self.reroute(|_| true, writer);
        self.reread_neighbors(|_| true, writer);
        news
    }

    pub fn follow_kernel(&mut self, writer: &mut TableWriter) -> News {
        let changes = self.monitor.changes();

        if changes.contains(&Change::Anything) {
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

    fn read_machine(&mut self, writer: &mut TableWriter, news: &mut News) -> Result<()> {
        for interface in self.interfaces.iter_mut().filter(|interface| interface.is_taken()) {
            let was_up = interface.link.is_up;
            // One that was deleted and made anew has lost our program and our sockets.
            match self.netlink.link(&interface.name)? {
                Some(link) if link.index == interface.link.index => interface.link = link,
                _ => {
                    warn!("{} has vanished; it will be used again when it is back", interface.name);
                    interface.let_go();
                    news.has_lost_sockets = true;
                }
            }
            if interface.link.is_up != was_up {
                info!("{} is {}", interface.name, if was_up { "down" } else { "up" });
                news.links.push((interface.id, !was_up));
            }
            writer.set_link(interface.id, interface.link.mtu, interface.has_unfinished_checksums());
        }

        self.addresses = self.netlink.addresses()?;
        let tables = writer.tables().clone();
        let rlocs = self.without_dead_links(self.current_rlocs(&tables.topology.underlay.rlocs));
        let groups = multicast_groups(&tables.topology);
        self.endpoints = rlocs.iter().chain(&groups).copied().collect();
        if rlocs != self.rlocs {
            writer.set_own_rlocs(rlocs.clone());
            (self.rlocs, news.rlocs_changed) = (rlocs, true);
        }
        for interface in &mut self.interfaces {
            interface.set_endpoints(tables.topology.underlay.udp_ports, &self.endpoints)?;
        }
        self.join_only(&groups)
    }

    fn join_only(&mut self, groups: &BTreeSet<IpAddr>) -> Result<()> {
        // On one interface only: on two, each flooded frame would arrive twice.
        let first = &self.interfaces[0];
        let index = first.is_taken().then_some(first.link.index);
        self.memberships.retain(|(group, on), _| groups.contains(group) && Some(*on) == index);
        for key @ (group, index) in groups.iter().filter_map(|&group| Some((group, index?))) {
            if let Entry::Vacant(entry) = self.memberships.entry(key) {
                let failed = || format!("cannot join {group} on {}", first.name);
                entry.insert(join(group, index).with_context(failed)?);
            }
        }
        Ok(())
    }

    /// Leaves out an RLOC whose uplink is down, so that it is neither registered nor sent from,
    /// unless no other of its IP version is left.
    fn without_dead_links(&self, rlocs: Vec<Rloc>) -> Vec<Rloc> {
        let is_live = |rloc: &Rloc| {
            let mut places = self.addresses.iter().filter(|known| known.address == *rloc);
            places.any(|known| {
                self.underlay_interface(known.interface_index).is_none_or(|it| it.link.is_up)
            })
        };
        let has_live_sibling = |rloc: &Rloc| {
            rlocs.iter().any(|other| other.is_ipv4() == rloc.is_ipv4() && is_live(other))
        };
        rlocs.iter().copied().filter(|rloc| is_live(rloc) || !has_live_sibling(rloc)).collect()
    }

    /// The configured RLOCs that the machine has, or by default the underlay's global addresses.
    fn current_rlocs(&self, configured: &[Rloc]) -> Vec<Rloc> {
        let usable = || self.addresses.iter().filter(|known| !known.is_tentative);
        if !configured.is_empty() {
            return configured
                .iter()
                .copied()
                .filter(|&rloc| usable().any(|known| known.address == rloc))
                .collect();
        }
        let global = usable().filter(|known| {
            known.is_global && self.underlay_interface(known.interface_index).is_some()
        });
        global
            .map(|known| known.address)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .take(Config::MAX_RLOCS)
            .collect()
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

    pub fn underlay_interface(&self, index: u32) -> Option<&Attached> {
        self.interfaces
            .iter()
            .find(|it| it.role == Role::Underlay && it.is_taken() && it.link.index == index)
    }
}
