//! Lists of locators: addresses, or tables with a priority, a weight and perhaps a path.

use super::instances::{self, Kind};
use super::reader::{Claims, Field};
use super::{Result, values};
use crate::config::Config;
use crate::{Hop, Locator, Rloc, TunnelOptions};

const KEYS: &[&str] = &["address", "path", "priority", "weight"];
/// Only for where this node sends to: LISP cannot tell others of them.
const TUNNEL_KEYS: &[&str] = &["vni", "mac", "encap"];

/// In a replication list, an address may be an underlay multicast group.
pub fn read(list: Field, is_list: bool) -> Result<Vec<Locator>> {
    read_allowing(KEYS, list, is_list)
}

/// As [`read`], with each one's tunnel options.
pub fn read_remote(
    list: Field,
    is_list: bool,
    kind: Kind,
) -> Result<(Vec<Locator>, Vec<TunnelOptions>)> {
    let locators = read_allowing(&[KEYS, TUNNEL_KEYS].concat(), list, is_list)?;
    let options = list.list(usize::MAX)?.into_iter().map(|entry| tunnel_options(entry, kind));
    Ok((locators, options.collect::<Result<_>>()?))
}

fn read_allowing(keys: &[&str], list: Field, is_list: bool) -> Result<Vec<Locator>> {
    let mut ways = Claims::default();
    let mut locators = Vec::new();
    for entry in list.not_empty()?.list(Config::MAX_RLOCS)? {
        let locator = locator(keys, entry, is_list)?;
        let way: Vec<Rloc> = locator.hops().map(|hop| hop.address).collect();
        let name = if way.len() == 1 { locator.address.to_string() } else { "this path".into() };
        ways.claim(way, entry, name, "list each locator once")?;
        locators.push(locator);
    }
    Ok(locators)
}

fn tunnel_options(entry: Field, kind: Kind) -> Result<TunnelOptions> {
    let table = entry.checked_table("a locator");
    if kind == Kind::Bridged {
        table.refuse_without(&["mac"], "a prefix as the `eid`")?;
    }
    Ok(TunnelOptions {
        vni: table.optional("vni", instances::vni)?,
        mac: table.optional("mac", values::station_mac)?,
        encap: table.optional("encap", |field| instances::encap(field, kind))?,
    })
}

pub fn address(field: Field, is_list: bool) -> Result<Rloc> {
    match values::address(field)? {
        group if is_list && group.is_multicast() => Ok(group),
        _ => values::unicast(field),
    }
}

fn locator(keys: &[&str], entry: Field, is_list: bool) -> Result<Locator> {
    if !entry.is_table() {
        return address(entry, is_list).map(Locator::new);
    }
    let table = entry.table("a locator", keys)?;
    let default = match (table.get("path"), table.get("address")) {
        (Some(_), Some(address)) => {
            let fix = "make the address the last hop of `path`";
            return Err(address.error("both `address` and `path` are given", fix));
        }
        (Some(list), None) => path(list, is_list)?,
        (None, _) => Locator::new(address(table.require("address", "\"192.0.2.2\"")?, is_list)?),
    };
    Ok(Locator {
        priority: table.number("priority", 0..=u8::MAX, default.priority)?,
        weight: table.number("weight", 0..=u8::MAX, default.weight)?,
        ..default
    })
}

fn path(list: Field, is_list: bool) -> Result<Locator> {
    let hops = list.list(Locator::MAX_HOPS)?.into_iter().map(|entry| hop(entry, is_list));
    match Locator::via(hops.collect::<Result<_>>()?) {
        None => Err(list.error("`path` is empty", "list its hops, ending with the EID's own node")),
        Some(locator) if locator.has_loop() => {
            Err(list.error("this path names an RLOC twice, which is a loop", "name each hop once"))
        }
        Some(locator) => Ok(locator),
    }
}

fn hop(entry: Field, is_list: bool) -> Result<Hop> {
    if !entry.is_table() {
        return address(entry, is_list).map(Hop::new);
    }
    let table = entry.table("a hop", &["address", "lookup", "probe", "strict"])?;
    let default = Hop::new(address(table.require("address", "\"192.0.2.2\"")?, is_list)?);
    Ok(Hop {
        lookup: table.flag("lookup", default.lookup)?,
        probe: table.flag("probe", default.probe)?,
        strict: table.flag("strict", default.strict)?,
        ..default
    })
}
