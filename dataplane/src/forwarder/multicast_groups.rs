//! Joins the underlay's multicast groups that carry tunnel packets to this node.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::io::interface::Attached;

/// While a socket is open, the kernel tells the underlay that we want its group on its interface.
#[derive(Default)]
pub struct Joined(BTreeMap<(IpAddr, u32), Socket>);

impl Joined {
    pub fn keep_only(&mut self, groups: &BTreeSet<IpAddr>, interface: &Attached) -> Result<()> {
        let index = interface.is_taken().then_some(interface.link.index);
        self.0.retain(|(group, on), _| groups.contains(group) && Some(*on) == index);
        for key @ (group, index) in groups.iter().filter_map(|&group| Some((group, index?))) {
            if let Entry::Vacant(entry) = self.0.entry(key) {
                let failed = || format!("cannot join {group} on {}", interface.name);
                entry.insert(join(group, index).with_context(failed)?);
            }
        }
        Ok(())
    }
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
