//! The keys that depend on a VRF's segments: `[[route]]`, `service`, `kernel-table` and `carrier`.

use std::net::IpAddr;

use super::instances::Instances;
use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::config::{Config, Route};

const MAX_ROUTES: usize = 65_536;
const MAX_NEXT_HOPS: usize = 16;
const MAX_EXPORTS: usize = 4096;
/// The kernel's table of its own addresses.
const LOCAL_TABLE: u32 = 255;

pub const VRF_KEYS: &[&str] = &["service", "kernel-table", "export"];

/// Completes the VRFs, once their segments are known.
pub fn read(file: Table, instances: &mut Instances) -> Result<()> {
    let mut kernel_tables = Claims::default();
    let entries = file.entries("vrf", Config::MAX_INSTANCES)?;
    for (index, entry) in entries.iter().enumerate() {
        let table = entry.checked_table("[[vrf]]");
        instances.vrfs[index].carrier =
            table.optional("carrier", |field| carrier(field, &entries, instances))?;
        if !instances.vrfs[index].rtr {
            table.refuse_without(&["service"], "`rtr = true`")?;
        }
        if handoff_gateways(instances, index).next().is_none() {
            table.refuse_without(VRF_KEYS, "a [[segment]] with `handoff = true` in this VRF")?;
        }
        let service = table.optional("service", |list| service(list, instances, index))?;
        let vrf = &mut instances.vrfs[index];
        vrf.service = service.unwrap_or_default();
        let Some(field) = table.get("kernel-table") else {
            table.refuse_without(&["export"], "`kernel-table`")?;
            continue;
        };
        let number = field.number(1..=u32::MAX)?;
        if number == LOCAL_TABLE {
            return Err(field.error("table 255 is the kernel's own", "use another number"));
        }
        kernel_tables.claim(
            number,
            field,
            format_args!("table {number}"),
            "give each VRF its own",
        )?;
        vrf.kernel_table = Some(number);
        let export = table.optional("export", |list| list.set(MAX_EXPORTS, values::prefix))?;
        vrf.export = export.unwrap_or_default();
    }
    routes(file, instances)
}

fn carrier(field: Field, vrfs: &[Field], instances: &Instances) -> Result<usize> {
    let carrier = instances.vrf_named(field)?;
    // Its hosts could otherwise put packets into any other instance.
    if instances.routings().any(|routing| routing.vrf == carrier)
        || vrfs[carrier].child("carrier").is_some()
    {
        let cause = "a carrier may have no segment, and no `carrier` of its own";
        return Err(field.error(cause, "name a [[vrf]] that is used for nothing else"));
    }
    Ok(carrier)
}

fn routes(file: Table, instances: &mut Instances) -> Result<()> {
    let mut prefixes = Claims::default();
    for entry in file.entries("route", MAX_ROUTES)? {
        let table = entry.table("[[route]]", &["vrf", "prefix", "via", "register"])?;
        let vrf = instances.vrf_named(table.require("vrf", "\"red\"")?)?;
        let field = table.require("prefix", "\"0.0.0.0/0\"")?;
        let prefix = values::prefix(field)?;
        prefixes.claim((vrf, prefix), field, prefix, "list all its next hops in one `via`")?;
        let list = table.require("via", "[\"172.31.0.2\"]")?;
        let via = next_hops(list, instances, vrf)?;
        if let Some(other) = via.iter().find(|hop| hop.is_ipv4() != prefix.addr().is_ipv4()) {
            let cause = format!("{other} and {prefix} have different IP versions");
            return Err(list.error(cause, "give the router's address of the prefix's version"));
        }
        let register = table.flag("register", prefix.prefix_len() > 0)?;
        instances.vrfs[vrf].routes.push(Route { prefix, via, register });
    }
    Ok(())
}

fn service(list: Field, instances: &Instances, vrf: usize) -> Result<Vec<IpAddr>> {
    let addresses = next_hops(list, instances, vrf)?;
    let v4 = addresses.iter().filter(|address| address.is_ipv4()).count();
    if v4 > 1 || addresses.len() - v4 > 1 {
        return Err(list.error("`service` has two addresses of one IP version", "keep one of each"));
    }
    Ok(addresses)
}

/// One address, or a list.
fn next_hops(field: Field, instances: &Instances, vrf: usize) -> Result<Vec<IpAddr>> {
    let next_hop = |field: Field| {
        let address = values::unicast(field)?;
        let is_neighbor =
            |gateway: &ipnet::IpNet| gateway.contains(&address) && gateway.addr() != address;
        if !handoff_gateways(instances, vrf).any(is_neighbor) {
            let cause = format!("{address} is not a neighbour on a handoff segment of this VRF");
            let fix = "give another address in the `gateways` subnet of a [[segment]] with `handoff = true`";
            return Err(field.error(cause, fix));
        }
        Ok(address)
    };
    if field.is_text() {
        return Ok(vec![next_hop(field)?]);
    }
    field.not_empty()?.set(MAX_NEXT_HOPS, next_hop)
}

fn handoff_gateways<'i>(
    instances: &'i Instances,
    vrf: usize,
) -> impl Iterator<Item = &'i ipnet::IpNet> {
    instances
        .routings()
        .filter(move |routing| routing.handoff && routing.vrf == vrf)
        .flat_map(|routing| &routing.gateways)
}
