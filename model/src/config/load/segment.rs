//! `[[segment]]`: a tenant LAN that is routed, bridged or both.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::instances::{Instances, Kind};
use super::reader::{Claims, Field, Table};
use super::{Result, gateway_services, locators, values};
use crate::config::{ArpMode, Bridging, Config, Register, Routing, Segment};
use crate::{MacAddr, is_unicast};

const ROUTING_KEYS: &[&str] = &[
    "vrf",
    "gateway-mac",
    "register",
    "dhcp-servers",
    "dhcp-vrf",
    "dns-servers",
    "dns-search",
    "router-advertisements",
    "handoff",
    "kernel-interface",
];
const BRIDGING_KEYS: &[&str] = &["vni", "encap", "dont-learn", "control", "flood", "learn"];
const GUARD_KEYS: &[&str] = &["guard", "source-guard", "loop-detection", "multicast-snooping"];
const DEFAULT_GATEWAY_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);
const MAX_GATEWAYS: usize = 32;
const MAX_FLOOD_PEERS: usize = 255;
const ARP_MODES: &[(&str, ArpMode)] =
    &[("suppress", ArpMode::Suppress), ("proxy", ArpMode::Proxy), ("flood", ArpMode::Flood)];
const REGISTER_MODES: &[(&str, Register)] =
    &[("hosts", Register::Hosts), ("subnet", Register::Subnet)];

pub fn read<'a>(file: Table<'a>, instances: &mut Instances<'a>) -> Result<()> {
    let entries = file.entries("segment", Config::MAX_INSTANCES - instances.vrfs.len())?;
    let mut reader =
        Reader { instances, kernel_interfaces: Claims::default(), subnets: BTreeMap::new() };
    for entry in entries {
        let segment = reader.segment(entry)?;
        reader.instances.segments.push(segment);
    }
    Ok(())
}

/// Remembers what earlier segments have taken.
struct Reader<'a, 'i> {
    instances: &'i mut Instances<'a>,
    kernel_interfaces: Claims<'a, String>,
    /// By VRF and first address.
    subnets: BTreeMap<(usize, IpAddr), (IpNet, Field<'a>)>,
}

impl<'a> Reader<'a, '_> {
    fn segment(&mut self, entry: Field<'a>) -> Result<Segment> {
        let keys = [
            &["name", "gateways", "iid", "arp", "ageing"],
            ROUTING_KEYS,
            BRIDGING_KEYS,
            GUARD_KEYS,
        ];
        let table = entry.table("[[segment]]", &keys.concat())?;
        let name = self.instances.segment_names.add(table.require("name", "\"office\"")?)?;
        let routing = self.routing(table)?;
        let bridging = self.bridging(table)?;
        let arp = arp_mode(table, routing.is_some(), bridging.is_some())?;
        // A segment that is only routed floods nothing, so it has no loop to find and nothing to prune.
        let floods = bridging.is_some() || routing.is_none();
        Ok(Segment {
            name,
            routing,
            bridging,
            arp,
            ageing: values::seconds(table, "ageing", 300)?,
            guard: table.flag("guard", false)?,
            source_guard: table.flag("source-guard", false)?,
            loop_detection: table.flag("loop-detection", true)? && floods,
            multicast_snooping: table.flag("multicast-snooping", true)? && floods,
        })
    }

    fn routing(&mut self, table: Table<'a>) -> Result<Option<Routing>> {
        let Some(list) = table.get("gateways") else {
            return table.refuse_without(ROUTING_KEYS, "`gateways`").map(|()| None);
        };
        let vrf = self.instances.vrf_named(table.require("vrf", "\"red\"")?)?;
        let gateways = list.not_empty()?.list(MAX_GATEWAYS)?.into_iter();
        let gateways: Vec<_> =
            gateways.map(|field| self.gateway(field, vrf)).collect::<Result<_>>()?;
        let (dhcp_servers, dhcp6_servers, dhcp_vrf) =
            gateway_services::dhcp(table, self.instances, vrf, &gateways)?;
        let gateway_mac = table.optional("gateway-mac", values::station_mac)?;
        let (handoff, kernel_interface) = self.handoff(table)?;
        let router_advertisements = table.flag("router-advertisements", !handoff)?;
        let advertises = router_advertisements && gateways.iter().any(|it| it.addr().is_ipv6());
        let (dns_servers, dns_search) = gateway_services::dns(table, advertises)?;
        Ok(Some(Routing {
            handoff,
            kernel_interface,
            vrf,
            gateways,
            gateway_mac: gateway_mac.unwrap_or(DEFAULT_GATEWAY_MAC),
            register: table.choice("register", REGISTER_MODES)?,
            dhcp_servers,
            dhcp6_servers,
            dhcp_vrf,
            dns_servers,
            dns_search,
            router_advertisements,
        }))
    }

    fn handoff(&mut self, table: Table<'a>) -> Result<(bool, Option<String>)> {
        if !table.flag("handoff", false)? {
            table.refuse_without(&["kernel-interface"], "`handoff = true`")?;
            return Ok((false, None));
        }
        if let Some(field) =
            ["iid", "register", "arp", "source-guard"].iter().find_map(|key| table.get(key))
        {
            let cause = format!("a handoff segment is a local link, and takes no `{}`", field.key);
            return Err(field.error(cause, format!("remove `{}`", field.key)));
        }
        let name = table.optional("kernel-interface", |field| {
            let name = values::interface(field)?;
            self.kernel_interfaces.claim(
                name.clone(),
                field,
                &name,
                "give each segment its own",
            )?;
            Ok(name)
        })?;
        Ok((true, name))
    }

    fn gateway(&mut self, field: Field<'a>, vrf: usize) -> Result<IpNet> {
        let gateway = gateway_address(field)?;
        if self.instances.vrfs[vrf].relay_addresses().any(|relay| relay == gateway.addr()) {
            let cause = format!("{} is also the VRF's `relay-address`", gateway.addr());
            return Err(field.error(cause, "give `relay-address` an address of this node alone"));
        }
        // Those already taken are disjoint, so only the last that starts early enough can overlap.
        let before = self.subnets.range(..=(vrf, gateway.broadcast())).next_back();
        if let Some((&(other_vrf, _), &(other, first))) = before
            && other_vrf == vrf
            && (other.contains(&gateway) || gateway.contains(&other))
        {
            let (line, name) = (first.line(), &self.instances.vrfs[vrf].name);
            let cause = format!("{gateway} overlaps {other} on line {line}, in VRF {name:?}");
            return Err(field.error(cause, "change one subnet, or put it in another VRF"));
        }
        self.subnets.insert((vrf, gateway.network()), (gateway, field));
        Ok(gateway)
    }

    fn bridging(&mut self, table: Table<'a>) -> Result<Option<Bridging>> {
        if table.get("iid").is_none() {
            return table.refuse_without(BRIDGING_KEYS, "the segment's own `iid`").map(|()| None);
        }
        let peer_or_group = |field| locators::address(field, true);
        let flood = table.optional("flood", |list| list.set(MAX_FLOOD_PEERS, peer_or_group))?;
        let instance = self.instances.instance(table, Kind::Bridged)?;
        Ok(Some(Bridging {
            instance,
            flood: flood.unwrap_or_default(),
            learn: table.flag("learn", instance.control.is_static())?,
        }))
    }
}

fn gateway_address(field: Field) -> Result<IpNet> {
    let text = field.text()?.trim();
    let fix = "write the gateway's own address and its subnet's length, like \"10.1.0.1/24\"";
    let refuse = |fault: &str| field.error(format!("the gateway {text:?} {fault}"), fix);
    let gateway: IpNet = text.parse().map_err(|_| refuse("is not an address with a length"))?;
    let address = gateway.addr();
    let host_bits = gateway.max_prefix_len() - gateway.prefix_len();
    let at_edge =
        address == gateway.network() || address.is_ipv4() && address == gateway.broadcast();
    match host_bits {
        _ if !is_unicast(address) => Err(refuse("is not a unicast address")),
        0 => Err(refuse("leaves no address for a host")),
        2.. if at_edge => Err(refuse("is its subnet's network or broadcast address")),
        _ => Ok(gateway),
    }
}

fn arp_mode(table: Table, routed: bool, bridged: bool) -> Result<ArpMode> {
    let mode = table.optional("arp", |field| field.choice(ARP_MODES))?;
    match mode {
        Some(ArpMode::Proxy) if !routed => table.refuse_without(&["arp"], "`gateways`")?,
        Some(ArpMode::Suppress | ArpMode::Flood) if routed && !bridged => {
            table.refuse_without(&["arp"], "the segment's own `iid`")?;
        }
        _ => {}
    }
    Ok(mode.unwrap_or(match (bridged, routed) {
        (true, _) => ArpMode::Suppress,
        (false, true) => ArpMode::Proxy,
        (false, false) => ArpMode::Flood,
    }))
}
