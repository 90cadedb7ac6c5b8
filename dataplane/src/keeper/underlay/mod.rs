//! Follows the kernel's view of the underlay: links, our RLOCs, and the way to each locator in use.

mod peers;

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tracing::{info, warn};
use xtr_ebpf::Role;
use xtr_model::Rloc;
use xtr_model::config::Config;

use self::peers::Peers;
use crate::io::interface::Attached;
use crate::io::netlink::{Change, InterfaceAddress, Link, Monitor, Netlink};
use crate::tables::{InterfaceId, TableWriter, Topology};

pub struct Underlay {
    netlink: Netlink,
    pub monitor: Monitor,
    pub interfaces: Vec<Attached>,
    pub rlocs: Vec<Rloc>,
    addresses: Vec<InterfaceAddress>,
    peers: Peers,
    /// While these are open, the kernel tells the underlay that we want our multicast groups.
    _memberships: Vec<Socket>,
}

#[derive(Default)]
pub struct News {
    pub rlocs_changed: bool,
    /// Interfaces that came up (true) or went down.
    pub links: Vec<(InterfaceId, bool)>,
}

fn multicast_groups(topology: &Topology) -> BTreeSet<IpAddr> {
    let lists = topology.segments.iter().filter_map(|segment| segment.config.bridging.as_ref());
    lists.flat_map(|bridging| &bridging.flood).copied().filter(IpAddr::is_multicast).collect()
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
        let mut memberships = Vec::new();
        for group in multicast_groups(&writer.tables().topology) {
            // On one interface only: on two, each flooded frame would arrive twice.
            let Attached { name, link, .. } = &interfaces[0];
            memberships.push(
                join(group, link.index)
                    .with_context(|| format!("cannot join {group} on {name}"))?,
            );
        }
        let (rlocs, addresses, peers) = (Vec::new(), Vec::new(), Peers::default());
        let mut underlay = Self {
            netlink,
            monitor,
            interfaces,
            rlocs,
            addresses,
            peers,
            _memberships: memberships,
        };
        underlay.read_machine(writer, &mut News::default())?;
        underlay.follow_peers(writer);
        writer.commit();
        Ok(underlay)
    }

    pub fn follow_kernel(&mut self, writer: &mut TableWriter) -> News {
        let (mut news, changes) = (News::default(), self.monitor.changes());
        if changes.contains(&Change::Anything) {
            if let Err(error) = self.read_machine(writer, &mut news) {
                warn!("cannot follow a change of the interfaces: {error:#}");
            }
            self.reroute(|_| true, writer);
            self.reread_neighbors(|_| true, writer);
            return news;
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
        news
    }

    fn read_machine(&mut self, writer: &mut TableWriter, news: &mut News) -> Result<()> {
        for interface in &mut self.interfaces {
            // One that was deleted and made anew has lost our program, and counts as down.
            let link = self
                .netlink
                .link(&interface.name)?
                .filter(|link| link.index == interface.link.index);
            let link = link.unwrap_or(Link { is_up: false, ..interface.link.clone() });
            if link.is_up != interface.link.is_up {
                info!("{} is {}", interface.name, if link.is_up { "up" } else { "down" });
                news.links.push((interface.id, link.is_up));
            }
            interface.link = link;
            writer.set_link(interface.id, interface.link.mtu, interface.has_unfinished_checksums());
        }

        self.addresses = self.netlink.addresses()?;
        let tables = writer.tables().clone();
        let rlocs = self.current_rlocs(&tables.topology.underlay.rlocs);
        let endpoints: BTreeSet<IpAddr> =
            rlocs.iter().copied().chain(multicast_groups(&tables.topology)).collect();
        for interface in
            self.interfaces.iter_mut().filter(|interface| interface.role == Role::Underlay)
        {
            interface
                .steering
                .set_endpoints(tables.topology.underlay.udp_ports, endpoints.clone())?;
        }
        if rlocs != self.rlocs {
            writer.set_own_rlocs(rlocs.clone());
            (self.rlocs, news.rlocs_changed) = (rlocs, true);
        }
        Ok(())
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
        let Attached { name, link, .. } = &self.interfaces[id.index()];
        link.is_up || self.netlink.link(name).is_ok_and(|link| link.is_some_and(|link| link.is_up))
    }

    pub fn underlay_interface(&self, index: u32) -> Option<&Attached> {
        self.interfaces
            .iter()
            .find(|interface| interface.role == Role::Underlay && interface.link.index == index)
    }
}
