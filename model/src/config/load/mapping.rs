//! `[mapping]` and `[[static]]`: where mappings come from.

use super::instances::{Instances, Kind};
use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::config::{AuthAlgorithm, Config, MapServer, MappingSystem, Underlay};
use crate::{Eid, EidAddress, Locator, Mapping};

const MAX_SERVERS: usize = 8;
const MAX_STATICS: usize = 250_000;
const YEAR_MINUTES: u32 = 365 * 1440;
const AUTH_ALGORITHMS: &[(&str, AuthAlgorithm)] =
    &[("hmac-sha-256", AuthAlgorithm::HmacSha256), ("hmac-sha-1", AuthAlgorithm::HmacSha1)];

pub fn system(field: Field) -> Result<MappingSystem> {
    let keys = ["resolvers", "server", "request-rate", "register-interval", "ttl", "mac-afi"];
    let table = field.table("[mapping]", &keys)?;
    let servers = servers(table)?;
    let resolvers = table
        .optional("resolvers", |list| list.set(MAX_SERVERS, values::unicast))?
        .unwrap_or_else(|| servers.iter().map(|server| server.address).collect());
    if servers.is_empty() && resolvers.is_empty() {
        let fix = "add `resolvers` or a [[mapping.server]], or remove [mapping]";
        return Err(field.error("[mapping] names no resolver and no server", fix));
    }
    Ok(MappingSystem {
        resolvers,
        servers,
        request_rate: table.number("request-rate", 1..=1_000_000, 1000)?,
        register_interval: values::seconds(table, "register-interval", 60)?,
        ttl_minutes: table.number("ttl", 1..=YEAR_MINUTES, 1440)?,
        mac_afi: table.optional("mac-afi", mac_afi)?.unwrap_or(6),
    })
}

fn mac_afi(field: Field) -> Result<u16> {
    match field.number(0..=u16::MAX)? {
        afi @ (6 | 16_389) => Ok(afi),
        afi => {
            Err(field.error(format!("AFI {afi} is not one for MAC addresses"), "use 6 or 16389"))
        }
    }
}

fn servers(mapping: Table) -> Result<Vec<MapServer>> {
    let mut addresses = Claims::default();
    let mut servers = Vec::new();
    for entry in mapping.entries("server", MAX_SERVERS)? {
        let keys = ["address", "key", "key-file", "auth", "proxy-reply"];
        let table = entry.table("[[mapping.server]]", &keys)?;
        let field = table.require("address", "\"192.0.2.100\"")?;
        let address = values::unicast(field)?;
        addresses.claim(address, field, address, "list each server once")?;
        servers.push(MapServer {
            address,
            key: values::secret(table)?,
            auth: table.choice("auth", AUTH_ALGORITHMS)?,
            proxy_reply: table.flag("proxy-reply", true)?,
        });
    }
    Ok(servers)
}

pub fn statics(file: Table, underlay: &Underlay, instances: &Instances) -> Result<Vec<Mapping>> {
    let mut eids = Claims::default();
    let mut statics = Vec::new();
    for entry in file.entries("static", MAX_STATICS)? {
        let table = entry.table("[[static]]", &["iid", "eid", "rlocs", "router-mac"])?;
        let (iid, kind) = instances.known_iid(table.require("iid", "100")?)?;
        let field = table.require("eid", "\"10.2.0.0/24\"")?;
        let eid = Eid { iid, address: values::prefix_or_mac(field)? };
        match (eid.address, kind) {
            (EidAddress::Ip(_), Kind::Routed) => {}
            (EidAddress::Mac(_), Kind::Bridged) => {
                table.refuse_without(&["router-mac"], "a prefix as the `eid`")?;
            }
            (EidAddress::Ip(_), Kind::Bridged) => {
                let cause = format!("IID {iid} is a bridged segment, which maps MAC addresses");
                return Err(field.error(cause, "for a prefix, use the `iid` of a [[vrf]]"));
            }
            (EidAddress::Mac(_), Kind::Routed) => {
                let cause = format!("IID {iid} is a VRF, which maps prefixes");
                return Err(field.error(cause, "for a MAC, use the `iid` of a bridged [[segment]]"));
            }
        }
        eids.claim(eid, field, eid, "list all its locators in one [[static]]")?;
        let locators = locators(table.require("rlocs", "[\"192.0.2.2\"]")?, underlay)?;
        let mac = table.optional("router-mac", values::station_mac)?;
        statics.push(Mapping { mac, ..Mapping::positive(eid, locators) });
    }
    Ok(statics)
}

fn locators(list: Field, underlay: &Underlay) -> Result<Vec<Locator>> {
    let mut addresses = Claims::default();
    let mut locators = Vec::new();
    for entry in list.not_empty()?.list(Config::MAX_RLOCS)? {
        let locator = locator(entry)?;
        let address = locator.address;
        addresses.claim(address, entry, address, "list each locator once")?;
        if underlay.rlocs.contains(&address) {
            let cause = format!("{address} is this node's own RLOC");
            return Err(entry.error(cause, "give the RLOC of the node that the EID is behind"));
        }
        locators.push(locator);
    }
    let in_our_family = |locator: &Locator| {
        underlay.rlocs.iter().any(|own| own.is_ipv4() == locator.address.is_ipv4())
    };
    if !underlay.rlocs.is_empty() && !locators.iter().any(in_our_family) {
        let cause = "none of these locators has the IP version of one of this node's RLOCs";
        return Err(list.error(cause, "add an RLOC of that version to `rlocs` in [underlay]"));
    }
    Ok(locators)
}

fn locator(entry: Field) -> Result<Locator> {
    if !entry.is_table() {
        return values::unicast(entry).map(Locator::new);
    }
    entry.refuse_unbuilt("path", "explicit locator paths")?;
    let table = entry.table("a locator", &["address", "priority", "weight"])?;
    let default = Locator::new(values::unicast(table.require("address", "\"192.0.2.2\"")?)?);
    Ok(Locator {
        priority: table.number("priority", 0..=u8::MAX, default.priority)?,
        weight: table.number("weight", 0..=u8::MAX, default.weight)?,
        ..default
    })
}
