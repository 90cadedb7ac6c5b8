//! Headers and punts in words.

use std::net::SocketAddr;

use xtr_model::EidAddress;
use xtr_wire::ethernet::ether_type;
use xtr_wire::ip::protocol;
use xtr_wire::tunnel::{Family, GroupTag, TunnelHeader};

use crate::pipeline::observe::Layer;
use crate::pipeline::{Punt, Sighting, Sign};

pub fn layer(layer: Layer) -> String {
    let (Some([from, to]), ttl) = (layer.addresses, layer.ttl) else {
        let macs = layer.macs.map(|[from, to]| format!(", {from} > {to}"));
        return format!("EtherType {:#06x}{}", layer.ether_type, macs.unwrap_or_default());
    };
    let name = match layer.protocol {
        _ if layer.ether_type == ether_type::ARP => "ARP".to_owned(),
        Some(protocol::TCP) => "TCP".to_owned(),
        Some(protocol::UDP) => "UDP".to_owned(),
        Some(protocol::ICMP) => "ICMP".to_owned(),
        Some(protocol::ICMPV6) => "ICMPv6".to_owned(),
        other => format!("protocol {}", other.unwrap_or(0)),
    };
    let ends = match layer.ports {
        Some([source, destination]) => {
            format!("{} > {}", SocketAddr::new(from, source), SocketAddr::new(to, destination))
        }
        None => format!("{from} > {to}"),
    };
    format!("{name} {ends}{}", ttl.map(|ttl| format!(", TTL {ttl}")).unwrap_or_default())
}

pub fn tunnel(outer: Layer, family: Family, header: TunnelHeader) -> String {
    let name = match family {
        Family::Vxlan => "VXLAN",
        Family::VxlanGpe => "VXLAN-GPE",
        Family::Lisp => "LISP",
    };
    let dont_learn = if header.dont_learn { ", don't learn" } else { "" };
    format!("{}; {name}, VNI {}, {}{dont_learn}", layer(outer), header.vni, tag(header.tag))
}

pub fn tag(GroupTag { group, applied }: GroupTag) -> String {
    format!("group {group}{}", if applied { ", policy applied" } else { "" })
}

/// `None` for mere housekeeping.
pub fn punt(punt: Punt) -> Option<String> {
    Some(match punt {
        Punt::Miss { address, .. } => {
            format!("the mapping system is asked for {}", EidAddress::from(address))
        }
        Punt::GroupMiss { group, .. } => format!("the mapping system is asked who wants {group}"),
        Punt::Probe { address, .. } => format!("the segment is searched for {address}"),
        Punt::Seen(Sighting { address: Some(address), sign: Sign::Probe, .. }) => {
            format!("any other owner of {address} is asked, and defended if it answers")
        }
        Punt::Seen(Sighting { address: Some(address), mac, .. }) => {
            format!("the sender {address} is learned or renewed, at {mac}")
        }
        Punt::Seen(Sighting { mac, .. }) => format!("the sender {mac} is learned or renewed"),
        Punt::Clash { mac, address: Some(address), .. } => {
            format!("{mac} is reported for using the gateway's {address}")
        }
        Punt::Clash { mac, .. } => {
            format!("a virtual router is reported for using the gateway's {mac}")
        }
        Punt::Lease { mac, address, seconds: 0, .. } => {
            format!("the lease of {address} to {mac} ends")
        }
        Punt::Lease { mac, address, seconds, .. } => {
            format!("{address} is leased to {mac} for {seconds} s")
        }
        Punt::Peer { from, message, .. } => {
            format!("it is a message from {from} about {}", message.address)
        }
        Punt::LoopProbe { probe, .. } => {
            format!("it is a loop probe from {} of node {}", probe.name, probe.rloc)
        }
        Punt::Repeat { .. } => {
            "the same frame has just been flooded, so the port is probed for a loop".to_owned()
        }
        Punt::Querier { .. } => "its sender is a multicast router".to_owned(),
        Punt::Learn { mac, from, .. } => format!("{mac} is learned behind {from}"),
        Punt::Stray { from, .. } => format!("{from} is told that the host is not here"),
        Punt::Interest { interest, .. } => {
            format!(
                "the port {} {}",
                if interest.is_wanted { "joins" } else { "leaves" },
                interest.group
            )
        }
        Punt::Used { .. }
        | Punt::FlowUsed { .. }
        | Punt::Recheck { .. }
        | Punt::RouterSolicitation { .. }
        | Punt::Hint(_) => return None,
    })
}
