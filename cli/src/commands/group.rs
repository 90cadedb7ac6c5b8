//! `xtr group`

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use xtr_model::channel::{Filter, GroupName, Open, VERSION, View};
use xtr_model::views::{NeighborKind, NeighborRow};
use xtr_model::{EidAddress, Iid, MacAddr, Sgt};

use crate::args::{Group, GroupHost, Host, Usage};
use crate::node::RunningNode;
use crate::output::{listed, print};

pub fn run(options: &Group) -> Result<()> {
    let (host, group) = match options {
        Group::Set { host, group } => (host, Some(group)),
        Group::Unset(host) => (host, None),
    };
    let sgt = group.map(|group| match (group.parse(), group.parse::<i128>()) {
        (Ok(tag), _) => Ok(GroupName::Tag(Sgt(tag))),
        (_, Ok(_)) => Err(Usage("a group's tag is from 0 to 65535")),
        _ => Ok(GroupName::Name(group.clone())),
    });
    let (sgt, node) = (sgt.transpose()?, RunningNode::of_file(&host.file.config)?);
    let mac = mac_of(&node, host)?;
    let changes = node.forwarder.change(&Open::SetGroup { version: VERSION, mac, sgt });
    match (group, changes.context("cannot change the group")?) {
        (Some(group), _) => print(format_args!("{mac} is in group {group}.")),
        (None, 0) => print(format_args!("No group was set for {mac}.")),
        (None, _) => print(format_args!("{mac} has the file's group again.")),
    }
}

fn mac_of(node: &RunningNode, &GroupHost { host, iid, .. }: &GroupHost) -> Result<MacAddr> {
    let address = match (host, iid) {
        (Host::Mac(mac), None) => return Ok(mac),
        (Host::Mac(_), Some(_)) => {
            bail!(Usage("--iid is for an address; a MAC has one group in all instances"))
        }
        (Host::Address(address), _) => address,
    };
    let filter = Filter { iid: iid.map(Iid), eid: Some(EidAddress::Ip(address.into())) };
    let rows: Vec<NeighborRow> =
        node.forwarder.stream(View::Neighbors, filter)?.collect::<Result<_>>()?;
    let hosts = rows.iter().filter(|row| row.kind == NeighborKind::Host);
    let macs = Vec::from_iter(BTreeSet::from_iter(hosts.filter_map(|row| row.mac)));
    match macs[..] {
        [mac] => Ok(mac),
        [] => bail!("no host on this node has {address}; give its MAC"),
        _ => bail!("several hosts have {address} ({}); give one MAC, or --iid", listed(&macs)),
    }
}
