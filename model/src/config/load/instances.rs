//! `[[vrf]]` and `[[segment]]`.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use super::reader::{Claims, Field, Table, suggest};
use super::{Result, border, locators, values};
use crate::config::{
    ArpMode, Bridging, Config, Encap, Instance, MappingSystem, Register, Routing, Segment, Vrf,
};
use crate::{Iid, Locator, MacAddr, Vni};

const VRF_KEYS: &[&str] = &[
    "name",
    "iid",
    "vni",
    "encap",
    "dont-learn",
    "petr",
    "relay-address",
    "multicast",
    "rtr",
    "check-previous-hop",
    "carrier",
];
/// Those that only the agent acts on.
const MAPPING_KEYS: &[&str] = &["locators", "priority", "weight", "source-lookup"];
const ROUTING_KEYS: &[&str] = &[
    "vrf",
    "gateway-mac",
    "register",
    "dhcp-servers",
    "router-advertisements",
    "handoff",
    "kernel-interface",
];
const BRIDGING_KEYS: &[&str] = &["vni", "encap", "dont-learn", "flood", "learn"];
const ENCAPS: &[(&str, Encap)] = &[
    ("vxlan", Encap::Vxlan),
    ("vxlan-gbp", Encap::VxlanGbp),
    ("vxlan-gpe", Encap::VxlanGpe),
    ("lisp", Encap::Lisp),
    ("lisp-gpe", Encap::LispGpe),
];
const ARP_MODES: &[(&str, ArpMode)] =
    &[("suppress", ArpMode::Suppress), ("proxy", ArpMode::Proxy), ("flood", ArpMode::Flood)];
const REGISTER_MODES: &[(&str, Register)] =
    &[("hosts", Register::Hosts), ("subnet", Register::Subnet)];
const DEFAULT_GATEWAY_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);
const MAX_GATEWAYS: usize = 32;
const MAX_DHCP_SERVERS: usize = 8;
const MAX_FLOOD_PEERS: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Routed,
    Bridged,
}

/// The VRFs and segments read so far, and what they have taken.
#[derive(Default)]
pub struct Instances<'a> {
    pub vrfs: Vec<Vrf>,
    pub segments: Vec<Segment>,
    pub has_mapping: bool,
    kernel_interfaces: Claims<'a, String>,
    kinds: HashMap<Iid, Kind>,
    vrf_names: Names<'a>,
    segment_names: Names<'a>,
    iids: Claims<'a, Iid>,
    vnis: Claims<'a, Vni>,
    /// By VRF and first address.
    subnets: BTreeMap<(usize, IpAddr), (IpNet, Field<'a>)>,
}

impl<'a> Instances<'a> {
    pub fn read(file: Table<'a>, mapping: Option<&MappingSystem>) -> Result<Self> {
        let mut all = Self { has_mapping: mapping.is_some(), ..Self::default() };
        let resolves = mapping.is_some_and(|mapping| !mapping.resolvers.is_empty());
        for entry in file.entries("vrf", Config::MAX_INSTANCES)? {
            let vrf = all.vrf(entry, resolves)?;
            all.vrfs.push(vrf);
        }
        for entry in file.entries("segment", Config::MAX_INSTANCES - all.vrfs.len())? {
            let segment = all.segment(entry)?;
            all.segments.push(segment);
        }
        Ok(all)
    }

    /// Refuses an interface that xtr is to make itself.
    pub fn refuse_kernel_interface(&self, name: &str, field: Field) -> Result<()> {
        let mut routed = self.segments.iter().filter_map(|segment| segment.routing.as_ref());
        if routed.any(|routing| routing.kernel_interface.as_deref() == Some(name)) {
            let cause =
                format!("{name} is also a segment's `kernel-interface`, which xtr makes itself");
            return Err(field.error(cause, "give the `kernel-interface` a name of its own"));
        }
        Ok(())
    }

    pub fn vrf_named(&self, field: Field) -> Result<usize> {
        self.vrf_names.find(field, "[[vrf]]")
    }

    pub fn segment_named(&self, field: Field) -> Result<usize> {
        self.segment_names.find(field, "[[segment]]")
    }

    /// Reads a reference to one of this node's instances.
    pub fn known_iid(&self, field: Field) -> Result<(Iid, Kind)> {
        let iid = values::iid(field)?;
        self.kinds.get(&iid).map(|&kind| (iid, kind)).ok_or_else(|| {
            let fix = "use the `iid` of a [[vrf]] or a bridged [[segment]]";
            field.error(format!("this node has no instance with IID {iid}"), fix)
        })
    }

    fn vrf(&mut self, entry: Field<'a>, resolves: bool) -> Result<Vrf> {
        let table = entry.table("[[vrf]]", &[VRF_KEYS, MAPPING_KEYS, border::VRF_KEYS].concat())?;
        if !self.has_mapping {
            table.refuse_without(MAPPING_KEYS, "[mapping]")?;
        }
        let rtr = table.flag("rtr", false)?;
        if !rtr {
            table.refuse_without(&["check-previous-hop"], "`rtr = true`")?;
        }
        if let (Some(_), Some(field)) =
            (table.get("locators"), table.get("priority").or(table.get("weight")))
        {
            let cause =
                format!("`{}` is for this node's RLOCs, which `locators` replaces", field.key);
            return Err(field.error(cause, "give each of `locators` its own"));
        }
        if let (Some(petr), false) = (table.get("petr"), resolves) {
            let cause = "`petr` is used on a negative Map-Reply, but there is no resolver";
            let fix = "add [mapping] resolvers, or use a [[static]] with eid = \"0.0.0.0/0\"";
            return Err(petr.error(cause, fix));
        }
        let petr = table.optional("petr", |list| list.set(Config::MAX_RLOCS, values::unicast))?;
        Ok(Vrf {
            name: self.vrf_names.add(table.require("name", "\"red\"")?)?,
            instance: self.instance(table, Kind::Routed)?,
            petr: petr.unwrap_or_default(),
            relay_address: table.optional("relay-address", values::unicast_v4)?,
            locators: table
                .optional("locators", |list| locators::read(list, false))?
                .unwrap_or_default(),
            priority: table.number("priority", 0..=u8::MAX, Locator::DEFAULT_PRIORITY)?,
            weight: table.number("weight", 0..=u8::MAX, Locator::DEFAULT_WEIGHT)?,
            source_lookup: table.flag("source-lookup", false)?,
            multicast: table.flag("multicast", false)?,
            rtr,
            check_previous_hop: table.flag("check-previous-hop", false)?,
            carrier: None,
            service: Vec::new(),
            routes: Vec::new(),
            kernel_table: None,
            export: Vec::new(),
        })
    }

    fn instance(&mut self, table: Table<'a>, kind: Kind) -> Result<Instance> {
        let iid_field = table.require("iid", "100")?;
        let iid = values::iid(iid_field)?;
        let fix = "give each VRF and each bridged segment its own";
        self.iids.claim(iid, iid_field, format_args!("IID {iid}"), fix)?;
        self.kinds.insert(iid, kind);

        let vni_field = table.get("vni").unwrap_or(iid_field);
        let number = vni_field.number(0..=u32::MAX)?;
        let vni = Vni::try_from(number).map_err(|_| {
            let cause = format!("VNI {number} does not fit in the 24 bits of a tunnel header");
            vni_field.error(cause, format!("set `vni` to at most {}", Vni::MAX))
        })?;
        self.vnis.claim(vni, vni_field, format_args!("VNI {vni}"), fix)?;

        let encap = table.choice("encap", ENCAPS)?;
        if let (Some(field), Encap::Lisp, Kind::Bridged) = (table.get("encap"), encap, kind) {
            let cause = "\"lisp\" cannot carry the Ethernet frames of a bridged segment";
            return Err(field.error(cause, "use \"lisp-gpe\" or one of the VXLAN kinds"));
        }
        Ok(Instance { iid, vni, encap, dont_learn: table.flag("dont-learn", self.has_mapping)? })
    }

    fn segment(&mut self, entry: Field<'a>) -> Result<Segment> {
        let keys = [&["name", "gateways", "iid", "arp", "ageing"], ROUTING_KEYS, BRIDGING_KEYS];
        let table = entry.table("[[segment]]", &keys.concat())?;
        let name = self.segment_names.add(table.require("name", "\"office\"")?)?;
        let routing = self.routing(table)?;
        let bridging = self.bridging(table)?;
        let arp = arp_mode(table, routing.is_some(), bridging.is_some())?;
        Ok(Segment { name, routing, bridging, arp, ageing: values::seconds(table, "ageing", 300)? })
    }

    fn routing(&mut self, table: Table<'a>) -> Result<Option<Routing>> {
        let Some(list) = table.get("gateways") else {
            return table.refuse_without(ROUTING_KEYS, "`gateways`").map(|()| None);
        };
        let vrf = self.vrf_named(table.require("vrf", "\"red\"")?)?;
        let gateways = list.not_empty()?.list(MAX_GATEWAYS)?.into_iter();
        let gateways: Vec<_> =
            gateways.map(|field| self.gateway(field, vrf)).collect::<Result<_>>()?;
        let dhcp_servers = table
            .optional("dhcp-servers", |list| list.set(MAX_DHCP_SERVERS, values::unicast_v4))?;
        let dhcp_servers = dhcp_servers.unwrap_or_default();
        if !dhcp_servers.is_empty() {
            if !gateways.iter().any(|gateway| gateway.addr().is_ipv4()) {
                table.refuse_without(&["dhcp-servers"], "an IPv4 address in `gateways`")?;
            }
            if self.vrfs[vrf].relay_address.is_none() {
                let needed = "a `relay-address` on the [[vrf]], different on each node";
                table.refuse_without(&["dhcp-servers"], needed)?;
            }
        }
        let gateway_mac = table.optional("gateway-mac", values::station_mac)?;
        let (handoff, kernel_interface) = self.handoff(table)?;
        Ok(Some(Routing {
            handoff,
            kernel_interface,
            vrf,
            gateways,
            gateway_mac: gateway_mac.unwrap_or(DEFAULT_GATEWAY_MAC),
            register: table.choice("register", REGISTER_MODES)?,
            dhcp_servers,
            router_advertisements: table.flag("router-advertisements", !handoff)?,
        }))
    }

    fn handoff(&mut self, table: Table<'a>) -> Result<(bool, Option<String>)> {
        if !table.flag("handoff", false)? {
            table.refuse_without(&["kernel-interface"], "`handoff = true`")?;
            return Ok((false, None));
        }
        if let Some(field) = ["iid", "register", "arp"].iter().find_map(|key| table.get(key)) {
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
        if self.vrfs[vrf].relay_address.map(IpAddr::V4) == Some(gateway.addr()) {
            let cause = format!("{} is also the VRF's `relay-address`", gateway.addr());
            return Err(field.error(cause, "give `relay-address` an address of this node alone"));
        }
        // Those already taken are disjoint, so only the last that starts early enough can overlap.
        let before = self.subnets.range(..=(vrf, gateway.broadcast())).next_back();
        if let Some((&(other_vrf, _), &(other, first))) = before
            && other_vrf == vrf
            && (other.contains(&gateway) || gateway.contains(&other))
        {
            let (line, name) = (first.line(), &self.vrfs[vrf].name);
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
        let peer_or_group = |field| match values::address(field)? {
            group if group.is_multicast() => Ok(group),
            _ => values::unicast(field),
        };
        let flood = table.optional("flood", |list| list.set(MAX_FLOOD_PEERS, peer_or_group))?;
        Ok(Some(Bridging {
            instance: self.instance(table, Kind::Bridged)?,
            flood: flood.unwrap_or_default(),
            learn: table.flag("learn", !self.has_mapping)?,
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
        _ if !values::is_unicast(address) => Err(refuse("is not a unicast address")),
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

/// The names in one section, each with its place in the section.
#[derive(Default)]
struct Names<'a> {
    places: BTreeMap<String, usize>,
    claims: Claims<'a, String>,
}

impl<'a> Names<'a> {
    fn add(&mut self, field: Field<'a>) -> Result<String> {
        let name = values::name(field)?;
        self.claims.claim(name.clone(), field, format_args!("the name {name:?}"), "rename one")?;
        self.places.insert(name.clone(), self.places.len());
        Ok(name)
    }

    fn find(&self, field: Field, section: &str) -> Result<usize> {
        let name = field.text()?.trim();
        self.places.get(name).copied().ok_or_else(|| {
            let known: Vec<&str> = self.places.keys().map(String::as_str).collect();
            let fix =
                if known.is_empty() { format!("add a {section}") } else { suggest(name, &known) };
            field.error(format!("no {section} is named {name:?}"), fix)
        })
    }
}
