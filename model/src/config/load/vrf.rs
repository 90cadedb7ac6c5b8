//! `[[vrf]]`, but for the keys in `border`.

use super::instances::{Instances, Kind};
use super::reader::{Field, Table};
use super::{Result, border, locators, values};
use crate::Locator;
use crate::config::{Config, Vrf};

const KEYS: &[&str] = &[
    "name",
    "iid",
    "vni",
    "encap",
    "dont-learn",
    "control",
    "petr",
    "relay-address",
    "multicast",
    "rtr",
    "check-previous-hop",
    "carrier",
];
/// Those that only the agent acts on.
const MAPPING_KEYS: &[&str] = &["locators", "priority", "weight", "source-lookup"];

pub fn read<'a>(file: Table<'a>, instances: &mut Instances<'a>, resolves: bool) -> Result<()> {
    for entry in file.entries("vrf", Config::MAX_INSTANCES)? {
        let vrf = vrf(entry, instances, resolves)?;
        instances.vrfs.push(vrf);
    }
    Ok(())
}

fn vrf<'a>(entry: Field<'a>, instances: &mut Instances<'a>, resolves: bool) -> Result<Vrf> {
    let table = entry.table("[[vrf]]", &[KEYS, MAPPING_KEYS, border::VRF_KEYS].concat())?;
    let name = instances.vrf_names.add(table.require("name", "\"red\"")?)?;
    let instance = instances.instance(table, Kind::Routed)?;
    if !instance.control.lisp {
        table.refuse_without(MAPPING_KEYS, instances.lacking_for_lisp())?;
    }
    let rtr = table.flag("rtr", false)?;
    if !rtr {
        table.refuse_without(&["check-previous-hop"], "`rtr = true`")?;
    }
    if let (Some(_), Some(field)) =
        (table.get("locators"), table.get("priority").or(table.get("weight")))
    {
        let cause = format!("`{}` is for this node's RLOCs, which `locators` replaces", field.key);
        return Err(field.error(cause, "give each of `locators` its own"));
    }
    if let (Some(petr), false) = (table.get("petr"), resolves) {
        let cause = "`petr` is used on a negative Map-Reply, but there is no resolver";
        let fix = "add [mapping] resolvers, or use a [[static]] with eid = \"0.0.0.0/0\"";
        return Err(petr.error(cause, fix));
    }
    if !instance.control.lisp {
        table.refuse_without(&["petr"], instances.lacking_for_lisp())?;
    }
    let petr = table.optional("petr", |list| list.set(Config::MAX_RLOCS, values::unicast))?;
    let relays = table.optional("relay-address", |field| {
        match values::by_version(field.one_or_more(2, values::unicast)?) {
            (v4, v6) if v4.len() < 2 && v6.len() < 2 => {
                Ok((v4.first().copied(), v6.first().copied()))
            }
            _ => Err(field.error(
                "`relay-address` has two addresses of one IP version",
                "give one, or one IPv4 and one IPv6 address",
            )),
        }
    })?;
    let (relay_address, relay_address_v6) = relays.unwrap_or_default();
    Ok(Vrf {
        name,
        instance,
        petr: petr.unwrap_or_default(),
        relay_address,
        relay_address_v6,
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
