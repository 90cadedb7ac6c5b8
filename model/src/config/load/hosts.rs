//! `[[host]]`: hosts that are pinned to a port.

use std::collections::HashMap;
use std::net::IpAddr;

use xtr_wire::ip::is_routable;

use super::instances::Instances;
use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::config::{PinnedHost, Port, Segment};

const MAX_HOSTS: usize = 65_536;

pub fn read(file: Table, ports: &[Port], instances: &Instances) -> Result<Vec<PinnedHost>> {
    let by_name = ports.iter().enumerate().map(|(at, it)| ((it.interface.as_str(), it.vlan), at));
    let by_name: HashMap<_, _> = by_name.collect();
    let (mut addresses, mut stations, mut hosts) = (Claims::default(), HashMap::new(), Vec::new());
    for entry in file.entries("host", MAX_HOSTS)? {
        let table = entry.table("[[host]]", &["address", "mac", "interface", "vlan"])?;
        let field = table.require("interface", "\"eth1\"")?;
        let interface = values::interface(field)?;
        let vlan = table.optional("vlan", |field| field.number(1..=4094))?;
        let port = *by_name.get(&(interface.as_str(), vlan)).ok_or_else(|| {
            let vlan = vlan.map_or("no `vlan`".to_owned(), |vlan| format!("`vlan` = {vlan}"));
            let fix = "give the `interface` and `vlan` of one of the [[port]] entries";
            field.error(format!("no [[port]] has {interface} and {vlan}"), fix)
        })?;
        let (number, segment) = (ports[port].segment, &instances.segments[ports[port].segment]);

        let field = table.require("address", "\"10.1.0.50\"")?;
        let address = address(field, segment, instances)?;
        addresses.claim((number, address), field, address, "pin each address once")?;
        let field = table.require("mac", "\"02:00:00:00:00:50\"")?;
        let mac = values::station_mac(field)?;
        if segment.routing.as_ref().is_some_and(|routing| routing.gateway_mac == mac) {
            return Err(field.error(format!("{mac} is the gateway's MAC"), "give the host's own"));
        }
        let (other, first) = *stations.entry((number, mac)).or_insert((port, field));
        if other != port {
            let cause =
                format!("{mac} is on another port of this segment on line {}", first.line());
            return Err(field.error(cause, "give both entries the same port"));
        }
        hosts.push(PinnedHost { address, mac, port });
    }
    Ok(hosts)
}

fn address(field: Field, segment: &Segment, instances: &Instances) -> Result<IpAddr> {
    let address = values::unicast(field)?;
    let refuse = |fault: &str| {
        let cause = format!("{address} {fault} segment {:?}", segment.name);
        Err(field.error(cause, "give an address that a host of that segment can have"))
    };
    if !is_routable(address) {
        return refuse("is link-local or reserved, and cannot be pinned on");
    }
    let Some(routing) = &segment.routing else { return Ok(address) };
    let has_family = routing.gateways.iter().any(|it| it.addr().is_ipv4() == address.is_ipv4());
    let Some(subnet) = routing.gateways.iter().find(|it| it.contains(&address)) else {
        let is_only_bridged = !has_family && segment.bridging.is_some();
        return if is_only_bridged { Ok(address) } else { refuse("is outside the subnets of") };
    };
    let is_at_edge =
        address == subnet.network() || address.is_ipv4() && address == subnet.broadcast();
    let mut own = instances.vrfs[routing.vrf].relay_addresses().chain([subnet.addr()]);
    match subnet.max_prefix_len() - subnet.prefix_len() {
        _ if own.any(|own| own == address) => refuse("is this node's own address on"),
        2.. if is_at_edge => refuse("is a network or broadcast address of"),
        _ => Ok(address),
    }
}
