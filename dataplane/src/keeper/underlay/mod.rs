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
use crate::io::interface::Attached;
use crate::io::netlink::{Change, InterfaceAddress, Monitor, Netlink};
use crate::tables::{InterfaceId, TableWriter};

pub struct Underlay {
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub interfaces: Vec<Attached>,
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
    /// An interface has vanished, and the workers still have its sockets.
    pub has_lost_sockets: bool,
    /// Interfaces that came up (true) or went down.
    pub links: Vec<(InterfaceId, bool)>,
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
            is_behind: false,
            peers: Peers::default(),
            joined: Joined::default(),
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

        self.read_addresses();
        let tables = writer.tables().clone();
        let rlocs = self.without_dead_links(self.current_rlocs(&tables.topology.underlay.rlocs));
        let groups = groups::wanted(&tables.topology);
        self.endpoints = rlocs.iter().chain(&groups).copied().collect();
        if rlocs != self.rlocs {
            writer.set_own_rlocs(rlocs.clone());
            (self.rlocs, news.rlocs_changed) = (rlocs, true);
        }
        for interface in &mut self.interfaces {
            interface.set_endpoints(tables.topology.underlay.udp_ports, &self.endpoints)?;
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

    pub fn underlay_interface(&self, index: u32) -> Option<&Attached> {
        self.interfaces
            .iter()
            .find(|it| it.role == Role::Underlay && it.is_taken() && it.link.index == index)
    }
}
